"""What every program of a solve begins and ends with."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxcgd._base import flattening
from jaxcgd._base.objective import Evaluation, Objective
from jaxcgd._base.trees import Tree
from jaxcgd._directions.auto import Choice
from jaxcgd._front import joining
from jaxcgd._solve.iterate import Iterate
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State, finite_heading, point_of, stored
from jaxcgd._tracing.staging import Problem


def joined(problem: Problem, start: Tree | State) -> tuple[Problem, Tree | State]:
    """Both in the form that the solver works in."""
    start, region = joining.joined(start, problem.region)
    return dataclasses.replace(problem, region=region), start


def first_point(problem: Problem, start: Tree | State) -> Tree:
    """Within the bounds."""
    return problem.region.project(flattening.on_mesh(point_of(start)))


def objective_of(problem: Problem) -> Objective:
    """For joined points. The gradient is traced once, however often it is used."""
    objective = joining.objective_for_joined(problem.objective)
    evaluate: Callable[[Tree], Evaluation] = jax.jit(objective.evaluate, inline=True)
    return objective._replace(own_gradient=evaluate)


def iteration_of(
    problem: Problem, x: Tree, options: Options, value_dtype: Any, choice: Choice | None
) -> Iteration:
    """For joined points."""
    method, precondition = options.method, problem.preconditioner
    options = options._replace(
        method=joining.for_joined(method) if callable(method) else method,
        preconditioner=precondition and joining.for_joined(precondition),
    )
    return Iteration.of(options, x, value_dtype, choice, problem.region)


def returned(now: Iterate) -> State:
    """As the caller gets it."""
    return joining.separated(stored(now._replace(heading=finite_heading(now.heading))))
