"""The wait for a first answer, each in a new process."""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxcgd
from benchmarks import solvers
from benchmarks.common import Run, geometric_mean, in_new_process, table
from benchmarks.store import Row
from benchmarks.zoo.work import (
    LARGE_WORK,
    SMALL_WORK,
    WORK,
    Work,
    curve_fit,
    decay_residuals,
    hierarchical,
)

ITERATIONS, GTOL, REPEATS = 5, 1e-4, 2
PLAIN, REFERENCE, FITTER = "auto, without jit", "optax L-BFGS", "optimistix Levenberg-Marquardt"
SOLVERS = ["auto", PLAIN, REFERENCE, "optimistix L-BFGS"]
TRAINED = ["logistic regression, 30", "a physics-informed network, 609", "a stencil, 10,000"]
BATCH_SOLVERS = ["least_squares", "auto", "optimistix BFGS", FITTER, REFERENCE]
BATCH_ITERATIONS = 200
SMALL = ["a curve fit, 3 unknowns", "logistic regression, 30", "a simulator by scan, 4"]
FOR_ERRORS = {"a hierarchical regression": hierarchical}
EXTRAS = {
    "constrained": (["a constraint and bounds", "bounds"], [*SMALL, "a stencil, 10,000"]),
    "errors": (["covariance", "jax.hessian and an inverse"], [*SMALL, *FOR_ERRORS]),
}


def _solve(work: Work, solver: str, iterations: int) -> Callable[..., Any]:
    """A function of the start and the data."""

    def solve(x0: Any, data: Any) -> Any:
        if solver in ("auto", PLAIN):
            return jaxcgd.minimize(work.fun, x0, (data,), bounds=work.bounds, maxiter=iterations).x
        if solver == "least_squares":
            return jaxcgd.least_squares(decay_residuals, x0, (data,)).x
        if solver == FITTER:
            import optimistix

            fitter = optimistix.LevenbergMarquardt(GTOL, GTOL)
            return optimistix.least_squares(
                decay_residuals, fitter, x0, data, max_steps=iterations, throw=False
            ).value
        return solvers.JITTED[solver](lambda x: work.fun(x, data), x0, GTOL, iterations).x

    mapped = jax.vmap(solve, (None, 0)) if work.batched else solve
    return mapped if solver == PLAIN else jax.jit(mapped)


def _first_step(work: Work, solver: str) -> Callable[..., Any]:
    optimiser = jaxcgd.cg_descent(method="auto") if solver == "auto" else optax.lbfgs()

    @jax.jit
    def step(params: Any, state: Any, data: Any) -> Any:
        def loss(params: Any) -> jax.Array:
            return work.fun(params, data)

        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    return lambda x0, data: step(x0, optimiser.init(x0), data)


def _constrained(work: Work, solver: str) -> Callable[..., Any]:
    ball = None if solver == "bounds" else jaxcgd.Constraint(lambda x: jnp.sum(x * x), upper=1)
    options = {"bounds": (-5, 5), "constraints": ball, "maxiter": ITERATIONS}
    return jax.jit(lambda x0, data: jaxcgd.minimize(work.fun, x0, (data,), **options).x)


def _errors(work: Work, solver: str) -> Callable[..., Any]:
    if solver == "covariance":
        return jax.jit(lambda x, data: jaxcgd.covariance(work.fun, x, (data,)).matrix)
    return jax.jit(lambda x, data: jnp.linalg.inv(jax.hessian(work.fun)(x, data)))


def _here(kind: str, name: str, solver: str) -> Row:
    """The first call, in a process that has compiled nothing of the kind."""
    if "optimistix" in solver:
        __import__("optimistix")
    jax.jit(jnp.negative)(1.0)  # starts the backend
    work = curve_fit(int(name)) if kind == "batch" else (WORK | FOR_ERRORS)[name]()
    makers = {
        "call": functools.partial(_solve, iterations=ITERATIONS),
        "batch": functools.partial(_solve, iterations=BATCH_ITERATIONS),
        "step": _first_step,
        "constrained": _constrained,
        "errors": _errors,
    }
    call = makers[kind](work, solver)
    inputs, began = jax.device_put((work.x0, work.data)), time.perf_counter()
    jax.block_until_ready(call(*inputs))
    return {"first": time.perf_counter() - began}


def _anew(kind: str, name: str, names: list[str], repeats: int) -> list[Row]:
    """The solvers take turns, and each one's best time counts."""
    found: dict[str, list[Row]] = {solver: [] for solver in names}
    for solver in names * repeats:
        found[solver].append(in_new_process(__name__, kind, name, solver))
    return [
        {"solver": solver, "first": min(row["first"] for row in rows)}
        for solver, rows in found.items()
    ]


def _seconds(run: Run, kind: str, cases: list[str], names: list[str]) -> dict[str, dict[str, Row]]:
    cases, repeats = (cases[:1], 1) if run.quick else (cases, REPEATS if kind != "batch" else 1)
    store = run.measure(
        f"first-{kind}", {c: functools.partial(_anew, kind, c, names, repeats) for c in cases}
    )
    return {c: {r["solver"]: r for r in rows} for c in cases if (rows := store.select(case=c))}


def _against_optax(found: dict[str, dict[str, Row]], names: list[str]) -> str:
    times = {case: [rows[name]["first"] for name in names] for case, rows in found.items()}
    ratios = [rows["auto"]["first"] / rows[REFERENCE]["first"] for rows in found.values()]
    lines = [[case, *row, ratio] for (case, row), ratio in zip(times.items(), ratios, strict=True)]
    means = map(geometric_mean, [*zip(*times.values(), strict=True), ratios])
    return table(["work", *names, "auto / optax"], [*lines, ["geometric mean", *means]])


def first_call(run: Run) -> str:
    """Seconds for a first solve of five iterations, with default options. Peers get no bounds."""
    found = _seconds(run, "call", list(WORK), SOLVERS)
    parts = ({c: found[c] for c in cases if c in found} for cases in (SMALL_WORK, LARGE_WORK))
    return "\n\n".join(_against_optax(part, SOLVERS) for part in parts if part)


def first_step(run: Run) -> str:
    """Seconds for the first step of a training loop, with the optimiser's init."""
    names = ["auto", REFERENCE]
    return _against_optax(_seconds(run, "step", TRAINED, names), names)


def first_batch(run: Run) -> str:
    """Seconds to the answer for so many curve fits, compiling included."""
    found = _seconds(run, "batch", ["1000", "100000", "1000000"], BATCH_SOLVERS)
    lines = [
        [f"{int(size):,}", *(rows[solver]["first"] for solver in BATCH_SOLVERS)]
        for size, rows in found.items()
    ]
    return table(["fits", *BATCH_SOLVERS], lines)


def first_extras(run: Run) -> str:
    """Seconds for a first jitted call with a constraint or with error bars, and without ours."""
    lines = []
    for kind, (names, cases) in EXTRAS.items():
        for case, rows in _seconds(run, kind, cases, names).items():
            ours, plain = (rows[name]["first"] for name in names)
            lines.append([case, names[0], ours, names[1], plain, ours / plain])
    return table(["work", "with", "seconds", "beside", "seconds", "ratio"], lines)


if __name__ == "__main__":
    print(json.dumps(_here(*sys.argv[1:])))
