"""Whether the answer depends on the units of the variables and of f."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcgd
from benchmarks.common import Run, table
from benchmarks.store import Row
from benchmarks.zoo import fits

DECADES = {"float32": 4, "float64": 8}
DRAWS = 10
SETS = {"tuning": fits.TUNING, "held out": fits.HELD_OUT}


def _solver(name, fun):
    """A solve with default options: (x0, units, size) -> (x, success, evaluations)."""

    def disguised(x, units, size):
        return size * fun(x / units)

    if not name.startswith("SciPy"):

        @jax.jit
        def ours(x0, units, size):
            result = jaxcgd.minimize(disguised, x0, (units, size), method=name)
            return result.x, result.success, result.nfev

        return ours
    both = jax.jit(jax.value_and_grad(disguised))

    def theirs(x0, units, size):
        def evaluate(x):
            return [np.asarray(part, float) for part in both(x, units, size)]

        result = scipy.optimize.minimize(evaluate, x0, jac=True, method=name[6:])
        return result.x, result.success, result.nfev

    return theirs


def solves(make, solver: str, dtype: str, draws: int = DRAWS) -> list[Row]:
    """Each start in random units, and then the solution itself."""
    fun, starts = make()
    exact, starts = jax.jit(fun), [np.array(start, float) for start in starts]
    reference = scipy.optimize.minimize(
        exact, starts[0], jac=jax.jit(jax.grad(fun)), method="L-BFGS-B", tol=1e-20
    )
    # The fit is made again, since JAX remembers an array's precision from its first trace.
    solve, random, rows = _solver(solver, make()[0]), np.random.default_rng(len(starts[0])), []
    for start in [*starts, reference.x]:
        warm = start is reference.x
        possible = float(exact(starts[0] if warm else start)) - reference.fun
        for _ in range(draws):
            factors = 10 ** random.uniform(-DECADES[dtype], DECADES[dtype], start.size + 1)
            units, size = factors[1:].astype(dtype), factors[0].astype(dtype)
            with jax.enable_x64(dtype == "float64"):
                x, success, nfev = jax.device_get(solve((start * units).astype(dtype), units, size))
            right = float(exact(jnp.asarray(x, float) / units)) - reference.fun <= 1e-3 * possible
            rows.append({"warm": warm, "right": right, "success": bool(success), "nfev": int(nfev)})
    return rows


def units(run: Run) -> str:
    """Default options, with every variable and f rescaled at random. Right is 99.9% of the fall."""

    def case(part: str, name: str, solver: str, dtype: str) -> list[Row]:
        rows = solves(SETS[part][name], solver, dtype)
        return [{"set": part, "solver": solver, "dtype": dtype, **row} for row in rows]

    solvers = run.solvers or ["auto"]
    cases = {
        f"{name}, {solver}, {dtype}": functools.partial(case, part, name, solver, dtype)
        for solver in solvers
        for part, members in SETS.items()
        for name in list(members)[: 1 if run.quick else None]
        for dtype in DECADES
    }
    store, lines = run.measure("units", cases), []
    for solver in solvers:
        for part in SETS:
            rows = store.select(solver=solver, set=part)
            warm = [row["nfev"] for row in rows if row["warm"]]
            good = sum(row["right"] and row["success"] for row in rows)
            false = sum(row["success"] and not row["right"] for row in rows)
            lines.append([solver, part, len(rows), good, false, int(np.median(warm or [0]))])
    header = "solver", "fits", "solves", "right, and says so", "success at a wrong point"
    return table([*header, "median evaluations from the solution"], lines)
