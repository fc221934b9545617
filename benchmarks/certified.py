"""NIST's certified regressions, beside a solver that sees the residuals."""

import functools

import jax
import numpy as np
import scipy.optimize

import jaxcgd
from benchmarks.common import Run, table
from benchmarks.store import Row
from benchmarks.zoo.nist import REGRESSIONS, Regression

DRAWS = 10  # of each start
MOVE = 0.2
DIGITS = 11  # that are certified


def _is_certified(fit: Regression, value: float) -> bool:
    """To six digits, or to the rounding of the residuals, which is all that Lanczos1 has."""
    return bool(value <= fit.sum_of_squares * (1 + 1e-6) + 1e-26 * np.sum(fit.y**2))


def _solves(fit: Regression) -> list[Row]:
    residuals, jacobian = jax.jit(fit.residuals), jax.jit(jax.jacfwd(fit.residuals))

    @jax.jit
    def ours(start):
        result = jaxcgd.minimize(fit.misfit, start)
        return result.x, result.success, result.nfev

    @jax.jit
    def fitter(start):
        found = jaxcgd.least_squares(fit.residuals, start)
        return found.x, found.success, found.nfev

    def minpack(start):
        tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
        result = scipy.optimize.least_squares(
            residuals, start, jacobian, method="lm", max_nfev=10_000, **tight
        )
        return result.x, result.success, result.nfev

    factors = np.random.default_rng(0).normal(size=(DRAWS, *fit.starts.shape))
    moved = np.concatenate(fit.starts * np.exp(MOVE * factors))
    rows = []
    for solver, solve in ("auto", ours), ("least_squares", fitter), ("MINPACK", minpack):
        for k, start in enumerate([*fit.starts, *moved]):
            if not np.isfinite(residuals(start)).all():
                continue
            x, success, nfev = jax.device_get(solve(start))
            error = np.abs(x / fit.parameters - 1).max()
            rows.append(
                {
                    "solver": solver,
                    "starts": "NIST's" if k < len(fit.starts) else "moved",
                    "right": _is_certified(fit, np.sum(residuals(x) ** 2)),
                    "success": bool(success),
                    "digits": float(-np.log10(max(error, 10.0**-DIGITS))),
                    "nfev": int(nfev),
                }
            )
    return rows


def nist(run: Run) -> str:
    """NIST's fits with default options, from its starts and from starts moved by about 20%."""
    names = list(REGRESSIONS)[: 2 if run.quick else None]
    store = run.measure("nist", {n: functools.partial(_solves, REGRESSIONS[n]) for n in names})
    lines = []
    for starts in "NIST's", "moved":
        for solver in "auto", "least_squares", "MINPACK":
            rows = store.select(solver=solver, starts=starts)
            right = [row for row in rows if row["right"]]
            higher = sum(row["success"] and not row["right"] for row in rows)
            failed = sum(not row["success"] for row in right)
            medians = (float(np.median([row[k] for row in right])) for k in ("digits", "nfev"))
            lines.append([starts, solver, len(right), len(rows), higher, failed, *medians])
    header = "starts", "solver", "certified value", "of", "success at a higher one"
    return table([*header, "failure at it", "median digits", "median evaluations"], lines)
