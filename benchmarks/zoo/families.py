"""Families of fits for the scoreboard, each drawn at random with its data.

Rules of the solver may be chosen on ``TUNING`` only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, log
from numpy.random import Generator


class Draw(NamedTuple):
    """One data set."""

    data: Any
    truth: np.ndarray
    noise: float = 0.5**0.5  # f / noise^2 is chi-squared. The default suits a likelihood


class Family(NamedTuple):
    """``model(p, data)`` gives residuals, or if not ``squares`` a negative log-likelihood."""

    model: Callable[[Any, Any], jax.Array]
    draw: Callable[[Generator, float], Draw]  # for data in this unit
    positive: np.ndarray  # the variables that a bounded fit keeps from being negative
    lazy: float = 1.0  # the start of someone who has not looked at the data
    squares: bool = True

    def objective(self, p: jax.Array, data: Any) -> jax.Array:
        """What is minimised."""
        return jnp.sum(self.model(p, data) ** 2) if self.squares else self.model(p, data)


def _curve(model, times, typical, in_unit: str, positive: str, noise: float) -> Family:
    """The two strings mark with a 1 the variables in the data's unit, and the positive ones."""
    powers, signs = (np.array(list(marks), int) for marks in (in_unit, positive))

    def draw(random: Generator, unit: float) -> Draw:
        truth = np.array(typical) * random.uniform(0.8, 1.2, len(typical)) * unit**powers
        clean = np.asarray(model(truth, times))
        return Draw(
            (times, clean + unit * noise * random.normal(size=clean.shape)), truth, unit * noise
        )

    return Family(lambda p, data: model(p, data[0]) - data[1], draw, signs > 0)


def _peaks(p, t):
    heights, centres, widths = p[:9].reshape(3, 3).T
    return exp(-(((t[:, None] - centres) / widths) ** 2) / 2) @ heights + p[9]


def _doublet(p, t):
    return sum(p[k] / (1 + ((t - p[k + 1]) / p[k + 2]) ** 2) for k in (0, 3)) + p[6]


def _spot(p, pixels):
    return p[0] * exp(-jnp.sum((pixels - p[1:3]) ** 2, axis=1) / (2 * p[3] ** 2)) + p[4]


def _network(p, t):
    return jnp.tanh(t[:, None] * p[:3] + p[3:6]) @ p[6:9] + p[9]


def _logistic(p, signed):
    return jnp.sum(jax.nn.softplus(-signed @ p))


def _customers(random: Generator, unit: float) -> Draw:
    """Raw columns: 1, age, income, year, a flag, and a share in the unit."""
    columns = [np.ones(400), random.uniform(18, 80, 400), random.lognormal(10.5, 0.5, 400)]
    columns += [random.integers(2000, 2024, 400), random.random(400) < 0.3]
    features = np.stack([*columns, unit * random.beta(2, 50, 400)], axis=1)
    truth = np.array([-62, 0.02, 2e-5, 0.03, 0.5, 6 / unit])
    signs = np.sign(features @ truth + random.logistic(size=400))
    return Draw(signs[:, None] * features, truth)


def _mixture(p, seen):
    logs = jax.nn.log_sigmoid(jnp.stack([p[4], -p[4]])) - log(p[2:4] ** 2) / 2
    return -jax.nn.logsumexp(logs - ((seen[:, None] - p[:2]) / p[2:4]) ** 2 / 2, axis=1).sum()


def _two_groups(random: Generator, unit: float) -> Draw:
    truth = np.array([2 * unit, 6 * unit, 0.7 * unit, 1.2 * unit, 0.4])
    group = (random.random(300) > 0.6).astype(int)
    return Draw(truth[group] + truth[2 + group] * random.normal(size=300), truth)


def _weibull(p, times):
    scaled = log(times / p[1])
    return jnp.sum(exp(p[0] * scaled) - p[0] * scaled - log(p[0]))


def _lifetimes(random: Generator, unit: float) -> Draw:
    truth = np.array([random.uniform(0.8, 3), 50 * unit])
    return Draw(truth[1] * random.weibull(truth[0], 100), truth)


def _smoother(p, seen):
    return jnp.concatenate([p - seen, 10 * jnp.diff(p, 2)])


def _signal(random: Generator, unit: float) -> Draw:
    truth = unit * (0.5 + np.sin(np.linspace(0, random.uniform(4, 12), 200)))
    return Draw(truth + 0.1 * unit * random.normal(size=200), truth, 0.1 * unit)


def _poisson(p, data):
    logs = data[0] @ p
    return jnp.sum(exp(logs) - data[1] * logs)


def _counts(random: Generator, unit: float) -> Draw:
    """A tenth of the columns are in the unit."""
    spreads = 10 ** random.uniform(-1, 1, 120) * np.where(np.arange(120) % 10, 1, unit)
    features, truth = random.normal(size=(600, 120)), random.normal(size=120) / 12
    features[:, 1], truth[1] = 1, 1.5
    return Draw(
        (features * spreads, 1.0 * random.poisson(np.exp(features @ truth))), truth / spreads
    )


def _spectra(random: Generator, unit: float) -> Draw:
    basis = random.random((300, 110)) ** 4
    truth = unit * random.exponential(size=110) * np.where(random.random(110) < 0.3, 1, 1e-3)
    return Draw((basis, basis @ truth + 0.05 * unit * random.normal(size=300)), truth, 0.05 * unit)


def _one_sided(p, data):
    """Only the first variable is determined. The others need only be below their limits."""
    return jnp.concatenate([p[0] - data[0], jnp.maximum(p[1:] - data[1], 0)])


def _limits(random: Generator, unit: float) -> Draw:
    truth = unit * random.uniform(0.2, 0.6, 5)
    return Draw((truth[0] + 0.1 * unit * random.normal(size=20), truth[1:]), truth, 0.1 * unit)


def _squared_hinge(p, signed):
    return jnp.sum(jnp.maximum(1 - signed @ p, 0) ** 2)


def _with_a_pure_group(random: Generator, unit: float) -> Draw:
    """The last column flags three cases of one class, so its weight cannot be too large."""
    features = random.normal(size=(60, 4)) * [1, 1, 1, unit]
    signs = np.sign(features[:, 0] + random.normal(size=60))
    flag = np.isin(np.arange(60), np.flatnonzero(signs > 0)[:3])
    truth = np.array([0.6, 0.05, 0.05, 0.05 / unit, 3])
    return Draw(signs[:, None] * np.c_[features, flag], truth)


def _sixth_power(p, data):
    return 100 + jnp.sum(((p - data[0]) / data[1]) ** 6)


def _centres(random: Generator, unit: float) -> Draw:
    sizes = np.array([1, 1, 1, 1, unit**0.25])
    truth = sizes * random.uniform(0.5, 3, 5)
    return Draw((truth, sizes), truth)


def _outside_a_tube(p, data):
    misses = data[0] @ p - data[1]
    return misses - jnp.clip(misses, -data[2], data[2])


def _tube(random: Generator, unit: float) -> Draw:
    """The last two columns each touch two points, which mostly end inside the tube."""
    features = np.c_[np.ones(50), random.normal(size=(50, 3)), np.eye(25, 2).repeat(2, axis=0)]
    truth = unit * random.uniform(0.5, 3, 6)
    seen = features @ truth + 0.1 * unit * random.normal(size=50)
    return Draw((features, seen, np.array(0.1 * unit)), truth, 0.1 * unit)


_SHORT, _LONG = np.linspace(0, 4, 40), np.linspace(0, 10, 120)

TUNING = {
    "decay": _curve(
        lambda p, t: p[0] * exp(-p[1] * t) + p[2], _SHORT, [3, 3, 0.2], "101", "110", 0.02
    ),
    "two decays": _curve(
        lambda p, t: p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t) + p[4],
        *(_LONG, [3, 3, 1, 0.5, 0.2], "10101", "11110", 0.01),
    ),
    "power law": _curve(
        lambda p, t: p[0] * t ** p[1] + p[2],
        *(np.linspace(1, 100, 50), [2, 1.6, 30], "101", "110", 10),
    ),
    "growth": _curve(
        lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2])), _LONG, [90, 1.2, 5], "100", "111", 2
    ),
    "dose response": _curve(
        lambda p, t: p[0] + p[1] * jax.nn.sigmoid(p[3] * log(t / p[2])),
        *(np.geomspace(1e-9, 1e-3, 24), [5, 90, 1e-6, 1.1], "1100", "0111", 3),
    ),
    "damped wave": _curve(
        lambda p, t: p[0] * exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) + p[4],
        *(_LONG, [2, 0.3, 2, 0.5, 0.3], "10001", "11100", 0.05),
    ),
    "three peaks": _curve(
        _peaks,
        *(np.linspace(0, 10, 200), [3, 2, 0.4, 5, 5, 0.6, 2, 8, 0.3, 0.5]),
        *("1001001001", "1111111110", 0.05),
    ),
    "small network": _curve(
        _network,
        *(np.linspace(-2, 2, 60), [2, -1, 3, 2, 0.3, -3, 1, 2, -0.7, 0.3]),
        *("0000001111", "1010000000", 0.03),
    ),
    "logistic regression": Family(_logistic, _customers, np.arange(6) > 0, 0, squares=False),
    "mixture": Family(_mixture, _two_groups, np.arange(5) < 2, squares=False),
    "smoothing, n = 200": Family(_smoother, _signal, np.ones(200, bool), 0),
    "Poisson regression, n = 120": Family(_poisson, _counts, np.arange(120) < 40, 0, squares=False),
}

HELD_OUT = {
    "saturation": _curve(
        lambda p, t: p[0] * t / (p[1] + t) + p[2] * t,
        *(np.geomspace(0.5, 200, 30), [40, 12, 0.05], "101", "111", 0.5),
    ),
    "absorption": _curve(
        lambda p, t: p[0] * (exp(-p[1] * t) - exp(-p[2] * t)) + p[3],
        *(np.geomspace(0.1, 48, 25), [12, 0.1, 1.5, 0.3], "1001", "1111", 0.2),
    ),
    "doublet": _curve(_doublet, _LONG, [4, 3, 0.4, 2, 6.5, 0.7, 0.3], "1001001", "1111110", 0.05),
    "spot": _curve(
        _spot, np.mgrid[:9, :9].reshape(2, -1).T * 1.0, [500, 4, 4, 1.3, 20], "10001", "11111", 5
    ),
    "Weibull lifetimes": Family(_weibull, _lifetimes, np.ones(2, bool), squares=False),
    "unmixing, n = 110": Family(
        lambda p, data: data[0] @ p - data[1], _spectra, np.ones(110, bool)
    ),
}

# Each is convex and flat around its minimum, so any failure there is a false one.
FLAT_BOTTOMS = {
    "one-sided penalties": Family(_one_sided, _limits, np.arange(5) < 3),
    "squared hinge": Family(_squared_hinge, _with_a_pure_group, np.arange(5) < 1, 0, False),
    "separated group": Family(_logistic, _with_a_pure_group, np.arange(5) < 1, 0, False),
    "sixth power": Family(_sixth_power, _centres, np.arange(5) < 3, squares=False),
    "regression in a tube": Family(_outside_a_tube, _tube, np.arange(6) < 4),
}
