"""Full-batch training tasks. Each gives a loss and its start for a seed.

Rules of the solver may be chosen on ``TUNING`` only.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from sklearn import datasets

from benchmarks.zoo import equations

Task = tuple[Callable[[Any], jax.Array], Any]


def _layers(seed: int, *widths: int) -> list[tuple[jax.Array, jax.Array]]:
    random = np.random.default_rng(seed)
    shapes = itertools.pairwise(widths)
    return [(jnp.asarray(random.normal(size=s) / s[0] ** 0.5), jnp.zeros(s[1])) for s in shapes]


def _network(layers: Any, x: Any, activation: Any = jnp.tanh) -> jax.Array:
    for weights, bias in layers[:-1]:
        x = activation(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def _cross_entropy(logits: jax.Array, labels: Any, params: Any) -> jax.Array:
    errors = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return errors.mean() + 1e-4 * optax.tree.norm(params, squared=True)


def _informed(model: equations.Model, seed: int) -> Task:
    return model.loss, model.start(seed)


def sine_network(seed: int) -> Task:
    """It learns an image of 32 x 32 pixels with a power spectrum like a photograph's."""
    random, waves, side = np.random.default_rng(seed), np.fft.fftfreq(32), np.linspace(-1, 1, 32)
    spectrum = np.fft.fft2(random.normal(size=(3, 32, 32)))
    image = np.fft.ifft2(spectrum / (np.hypot(*np.meshgrid(waves, waves)) + 0.03) ** 1.5).real
    places = jnp.asarray(np.stack(np.meshgrid(side, side), -1).reshape(-1, 2))
    colours = jnp.asarray(image.reshape(3, -1).T / abs(image).max())
    start = [
        (
            jnp.asarray(random.uniform(-1, 1, (a, b)) * (1 / 2 if a == 2 else (6 / a) ** 0.5 / 30)),
            jnp.asarray(random.uniform(-1, 1, b) * a**-0.5 * (b > 3)),
        )
        for a, b in itertools.pairwise([2, 32, 32, 32, 3])
    ]
    return lambda p: jnp.mean(
        (_network(p, places, lambda h: jnp.sin(30 * h)) - colours) ** 2
    ), start


def neural_ode(seed: int) -> Task:
    """It learns a damped pendulum from 16 paths, by the midpoint rule."""

    def paths(field: Callable[[jax.Array], jax.Array]) -> jax.Array:
        def step(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            return (z := z + 0.2 * field(z + 0.1 * field(z))), z

        return lax.scan(step, starts, length=20)[1]

    starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (16, 2)))
    seen = paths(lambda z: jnp.stack([z[:, 1], -jnp.sin(z[:, 0]) - 0.2 * z[:, 1]], 1))
    start = jax.tree.map(lambda a: a / 2, _layers(seed, 2, 48, 48, 2))
    return lambda p: jnp.mean((paths(functools.partial(_network, p)) - seen) ** 2), start


def linear_probe(seed: int) -> Task:
    """It sorts 1,000 rows of 1,000 correlated features into 100 classes."""
    random = np.random.default_rng(seed)
    labels, mixing = random.integers(100, size=1000), random.normal(size=(200, 1000))
    hidden = 0.3 * random.normal(size=(100, 200))[labels] + random.normal(size=(1000, 200))
    features = jnp.asarray(np.maximum((hidden / np.arange(1, 201) ** 0.5) @ mixing, 0) / 3)
    return lambda w: _cross_entropy(features @ w, labels, w), jnp.zeros((1000, 100))


def convolutional(seed: int) -> Task:
    """It reads 300 of scikit-learn's digits."""
    images, labels = (a[:300] for a in datasets.load_digits(return_X_y=True))
    images, random = jnp.asarray(images.reshape(-1, 1, 8, 8) / 16), np.random.default_rng(seed)

    def loss(params: Any) -> jax.Array:
        maps = jax.nn.gelu(lax.conv(images, params[0], (1, 1), "VALID"))
        return _cross_entropy(_network(params[1], maps.reshape(len(maps), -1)), labels, params)

    return loss, (jnp.asarray(random.normal(size=(8, 1, 3, 3)) / 3), _layers(seed, 288, 10))


def autoencoder(seed: int) -> Task:
    """It squeezes 500 of those digits through 6 numbers."""
    images = jnp.asarray(datasets.load_digits().data[:500] / 16)
    return lambda p: jnp.mean((_network(p, images) - images) ** 2), _layers(seed, 64, 32, 6, 32, 64)


TUNING: dict[str, Callable[[int], Task]] = {
    "Poisson's equation": functools.partial(_informed, equations.TUNING["Poisson"]),
    "Burgers's equation": functools.partial(_informed, equations.TUNING["Burgers, wider"]),
    "sine network": sine_network,
    "linear probe": linear_probe,
    "autoencoder": autoencoder,
}
HELD_OUT: dict[str, Callable[[int], Task]] = {
    "neural ODE": neural_ode,
    "convolutional classifier": convolutional,
}
