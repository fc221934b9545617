"""Constrained problems with known answers, many of them far from the origin.

Rules of the solver may be chosen on ``TUNING`` only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from numpy import inf
from numpy.random import Generator


class Posed(NamedTuple):
    """Minimise ``fun`` from ``x0``, with ``lower <= constraint(x) <= upper``."""

    fun: Callable[..., Any]
    x0: Any
    constraint: Callable[..., Any]
    lower: Any
    upper: Any
    bounds: Any = None


class Known(NamedTuple):
    """The data of one problem, and its answer."""

    data: tuple[Any, ...]
    least: float
    multipliers: Any = None  # if they are unique


class Offsets(NamedTuple):
    """``pose(*data)`` gives the problem. ``slack`` is the error in f that does not matter."""

    pose: Callable[..., Posed]
    draw: Callable[[Generator], Known]
    dtype: str
    slack: float
    count: int = 30


def ball(n: int, offset: float) -> tuple[Any, Any]:
    """A linear cost, from the ball's centre."""

    def pose(costs, centre, radius):
        square = lambda x: jnp.sum((x - centre) ** 2)[None]  # noqa: E731
        return Posed(lambda x: costs @ x, centre, square, -inf, radius * radius)

    def draw(random):
        costs, centre = random.normal(size=n), np.round(offset * random.uniform(1, 2, n))
        radius, size = random.uniform(1, 10), np.linalg.norm(costs)
        return Known((costs, centre, radius), costs @ centre - radius * size, [-size / 2 / radius])

    return pose, draw


def simplex(n: int) -> tuple[Any, Any]:
    """With x >= 0 as constraints."""

    def pose(costs):
        limits = np.r_[np.zeros(n), 1], np.r_[np.full(n, inf), 1]
        start = jnp.full(n, 1 / n)
        return Posed(lambda x: costs @ x, start, lambda x: jnp.append(x, x.sum()), *limits)

    def draw(random):
        costs = random.normal(size=n)
        return Known((costs,), costs.min(), np.r_[costs - costs.min(), costs.min()])

    return pose, draw


def monotone(n: int, offset: float) -> tuple[Any, Any]:
    """Isotonic regression, from zeros."""

    def draw(random):
        seen = np.float64(np.float32(np.linspace(0, 3, n) + random.normal(size=n) + offset))
        residuals = scipy.optimize.isotonic_regression(seen).x - seen
        return Known((seen,), residuals @ residuals, -2 * np.cumsum(residuals)[:-1])

    return lambda y: Posed(lambda x: jnp.sum((x - y) ** 2), 0 * y, jnp.diff, 0, inf), draw


def schedule(n: int, offset: float) -> tuple[Any, Any]:
    """The earliest times that are a minute apart, and after their releases."""

    def draw(random):
        releases, gaps = offset + np.sort(random.uniform(0, 60 * n, n)), 60 * np.arange(n)
        return Known((releases,), np.sum(np.maximum.accumulate(releases - gaps) + gaps))

    return lambda y: Posed(jnp.sum, y, jnp.diff, 60, inf, (y, None)), draw


def frame(rows: int, columns: int) -> tuple[Any, Any]:
    """Orthonormal columns from the identity, which is mostly a saddle."""

    def pose(weights):
        def gram(x):
            return (x.reshape(rows, -1).T @ x.reshape(rows, -1) - jnp.eye(columns)).ravel()

        fun = lambda x: jnp.sum(weights[:, None] * x.reshape(rows, -1) ** 2)  # noqa: E731
        return Posed(fun, jnp.eye(rows, columns).ravel(), gram, 0, 0)

    def draw(random):
        weights = random.uniform(1, 5, rows)
        return Known((weights,), np.sort(weights)[:columns].sum())

    return pose, draw


def volume(n: int) -> tuple[Any, Any]:
    """The cheapest box that holds so much."""

    def pose(costs, held):
        product = lambda x: jnp.prod(x)[None]  # noqa: E731
        return Posed(lambda x: costs @ x, jnp.ones(n), product, held, inf, (1e-6, None))

    def draw(random):
        costs, held = random.uniform(1, 10, n), 10 ** random.uniform(-2, 4)
        least = n * (held * costs.prod()) ** (1 / n)
        return Known((costs, held), least, [least / n / held])

    return pose, draw


def linear_program(n: int, dear: float) -> tuple[Any, Any]:
    """Two of its costs dwarf the others."""

    def pose(costs, matrix, target):
        rows = lambda x: matrix @ x  # noqa: E731
        return Posed(lambda x: costs @ x, jnp.ones(n), rows, target, target, (0, None))

    def draw(random):
        matrix = random.normal(size=(n // 2, n))
        target = matrix @ random.uniform(0, 1, n)
        costs = np.r_[dear, dear, random.uniform(0.1, 1, n - 2)]
        exact = scipy.optimize.linprog(costs, A_eq=matrix, b_eq=target)
        return Known((costs, matrix, target), exact.fun, exact.eqlin.marginals)

    return pose, draw


def planted(n: int, m: int, offset: float, bend: float) -> tuple[Any, Any]:
    """A convex program around a chosen answer, at which half of its constraints hold."""

    def pose(answer, start, weights, slopes, normals, slacks):
        def fun(x):
            return jnp.sum((x - answer) * (slopes + weights * (x - answer)))

        def rows(x):
            return normals @ (x - answer) + bend * jnp.mean((x - answer) ** 2)

        return Posed(fun, start, rows, -inf, slacks)

    def draw(random):
        answer, normals = np.round(offset * random.uniform(1, 2, n)), random.normal(size=(m, n))
        holds, sizes = np.arange(m) % 2 == 0, random.uniform(0.5, 2, m)
        start, weights = answer + 3 * random.normal(size=n), 10 ** random.uniform(-1, 1, n)
        data = answer, start, weights, -(holds * sizes) @ normals, normals, ~holds * sizes
        return Known(data, 0.0, -(holds * sizes))

    return pose, draw


def water_filling(n: int, offset: float) -> tuple[Any, Any]:
    """Power for noisy channels, counted from a level."""

    def pose(noise):
        rate = lambda x: -jnp.sum(jnp.log(noise + (x - offset)))  # noqa: E731
        total = lambda x: jnp.sum(x - offset)[None]  # noqa: E731
        return Posed(rate, 0 * noise + offset, total, -inf, n / 2, (offset, None))

    def draw(random):
        noise = random.uniform(0.2, 3, n)
        level = scipy.optimize.brentq(lambda w: np.maximum(w - noise, 0).sum() - n / 2, 0, 9)
        return Known((noise,), -np.log(np.maximum(level, noise)).sum(), [-1 / level])

    return pose, draw


def nearest_on_sphere(n: int, offset: float) -> tuple[Any, Any]:
    """A position from a fix and an exact range."""

    def pose(centre, fix, radius):
        distance = lambda x: jnp.linalg.norm(x - centre)[None]  # noqa: E731
        return Posed(lambda x: jnp.sum((x - fix) ** 2), fix, distance, radius, radius)

    def draw(random):
        centre, away = np.round(offset * random.uniform(1, 2, n)), random.integers(2, 30, n)
        miss = random.uniform(1, 2) * random.choice([-1, 1])
        return Known((centre, centre + away, np.linalg.norm(away) + miss), miss**2, [2 * miss])

    return pose, draw


TUNING = {
    "disc at 100": Offsets(*ball(2, 100), "float32", 0.01),
    "disc at 1,000": Offsets(*ball(2, 1000), "float32", 0.02),
    "ball at 1e7": Offsets(*ball(3, 1e7), "float64", 1e-3),
    "simplex, n = 30": Offsets(*simplex(30), "float32", 1e-3),
    "simplex, n = 60": Offsets(*simplex(60), "float64", 1e-6),
    "monotone at 1e5": Offsets(*monotone(60, 1e5), "float32", 1),
    "schedule in Unix time": Offsets(*schedule(12, 1.7e9), "float64", 1e-2),
    "frame": Offsets(*frame(5, 3), "float32", 0.02),
    "volume": Offsets(*volume(12), "float64", 1e-3),
    "dear costs": Offsets(*linear_program(60, 1e4), "float32", 0.02),
    "planted at 1,000": Offsets(*planted(8, 6, 1e3, 1), "float32", 0.02),
    "planted at 1e7, n = 150": Offsets(*planted(150, 40, 1e7, 1), "float64", 1e-4, 10),
    "ball at 100, n = 200": Offsets(*ball(200, 100), "float32", 0.05, 10),
    "schedule, n = 150": Offsets(*schedule(150, 1.7e9), "float64", 0.1, 10),
}

HELD_OUT = {
    "range on a map": Offsets(*nearest_on_sphere(3, 5e6), "float64", 1e-5),
    "range at 1,000": Offsets(*nearest_on_sphere(2, 1e3), "float32", 0.01),
    "water at 1,000": Offsets(*water_filling(20, 1e3), "float32", 0.01),
    "planted planes at 1e8": Offsets(*planted(30, 30, 1e8, 0), "float64", 1e-4),
    "water at 1e6, n = 300": Offsets(*water_filling(300, 1e6), "float64", 1e-4, 10),
    "monotone at 1e7, n = 200": Offsets(*monotone(200, 1e7), "float64", 1e-3, 10),
    "planted at 300, n = 120": Offsets(*planted(120, 20, 300, 0.3), "float32", 0.05, 10),
}
