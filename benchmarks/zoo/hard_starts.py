"""Fits for the scoreboard that come with their own start, box and precision.

Each leads a solver to a known kind of wrong stop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from benchmarks.zoo.families import Draw, Family


class HardStart(NamedTuple):
    """``draw`` gives a data set and a start."""

    family: Family
    draw: Callable[[Generator], tuple[Draw, np.ndarray]]
    count: int
    dtype: str = "float32"
    bounds: Any = None


def _fit(model: Callable[..., jax.Array], squares: bool = True) -> Family:
    return Family(model, None, None, squares=squares)


def _logistic(w, data):
    return jnp.sum(jax.nn.softplus(data[0] @ w) - data[1] * (data[0] @ w))


def _raw_columns(random: Generator) -> tuple[Draw, np.ndarray]:
    """Age, income, year, a flag and a share, each with an effect of its own size."""
    columns = [random.uniform(18, 80, 400), random.lognormal(10.5, 0.5, 400)]
    columns += [random.integers(2000, 2024, 400), random.random(400) < 0.3]
    columns = np.stack([*columns, random.beta(2, 50, 400)], axis=1)
    slopes = 0.6 * random.normal(size=5) / columns.std(0)
    features, truth = np.c_[np.ones(400), columns], np.r_[-(columns @ slopes).mean(), slopes]
    seen = features @ truth + random.logistic(size=400) > 0
    return Draw((features, 1.0 * seen), truth), np.zeros(6)


def _growth(p, data):
    return p[0] / (1 + jnp.exp(-p[1] * (data[0] - p[2]))) - data[1]


def _populations(random: Generator) -> tuple[Draw, np.ndarray]:
    times = np.linspace(0, 100, 50)
    truth = np.r_[10 ** random.uniform(0, 6), random.uniform([0.08, 30], [0.25, 70])]
    seen = np.asarray(_growth(truth, (times, 0))) + 0.01 * truth[0] * random.normal(size=50)
    return Draw((times, seen), truth, 0.01 * truth[0]), np.ones(3)


def _peak(p, data):
    return p[0] * jnp.exp(-((data[0] - p[1]) ** 2) / p[2] ** 2) - data[1]


def _far_peak(random: Generator) -> tuple[Draw, np.ndarray]:
    span = random.uniform(380, 440)
    times, truth = np.linspace(0, span, 100), np.array([1.05, span / 2, 0.24 * span])
    seen = np.exp(-(((times / span - 0.5) / 0.223) ** 2)) + 0.1 * random.random(100)
    return Draw((times, seen), truth, 0.04), np.array([1.0, 0, 1])


_SHIFTS = np.linspace(1200, 1700, 500)
_LOOSE = np.repeat([[0, 1200, 1, -np.inf], [np.inf, 1700, 100, np.inf]], [4, 4, 4, 1], axis=1)


def _lines(p, data):
    shapes = jnp.exp(-np.log(2) * ((data[0][:, None] - p[4:8]) / p[8:12]) ** 2)
    return (shapes @ p[:4] + p[12] - data[1]) / data[2]


def _doublets(random: Generator) -> tuple[Draw, np.ndarray]:
    """The start is by eye."""
    widths, heights = random.uniform(8, 25, 4), random.uniform(250, 1500, 4)
    gaps = 1.4 * widths.reshape(2, 2).sum(1)
    centres = np.array([1330, 1330 + gaps[0], 1550, 1550 + gaps[1]])
    truth, guesses = np.r_[heights, centres, widths, 200], random.uniform(0.5, 2, (2, 4))
    near = centres + 0.5 * widths * random.normal(size=4)
    clean = np.asarray(_lines(truth, (_SHIFTS, 0, 1)))
    data = _SHIFTS, clean + clean**0.5 * random.normal(size=500), clean**0.5
    return Draw(data, truth, 1.0), np.r_[heights * guesses[0], near, widths * guesses[1], 150]


_WEIGHTINGS = np.array([0, 10, 20, 30, 50, 80, 100, 150, 200, 300, 400, 600, 800, 1000.0])
_PHYSICAL = np.array([[0, 0, 0.003, 0], [5000, 1, 0.3, 0.003]])


def _perfusion(p, data):
    fast, slow = jnp.exp(-data[0] * p[2]), jnp.exp(-data[0] * p[3])
    return p[0] * (p[1] * fast + (1 - p[1]) * slow) - data[1]


def _voxel(random: Generator) -> tuple[Draw, np.ndarray]:
    """The fraction is so small that its fit is often 0, which leaves its rate free."""
    truth = random.uniform([500, 0, 0.01, 1e-3], [1500, 0.02, 0.05, 2e-3])
    seen = np.asarray(_perfusion(truth, (_WEIGHTINGS, 0))) + 15 * random.normal(size=14)
    return Draw((_WEIGHTINGS, seen), truth, 15), np.array([seen[0], 0.15, 0.02, 1e-3])


def _log_cosh(p, weights):
    return weights @ jnp.log(jnp.cosh(p[1:] - p[0])) + (p[0] - 1) ** 2


def _followers(random: Generator) -> tuple[Draw, np.ndarray]:
    weights = np.linspace(1, random.uniform(100, 500), 399)
    return Draw(weights, np.ones(400)), np.r_[0, np.linspace(-1, random.uniform(1.5, 2.5), 399)]


HARD_STARTS = {
    "logistic regression from zeros": HardStart(_fit(_logistic, False), _raw_columns, 300),
    "growth from ones": HardStart(_fit(_growth), _populations, 200),
    "a peak from afar": HardStart(_fit(_peak), _far_peak, 60),
    "doublets in loose bounds": HardStart(_fit(_lines), _doublets, 100, "float64", _LOOSE),
    "a fraction near its bound": HardStart(_fit(_perfusion), _voxel, 200, bounds=_PHYSICAL),
    "log cosh, n = 400": HardStart(_fit(_log_cosh, False), _followers, 6, "float64"),
}
