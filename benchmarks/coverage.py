"""Whether intervals hold the truth as often as they claim, on seeded fits."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcgd
from benchmarks.common import Run, table
from benchmarks.store import Row

TIMES = np.linspace(0, 3, 40)
WIDTHS = {"68%": 1.0, "95%": 1.96}  # in standard errors
JUDGED = 1  # the parameter whose interval is counted: a rate, a centre or a slope


def _decay(p: Any) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2]


def _peak(p: Any) -> jax.Array:
    return p[0] * jnp.exp(-(((TIMES - p[1]) / p[2]) ** 2)) + p[3] * TIMES


def _parabola(p: Any) -> jax.Array:
    return p[0] + p[1] * TIMES + p[2] * TIMES**2


class Experiment(NamedTuple):
    """The noise is 0.3. With a robust loss, a tenth of the points have 15 times as much."""

    model: Callable[[Any], jax.Array]
    truth: list[float]
    lower: Any = -np.inf
    loss: str = "linear"
    f_scale: float = 0.6


EXPERIMENTS = {
    "decay": Experiment(_decay, [10, 1, 2]),
    "peak": Experiment(_peak, [3, 1.5, 0.4, 0.5]),
    "decay, background near its bound": Experiment(_decay, [10, 1, 0.15], 0),
    "decay, background on its bound": Experiment(_decay, [10, 1, 0], 0),
    "parabola, curvature near its bound": Experiment(_parabola, [1, 2, 0.05], 0),
    "parabola, huber": Experiment(_parabola, [1, 2, 0.5], loss="huber"),
    "decay, huber": Experiment(_decay, [10, 1, 2], loss="huber"),
    "decay, cauchy": Experiment(_decay, [10, 1, 2], loss="cauchy"),
    "decay, huber, f_scale too small": Experiment(_decay, [10, 1, 2], loss="huber", f_scale=0.1),
}


def _by_peer(setup: Experiment, start: np.ndarray, seen: np.ndarray) -> tuple[str, Any]:
    """Return its name, and the estimates with their errors."""
    if setup.model is _parabola and setup.loss != "linear":
        import statsmodels.api as sm

        fits = [sm.RLM(y, np.vander(TIMES, 3, increasing=True)).fit() for y in seen]
        return "statsmodels RLM", [(fit.params, fit.bse) for fit in fits]
    model, jacobian = jax.jit(setup.model), jax.jit(jax.jacfwd(setup.model))
    options = {"bounds": (setup.lower, np.inf), "loss": setup.loss, "f_scale": setup.f_scale}
    options |= {"jac": lambda _, *p: np.array(jacobian(np.array(p))), "method": "trf"}
    fits = [
        scipy.optimize.curve_fit(
            lambda _, *p: np.array(model(np.array(p))), TIMES, y, start, **options
        )
        for y in seen
    ]
    return "curve_fit", [(x, np.diag(matrix) ** 0.5) for x, matrix in fits]


def _rows(setup: Experiment, count: int) -> list[Row]:
    random, truth = np.random.default_rng(0), np.array(setup.truth, float)
    outliers = (random.random((count, TIMES.size)) < 0.1) & (setup.loss != "linear")
    seen = np.array(setup.model(truth)) + np.where(outliers, 4.5, 0.3) * random.normal(
        size=outliers.shape
    )
    start, options = 0.8 * truth + 0.1, {"loss": setup.loss, "f_scale": setup.f_scale}

    def ours(y: jax.Array) -> Any:
        fit = jaxcgd.least_squares(
            lambda p: setup.model(p) - y, start, bounds=(setup.lower, None), **options
        )
        return fit.x, fit.stderr

    found = np.array(jax.jit(jax.vmap(ours))(seen))
    on_bound, (peer, theirs), rows = (
        (found[0] == setup.lower).any(1),
        _by_peer(setup, start, seen),
        [],
    )
    for solver, (x, errors) in ("least_squares", found), (peer, np.swapaxes(theirs, 0, 1)):
        misses, finite = (
            abs(x - truth)[:, JUDGED] / errors[:, JUDGED],
            np.isfinite(errors[:, JUDGED]),
        )
        row = {"solver": solver, "finite": float(finite.mean())}
        row |= {name: float(np.mean(misses[finite] < width)) for name, width in WIDTHS.items()}
        held = misses[finite & on_bound] < WIDTHS["95%"]
        rows.append(row | {"95%, of the fits on a bound": float(held.mean()) if held.size else ""})
    return rows


def coverage(run: Run) -> str:
    """The share of 1,000 fits whose intervals hold the truth, beside curve_fit and RLM."""
    chosen = list(EXPERIMENTS.items())[: 1 if run.quick else None]
    cases = {name: functools.partial(_rows, e, 50 if run.quick else 1000) for name, e in chosen}
    rows = run.measure("coverage", cases).rows
    return table(["fits", *list(rows[0])[1:]], (list(row.values()) for row in rows))
