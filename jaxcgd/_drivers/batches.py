"""What ``vmap`` makes of a program: members in turn, in a pool, or all side by side."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._drivers import program, widths
from jaxcgd._drivers.algorithm import NEVER, Planner
from jaxcgd._drivers.pool import Pool
from jaxcgd._formats.layouts import point_of
from jaxcgd._tracing import cache
from jaxcgd._tracing.fingerprint import holds_rules
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.members import Batch, with_batching_rule

Single = Callable[[list[Any]], Any]  # one member, from its arrays

BAR_PARTS = 20  # a batch with a progress bar is solved in so many parts


def solution(planner: Planner, *inputs: Any) -> Any:
    def several(batch: Batch, single: Single, form: cache.Form) -> Any:
        def task_of(arrays: list[Any]) -> program.Task:
            return program.Task.of(planner, *form.join(arrays))

        def takes_passes(own: Batch) -> bool:
            return own.asks(lambda arrays: task_of(arrays).takes_passes)

        def in_pool(own: Batch) -> Any:
            pool = Pool(own, task_of)
            trace = functools.partial(pool.trace_round, own)
            width = widths.choose(own, trace, pool.blank, takes_passes(own))
            return (
                own.in_turn(single)
                if width is None
                else own.with_batch_axes(pool.solve(own, width))
            )

        if widths.wants_pool(batch, takes_passes):
            return batch.by_device(in_pool)
        return batch.in_turn(single) if batch.takes_turns else batch.side_by_side(single)

    return _for_batches(functools.partial(program.solution, planner), several, inputs, *inputs[:2])


def advance_in_any_order(planner: Planner, *arguments: Any) -> Any:
    """Act as ``program.advance``, except that a batch finishes its next few members."""

    def next_members(batch: Batch, single: Single, form: cache.Form) -> Any:
        if not batch.takes_turns:
            return batch.side_by_side(single)
        waiting = batch.side_by_side(lambda own: ~form.join(own)[1].iterate.done)
        places = jnp.cumsum(waiting.ravel(), dtype=jnp.int32).reshape(batch.shape)
        iterations = jnp.where(places <= -(-batch.size // BAR_PARTS), jnp.int32(NEVER), 0)
        axes = [*batch.axes[:-1], tuple(range(len(batch.shape)))]
        return Batch([*batch.leaves[:-1], iterations], batch.shape, axes).in_turn(single)

    function = functools.partial(program.advance, planner)
    return _for_batches(function, next_members, arguments, *arguments[0][:2])


def in_blocks(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``function(*arguments)``. A batch takes it a block at a time, to bound its memory."""

    def on_device(own: Batch) -> Any:
        each = jax.jit(jax.vmap(single, (own.in_axes,)), inline=True)
        width = widths.choose(own, lambda n: jax.make_jaxpr(each)(own.take(lax.iota(jnp.int32, n))))
        return own.in_turn(single) if width is None else own.in_blocks(each, width)

    def several(batch: Batch) -> Any:
        if not (batch.can_be_split and batch.size):
            return batch.side_by_side(single)
        return batch.by_device(on_device)

    if any(part.code.has_effects for part in cache.programs_in((function, arguments))):
        return function(*arguments)
    arrays, form = cache.split((function, arguments))
    single = jax.jit(lambda own: (call := form.join(own))[0](*call[1]), inline=True)
    return _call_with_rule(single, several, arrays)


def _for_batches(
    function: Callable[..., Any],
    several: Callable[..., Any],
    arguments: tuple[Any, ...],
    problem: Problem,
    start: Any,
) -> Any:
    """Call ``function(*arguments)``.

    Under ``vmap``, ``several`` gets the batch and that function.
    """
    # Taking turns would reorder effects, and hide the name of vmap's axis.
    has_effects = any(part.code.has_effects for part in cache.programs_in(arguments))
    if has_effects or _rules_have_effects(problem, start):
        return function(*arguments)
    arrays, form = cache.split(arguments)
    single = jax.jit(lambda arrays: function(*form.join(arrays)), inline=True)  # traced once
    return _call_with_rule(single, lambda batch: several(batch, single, form), arrays)


def _call_with_rule(single: Single, several: Callable[[Batch], Any], arrays: list[Any]) -> Any:
    # A batching rule runs under an empty mesh in place of none, and jit would miss its trace.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        return with_batching_rule(single, several)(arrays)


def _rules_have_effects(problem: Problem, start: Any) -> bool:
    """A jitted helper's derivative rule is in no trace so far."""
    if problem.fun is None or problem.value_and_grad or not holds_rules(problem.fun.code.jaxpr):
        return False
    return bool(jax.make_jaxpr(problem.objective.evaluate)(point_of(start)).effects)
