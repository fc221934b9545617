"""What a training loop gains when ``cg_descent`` takes the place of ``optax.lbfgs``."""

import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import jaxcgd
from benchmarks.common import Run, geometric_mean, table
from benchmarks.store import Row
from benchmarks.zoo import tasks

EVALUATIONS = 500  # for optax.lbfgs. We get twice as many to reach its loss
CLOSE = 1e-5  # of a loss: float32 cannot tell a nearer one from it


class Trained(NamedTuple):
    """After each step."""

    losses: np.ndarray
    evaluations: np.ndarray
    seconds: np.ndarray
    compiling: float

    def first_at(self, loss: float) -> tuple[float, float]:
        """Return the evaluations and the seconds to that loss, or inf."""
        steps = np.flatnonzero(self.losses <= loss * (1 + CLOSE))
        return (self.evaluations[steps[0]], self.seconds[steps[0]]) if steps.size else (np.inf,) * 2


def train(optimiser: Any, task: tasks.Task, budget: int, goal: float = -np.inf) -> Trained:
    """Take jitted steps that donate their buffers, until the budget or the goal is reached."""
    loss, params = task

    def step(params: Any, state: Any) -> Any:
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        seen = [optax.tree.get(state, name) for name in ("value", "num_linesearch_steps")]
        return (optax.apply_updates(params, updates), state), seen

    carry, began = (
        jax.tree.map(jax.numpy.copy, (params, optimiser.init(params))),
        time.perf_counter(),
    )
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(*carry).compile()
    compiling, began, rows = time.perf_counter() - began, time.perf_counter(), [(np.inf, 1, 0.0)]
    while rows[-1][1] < budget and not rows[-1][0] <= goal:
        carry, (value, count) = compiled(*carry)
        rows.append((float(value), rows[-1][1] + max(int(count), 1), time.perf_counter() - began))
    return Trained(*np.array(rows).T, compiling)  # type: ignore[call-arg]


def _rows(make: Any, seeds: int, budget: int) -> list[Row]:
    rows = []
    for seed in range(seeds):
        theirs = train(optax.lbfgs(), make(seed), budget)
        goal = theirs.losses.min()
        ours = train(jaxcgd.cg_descent(method="auto"), make(seed), 2 * budget, goal)
        evaluations, seconds = np.divide(ours.first_at(goal), theirs.first_at(goal))
        row = {"n": optax.tree.size(make(seed)[1]), "evaluations": evaluations, "seconds": seconds}
        rows.append(row | {"compiling": ours.compiling / theirs.compiling})
    return rows


def swap(run: Run) -> str:
    """Ours over optax.lbfgs's, to reach the loss that it has after 500 evaluations."""
    every = list((tasks.TUNING | tasks.HELD_OUT).items())[: 1 if run.quick else None]
    sizes = (1, 20) if run.quick else (3, EVALUATIONS)
    with jax.enable_x64(False):
        store = run.measure(
            "swap", {name: functools.partial(_rows, make, *sizes) for name, make in every}
        )
    groups = [
        (name + ", held out" * (name in tasks.HELD_OUT), store.select(case=name))
        for name, _ in every
    ]
    columns = "evaluations", "seconds", "compiling"
    lines = [
        [
            name,
            *(geometric_mean(row[k] for row in rows) for k in columns),
            *(max(row[k] for row in rows) for k in columns[:2]),
        ]
        for name, rows in [*groups, ("**all**", store.rows)]
    ]
    return table(["task", *columns, "evaluations, worst seed", "seconds, worst seed"], lines)
