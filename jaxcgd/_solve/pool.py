"""A batch that costs the sum of its members' work, not its size times the slowest.

Each sweep lists the unfinished members and takes them a pool at a time: gather, step until half
of the pool has stopped, scatter back. A pool stays in the cache, and nobody waits long. In a
large batch the last few members are solved one by one.

Every loop here has one condition for all devices, so that ``vmap`` over them adds no selects.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._solve import loops, stopping
from jaxcgd._solve.loops import Member, Steps
from jaxcgd._solve.state import State
from jaxcgd._solve.stopping import unfinished
from jaxcgd._xla.batching import any_member
from jaxcgd._xla.manual_axes import vary, varying_axes
from jaxcgd._xla.members import Batch, indices, rows, with_rows
from jaxcgd._xla.packed_loop import Packed, Packing


class Sizing(NamedTuple):
    """How wide the pools of one platform are."""

    room: int  # bytes of states and data
    widest: int
    stragglers: int  # so few members are quicker one by one


# With a step's temporaries the room fills a core's own cache.
CPU = Sizing(room=2**19, widest=256, stragglers=8)
# A narrow pool would leave the device idle, so ordinary batches fit, and run side by side.
ACCELERATOR = Sizing(room=2**30, widest=2**20, stragglers=0)
SMALL_BATCH = 64  # up to so many members run side by side, whatever their size
# Going one by one takes a second copy of the iteration to compile. A smaller batch seldom has a
# member slow enough to pay for that.
WITH_STRAGGLERS = 2048
NARROWEST = 8  # members so large that fewer fit a pool are taken one by one

Inputs: TypeAlias = list[Any]
Visit: TypeAlias = Callable[[Inputs, Packed, jax.Array], Packed]
Step: TypeAlias = Callable[[Steps, Member], Member]


class Task(NamedTuple):
    """One member's solve, as functions of its inputs."""

    steps: Callable[[Inputs], Steps]
    start: Callable[[Inputs], State]
    surveys: bool

    def whole(self, inputs: Inputs) -> State:
        """The last state."""
        return loops.solve(self.steps(inputs), self.start(inputs))


def solve(batch: Batch, task: Task) -> State:
    """Every member's last state."""
    if not serves(batch):
        return batch.side_by_side(task.whole)
    return batch.by_device(functools.partial(_on_one_device, task))


def solve_next(share: int, batch: Batch, task: Task) -> State:
    """The members' states, with one ``share``-th of all finished now. It goes by their order."""

    def on_one_device(own: Batch) -> State:
        every = own.flattened()
        states = every.side_by_side(task.start)
        width = min(max(-(-own.size // share), CPU.widest), own.size)
        listed, count = indices(unfinished(states))
        chosen = rows(listed, jnp.clip(jnp.arange(width), 0, count - 1))
        solved = _on_one_device(task, Batch(every.take(chosen), (width,), every.axes))
        return own.unflattened(with_rows(states, chosen, solved))

    return batch.by_device(on_one_device)


def serves(batch: Batch) -> bool:
    """Whether each device has members enough for a pool."""
    return batch.can_be_split and batch.size > SMALL_BATCH * batch.devices


def _on_one_device(task: Task, batch: Batch) -> State:
    pool = _Pool(batch, task)
    return lax.platform_dependent(
        cpu=functools.partial(pool.solve, CPU), default=functools.partial(pool.solve, ACCELERATOR)
    )


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class _Pool:
    """The sweeps over one batch. Members are stored packed, so that few gathers move them."""

    def __init__(self, batch: Batch, task: Task) -> None:
        self._batch, self._task = batch, task
        self._start = jax.jit(lambda own: loops.member(task.steps(own).iteration, task.start(own)))
        self._inputs = jax.eval_shape(lambda: batch.take(jnp.int32(0)))
        self._layout: Member = jax.eval_shape(self._start, self._inputs)
        self._packing = Packing(self._layout, self._layout.state.fun.dtype)
        self._axes = frozenset().union(*map(varying_axes, batch.leaves))

    def solve(self, sizing: Sizing) -> State:
        size, width = self._batch.size, self._width(sizing)
        if size == width and not sizing.stragglers:
            return self._batch.side_by_side(self._task.whole)
        every = self._batch.flattened()
        members = every.side_by_side(lambda own: self._packing.pack(self._start(own)))
        members, everyone = vary(members, self._axes), jnp.arange(size, dtype=jnp.int32)
        stragglers = min(sizing.stragglers, width // 8) if size > WITH_STRAGGLERS else 0
        if width < NARROWEST:
            members = self._sweep(members, everyone, size, 1, self._solved)
        else:
            members = lax.while_loop(
                lambda members: any_member(unfinished(self._states(members)).any()),
                lambda members: self._round(members, width, stragglers),
                members,
            )
        return self._batch.unflattened(self._states(members))

    def _width(self, sizing: Sizing) -> int:
        own = [leaf for leaf, axes in zip(self._inputs, self._batch.axes, strict=True) if axes]
        # Shared data is read once for a whole pool, so the more there is, the wider.
        room = max(sizing.room, _bytes(self._inputs) - _bytes(own))
        return min(room // _bytes((self._layout, own)), sizing.widest, self._batch.size)

    def _states(self, members: Packed) -> State:
        return jax.vmap(self._packing.unpack)(members).state

    def _round(self, members: Packed, width: int, stragglers: int) -> Packed:
        states = self._states(members)
        # A survey costs a pool as much for one member as for all, so those that wait are left
        # to gather while the others can fill a pool.
        running = ~states.done
        filled = jnp.sum(running, dtype=jnp.int32) >= width
        listed, count = indices(running | (unfinished(states) & ~filled))
        many = any_member(count > stragglers)
        pooled = jnp.where(many | stopping.is_waiting(states).any(), count, 0)
        visit = functools.partial(self._halved, many)
        members = self._sweep(members, listed, pooled, width, visit)
        if not stragglers:
            return members
        return self._sweep(members, listed, jnp.where(many, 0, count), 1, self._iterated)

    def _sweep(
        self, members: Packed, listed: jax.Array, count: Any, width: int, visit: Visit
    ) -> Packed:
        """Visit the first ``count`` of the ``listed`` members, ``width`` at a time."""
        size = self._batch.size

        def take_turn(carry: tuple[jax.Array, Packed]) -> tuple[jax.Array, Packed]:
            first, members = carry
            places = first + jnp.arange(width, dtype=jnp.int32) if width > 1 else first
            # Spare places repeat the last member, and are dropped.
            real, chosen = places < count, rows(listed, jnp.clip(places, 0, count - 1))
            pool = visit(self._batch.take(chosen), rows(members, chosen), real)
            return first + width, with_rows(
                members, jnp.where(real, chosen, size), vary(pool, self._axes)
            )

        start = jnp.int32(0), members
        return lax.while_loop(lambda carry: any_member(carry[0] < count), take_turn, start)[1]

    def _halved(self, many: jax.Array, inputs: Inputs, stored: Packed, real: jax.Array) -> Packed:
        def loop(going: Callable[[State], jax.Array], step: Step, pool: Member) -> Member:
            each = jax.vmap(
                lambda own, member: step(self._task.steps(own), member), (self._batch.in_axes, 0)
            )
            return lax.while_loop(
                lambda pool: any_member(going(pool.state)),
                # Without the barrier XLA moves work before the loop, each part in its own kernel.
                lambda pool: vary(each(inputs, lax.optimization_barrier(pool)), self._axes),
                pool,
            )

        def running(states: State) -> jax.Array:
            return jnp.sum(real & ~states.done, dtype=jnp.int32)

        pool = jax.vmap(self._packing.unpack)(stored)
        if self._task.surveys:
            pool = loop(lambda s: jnp.any(real & stopping.is_waiting(s)), _surveyed, pool)
        half = running(pool.state) // 2
        pool = loop(lambda s: many & (running(s) > half), _advanced_unless_done, pool)
        return jax.vmap(self._packing.pack)(pool)

    def _iterated(self, inputs: Inputs, member: Packed, real: jax.Array) -> Packed:
        return self._packing.pack(
            loops.iterate(self._task.steps(inputs), self._packing.unpack(member))
        )

    def _solved(self, inputs: Inputs, member: Packed, real: jax.Array) -> Packed:
        old = self._packing.unpack(member)
        state = loops.solve(self._task.steps(inputs), old.state)
        return self._packing.pack(old._replace(state=state))


def _surveyed(steps: Steps, old: Member) -> Member:
    new = loops.member(steps.iteration, steps.survey(old.state))
    return new._replace(search=trees.where(stopping.is_waiting(old.state), new.search, old.search))


def _advanced_unless_done(steps: Steps, old: Member) -> Member:
    """A finished member keeps to one trial point, so that it never wanders into costly ones."""
    new = steps.advance(old)
    if old.search is None:
        return trees.where(old.state.done, old, new)
    return new._replace(search=trees.where(old.state.done, old.search, new.search))
