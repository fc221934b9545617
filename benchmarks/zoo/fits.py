"""Small fits in natural units, for the ``units`` experiment to disguise.

Each returns an objective of one vector, and its starts.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np


def _curve(model, truth, starts, noise=0.05):
    times = np.linspace(0, 4, 40)
    seen = np.asarray(model(np.array(truth, float), times))
    seen = seen + noise * np.random.default_rng(0).normal(size=40)
    return lambda p: jnp.sum((model(p, times) - seen) ** 2), starts


def _design(n):
    random = np.random.default_rng(n)
    features = random.normal(size=(2 * n + 40, n)) + 0.5 * random.normal(size=(2 * n + 40, 1))
    return features / n**0.5, random.normal(size=n), [np.zeros(n), random.normal(size=n)]


def regression(n, noise=0.3):
    features, truth, starts = _design(n)
    seen = features @ truth + noise * np.random.default_rng(0).normal(size=len(features))
    return lambda w: jnp.mean((features @ w - seen) ** 2), starts


def logistic(n):
    features, truth, starts = _design(n)
    signs = np.sign(features @ truth + np.random.default_rng(0).logistic(size=len(features)))
    return lambda w: jnp.sum(jax.nn.softplus(-signs * (features @ w))) + w @ w / 2, starts


def poisson(n):
    features, truth, starts = _design(n)
    counts = np.random.default_rng(0).poisson(np.exp(features @ truth / 2 + 1))
    return lambda w: jnp.sum(jnp.exp(features @ w) - counts * (features @ w)), starts


def robust(n):
    features, truth, starts = _design(n)
    seen = features @ truth + np.random.default_rng(0).standard_t(2, len(features))
    return lambda w: jnp.sum(jnp.sqrt(1 + (features @ w - seen) ** 2)), starts


def smoothing(n):
    seen = np.sin(np.linspace(0, 9, n)) + 0.3 * np.random.default_rng(0).normal(size=n)
    return lambda u: jnp.sum((u - seen) ** 2) + 20 * jnp.sum(jnp.diff(u) ** 2), [0 * seen, seen]


def springs(n):
    """Its solution is at 0."""
    start = np.random.default_rng(0).normal(size=n)
    return lambda u: jnp.sum(jnp.diff(u) ** 2) + jnp.sum(u**2 + u**4), [start]


def energy(n):
    """It is 0 at its zero start."""
    features, truth, starts = _design(n)
    return lambda u: jnp.sum((features @ u) ** 2 / 2 + (features @ u) ** 4) - truth @ u, starts


def gaussian():
    seen = np.random.default_rng(0).normal(2, 0.5, 50)
    return lambda p: jnp.sum((seen - p[0]) ** 2 / p[1] ** 2 / 2 + jnp.log(p[1])), [[0, 1], [3, 2]]


def rosenbrock(n):
    def fun(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return fun, [np.zeros(n), np.full(n, 1.5)]


def _decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def _peak(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]


def _wave(p, t):
    return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) + p[4]


def _growth(p, t):
    return p[0] * jax.nn.sigmoid(p[1] * (t - p[2]))


_of = functools.partial

TUNING = {
    "Rosenbrock, n = 2": _of(rosenbrock, 2),
    "saturation, n = 2": _of(
        _curve, lambda p, t: p[0] * t / (p[1] + t), [3, 0.7], [[1, 2], [0, 1]]
    ),
    "decay, n = 3": _of(_curve, _decay, [2, 1.5, 0.5], [[1, 1, 0], [0, 1, 0], [4, 0.5, 1]]),
    "exact peak, n = 4": _of(_curve, _peak, [2, 1.8, 0.6, 0], [[1, 2, 1, 0]], noise=0),
    "logistic, n = 10": _of(logistic, 10),
    "energy, n = 30": _of(energy, 30),
    "exact regression, n = 50": _of(regression, 50, noise=0),
    "Poisson, n = 300": _of(poisson, 300),
    "springs, n = 1000": _of(springs, 1000),
}

HELD_OUT = {
    "Gaussian, n = 2": gaussian,
    "exact line, n = 2": _of(_curve, lambda p, t: p[0] + p[1] * t, [1, 2], [[0, 0]], noise=0),
    "growth, n = 3": _of(_curve, _growth, [3, 2, 2.2], [[1, 1, 1], [2, 1, 0]]),
    "damped wave, n = 5": _of(_curve, _wave, [2, 0.5, 3, 0.5, 0.3], [[1, 0.3, 2.8, 0, 0]]),
    "springs, n = 6": _of(springs, 6),
    "robust, n = 20": _of(robust, 20),
    "Rosenbrock, n = 40": _of(rosenbrock, 40),
    "logistic, n = 150": _of(logistic, 150),
    "regression, n = 1000": _of(regression, 1000),
    "smoothing, n = 1000": _of(smoothing, 1000),
}
