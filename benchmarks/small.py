"""Small problems: thousands under vmap, one under jit, and one without jit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd
from benchmarks import solvers
from benchmarks.common import Run, checker, rosenbrock, side_by_side, table
from benchmarks.store import Row

GTOL, BUDGET = 1e-6, 2000
BATCH_PEERS = ["optax L-BFGS", "optimistix L-BFGS"]
SINGLE_PEERS = [*BATCH_PEERS, "optimistix BFGS", "jaxopt L-BFGS", "jax.scipy BFGS"]

Batch = tuple[Callable[[jax.Array, Any], jax.Array], np.ndarray, np.ndarray]


def _peak(p: jax.Array, t: np.ndarray) -> jax.Array:
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2))


# Each model with its typical parameters.
_CURVES: dict[str, tuple[Callable[[jax.Array, np.ndarray], jax.Array], list[float]]] = {
    "decay fit, n = 3": (lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], [2, 1.5, 0.5]),
    "damped wave fit, n = 5": (
        lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) + p[4],
        [2, 0.5, 3, 0.5, 0.3],
    ),
    "two peaks fit, n = 8": (
        lambda p, t: _peak(p, t) + _peak(p[3:], t) + p[6] + p[7] * t,
        [2, 1, 0.5, 1.5, 2.8, 0.6, 0.3, 0.1],
    ),
}


def _curve_fits(name: str, members: int, noise: float = 0.02) -> Batch:
    model, typical = _CURVES[name]
    random, times = np.random.default_rng(0), np.linspace(0, 4, 32)
    truths = typical * random.uniform(0.85, 1.15, (members, len(typical)))
    data = jax.vmap(model, (0, None))(truths, times) + noise * random.normal(size=(members, 32))
    return lambda p, y: jnp.sum((model(p, times) - y) ** 2), np.tile(typical, (members, 1)), data


def _multistart(n: int, members: int) -> Batch:
    starts = np.random.default_rng(0).uniform(-2, 2, (members, n))
    return lambda x, _: rosenbrock(x), starts, np.zeros(members)


def _time_batch(make: Callable[[], Batch]) -> list[Row]:
    fun, *inputs = make()
    starts, data = jax.device_put(inputs)

    def compiled(name: str) -> Callable[[], solvers.Outcome]:
        solve = jax.vmap(lambda x, y: solvers.JITTED[name](lambda x: fun(x, y), x, GTOL, BUDGET))
        return functools.partial(jax.jit(solve).lower(starts, data).compile(), starts, data)

    rows = []
    for name, (seconds, outcome) in side_by_side(
        {name: compiled(name) for name in ["auto", *BATCH_PEERS]}
    ).items():
        gradients = np.abs(jax.vmap(jax.grad(fun))(outcome.x, data)).max(axis=1)
        rows.append(
            {"solver": name, "seconds": seconds, "solved": float(np.mean(gradients <= GTOL))}
        )
    return rows


def batch(run: Run) -> str:
    """8,192 problems under vmap: each peer's time over ours, and the share solved."""
    members = 256 if run.quick else 8192
    makers = {name: functools.partial(_curve_fits, name, members) for name in _CURVES}
    makers["noisy decay fit, ragged"] = functools.partial(
        _curve_fits, next(iter(_CURVES)), members, 0.8
    )
    makers |= {
        f"Rosenbrock multistart, n = {n}": functools.partial(_multistart, n, members)
        for n in (2, 10, 20, 50)
    }
    cases = list(makers)[:1] if run.quick else list(makers)
    store = run.measure(
        "batch", {case: functools.partial(_time_batch, makers[case]) for case in cases}
    )
    lines = []
    for case in dict.fromkeys(row["case"] for row in store.rows):
        ours, *peers = store.select(case=case)
        ratios = [f"{row['seconds'] / ours['seconds']:.1f} ({row['solved']:.1%})" for row in peers]
        lines.append([case, f"{1e3 * ours['seconds']:.0f} ({ours['solved']:.1%})", *ratios])
    return table(["batch", "auto, ms", *BATCH_PEERS], lines)


def _logistic(n: int) -> Callable[[jax.Array], jax.Array]:
    random = np.random.default_rng(0)
    signed = random.normal(size=(200, n)) * np.geomspace(1, 10, n) + 0.3
    return lambda w: jnp.mean(jax.nn.softplus(-signed @ w)) + 1e-2 * w @ w


def _time_single(fun: Callable[[jax.Array], jax.Array], start: np.ndarray) -> list[Row]:
    x0, check = jnp.asarray(start), checker(fun)
    prepared = {name: solvers.prepare(name, fun, x0, 20_000) for name in ["auto", *SINGLE_PEERS]}
    timed = side_by_side(
        {name: functools.partial(solve, GTOL) for name, solve in prepared.items()}, 1.0
    )
    return [
        {"solver": name, "seconds": t, "solved": check(o.x)[1] <= GTOL}
        for name, (t, o) in timed.items()
    ]


def single(run: Run) -> str:
    """One small solve under jit: each peer's time over ours. F is a failure."""
    cases = {}
    for n in (2,) if run.quick else (2, 10, 100):
        cases[f"Rosenbrock, n = {n}"] = functools.partial(
            _time_single, rosenbrock, np.resize([-1.2, 1], n)
        )
        cases[f"logistic, n = {n}"] = functools.partial(_time_single, _logistic(n), np.zeros(n))
    store, lines = run.measure("single", cases), []
    for case in dict.fromkeys(row["case"] for row in store.rows):
        ours, *peers = store.select(case=case)
        ratios = [
            f"{row['seconds'] / ours['seconds']:.2f}" if row["solved"] else "F" for row in peers
        ]
        lines.append([case, 1e6 * ours["seconds"] if ours["solved"] else "F", *ratios])
    return table(["problem", "auto, µs", *SINGLE_PEERS], lines)


def _time_call() -> list[Row]:
    x0, jitted_objective = jnp.array([-1.2, 1.0]), jax.jit(rosenbrock)
    jitted_solve = jax.jit(lambda x: jaxcgd.minimize(rosenbrock, x).x)
    runs = {
        "minimize": lambda: jaxcgd.minimize(rosenbrock, x0).x,
        "minimize, on a jitted objective": lambda: jaxcgd.minimize(jitted_objective, x0).x,
        "the same solve under jit": lambda: jitted_solve(x0),
        "one trace of the objective": lambda: jax.make_jaxpr(lambda x: rosenbrock(x))(x0),
    }
    jax.block_until_ready([call() for call in runs.values()])
    return [{"call": name, "seconds": seconds} for name, (seconds, _) in side_by_side(runs).items()]


def call(run: Run) -> str:
    """The overhead of calling minimize again without jit."""
    rows = run.measure("call", {"Rosenbrock": _time_call}).rows
    return table(["call", "µs"], ([row["call"], 1e6 * row["seconds"]] for row in rows))
