"""Work outside jit: one model after another, each in a process that has seen only the earlier."""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxcgd
from benchmarks import solvers
from benchmarks.common import Run, geometric_mean, in_new_process, table
from benchmarks.store import Row
from benchmarks.zoo.series import SERIES
from benchmarks.zoo.work import Work

GTOL, BUDGET, REPEATS, LONG = 1e-6, 10_000, 5, 100_000
OURS, SCIPY = "auto", "SciPy L-BFGS-B"
NAMES = [OURS, SCIPY, "optax L-BFGS", "optimistix L-BFGS"]


def _by_scipy(work: Work) -> Callable[[], Any]:
    x0, unravel = ravel_pytree(work.x0)
    both = jax.jit(jax.value_and_grad(lambda x, data: work.fun(unravel(x), data)))
    bounds = work.bounds and scipy.optimize.Bounds(*work.bounds)
    options = {"gtol": GTOL, "ftol": 0, "maxfun": BUDGET}

    def solve() -> Any:
        data = jax.device_put(work.data)
        fun = lambda x: tuple(map(np.asarray, both(x, data)))  # noqa: E731
        return scipy.optimize.minimize(
            fun, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).fun

    return solve


def _prepared(solver: str, work: Work) -> Callable[[], Any]:
    """Nothing is compiled yet. We and SciPy both get a jitted function, so neither traces again."""
    if solver == SCIPY:
        return _by_scipy(work)
    if solver == OURS:
        fun = jax.jit(work.fun)
        return lambda: jaxcgd.minimize(fun, work.x0, (work.data,), bounds=work.bounds).fun

    def solve(x0: Any, data: Any) -> jax.Array:
        return work.fun(
            solvers.JITTED[solver](lambda x: work.fun(x, data), x0, GTOL, BUDGET).x, data
        )

    return functools.partial(jax.jit(solve), work.x0, work.data)


def _seconds(call: Callable[[], Any]) -> tuple[float, float]:
    start = time.perf_counter()
    answer = float(call())
    return time.perf_counter() - start, answer


def _series(name: str, solver: str) -> list[Row]:
    rows = []
    for model, work in SERIES[name]().items():
        call = _prepared(solver, work)
        first, value = _seconds(call)
        again = min(_seconds(call)[0] for _ in range(REPEATS if first < 10 else 1))
        rows.append({"solver": solver, "model": model, "first": first, "again": again, "f": value})
    return rows


def _long() -> list[Row]:
    """A slope without an end, in short steps."""
    slope = jax.jit(lambda x: jnp.sum(jnp.sqrt(1 + x * x) - 2 * x))
    call = lambda: jaxcgd.minimize(slope, np.zeros(3), max_step=1.0, maxiter=LONG).nfev  # noqa: E731
    (first, nfev), (again, _) = _seconds(call), _seconds(call)
    return [{"evaluations": nfev, "first call, s": first, "again, s": again}]


def _all_solvers(name: str, names: list[str]) -> list[Row]:
    return [row for solver in names for row in in_new_process(__name__, name, solver)]


def explore(run: Run) -> str:
    """Seconds for each new model outside jit; ms again. JAX peers get no bounds."""
    names = [name for name in NAMES if name in run.solvers] or NAMES
    chosen = list(SERIES)[: 1 if run.quick else None]
    store = run.measure("explore", {s: functools.partial(_all_solvers, s, names) for s in chosen})
    lines, later = [], []
    for series in chosen:
        for k, ours in enumerate(store.select(case=series, solver=OURS)):
            rows = store.select(case=series, model=ours["model"])
            times = [row["first"] for row in rows] + [1e3 * row["again"] for row in rows]
            lines.append([series, ours["model"], *times, ours["f"] - min(r["f"] for r in rows)])
            later += [times] * (k > 0)
    means = [
        "after the first",
        "geometric mean",
        *map(geometric_mean, zip(*later, strict=True)),
        "",
    ]
    header = [
        "unknowns",
        "model",
        *names,
        *(f"{name}, again" for name in names),
        "our f, less the least",
    ]
    return table(header, [*lines, means])


def long_solve(run: Run) -> str:
    """A cheap objective outside jit, for 100,000 iterations."""
    (row,) = run.measure("long", {"slope": lambda: in_new_process(__name__)}).rows
    return table(list(row)[1:], [list(row.values())[1:]])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if "optimistix" in sys.argv[-1]:
        __import__("optimistix")
    jax.jit(jnp.negative)(1.0)  # starts the backend
    print(json.dumps(_series(*sys.argv[1:]) if sys.argv[1:] else _long()))
