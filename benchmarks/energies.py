"""The minima that each solver finds from random starts, and the evaluations that they take."""

import functools
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxcgd
from benchmarks.common import Run, table
from benchmarks.store import Row, Store
from benchmarks.zoo import energies as zoo
from benchmarks.zoo.energies import Energy

SETS = {"tuning": zoo.TUNING, "held out": zoo.HELD_OUT}
SCIPY = "SciPy L-BFGS-B"
SOLVERS = ["auto", "cg", "lbfgs", SCIPY]
STARTS, BUDGET = 20, 10_000
GTOL = 1e-6  # SciPy's. Our default aims at the same
REACHED = 1e-6  # of the final value: a solve within this has reached it
FLUNG = 100  # times the extent of the start, or of 1


def _ours(energy: Energy, method: str) -> Callable[..., Any]:
    options = {"method": method, "maxfev": BUDGET, "history": BUDGET}
    solve = jax.jit(lambda x0, data: jaxcgd.minimize(energy.fun, x0, (data,), **options))

    def solved(x0: np.ndarray, data: Any) -> tuple[Any, ...]:
        end = jax.device_get(solve(x0, data))
        counts, values = end.history.nfev[: end.nit + 1], end.history.fun[: end.nit + 1]
        return end.x, end.method, end.success, np.r_[counts, end.nfev], np.r_[values, end.fun]

    return solved


def _scipy(energy: Energy) -> Callable[..., Any]:
    both = jax.jit(jax.value_and_grad(energy.fun))

    def solved(x0: np.ndarray, data: Any) -> tuple[Any, ...]:
        values, data = [], jax.device_put(data)

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = both(x.reshape(x0.shape), data)
            values.append(float(value))
            return values[-1], np.ravel(grad)

        options = {"gtol": GTOL, "ftol": 0, "maxfun": BUDGET, "maxiter": BUDGET}
        end = scipy.optimize.minimize(
            evaluate, x0.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return end.x, "lbfgs", end.success, 1 + np.arange(len(values)), np.fmin.accumulate(values)

    return solved


def solves(name: str, energy: Energy, solver: str, count: int) -> list[Row]:
    """Return a row for each of the first starts."""
    solve = _scipy(energy) if solver == SCIPY else _ours(energy, solver)
    random, rows = np.random.default_rng(zlib.crc32(name.encode())), []
    for x0, data in [energy.draw(random) for _ in range(count)]:
        x, method, success, counts, values = solve(x0, data)
        reached = values <= values[-1] + REACHED * abs(values[-1])
        rows.append(
            {
                "n": x0.size,
                "method": method,
                "f": float(values[-1]),
                "success": bool(success),
                "flung": bool(abs(x).max() > FLUNG * max(abs(x0).max(), 1)),
                "reached": int(counts[reached.argmax()]),
                "nfev": int(counts[-1]),
            }
        )
    return rows


def case_name(family: str, solver: str) -> str:
    """Return the name under which a family's rows are stored."""
    return family if solver == "auto" else f"{family}, by {solver}"


def measured(run: Run, solvers: list[str]) -> Store:
    """Return the rows of every family, by these solvers."""
    count = 3 if run.quick else STARTS
    cases = {
        case_name(name, solver): functools.partial(solves, name, energy, solver, count)
        for members in SETS.values()
        for name, energy in list(members.items())[: 1 if run.quick else None]
        for solver in solvers
    }
    return run.measure("energies", cases)


def median_with_error(values: list[float]) -> tuple[float, float]:
    """Return the median, and its standard error from the scatter between the quartiles."""
    low, middle, high = np.percentile(values, [25, 50, 75])
    return float(middle), float(0.93 * (high - low) / len(values) ** 0.5)


def energies(run: Run) -> str:
    """Energies from random starts: medians of the final value, and of the evaluations."""
    solvers = list(run.solvers or SOLVERS)
    store, lines = measured(run, solvers), []
    for name in zoo.TUNING | zoo.HELD_OUT:
        for solver in solvers:
            if rows := store.select(case=case_name(name, solver)):
                value, error = median_with_error([row["f"] for row in rows])
                line = [name, rows[0]["n"], solver, rows[0]["method"], f"{value:.5g}", error]
                line += [float(np.median([row[k] for row in rows])) for k in ("reached", "nfev")]
                lines.append(line + [sum(row[k] for row in rows) for k in ("success", "flung")])
    header = ["energy", "n", "solver", "method", "value", "its error"]
    return table([*header, "evaluations to it", "in all", "successes", "flung away"], lines)
