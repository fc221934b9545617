"""A batch whose members run side by side, a pool at a time, without waiting for the slowest.

Each round lists the members that search, or if none does, those that wait for a survey. It takes
them a pool at a time: gather, step until half have stopped, scatter back.

Every loop has one condition for all devices, so that ``vmap`` over them adds no selects.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.objective import Objective
from jaxcgd._linesearch.records import Search
from jaxcgd._solve import loops
from jaxcgd._solve.iterate import Iterate
from jaxcgd._solve.iteration import Iteration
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

Member: TypeAlias = tuple[Iterate, Search]


class Parts(NamedTuple):
    """What one member's solve is made of. Its method takes no values alone."""

    iteration: Iteration
    objective: Objective
    start: Callable[[], Iterate]


def width_for(batch: Batch, parts_of: Callable[[list[Any]], Parts]) -> int:
    """The width of a CPU's pools, or 0 if none would pay."""
    if not (batch.on_cpu and batch.can_be_split and batch.size > FEWEST * batch.devices):
        return 0
    shared = _bytes([leaf for leaf, axes in zip(batch.leaves, batch.axes, strict=True) if not axes])
    shares_much = shared >= SHARED[0] and shared * batch.size >= SHARED[1]
    if not (batch.devices > 1 or shares_much or batch.size >= MANY):
        return 0

    def start(inputs: list[Any]) -> Iterate | None:
        parts = parts_of(inputs)
        return None if parts.iteration.takes_values else parts.start()

    starts = jax.eval_shape(lambda: batch.side_by_side(start))
    if starts is None:
        return 0
    # Shared data is read once for a whole pool, so the more there is, the wider.
    width = max(ROOM, shared) * batch.size // (_bytes((starts, batch.leaves)) - shared)
    return min(width, WIDTHS[1], batch.size // batch.devices) if width >= WIDTHS[0] else 0


def solve(batch: Batch, parts_of: Callable[[list[Any]], Parts], width: int) -> Iterate:
    """Every member's last iterate. Members are stored packed, so that few gathers move them."""

    @jax.jit
    def started(inputs: list[Any]) -> Member:
        parts = parts_of(inputs)
        now = parts.start()
        return now, parts.iteration.begin(now)[0]

    like = jax.eval_shape(lambda: started(batch.take(jnp.int32(0))))
    packing, axes = Packing(like, like[0].fun.dtype), varying_axes(like[0].fun)
    pack, unpack = jax.vmap(packing.pack), jax.vmap(packing.unpack)

    def visited(chosen: jax.Array, real: jax.Array, pool: Member) -> Member:
        def repeat(going: Callable[[Iterate], jax.Array], step: Any, pool: Member) -> Member:
            each = jax.vmap(lambda own, old: step(parts_of(own), old), (batch.in_axes, 0))
            # Without the barrier XLA moves work before the loop, each part in its own kernel.
            return lax.while_loop(
                lambda pool: any_member(going(pool[0])),
                lambda pool: vary(each(inputs, lax.optimization_barrier(pool)), axes),
                pool,
            )

        inputs = batch.take(chosen)
        pool = repeat(lambda now: jnp.any(real & now.surveying), _surveyed, pool)
        half = _count(real & _searches(pool[0])) // 2
        return repeat(lambda now: _count(real & _searches(now)) > half, _evaluated, pool)

    def one_round(members: Packed) -> Packed:
        now = unpack(members)[0]
        flags = jnp.where(_searches(now).any(), _searches(now), now.surveying)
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

    size, everyone = batch.size, jnp.arange(batch.size, dtype=jnp.int32)
    members = vary(pack(batch.flattened().side_by_side(started)), axes)
    members = lax.while_loop(lambda m: any_member(~unpack(m)[0].done.all()), one_round, members)
    return unpack(members)[0]


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _count(flags: jax.Array) -> jax.Array:
    return jnp.sum(flags, dtype=jnp.int32)


def _searches(now: Iterate) -> jax.Array:
    return ~now.done & ~now.surveying


def _surveyed(parts: Parts, old: Member) -> Member:
    now = loops.surveyed(parts.iteration, parts.objective, old[0])
    return now, trees.where(old[0].surveying, parts.iteration.begin(now)[0], old[1])


def _evaluated(parts: Parts, old: Member) -> Member:
    """One that has stopped keeps to one trial point, so that it never wanders into costly ones."""
    iteration, (now, search) = parts.iteration, old
    ray, line = iteration.ray(now), iteration.line(now)
    x = ray.point(search)
    at = parts.objective.evaluate(x)
    search, slope = ray.observe(iteration.rules, line, search, x, at)
    finished = iteration.finish(now, search, x, at, slope)
    following = trees.where(search.done, iteration.begin(finished)[0], search)
    going = _searches(now)
    return trees.where(going & search.done, finished, now), trees.where(going, following, old[1])
