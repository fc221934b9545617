"""The speed of solves with bounds, beside the L-BFGS-B of jaxopt and of SciPy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks import batches, solvers
from benchmarks.common import Run, checker, geometric_mean, rosenbrock, side_by_side, table
from benchmarks.store import Row

GTOL, BUDGET, BATCH_BUDGET = 1e-6, 5000, 200
PEERS = ["jaxopt L-BFGS-B", "SciPy L-BFGS-B"]
BATCH = "2,048 decay fits under vmap"

Boxed = tuple[solvers.Objective, np.ndarray, Any, Any]  # the objective, the start, two bounds


def _peaks() -> Boxed:
    fun, starts, data = batches.curve_fits("two peaks fit, n = 8", 1)
    return lambda p: fun(p, data[0]), starts[0], 0.95 * starts[0], 1.1 * starts[0]


def _rosenbrock() -> Boxed:
    return rosenbrock, np.resize([-1.2, 0.5], 20), -2, 0.8


def _least_squares() -> Boxed:
    random = np.random.default_rng(0)
    a = random.random((200, 60))
    b = a @ np.maximum(random.normal(size=60), 0) + 0.3 * random.normal(size=200)
    return lambda x: jnp.mean((a @ x - b) ** 2), np.ones(60), 0, np.inf


def _support_vectors() -> Boxed:
    """The dual of a kernel machine with no offset."""
    random = np.random.default_rng(0)
    points = random.normal(size=(500, 4))
    labels = np.sign(points[:, 0] * points[:, 1] + 0.3 * random.normal(size=500))
    gram = np.outer(labels, labels) * np.exp(-np.sum((points[:, None] - points) ** 2, -1) / 2)
    return lambda a: a @ (gram @ a) / 2 - a.sum(), np.zeros(500), 0, 1


def _obstacle() -> Boxed:
    x, y = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2)

    def energy(u: jax.Array) -> jax.Array:
        u = jnp.pad(u.reshape(x.shape), 1)
        return jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)

    floor = (0.5 - 2 * (x**2 + y**2) + 0.1 * np.sin(9 * x)).ravel()
    return energy, np.maximum(floor, 0), floor, np.inf


SINGLES: dict[str, Callable[[], Boxed]] = {
    "two peaks fit, n = 8": _peaks,
    "Rosenbrock, n = 20": _rosenbrock,
    "non-negative least squares, n = 60": _least_squares,
    "support vectors, n = 500": _support_vectors,
    "obstacle, n = 4,096": _obstacle,
}


def _time_single(make: Callable[[], Boxed]) -> list[Row]:
    fun, start, *sides = make()
    x0 = jnp.asarray(start, float)
    bounds = tuple(jnp.broadcast_to(jnp.asarray(side, float), x0.shape) for side in sides)
    runs = {
        name: functools.partial(solvers.prepare(name, fun, x0, BUDGET, bounds=bounds), GTOL)
        for name in ["auto", *PEERS]
    }
    check = checker(fun, bounds)
    return [
        {"solver": name, "seconds": seconds, "solved": float(check(outcome.x)[1] <= GTOL)}
        for name, (seconds, outcome) in side_by_side(runs).items()
    ]


def _time_batch() -> list[Row]:
    """About two members in three end on a bound."""
    fun, *inputs = batches.curve_fits(batches.DECAY, 2048)
    starts, data = jax.device_put(inputs)
    bounds = jnp.array([0, 0, 0.5]), jnp.array([jnp.inf, 1.6, jnp.inf])

    def compiled(name: str) -> Callable[[], jax.Array]:
        def solve(x: jax.Array, y: jax.Array) -> jax.Array:
            return solvers.JITTED[name](lambda x: fun(x, y), x, GTOL, BATCH_BUDGET, bounds=bounds).x

        program = jax.jit(jax.vmap(solve)).lower(starts, data).compile()
        return functools.partial(program, starts, data)

    both = jax.jit(jax.value_and_grad(fun)).lower(starts[0], data[0]).compile()
    box = scipy.optimize.Bounds(*map(np.array, bounds))
    options = {"gtol": GTOL, "ftol": 0.0, "maxfun": BATCH_BUDGET}

    def with_scipy(x: np.ndarray, y: jax.Array) -> np.ndarray:
        return scipy.optimize.minimize(
            lambda x: tuple(map(np.asarray, both(x, y))),
            x,
            (),
            "L-BFGS-B",
            True,
            bounds=box,
            options=options,
        ).x

    members = list(zip(inputs[0], data, strict=True))
    runs = {name: compiled(name) for name in ["auto", PEERS[0]]}
    runs[PEERS[1]] = lambda: np.array([with_scipy(*member) for member in members])
    rows = []
    for name, (seconds, x) in side_by_side(runs).items():
        largest = np.abs(solvers.projected(x, jax.vmap(jax.grad(fun))(x, data), bounds)).max(axis=1)
        rows.append({"solver": name, "seconds": seconds, "solved": float(np.mean(largest <= GTOL))})
    return rows


def speed(run: Run) -> str:
    """Solves with bounds: each peer's time over ours, and the share solved if that is not all."""
    cases = {name: functools.partial(_time_single, make) for name, make in SINGLES.items()}
    cases = dict([next(iter(cases.items()))]) if run.quick else cases | {BATCH: _time_batch}
    store, lines, singles = run.measure("boxes", cases), [], []

    def cell(figure: float, row: Row) -> str:
        return f"{figure:.3g}" + ("" if row["solved"] == 1 else f" ({row['solved']:.1%})")

    for case in dict.fromkeys(row["case"] for row in store.rows):
        ours, *peers = store.select(case=case)
        ratios = [row["seconds"] / ours["seconds"] for row in peers]
        lines.append([case, cell(1e3 * ours["seconds"], ours), *map(cell, ratios, peers)])
        if case != BATCH:
            singles.append(ratios)
    means = map(geometric_mean, zip(*singles, strict=True))
    return table(["problem", "auto, ms", *PEERS], [*lines, ["single solves' mean", "", *means]])
