"""One small problem under jit."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import solvers
from benchmarks.common import Run, checker, rosenbrock, side_by_side, table
from benchmarks.store import Row

GTOL = 1e-6
SINGLE_PEERS = [
    "optax L-BFGS",
    "optimistix L-BFGS",
    "optimistix BFGS",
    "jaxopt L-BFGS",
    "jax.scipy BFGS",
]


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
