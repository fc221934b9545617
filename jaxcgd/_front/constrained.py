"""A constrained solve as one program, which holds one copy of the solver for all its rounds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import checks
from jaxcgd._base.objective import Evaluation, Objective
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._constraints import state as stored_form
from jaxcgd._constraints.outer import Outer
from jaxcgd._constraints.rounds import Rounds, inner_options
from jaxcgd._directions import cost
from jaxcgd._front import joining, preparing, programs
from jaxcgd._solve import loops
from jaxcgd._solve.iterate import Iterate
from jaxcgd._solve.iteration import Iteration, choice_for
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State, point_of
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla import manual_axes
from jaxcgd._xla.members import Batch
from jaxcgd._xla.packed_loop import Packed, Packing

NEVER = 2**30  # iterations


def solution(history_rows: int, _: bool, *inputs: Any) -> State:
    """The last state."""

    def single(*inputs: Any) -> State:
        task = _Rounded.of(*inputs)
        return task.shown(task.advanced(task.begun(history_rows), jnp.int32(NEVER)))[0]

    def several(batch: Batch, single: programs.Single, _: Any) -> State:
        return batch.in_turn(single) if batch.takes_turns else batch.side_by_side(single)

    return programs.for_batches(single, several, inputs)


def first_state(history_rows: int, _: bool, *inputs: Any) -> tuple[State, Outer]:
    """Before the first round."""
    task = _Rounded.of(*inputs)
    return task.shown(task.begun(history_rows))


def advance(
    problem: Problem, options: Options, state: State, outer: Outer, iterations: Any
) -> tuple[State, Outer]:
    """Up to so many iterations on. A callback may have ended the state."""
    task, outer = _Rounded.of(problem, state, options), outer._replace(status=state.status)
    new, outer = task.shown(task.advanced(outer, outer.now.nit + iterations))
    return jax.tree.map(lambda a, b: jnp.where(state.done, a, b), state, new), outer


def rounds_of(problem: Problem, iteration: Iteration, options: Options) -> Rounds:
    """``iteration`` is the merit's."""
    dtype, ctol = iteration.precision.dtype, problem.constraints.ctol
    ctol = None if ctol is None else checks.as_scalar("ctol", ctol, dtype)
    return Rounds(iteration, problem.constraints.limits(dtype), options, ctol)


def first_point(start: Tree | State) -> Tree:
    """Before the bounds."""
    return stored_form.point_to_resume(start) if isinstance(start, State) else start


def opened(rounds: Rounds, start: Tree | State, x: Tree, at: Evaluation, rows: int) -> Outer:
    """After an evaluation at the first point."""
    if isinstance(start, State):
        return stored_form.resumed(rounds, start, x, at, rows)
    return rounds.first(x, at, rows)


def returned(problem: Problem, rounds: Rounds, outer: Outer) -> State:
    """As the caller gets it."""
    return joining.separated(stored_form.stored(rounds, outer, problem.constraints.as_trees))


class _Rounded(NamedTuple):
    """One solve, with its small leaves joined."""

    problem: Problem
    start: Any
    objective: Objective
    rounds: Rounds
    cost: Callable[[], float]

    @classmethod
    def of(cls, problem: Problem, start: Tree | State, options: Options) -> "_Rounded":
        problem, start = preparing.joined(problem, start)
        x, objective = point_of(start), preparing.objective_of(problem)
        dtype = problem.constraints.merit_dtype(problem.value_dtype)

        @functools.cache
        def gradient() -> float:
            added = problem.constraints.cost(x, Precision.of(x, dtype).dtype)
            return cost.of_gradient(objective.evaluate, x) + added

        choice = choice_for(options, start, gradient, problem.precondition is not None)
        iteration = preparing.iteration_of(problem, x, inner_options(options), dtype, choice)
        return cls(problem, start, objective, rounds_of(problem, iteration, options), gradient)

    def begun(self, history_rows: int) -> Outer:
        x = preparing.first_point(self.problem, first_point(self.start))
        return opened(self.rounds, self.start, x, self.objective.evaluate(x), history_rows)

    def advanced(self, outer: Outer, last: jax.Array) -> Outer:
        rounds, axes = self.rounds, manual_axes.varying_axes(outer.own.fun)
        loop: Callable[..., Iterate] = loops.suited(rounds.iteration, outer.now, self.cost)
        packing = Packing(outer, outer.own.fun.dtype, by_part=True)

        def turned(outer: Outer) -> Outer:
            return manual_axes.vary(rounds.reopened(rounds.closed(outer)), axes)

        def step(packed: Packed) -> Packed:
            outer = packing.unpack(packing.repeat(lambda old: old.turns, turned, packed))
            merit = outer.penalty.merit(rounds.limits, self.objective)
            now = loop(rounds.iteration, merit, outer.now, outer.pause(last))
            return packing.pack(manual_axes.vary(rounds.looked(outer._replace(now=now)), axes))

        start = packing.pack(manual_axes.vary(outer, axes))
        return packing.unpack(
            lax.while_loop(lambda p: packing.unpack(p).goes_on(last), step, start)
        )

    def shown(self, outer: Outer) -> tuple[State, Outer]:
        both = returned(self.problem, self.rounds, outer), outer
        return manual_axes.vary(both, manual_axes.varying_axes(outer.own.fun))
