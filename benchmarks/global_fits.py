"""``global_fit`` beside SciPy with a sparsity pattern, and against the number of curves."""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxcgd
from benchmarks.common import Run, in_new_process, side_by_side, table
from benchmarks.store import Row
from benchmarks.zoo.work import two_decays

OURS, SCIPY = "global_fit, with its errors", "SciPy, with a sparsity pattern"


def _by_scipy(residuals: Any, rates: Any, own: Any, data: Any) -> Callable[[], Any]:
    each = jax.vmap(residuals, (None, 0, 0))
    flat = jax.jit(lambda z, data: each(z[:2], z[2:].reshape(own.shape), data).ravel())
    blocks = scipy.sparse.kron(scipy.sparse.eye(len(own)), np.ones((data.shape[1], own.shape[1])))
    pattern = scipy.sparse.hstack([np.ones((data.size, rates.size)), blocks]).tocsr()
    options = {"jac_sparsity": pattern, "x_scale": "jac", "args": (data,)}
    return lambda: scipy.optimize.least_squares(flat, np.r_[rates, own.ravel()], **options)


def timed(solver: str, curves: int) -> Row:
    """The first call and a later one, with the sum of squares."""
    residuals, *inputs = two_decays(curves)
    inputs, began, row = jax.device_put(inputs), time.perf_counter(), {}
    if solver == SCIPY:
        call = _by_scipy(residuals, *inputs)
    else:
        compiled = jax.jit(functools.partial(jaxcgd.global_fit, residuals)).lower(*inputs).compile()
        call = functools.partial(compiled, *inputs)
    end, first = jax.block_until_ready(call()), time.perf_counter() - began
    again = side_by_side({solver: call})[solver][0]
    if solver == OURS:
        row["µs for each curve and pass"] = 1e6 * again / curves / int(end.nfev)
        row["kB for each curve"] = compiled.memory_analysis().temp_size_in_bytes / curves / 1e3
    fun = float(end.fun) if solver == OURS else 2 * end.cost
    return {"first call, s": first, "again, s": again, "sum of squares": fun} | row


def global_fits(run: Run) -> str:
    """Two shared rates, and three own unknowns for each curve of 100 points."""

    def rows(solvers: list[str], curves: int) -> list[Row]:
        return [{"solver": s, **in_new_process(__name__, s, str(curves))} for s in solvers]

    sizes = [100] if run.quick else [1000, 10_000, 100_000]
    cases = {f"{n:,}": functools.partial(rows, [OURS, SCIPY][: 1 + (n <= 1000)], n) for n in sizes}
    found = run.measure("global-fits", cases).rows
    return table(["curves", *list(found[0])[1:]], ([r.get(k, "") for k in found[0]] for r in found))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(timed(sys.argv[1], int(sys.argv[2]))))
