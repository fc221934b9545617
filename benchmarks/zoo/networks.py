"""Small networks and factorisations, on full batches."""

import itertools

import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets


def _layers(*widths):
    random = np.random.default_rng(0)
    return [
        (jnp.asarray(random.normal(size=(a, b)) / a**0.5), jnp.zeros(b))
        for a, b in itertools.pairwise(widths)
    ]


def _network(layers, x):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def _decay(layers):
    return sum(jnp.sum(weights**2) for weights, _ in layers)


def _cross_entropy(layers, x, labels):
    return optax.softmax_cross_entropy_with_integer_labels(_network(layers, x), labels).mean()


def regression():
    features, target = datasets.load_diabetes(return_X_y=True)

    def loss(layers):
        return jnp.mean((_network(layers, features)[:, 0] - target / 100) ** 2) + 1e-4 * _decay(
            layers
        )

    return loss, _layers(10, 8, 1)


def softmax():
    images, labels = datasets.load_digits(return_X_y=True)
    return lambda p: _cross_entropy(p, images, labels) + 1e-3 * _decay(p), _layers(64, 10)


def classifier():
    images, labels = datasets.load_digits(return_X_y=True)
    return lambda p: _cross_entropy(p, images / 16, labels) + 1e-3 * _decay(p), _layers(64, 16, 10)


def completion():
    random = np.random.default_rng(0)
    ratings = 3 + random.normal(size=(300, 4)) @ random.normal(size=(4, 200)) / 2
    rated = random.random((300, 200)) < np.outer(random.beta(1, 2, 300), random.beta(1, 1, 200))

    def loss(p):
        return jnp.sum(rated * (p[0] @ p[1] - ratings) ** 2) + optax.tree.norm(p, squared=True)

    return loss, [jnp.asarray(0.1 * random.normal(size=shape)) for shape in [(300, 5), (5, 200)]]
