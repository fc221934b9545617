"""Physics-informed networks, and a plain regression, each with its true solution."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.interpolate

Field = Callable[[jax.Array], jax.Array]


class Equation(NamedTuple):
    """A network is made into a field u, which should meet the equation on a box."""

    low: list[float]
    ansatz: Callable[[Field, jax.Array], jax.Array]
    misfit: Callable[[Field, jax.Array], jax.Array]
    truth: Callable[[np.ndarray], np.ndarray]
    points: int = 512


class Model(NamedTuple):
    """An equation, and the widths of a network's layers."""

    equation: Equation
    widths: list[int]

    def start(self, seed: int) -> Any:
        """Random weights."""
        random = np.random.default_rng(seed)
        return [
            (jnp.asarray(random.normal(size=(a, b)) / a**0.5), jnp.zeros(b))
            for a, b in itertools.pairwise(self.widths)
        ]

    def loss(self, layers: Any) -> jax.Array:
        """At fixed random points."""
        points = jnp.asarray(self._points(0, self.equation.points))
        return self.equation.misfit(self._field(layers), points)

    def error(self, layers: Any) -> float:
        """Relative to the true solution, in the Euclidean norm, at other points."""
        points = self._points(1, 4096)
        truth = self.equation.truth(points)
        found = np.asarray(self._field(layers)(jnp.asarray(points)))
        return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))

    def _field(self, layers: Any) -> Field:
        return functools.partial(self.equation.ansatz, functools.partial(_network, layers))

    def _points(self, seed: int, count: int) -> np.ndarray:
        low = self.equation.low
        return np.random.default_rng(seed).uniform(low, 1, (count, len(low)))


def _network(layers: Any, x: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return (x @ layers[-1][0] + layers[-1][1])[..., 0]


def _derivatives(u: Field, x: jax.Array, axis: int) -> tuple[Any, Any]:
    """The first and second, along one axis."""
    unit = jnp.zeros_like(x).at[:, axis].set(1)
    return jax.jvp(lambda x: jax.jvp(u, (x,), (unit,))[1], (x,), (unit,))


def _laplacian(u: Field, x: jax.Array) -> jax.Array:
    return _derivatives(u, x, 0)[1] + _derivatives(u, x, 1)[1]


def _evolving_from(initial: Field, power: int = 1) -> Callable[[Field, jax.Array], jax.Array]:
    """A field of (t, x) that starts as given, and keeps those values at x = -1 and 1."""
    return lambda net, p: p[:, 0] ** power * (1 - p[:, 1] ** 2) * net(p) + initial(p[:, 1])


def _bumps(p: Any) -> Any:
    return jnp.sin(np.pi * p).prod(axis=1)


def _poisson(u: Field, p: jax.Array) -> jax.Array:
    """The boundary values are a penalty."""
    edge = p[:128] / jnp.abs(p[:128]).max(axis=1, keepdims=True)
    return jnp.mean((_laplacian(u, p) + 2 * np.pi**2 * _bumps(p)) ** 2) + 10 * jnp.mean(
        u(edge) ** 2
    )


def _burgers(u: Field, p: jax.Array) -> jax.Array:
    u_x, u_xx = _derivatives(u, p, 1)
    return jnp.mean((_derivatives(u, p, 0)[0] + u(p) * u_x - 0.05 * u_xx) ** 2)


def _cole_hopf(p: np.ndarray) -> np.ndarray:
    nodes, weights = np.polynomial.hermite.hermgauss(120)
    y = np.pi * (p[:, 1:] - np.sqrt(4 * 0.05 * p[:, :1]) * nodes)
    heat = weights * np.exp(-np.cos(y) / (2 * np.pi * 0.05))
    return -np.sum(np.sin(y) * heat, axis=1) / heat.sum(axis=1)


def _allen_cahn(u: Field, p: jax.Array) -> jax.Array:
    u_t, u_xx = _derivatives(u, p, 0)[0], _derivatives(u, p, 1)[1]
    return jnp.mean((u_t - 0.01 * u_xx - u(p) + u(p) ** 3) ** 2)


@functools.cache
def _allen_cahn_by_lines() -> Any:
    x, t = np.linspace(-1, 1, 801), np.linspace(0, 1, 201)

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        return np.pad(0.01 * np.diff(u, 2) / (x[1] - x[0]) ** 2 + (u - u**3)[1:-1], 1)

    start = x**2 * np.cos(np.pi * x)
    u = scipy.integrate.solve_ivp(rate, (0, 1), start, t_eval=t, rtol=1e-9, atol=1e-11).y
    return scipy.interpolate.RectBivariateSpline(t, x, u.T)


def _ripples(p: Any) -> Any:
    return jnp.sin(np.pi * p[:, 0]) * jnp.sin(2 * np.pi * p[:, 1])


def _helmholtz(u: Field, p: jax.Array) -> jax.Array:
    return jnp.mean((_laplacian(u, p) + u(p) - (1 - 5 * np.pi**2) * _ripples(p)) ** 2)


def _wave(u: Field, p: jax.Array) -> jax.Array:
    return jnp.mean((_derivatives(u, p, 0)[1] - 4 * _derivatives(u, p, 1)[1]) ** 2)


def _surface(x: Any) -> Any:
    return jnp.sin(3 * x[:, 0] * x[:, 1]) + jnp.exp(x[:, 2]) * x[:, 3] ** 2


POISSON = Equation([-1, -1], lambda net, p: net(p), _poisson, _bumps)
BURGERS = Equation([0, -1], _evolving_from(lambda x: -jnp.sin(np.pi * x)), _burgers, _cole_hopf)
ALLEN_CAHN = Equation(
    [0, -1],
    _evolving_from(lambda x: x**2 * jnp.cos(np.pi * x)),
    _allen_cahn,
    lambda p: _allen_cahn_by_lines().ev(*p.T),
)
HELMHOLTZ = Equation(
    [-1, -1], lambda net, p: (1 - p**2).prod(axis=1) * net(p), _helmholtz, _ripples
)
WAVE = Equation(
    [0, -1],
    _evolving_from(lambda x: jnp.sin(np.pi * x), power=2),
    _wave,
    lambda p: np.cos(2 * np.pi * p[:, 0]) * np.sin(np.pi * p[:, 1]),
)
REGRESSION = Equation(
    [-1] * 4,
    lambda net, p: net(p),
    lambda u, p: jnp.mean((u(p) - _surface(p)) ** 2),
    _surface,
    1024,
)

# Constants of the solver may be chosen on TUNING only.
TUNING = {
    "Poisson": Model(POISSON, [2, 22, 22, 1]),
    "Burgers": Model(BURGERS, [2, 16, 16, 16, 1]),
    "Burgers, wider": Model(BURGERS, [2, 22, 22, 22, 1]),
    "Poisson, wider": Model(POISSON, [2, 29, 29, 29, 1]),
    "regression": Model(REGRESSION, [4, 100, 100, 1]),
}
HELD_OUT = {
    "wave": Model(WAVE, [2, 18, 18, 1]),
    "Allen-Cahn": Model(ALLEN_CAHN, [2, 20, 20, 20, 1]),
    "Helmholtz": Model(HELMHOLTZ, [2, 25, 25, 25, 1]),
    "Allen-Cahn, deeper": Model(ALLEN_CAHN, [2, 24, 24, 24, 24, 1]),
}
