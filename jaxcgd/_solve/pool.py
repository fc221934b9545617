"""A batch that costs the sum of its members' work, not its size times the slowest.

Each sweep lists the unfinished members and takes them a pool at a time: gather, step until half
of the pool has stopped, scatter back. A pool stays in the cache, and nobody waits long. The last
few members are solved one by one.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._solve import loops, stopping
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.loops import Member
from jaxcgd._solve.state import State
from jaxcgd._tracing.objective import Objective
from jaxcgd._xla.manual_axes import vary, varying_axes
from jaxcgd._xla.members import Batch

POOL_BYTES = 2**18  # of states and data. With a step's temporaries, that fills a CPU's own cache
WIDEST = 256  # more members share the cost of a kernel no better
NARROWEST = 8  # fewer are quicker one by one
SMALL_BATCH = 64  # up to so many members run side by side
STRAGGLERS = 32  # one member alone takes about as long as this share of a pool

Inputs: TypeAlias = list[Any]
Build: TypeAlias = Callable[[Inputs], tuple[Iteration, Objective]]


def solve(batch: Batch, build: Build, start: Callable[[Inputs], State]) -> State:
    """Every member's last state. An accelerator, which a pool would leave idle, takes them all."""

    def side_by_side() -> State:
        return batch.side_by_side(lambda inputs: loops.solve(*build(inputs), start(inputs)))

    # A symbolic size cannot be cut into pools.
    symbolic = not all(isinstance(n, int) for a in batch.leaves for n in jnp.shape(a))
    if symbolic or batch.size <= SMALL_BATCH:
        return side_by_side()
    return lax.platform_dependent(cpu=_Pool(batch, build, start).solve, default=side_by_side)


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class _Pool:
    """The sweeps over one batch."""

    def __init__(self, batch: Batch, build: Build, start: Callable[[Inputs], State]) -> None:
        self._batch, self._build = batch, build
        self._start = jax.jit(lambda inputs: loops.member(build(inputs)[0], start(inputs)))
        inputs = jax.eval_shape(lambda: batch.take(jnp.int32(0)))
        self._layout: Member = jax.eval_shape(self._start, inputs)
        own = [leaf for leaf, axes in zip(inputs, batch.axes, strict=True) if axes]
        # Shared data is read once for a whole pool, so the more there is, the wider.
        room = max(POOL_BYTES, _bytes(inputs) - _bytes(own))
        width = min(room // _bytes((self._layout, own)), WIDEST, batch.size)
        self._width = width if width >= NARROWEST else 1
        self._axes = frozenset().union(*map(varying_axes, batch.leaves))

    def solve(self) -> State:
        size, width = self._batch.size, self._width
        members = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), self._layout)
        members = vary(members, self._axes)
        if width == 1:
            members = self._in_turn(members, jnp.arange(size), size, 1, self._start_and_finish)
        else:
            members = self._in_turn(members, jnp.arange(size), size, width, self._started)
            members = lax.while_loop(
                lambda members: _unfinished(members).sum() > width // STRAGGLERS,
                lambda members: self._sweep(members, width, self._halved),
                members,
            )
            members = self._sweep(members, 1, self._finished)
        return jax.tree.map(lambda a: a.reshape(self._batch.shape + a.shape[1:]), members.state)

    def _sweep(self, members: Member, width: int, visit: Callable[..., Member]) -> Member:
        unfinished, size = _unfinished(members), self._batch.size
        (listed,) = jnp.nonzero(unfinished, size=size, fill_value=size)
        return self._in_turn(members, listed, unfinished.sum(), width, visit)

    def _in_turn(
        self,
        members: Member,
        listed: jax.Array,
        count: Any,
        width: int,
        visit: Callable[..., Member],
    ) -> Member:
        """Visit the first ``count`` of the ``listed`` members, ``width`` at a time."""
        size = self._batch.size
        listed = jnp.pad(listed, (0, -size % width), constant_values=size)

        def take_turn(turn: jax.Array, members: Member) -> Member:
            chosen = lax.dynamic_slice_in_dim(listed, turn * width, width)
            chosen = chosen if width > 1 else chosen[0]
            # Spare places repeat the first member, and are dropped.
            filled = jnp.where(chosen < size, chosen, jnp.ravel(chosen)[0])
            pool = visit(
                self._batch.take(filled), jax.tree.map(lambda a: a[filled], members), chosen < size
            )
            return jax.tree.map(
                lambda a, b: a.at[chosen].set(b, mode="drop"), members, vary(pool, self._axes)
            )

        return lax.fori_loop(0, -(-count // width), take_turn, members)

    def _each(self, step: Callable[..., Member], inputs: Inputs, pool: Member) -> Member:
        return jax.vmap(
            lambda own, member: step(*self._build(own), member), (self._batch.in_axes, 0)
        )(inputs, pool)

    def _started(self, inputs: Inputs, pool: Member, real: jax.Array) -> Member:
        return jax.vmap(self._start, (self._batch.in_axes,))(inputs)

    def _halved(self, inputs: Inputs, pool: Member, real: jax.Array) -> Member:
        def running(pool: Member) -> jax.Array:
            return jnp.sum(real & ~pool.state.done)

        pool = vary(self._each(loops.surveyed, inputs, pool), self._axes)
        half = running(pool) // 2
        return lax.while_loop(
            lambda pool: running(pool) > half,
            lambda pool: vary(self._each(_advanced_unless_done, inputs, pool), self._axes),
            pool,
        )

    def _finished(self, inputs: Inputs, member: Member, real: jax.Array) -> Member:
        return member._replace(state=loops.finish(*self._build(inputs), member))

    def _start_and_finish(self, inputs: Inputs, member: Member, real: jax.Array) -> Member:
        return self._finished(inputs, self._start(inputs), real)


def _advanced_unless_done(iteration: Iteration, objective: Objective, old: Member) -> Member:
    """A finished member keeps to one trial point, so that it never wanders into costly ones."""
    new = loops.advanced(iteration, objective, old)
    return new._replace(search=trees.where(old.state.done, old.search, new.search))


def _unfinished(members: Member) -> jax.Array:
    return ~members.state.done | stopping.is_waiting(members.state)
