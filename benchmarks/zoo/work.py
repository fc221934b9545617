"""Kinds of work in float32, for timing the first call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TIMES = np.linspace(0, 4, 32, dtype=np.float32)


class Work(NamedTuple):
    """``fun(x, data)`` from ``x0``. A batch has a row of data for each member."""

    fun: Callable[[Any, Any], jax.Array]
    x0: Any
    data: Any
    bounds: Any = None
    batched: bool = False


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def decay_residuals(p: jax.Array, y: jax.Array) -> jax.Array:
    """Of the curve fit."""
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - y


def curve_fit(members: int = 0, bounds: Any = None) -> Work:
    """A decay, or a batch of them."""
    data = 2 * np.exp(-1.5 * TIMES) + 0.5 + 0.02 * _normal(*[members][:members], TIMES.size)

    def misfit(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum(decay_residuals(p, y) ** 2)

    return Work(misfit, np.ones(3, np.float32), data, bounds, members > 0)


def _logistic() -> Work:
    def loss(w: jax.Array, signed: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-signed @ w)) + 1e-3 * w @ w

    return Work(loss, np.zeros(30, np.float32), _normal(500, 30) + 0.2)


def _simulator() -> Work:
    def misfit(p: jax.Array, seen: jax.Array) -> jax.Array:
        def step(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            u = u + 0.05 * u * jnp.stack([p[0] - p[1] * u[1], p[2] * u[0] - p[3]])
            return u, u

        return jnp.mean((lax.scan(step, jnp.ones(2), length=len(seen))[1] - seen) ** 2)

    return Work(misfit, np.array([1, 0.8, 0.5, 0.7], np.float32), 1 + 0.1 * _normal(100, 2))


def _network() -> Work:
    def u(layers: Any, t: jax.Array, x: jax.Array) -> jax.Array:
        hidden = jnp.stack([t, x])
        for weights, bias in layers[:-1]:
            hidden = jnp.tanh(hidden @ weights + bias)
        return t * (1 - x * x) * (hidden @ layers[-1][0] + layers[-1][1])[0] - jnp.sin(jnp.pi * x)

    def burgers(layers: Any, t: jax.Array, x: jax.Array) -> jax.Array:
        u_t, u_x = jax.grad(u, (1, 2))(layers, t, x)
        return u_t + u(layers, t, x) * u_x - 0.05 * jax.grad(jax.grad(u, 2), 2)(layers, t, x)

    def loss(layers: Any, points: jax.Array) -> jax.Array:
        return jnp.mean(jax.vmap(burgers, (None, 0, 0))(layers, *points) ** 2)

    shapes = (2, 16), (16, 16), (16, 16), (16, 1)
    layers = [(_normal(m, n) / m**0.5, np.zeros(n, np.float32)) for m, n in shapes]
    return Work(loss, layers, np.tanh(_normal(2, 500)))


def _stencil() -> Work:
    def energy(u: jax.Array, noisy: jax.Array) -> jax.Array:
        rough = jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2
        return jnp.sum((u - noisy) ** 2) + jnp.sum(jnp.sqrt(rough + 0.01))

    return Work(energy, np.zeros((100, 100), np.float32), _normal(100, 100))


def _valley() -> Work:
    def rosenbrock(x: jax.Array, targets: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (targets - x[:-1]) ** 2)

    return Work(rosenbrock, np.zeros(1000, np.float32), np.ones(999, np.float32))


def _cluster() -> Work:
    def energy(x: jax.Array, others: jax.Array) -> jax.Array:
        attraction = others / (jnp.sum((x[:, None] - x) ** 2, axis=-1) + 1 - others) ** 3
        return 2 * jnp.sum(attraction * attraction - attraction)

    return Work(energy, 2 * _normal(38, 3), 1 - np.eye(38, dtype=np.float32))


def hierarchical() -> Work:
    """The log density of a regression with an intercept and a slope for each of 20 groups."""
    groups, logpdf = np.arange(400) % 20, jax.scipy.stats.norm.logpdf

    def density(p: jax.Array, data: jax.Array) -> jax.Array:
        means, logs, effects = p[:2], p[2:5], p[5:].reshape(20, 2)
        lines = (means + jnp.exp(logs[:2]) * effects)[groups]
        seen = logpdf(data[1], lines[:, 0] + lines[:, 1] * data[0], jnp.exp(logs[2]))
        return -seen.sum() - logpdf(p).sum()

    return Work(density, np.zeros(45, np.float32), _normal(2, 400))


SMALL_WORK: dict[str, Callable[[], Work]] = {
    "a curve fit, 3 unknowns": curve_fit,
    "the same with bounds": functools.partial(curve_fit, bounds=(0, 5)),
    "a simulator by scan, 4": _simulator,
    "1,000 curve fits under vmap": functools.partial(curve_fit, 1000),
}

# Those with 30 to 10,000 unknowns, which the descent solves.
LARGE_WORK: dict[str, Callable[[], Work]] = {
    "logistic regression, 30": _logistic,
    "a cluster of atoms, 114": _cluster,
    "a physics-informed network, 609": _network,
    "a cheap valley, 1,000": _valley,
    "a stencil, 10,000": _stencil,
}
WORK = SMALL_WORK | LARGE_WORK


def two_decays(curves: int) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """A global fit: the residuals of one curve, two shared rates, three own unknowns, and data."""
    random = np.random.default_rng(0)

    def residuals(rates: jax.Array, own: jax.Array, seen: Any) -> jax.Array:
        times = jnp.linspace(0, 10, 100)
        return (
            own[0] * jnp.exp(-rates[0] * times)
            + own[1] * jnp.exp(-rates[1] * times)
            + own[2]
            - seen
        )

    truths = random.uniform(0.5, 3, (curves, 3))
    with jax.enable_x64(True):
        clean = np.array(jax.vmap(residuals, (None, 0, None))(np.array([2.0, 0.3]), truths, 0))
    data = clean + 0.05 * random.normal(size=clean.shape)
    return residuals, np.array([1.0, 0.1]), np.ones((curves, 3)), data
