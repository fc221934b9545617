"""A batch whose members run side by side, a pool at a time, without waiting for the slowest.

Each round lists the members that iterate, or if none does, those that wait for rarer work. It takes
them a pool at a time: gather, step until half have stopped, scatter back.

Every loop has one condition for all devices, so that ``vmap`` over them adds no selects.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._drivers.algorithm import runs_on
from jaxcgd._drivers.program import Task
from jaxcgd._xla.batching import any_member
from jaxcgd._xla.manual_axes import vary, varying_axes
from jaxcgd._xla.members import Batch, rows, with_rows
from jaxcgd._xla.packed_loop import Packed, Packing

ROOM = 2**19  # bytes of states and data. With a step's temporaries they fill a core's own cache
WIDTHS = 8, 256
# A pool takes twice as long to compile as a loop over the members. It repays that for
FEWEST = 64  # more members than this, if they are on a mesh,
SHARED = 2**15, 2**28  # or share so many bytes, and so many times their number,
# or are so many. jax 0.12 compiles a small loop as one kernel, which is nearly as fast as a pool.
MANY = 2**13 if jax.__version_info__ < (0, 12) else 2**19


class Member(NamedTuple):
    """One solve between two evaluations."""

    solve: Any
    within: Any  # its iteration
    iterating: jax.Array
    waiting: jax.Array  # for rarer work

    @classmethod
    def of(cls, task: Task, solve: Any, within: Any) -> "Member":
        """With its flags."""
        algorithm = task.algorithm
        iterating = solve.now.iterating & runs_on(solve.now, algorithm.pause(solve))
        return cls(solve, within, iterating, algorithm.goes_on(solve, None) & ~iterating)


def width_for(batch: Batch, task_of: Callable[[list[Any]], Task]) -> int:
    """The width of a CPU's pools, or 0 if none would pay."""
    if not (batch.on_cpu and batch.can_be_split and batch.size > FEWEST * batch.devices):
        return 0
    shared = _bytes([leaf for leaf, axes in zip(batch.leaves, batch.axes, strict=True) if not axes])
    shares_much = shared >= SHARED[0] and shared * batch.size >= SHARED[1]
    if not (batch.devices > 1 or shares_much or batch.size >= MANY):
        return 0

    def start(inputs: list[Any]) -> Any:
        task = task_of(inputs)
        return task.begun() if task.algorithm.inner.suits_pools else None

    starts = jax.eval_shape(lambda: batch.side_by_side(start))
    if starts is None:
        return 0
    # Shared data is read once for a whole pool, so the more there is, the wider.
    width = max(ROOM, shared) * batch.size // (_bytes((starts, batch.leaves)) - shared)
    return min(width, WIDTHS[1], batch.size // batch.devices) if width >= WIDTHS[0] else 0


def solve(batch: Batch, task_of: Callable[[list[Any]], Task], width: int) -> Any:
    """Every member's last state. Members are stored packed, so that few gathers move them."""

    @jax.jit
    def started(inputs: list[Any]) -> Member:
        task = task_of(inputs)
        solve = task.begun()
        return Member.of(task, solve, task.algorithm.inner.begin(solve.now))

    like = jax.eval_shape(lambda: started(batch.take(jnp.int32(0))))
    packing, axes = Packing(like, like.solve.now.fun.dtype), varying_axes(like.solve.now.fun)
    pack, unpack = jax.vmap(packing.pack), jax.vmap(packing.unpack)

    def visited(chosen: jax.Array, real: jax.Array, pool: Member) -> Member:
        def repeat(going: Callable[[Member], jax.Array], step: Any, pool: Member) -> Member:
            each = jax.vmap(lambda own, old: step(task_of(own), old), (batch.in_axes, 0))
            # Without the barrier XLA moves work before the loop, each part in its own kernel.
            return lax.while_loop(
                lambda pool: any_member(going(pool)),
                lambda pool: vary(each(inputs, lax.optimization_barrier(pool)), axes),
                pool,
            )

        inputs = batch.take(chosen)
        pool = repeat(lambda pool: jnp.any(real & pool.waiting), _served, pool)
        half = _count(real & pool.iterating) // 2
        return repeat(lambda pool: _count(real & pool.iterating) > half, _evaluated, pool)

    def one_round(members: Packed) -> Packed:
        iterating, waiting = unpack(members)[-2:]
        flags = jnp.where(iterating.any(), iterating, waiting)
        counts = jnp.cumsum(flags, dtype=jnp.int32)  # as `nonzero`, which is slow to compile
        listed = with_rows(0 * counts, jnp.where(flags, counts - 1, size), everyone)

        def take_turn(carry: tuple[jax.Array, Packed]) -> tuple[jax.Array, Packed]:
            first, members = carry
            places = first + jnp.arange(width, dtype=jnp.int32)
            # Spare places repeat the last member, and are dropped.
            real, chosen = places < counts[-1], rows(listed, jnp.minimum(places, counts[-1] - 1))
            pool = pack(visited(chosen, real, unpack(rows(members, chosen))))
            return first + width, vary(
                with_rows(members, jnp.where(real, chosen, size), pool), axes
            )

        start = jnp.int32(0), members
        return lax.while_loop(lambda carry: any_member(carry[0] < counts[-1]), take_turn, start)[1]

    def unfinished(members: Packed) -> jax.Array:
        return any_member(jnp.logical_or(*unpack(members)[-2:]).any())

    size, everyone, flat = batch.size, jnp.arange(batch.size, dtype=jnp.int32), batch.flattened()
    members = lax.while_loop(unfinished, one_round, vary(pack(flat.side_by_side(started)), axes))
    stored = jax.vmap(lambda own, end: task_of(own).stored(end), (flat.in_axes, 0))
    return stored(flat.leaves, unpack(members).solve)


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _count(flags: jax.Array) -> jax.Array:
    return jnp.sum(flags, dtype=jnp.int32)


def _served(task: Task, old: Member) -> Member:
    """It leaves alone a member that waits for nothing."""
    inner, solve = task.algorithm.inner, old.solve
    solve = task.algorithm.paused(solve._replace(now=inner.settled(task.merit(solve), solve.now)))
    packing = Packing(solve, solve.now.fun.dtype, by_part=True)
    solve = packing.unpack(task.turned(packing, packing.pack(solve)))
    return Member.of(task, solve, trees.where(old.waiting, inner.begin(solve.now), old.within))


def _evaluated(task: Task, old: Member) -> Member:
    """One that has stopped keeps to one trial point, so that it never wanders into costly ones."""
    before = old.solve.now, old.within
    after = task.algorithm.inner.step(task.merit(old.solve), *before)
    now, within = trees.where(old.iterating, after, before)
    return Member.of(task, old.solve._replace(now=now), within)
