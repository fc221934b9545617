"""Thousands of small problems under vmap."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd
from benchmarks import solvers
from benchmarks.common import Run, geometric_mean, rosenbrock, side_by_side, table
from benchmarks.store import Row
from benchmarks.zoo.work import curve_fit, decay_residuals

GTOL, BUDGET = 1e-6, 2000
PEERS = ["optax L-BFGS", "optimistix L-BFGS"]
DECAY, RAGGED = "decay fit, n = 3", "noisy decay fit, ragged"

Batch = tuple[Callable[[jax.Array, Any], jax.Array], np.ndarray, np.ndarray]


def _peak(p: jax.Array, t: np.ndarray) -> jax.Array:
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2))


# Each model with its typical parameters.
_CURVES: dict[str, tuple[Callable[[jax.Array, np.ndarray], jax.Array], list[float]]] = {
    DECAY: (lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], [2, 1.5, 0.5]),
    "damped wave fit, n = 5": (
        lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) + p[4],
        [2, 0.5, 3, 0.5, 0.3],
    ),
    "two peaks fit, n = 8": (
        lambda p, t: _peak(p, t) + _peak(p[3:], t) + p[6] + p[7] * t,
        [2, 1, 0.5, 1.5, 2.8, 0.6, 0.3, 0.1],
    ),
}


def curve_fits(name: str, members: int, noise: float = 0.02) -> Batch:
    model, typical = _CURVES[name]
    random, times = np.random.default_rng(0), np.linspace(0, 4, 32)
    truths = typical * random.uniform(0.85, 1.15, (members, len(typical)))
    data = jax.vmap(model, (0, None))(truths, times) + noise * random.normal(size=(members, 32))
    return lambda p, y: jnp.sum((model(p, times) - y) ** 2), np.tile(typical, (members, 1)), data


def _multistart(n: int, members: int) -> Batch:
    starts = np.random.default_rng(0).uniform(-2, 2, (members, n))
    return lambda x, _: rosenbrock(x), starts, np.zeros(members)


def _time_batch(make: Callable[[], Batch], budget: int = BUDGET) -> list[Row]:
    fun, *inputs = make()
    starts, data = jax.device_put(inputs)

    def compiled(name: str) -> Callable[[], solvers.Outcome]:
        solve = jax.vmap(lambda x, y: solvers.JITTED[name](lambda x: fun(x, y), x, GTOL, budget))
        return functools.partial(jax.jit(solve).lower(starts, data).compile(), starts, data)

    rows = []
    for name, (seconds, outcome) in side_by_side(
        {name: compiled(name) for name in ["auto", *PEERS]}
    ).items():
        gradients = np.abs(jax.vmap(jax.grad(fun))(outcome.x, data)).max(axis=1)
        rows.append(
            {"solver": name, "seconds": seconds, "solved": float(np.mean(gradients <= GTOL))}
        )
    return rows


def batch(run: Run) -> str:
    """8,192 problems under vmap: each peer's time over ours, and the share solved."""
    members = 256 if run.quick else 8192
    fits = {name: functools.partial(curve_fits, name, members) for name in _CURVES}
    fits[RAGGED] = functools.partial(curve_fits, DECAY, members, 0.8)
    cases = {name: functools.partial(_time_batch, make) for name, make in fits.items()}
    for n in (2, 10, 20, 50):
        # With a longer budget, a peer would spend minutes on a few members that it cannot solve.
        cases[f"Rosenbrock multistart, n = {n}"] = functools.partial(
            _time_batch, functools.partial(_multistart, n, members), 150 + 12 * n
        )
    store, even = run.measure("batch", {DECAY: cases[DECAY]} if run.quick else cases), []
    lines = []
    for case in dict.fromkeys(row["case"] for row in store.rows):
        ours, *peers = store.select(case=case)
        ratios = [f"{row['seconds'] / ours['seconds']:.1f} ({row['solved']:.1%})" for row in peers]
        lines.append([case, f"{1e3 * ours['seconds']:.0f} ({ours['solved']:.1%})", *ratios])
        if case != RAGGED:
            even.append(min(row["seconds"] for row in peers) / ours["seconds"])
    mean = f"Even batches, against the faster peer: {geometric_mean(even):.1f} by geometric mean."
    return f"{table(['batch', 'auto, ms', *PEERS], lines)}\n\n{mean}"


def _time_growth() -> list[Row]:
    programs, rows = {}, []
    for members in (10**4, 10**5, 10**6):
        fun, *inputs = curve_fits(DECAY, members)
        solve = jax.vmap(lambda x, y, fun=fun: jaxcgd.minimize(fun, x, y, gtol=GTOL).x)
        inputs = jax.device_put(inputs)
        compiled = jax.jit(solve).lower(*inputs).compile()
        programs[f"{members:,}"] = functools.partial(compiled, *inputs)
        work = compiled.memory_analysis().temp_size_in_bytes
        rows.append({"members": members, "bytes for each": work / members})
    timed = side_by_side(programs, 4.0).values()
    return [
        {**row, "µs for each": 1e6 * seconds / row["members"]}
        for row, (seconds, _) in zip(rows, timed, strict=True)
    ]


def _time_straggler() -> list[Row]:
    """The first member may only creep, so it uses all its iterations."""
    fun, starts, data = curve_fits(DECAY, 100_000)

    def solve(x: jax.Array, y: jax.Array, max_step: jax.Array) -> jax.Array:
        return jaxcgd.minimize(fun, x, y, gtol=GTOL, max_step=max_step, maxiter=20_000).nit

    free = np.full(len(starts), 1e3)
    starts, data, free, one = jax.device_put((starts, data, free, np.append(1e-7, free[1:])))
    batched = jax.jit(jax.vmap(solve)).lower(starts, data, free).compile()
    first = starts[0], data[0], one[0]
    runs = {
        "the batch": functools.partial(batched, starts, data, free),
        "the batch with a straggler": functools.partial(batched, starts, data, one),
        "the straggler alone": functools.partial(jax.jit(solve).lower(*first).compile(), *first),
    }
    return [
        {"solve": name, "ms": 1e3 * seconds, "most iterations": int(nit.max())}
        for name, (seconds, nit) in side_by_side(runs, 3.0).items()
    ]


def growth(run: Run) -> str:
    """Time and work memory against the number of members, and the cost of one slow member."""
    cases = {"straggler": _time_straggler} | ({} if run.quick else {"size": _time_growth})
    store = run.measure("growth", cases)
    parts = [rows for case in cases if (rows := store.select(case=case))]
    return "\n\n".join(
        table(list(rows[0])[1:], (list(row.values())[1:] for row in rows)) for rows in parts
    )


def _time_errors(members: int) -> list[Row]:
    work = curve_fit(members)

    def compiled(function: Callable[..., jax.Array], *inputs: Any) -> Callable[[], jax.Array]:
        inputs = jax.device_put(tuple(np.asarray(a, float) for a in inputs))
        return functools.partial(jax.jit(jax.vmap(function)).lower(*inputs).compile(), *inputs)

    starts = np.tile([2, 1.5, 0.5], (members, 1))
    fits = compiled(lambda x, y: jaxcgd.minimize(work.fun, x, y).x, starts, work.data)
    runs = {"the fits": fits}
    for name, fun in ("Hessian", work.fun), ("residuals", decay_residuals):
        errors = functools.partial(jaxcgd.covariance, fun, residuals=name == "residuals")
        runs[f"errors, by the {name}"] = compiled(
            lambda x, y, errors=errors: errors(x, y).stderr, fits(), work.data
        )
    return [{"work": name, "seconds": t} for name, (t, _) in side_by_side(runs, 5.0).items()]


def errors(run: Run) -> str:
    """Seconds for 100,000 three-parameter fits, and for their standard errors."""
    case = functools.partial(_time_errors, 1000 if run.quick else 100_000)
    rows = run.measure("errors", {"decay": case}).rows
    return table(["work", "seconds"], ([row["work"], row["seconds"]] for row in rows))
