"""``least_squares`` beside its peers: the quality of its fits, and its speed."""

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

import jaxcgd
from benchmarks import error_bars, scoreboard
from benchmarks.common import Run, in_new_process, side_by_side, table
from benchmarks.store import Row
from benchmarks.zoo import families

PEER_BUDGET = 1000
SCIPY, LOOPED = "a loop of SciPy", 300


def _by_scipy(
    model: Any, jacobian: Any, start: np.ndarray, data: Any, bounds: Any = None
) -> np.ndarray:
    try:
        return scipy.optimize.least_squares(
            lambda x: np.float64(model(x, data)),
            start,
            lambda x: np.float64(jacobian(x, data)),
            error_bars.as_box(bounds),
            max_nfev=PEER_BUDGET,
        ).x
    except ValueError:  # its Jacobian was not finite
        return start


def _poor_fits(name: str, family: families.Family, few: bool) -> list[Row]:
    board, rows = scoreboard.Board(family, "least_squares"), []
    model, jacobian = jax.jit(family.model), jax.jit(jax.jacfwd(family.model))
    for task in scoreboard.tasks(name, family, few):
        if task.bounds is None and (end := board.solve(task)):
            with jax.enable_x64(task.start.dtype == np.float64):
                peer = _by_scipy(model, jacobian, np.float64(task.start), task.data)
            rows.append({"ours": board.is_poor(task, end["x"]), "peer": board.is_poor(task, peer)})
    return rows


def fits(run: Run) -> str:
    """Poor fits by ``least_squares`` and by SciPy's, on the scoreboard's fits without bounds."""
    every = families.TUNING | families.HELD_OUT
    names = [n for n, f in every.items() if f.squares and f.positive.size <= 100]
    cases = {
        name: functools.partial(_poor_fits, name, every[name], run.quick)
        for name in names[: 1 if run.quick else None]
    }
    store, lines = run.measure("fits", cases), []
    for name, rows in [*((n, store.select(case=n)) for n in cases), ("**all**", store.rows)]:
        lines.append([name, len(rows), *(sum(row[k] for row in rows) for k in ("ours", "peer"))])
    return table(["family", "fits", "poor by least_squares", "poor by SciPy"], lines)


_PIXELS, _TIMES = np.mgrid[:5, :5].reshape(2, -1).astype("f4"), np.linspace(0, 4, 30, dtype="f4")


def _spot(p: jax.Array, seen: Any) -> jax.Array:
    square = (_PIXELS[0] - p[1]) ** 2 + (_PIXELS[1] - p[2]) ** 2
    return p[0] * jnp.exp(-square / (2 * p[3] ** 2)) + p[4] - seen


def _decay(p: jax.Array, seen: Any) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * _TIMES) + p[2] - seen


# The model, the start, a typical truth, its spread in the logarithm, the noise and the bounds.
BATCHES = {
    "spots": (_spot, [400, 2, 2, 1, 10], [500, 2, 2, 1.2, 20], 0.1, 5, None),
    "ragged decays": (_decay, [1, 1, 1], [3, 1.5, 0.3], 1.0, 0.05, None),
    "bounded decays": (_decay, [1, 1, 1], [3, 1.5, 0.02], 0.3, 0.05, (0, None)),
}


def _fitter(solver: str, model: Any, start: np.ndarray, bounds: Any) -> Callable[[Any], Any]:
    if solver == "least_squares":
        return lambda y: jaxcgd.least_squares(model, start, (y,), bounds=bounds).x
    if solver == "with its errors":
        return lambda y: jaxcgd.least_squares(model, start, (y,), bounds=bounds).stderr
    if solver == "minimize":
        return lambda y: (
            jaxcgd.minimize(lambda p: jnp.sum(model(p, y) ** 2), start, bounds=bounds).x
        )
    import optimistix

    method = optimistix.LevenbergMarquardt(1e-4, 1e-4)
    return lambda y: (
        optimistix.least_squares(model, method, start, y, max_steps=200, throw=False).value
    )


def observed(name: str, count: int) -> jax.Array:
    """Noisy data for so many fits."""
    model, start, typical, spread, noise, _ = BATCHES[name]
    random = np.random.default_rng(0)
    truths = typical * np.exp(spread * random.normal(size=(count, len(start))))
    clean = np.asarray(jax.vmap(model, (0, None))(truths, 0))
    return jnp.asarray(clean + noise * random.standard_normal(clean.shape, "f4"))


def _timed_loop(model: Any, start: np.ndarray, bounds: Any, seen: np.ndarray) -> Row:
    """With JAX's Jacobian. Some of the fits stand for all."""
    values, jacobian, some = jax.jit(model), jax.jit(jax.jacfwd(model)), seen[:LOOPED]
    times = [time.perf_counter()]
    for rows in seen[:1], some:
        for y in rows:
            _by_scipy(values, jacobian, start, y, bounds)
        times.append(time.perf_counter())
    first, each = np.diff(times) / [1, len(some)]
    return {"first": first + each * (len(seen) - 1), "second": each * len(seen)}


def timed(name: str, solver: str, count: int) -> Row:
    """The seconds of the first and the second call. A count of 0 is one plain call."""
    (model, start, *_, bounds), seen = BATCHES[name], observed(name, max(count, 1))
    if solver == SCIPY:
        return _timed_loop(model, np.float32(start), bounds, np.asarray(seen))
    call = _fitter(solver, model, np.float32(start), bounds)
    began = time.perf_counter()
    call, seen = (jax.jit(jax.vmap(call)).lower(seen).compile(), seen) if count else (call, seen[0])
    compiling, runs = time.perf_counter() - began, {solver: functools.partial(call, seen)}
    first = side_by_side(runs, 0)[solver][0]
    again = first if count and first > 5 else side_by_side(runs, 1)[solver][0]
    return {"first": compiling + first, "second": again}


def speed(run: Run) -> str:
    """Seconds for one fit and for 100,000, each in a new process and in float32."""
    count = 1000 if run.quick else 100_000

    def rows(name: str, count: int) -> list[Row]:
        solvers = [*["least_squares"] * bool(count), "with its errors", "minimize", SCIPY]
        solvers += ["optimistix"] * (BATCHES[name][-1] is None)
        return [{"solver": s, **in_new_process(__name__, name, s, str(count))} for s in solvers]

    cases = {"one decay": functools.partial(rows, "ragged decays", 0)}
    cases |= {
        name: functools.partial(rows, name, count)
        for name in list(BATCHES)[: 1 if run.quick else None]
    }
    found = run.measure("fit-speed", cases).rows
    columns = "case", "solver", "first", "second"
    return table(
        ["fits", "solver", "first call", "again"], ([row[k] for k in columns] for row in found)
    )


if __name__ == "__main__":
    print(json.dumps(timed(*sys.argv[1:3], int(sys.argv[3]))))
