"""A batch whose members run side by side in a fixed number of slots, so none waits for a slow one.

Each round starts the members that are new to their slots, takes every member a little further, and
gives the slots of those that have ended to the next. The program holds one copy of the solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, trees
from jaxcgd._drivers.program import Task
from jaxcgd._xla.batching import any_member
from jaxcgd._xla.manual_axes import of_leaves, vary
from jaxcgd._xla.members import Batch, with_rows


class Slots(NamedTuple):
    """These hold the members under way. An idle slot keeps a member that has ended."""

    solves: Any
    members: jax.Array  # their numbers in the batch
    is_new: jax.Array
    busy: jax.Array


class Pool:
    """This is the solver of one device's members. ``task_of`` takes the arrays of one."""

    def __init__(self, batch: Batch, task_of: Callable[[list[Any]], Task]) -> None:
        def take_round(inputs: list[Any], old: Any, is_new: jax.Array) -> tuple[Any, Any, Any]:
            task = task_of(inputs)
            solve = task.advance_briefly(trees.where(is_new, task.begin(), old))
            return solve, task.to_state(solve), ~task.algorithm.goes_on(solve, None)

        first = jax.eval_shape(lambda: task_of(batch.take(jnp.int32(0))).begin())
        self.blank, self._axes = trees.zeros_like(first), of_leaves(first)
        self._round = jax.jit(jax.vmap(take_round, (batch.in_axes, 0, 0)), inline=True)

    def trace_round(self, batch: Batch, width: int) -> Any:
        """Return the trace of a round with so many slots, which ``solve`` will use again."""
        slots = self._first_slots(width)
        inputs = batch.take(slots.members), slots.solves, slots.is_new
        return jax.make_jaxpr(self._round)(*inputs)

    def solve(self, batch: Batch, width: int) -> Any:
        """Return every member's last state. XLA drops the results that nobody reads."""

        def take_round(carry: tuple[Slots, Any, jax.Array]) -> tuple[Slots, Any, jax.Array]:
            (solves, members, is_new, busy), results, started = carry
            solves, states, ended = self._round(batch.take(members), solves, is_new)
            results = with_rows(results, jnp.where(ended & busy, members, batch.size), states)
            counts = started + jnp.cumsum(ended, dtype=jnp.int32)
            is_new = ended & (counts <= batch.size)
            slots = Slots(solves, jnp.where(is_new, counts - 1, members), is_new, is_new | ~ended)
            return vary((slots, results, jnp.minimum(counts[-1], batch.size)), self._axes)

        slots = self._first_slots(width)
        states = jax.eval_shape(self._round, batch.take(slots.members), slots.solves, slots.is_new)
        results = jax.tree.map(lambda a: jnp.zeros((batch.size, *a.shape[1:]), a.dtype), states[1])
        start = vary(flattening.on_mesh((slots, results, jnp.int32(width))), self._axes)
        # One condition for all devices, so that vmap over them adds no selects.
        return lax.while_loop(lambda old: any_member(old[0].busy.any()), take_round, start)[1]

    def _first_slots(self, width: int) -> Slots:
        solves = jax.tree.map(lambda a: lax.broadcast(a, (width,)), self.blank)
        every = jnp.ones(width, bool)
        slots = Slots(solves, lax.iota(jnp.int32, width), every, every)
        return vary(flattening.on_mesh(slots), self._axes)
