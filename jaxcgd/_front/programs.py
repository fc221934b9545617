"""A solve as one program: functions of a traced problem, a start and options."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.objective import Objective
from jaxcgd._base.trees import Tree
from jaxcgd._directions import cost
from jaxcgd._front import preparing
from jaxcgd._solve import loops, pool, resuming
from jaxcgd._solve.iterate import Iterate
from jaxcgd._solve.iteration import Iteration, choice_for
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State, point_of
from jaxcgd._tracing import cache
from jaxcgd._tracing.fingerprint import holds_rules
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla import manual_axes
from jaxcgd._xla.members import Batch, with_batching_rule

Single = Callable[[list[Any]], State]  # one member, from its arrays

SHARES = 20  # a batch with a progress bar is solved in so many parts


def first_state(history_rows: int, _: bool, *inputs: Any) -> State:
    """The state before the first iteration."""
    task = _Task.of(*inputs)
    now = loops.surveyed(task.iteration, task.objective, task.opened(history_rows))
    return manual_axes.vary(preparing.returned(now), manual_axes.varying_axes(now.fun))


def solution(history_rows: int, _: bool, *inputs: Any) -> State:
    """The last state."""

    def single(*inputs: Any) -> State:
        task = _Task.of(*inputs)
        return task.solved(task.begun(history_rows), None)

    def parts(form: cache.Form, arrays: list[Any]) -> pool.Parts:
        task = _Task.of(*form.join(arrays))
        return pool.Parts(task.iteration, task.objective, lambda: task.begun(history_rows))

    def several(batch: Batch, single: Single, form: cache.Form) -> State:
        width = pool.width_for(batch, functools.partial(parts, form))
        if not width:
            return batch.in_turn(single) if batch.takes_turns else batch.side_by_side(single)

        def pooled(own: Batch) -> State:
            ends = pool.solve(own, functools.partial(parts, form), width)
            return own.unflattened(jax.vmap(preparing.returned)(ends))

        return batch.by_device(pooled)

    return for_batches(single, several, inputs)


def advance(problem: Problem, state: State, options: Options, iterations: Any) -> State:
    """The state after up to so many iterations."""
    task = _Task.of(problem, state, options)
    now = resuming.continued(task.iteration, task.start)
    return task.solved(now, now.nit + jnp.asarray(iterations, jnp.int32))


def advance_in_any_order(*inputs: Any) -> State:
    """As ``advance``, except that a batch finishes its next few members."""

    def next_members(batch: Batch, single: Single, form: cache.Form) -> State:
        if not batch.takes_turns:
            return batch.side_by_side(single)
        waiting = batch.side_by_side(lambda own: ~form.join(own)[1].done)
        places = jnp.cumsum(waiting.ravel(), dtype=jnp.int32).reshape(batch.shape)
        iterations = jnp.where(places <= -(-batch.size // SHARES), jnp.int32(2**30), 0)
        axes = [*batch.axes[:-1], tuple(range(len(batch.shape)))]
        return Batch([*batch.leaves[:-1], iterations], batch.shape, axes).in_turn(single)

    return for_batches(advance, next_members, inputs)


def for_batches(
    function: Callable[..., State], several: Callable[..., State], inputs: tuple[Any, ...]
) -> State:
    """``function(*inputs)``. Under ``vmap``, ``several`` gets the batch and that."""
    # Taking turns would reorder effects, and hide the name of vmap's axis.
    if any(
        program.code.has_effects for program in cache.programs_in(inputs)
    ) or _rules_have_effects(*inputs[:2]):
        return function(*inputs)
    arrays, form = cache.split(inputs)
    single = jax.jit(lambda arrays: function(*form.join(arrays)), inline=True)  # traced once
    return with_batching_rule(single, lambda batch: several(batch, single, form))(arrays)


def _rules_have_effects(problem: Problem, start: Tree | State) -> bool:
    """A jitted helper's derivative rule is in no trace so far."""
    if problem.fun is None or problem.value_and_grad or not holds_rules(problem.fun.code.jaxpr):
        return False
    return bool(jax.make_jaxpr(problem.objective.evaluate)(point_of(start)).effects)


class _Task(NamedTuple):
    """One solve, with its small leaves joined."""

    problem: Problem
    start: Any
    objective: Objective
    iteration: Iteration
    cost: Callable[[], float]

    @classmethod
    def of(cls, problem: Problem, start: Tree | State, options: Options) -> "_Task":
        problem, start = preparing.joined(problem, start)
        x, objective = point_of(start), preparing.objective_of(problem)
        gradient = functools.cache(lambda: cost.of_gradient(objective.evaluate, x))
        choice = choice_for(options, start, gradient, problem.precondition is not None)
        iteration = preparing.iteration_of(problem, x, options, problem.value_dtype, choice)
        return cls(problem, start, objective, iteration, gradient)

    def opened(self, history_rows: int) -> Iterate:
        """After an evaluation at the start."""
        x = preparing.first_point(self.problem, self.start)
        at = self.objective.evaluate(x)
        if isinstance(self.start, State):
            return resuming.resume(self.iteration, self.start, x, at, history_rows)
        return self.iteration.start(x, at, history_rows)

    def begun(self, history_rows: int) -> Iterate:
        """As ``opened``, but a new solve leaves that evaluation to its loop."""
        if isinstance(self.start, State):
            return self.opened(history_rows)
        x = preparing.first_point(self.problem, self.start)
        at = jax.eval_shape(self.objective.evaluate, x)
        now = self.iteration.blank(x, at.aux, history_rows)
        return manual_axes.vary(now, manual_axes.varying_axes(at.fun))

    def solved(self, now: Iterate, last: jax.Array | None) -> State:
        loop = loops.suited(self.iteration, now, self.cost)
        return preparing.returned(loop(self.iteration, self.objective, now, last))
