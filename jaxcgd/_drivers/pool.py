"""A batch whose members run side by side, a pool at a time, without waiting for the slowest.

The members under way have seats, several times as many as a pool holds, so that those with one kind
of work can fill it. A visit gathers a pool, does any rarer work, gives the seats of ended members
to new ones, steps until half have stopped, and scatters it back.

Every wide loop has one condition for all devices, so that ``vmap`` over them adds no selects.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.status import first_that_holds
from jaxcgd._drivers.algorithm import KINDS, runs_on
from jaxcgd._drivers.program import Task
from jaxcgd._drivers.widths import NARROWING, SEATS, Widths
from jaxcgd._xla.batching import any_member
from jaxcgd._xla.manual_axes import vary, varying_axes
from jaxcgd._xla.members import Batch, rows, with_rows
from jaxcgd._xla.packed_loop import Packed, Packing, while_loop

# The stages of a seat. Each kind of rarer work has its own, from WAITING on.
EMPTY, ITERATING, ENDED, WAITING = range(4)


class Member(NamedTuple):
    """One solve between two evaluations."""

    solve: Any
    within: Any  # its iteration


class Seats(NamedTuple):
    """An empty one keeps a member, so that no step meets a point that none has."""

    members: Any  # packed, so that few gathers move them, except while they step
    stages: jax.Array
    numbers: jax.Array  # in the batch


class Underway(NamedTuple):
    """XLA drops the results that nobody reads."""

    seats: Seats
    results: Packed
    seated: jax.Array  # so far


class Pool:
    """The visits to one device's batch."""

    def __init__(self, batch: Batch, task_of: Callable[[list[Any]], Task], widths: Widths) -> None:
        self._batch, self._task_of, self._widths = batch, task_of, widths
        self._started = jax.jit(lambda inputs: _started(task_of(inputs)))
        self._stored = jax.jit(lambda inputs, member: task_of(inputs).stored(member.solve))
        inputs = jax.eval_shape(batch.take, jnp.int32(0))
        member = jax.eval_shape(self._started, inputs)[0]
        self._result = jax.eval_shape(self._stored, inputs, member)
        fun = jax.eval_shape(lambda now: now.fun, member.solve.now)
        self._members = Packing(member, fun.dtype)
        self._results = Packing(self._result, fun.dtype, by_part=True)
        self._axes = varying_axes(fun)

    def solve(self) -> Any:
        """Every member's last state."""
        size, wide, narrow = self._batch.size, self._widths.wide, self._widths.narrow
        count, blank = min(SEATS * wide, size), jax.eval_shape(self._results.pack, self._result)
        results = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), blank)
        progress = Underway(self._seated(lax.iota(jnp.int32, count)), results, jnp.int32(count))
        progress = self._drained(progress, wide, narrow, refills=count < size)
        if narrow:
            last = _gathered(progress.seats, progress.seats.stages != EMPTY, narrow)[0]
            progress = self._drained(progress._replace(seats=last), narrow, 0, refills=False)
        return jax.vmap(self._results.unpack)(progress.results)

    def _seated(self, numbers: jax.Array) -> Seats:
        members, stages = self._each(self._started, self._batch.take(numbers))
        return Seats(jax.vmap(self._members.pack)(members), stages, numbers)

    def _drained(self, progress: Underway, width: int, few: int, refills: bool) -> Underway:
        """Until only a ``few`` members are left. A seat stays empty only when none waits for it."""

        def visited(progress: Underway) -> Underway:
            stages = progress.seats.stages
            chosen = _chosen(stages, width, few)
            pool, places = _gathered(progress.seats, chosen, width)
            pool, results, seated = self._exchanged(self._served(pool), progress, refills)
            pool = self._advanced(pool, _count((stages == ITERATING) & ~chosen), few)
            return Underway(with_rows(progress.seats, places, pool), results, seated)

        return self._loop(lambda p: _count(p.seats.stages != EMPTY) > few, visited, progress)

    def _served(self, pool: Seats) -> Seats:
        """In a loop of at most one pass, which unlike ``cond`` copies nothing."""

        def served(inputs: list[Any], old: Packed, stage: jax.Array) -> tuple[Packed, jax.Array]:
            new, stage = _served(self._task_of(inputs), self._members.unpack(old), stage)
            return self._members.pack(new), stage

        passes = any_member(jnp.any(pool.stages >= WAITING)).astype(jnp.int32)
        return self._repeated(passes, served, self._batch.take(pool.numbers), pool)

    def _exchanged(
        self, pool: Seats, progress: Underway, refills: bool
    ) -> tuple[Seats, Packed, jax.Array]:
        """Ended members leave their results, and their seats to the next."""
        size, ended = self._batch.size, pool.stages == ENDED
        members = jax.vmap(self._members.unpack)(pool.members)
        ends = self._each(self._stored, self._batch.take(pool.numbers), members)
        places = jnp.where(ended, pool.numbers, size)
        results = with_rows(progress.results, places, jax.vmap(self._results.pack)(ends))
        pool = pool._replace(stages=jnp.where(ended, EMPTY, pool.stages))
        if not refills:
            return pool, results, progress.seated
        numbers = progress.seated + jnp.cumsum(ended, dtype=jnp.int32) - 1
        joins = ended & (numbers < size)
        pool = jax.vmap(trees.where)(joins, self._seated(jnp.where(joins, numbers, 0)), pool)
        return pool, results, progress.seated + _count(joins)

    def _advanced(self, pool: Seats, elsewhere: jax.Array, few: int) -> Seats:
        """While it has over half of the iterating members that a new gather would find."""
        width, alone = len(pool.stages), self._widths.alone
        found = jnp.minimum(_count(pool.stages == ITERATING) + elsewhere, width)
        least = jnp.maximum(found // 2, max(few, alone))
        inputs, steps = self._batch.take(pool.numbers), self._widths.steps(width)

        def stepped(inputs: list[Any], *old: Any) -> tuple[Member, jax.Array]:
            return _stepped(self._task_of(inputs), *old)

        pool = self._loop(
            lambda pool: _count(pool.stages == ITERATING) > least,
            lambda pool: self._repeated(steps, stepped, inputs, pool),
            pool._replace(members=jax.vmap(self._members.unpack)(pool.members)),
        )
        pool = pool._replace(members=jax.vmap(self._members.pack)(pool.members))
        return self._in_turn(pool, (pool.stages == ITERATING) & (found <= alone)) if alone else pool

    def _in_turn(self, pool: Seats, these: jax.Array) -> Seats:
        """Step each by itself until it stops."""

        def advanced(k: jax.Array, pool: Seats) -> Seats:
            packed, stage, number = rows(pool, rows(places, k))
            task, member = self._task_of(self._batch.take(number)), self._members.unpack(packed)
            member, stage = while_loop(
                lambda both: both[1] == ITERATING,
                lambda both: _stepped(task, *both),
                (member, stage),
                member.solve.now.fun,
            )
            return with_rows(
                pool, rows(places, k), Seats(self._members.pack(member), stage, number)
            )

        places, count = _first(these, self._widths.alone), _count(these)
        return lax.fori_loop(0 * count, count, advanced, pool)

    def _repeated(self, times: Any, step: Any, inputs: list[Any], pool: Seats) -> Seats:
        """``step`` of each member and its stage. XLA unrolls a loop of one known pass."""

        def once(_: Any, both: Any) -> Any:
            # Without the barrier XLA moves work before the loop, each part in its own kernel.
            return vary(self._each(step, inputs, *lax.optimization_barrier(both)), self._axes)

        members, stages = lax.fori_loop(0 * times, times, once, vary(pool[:2], self._axes))
        return Seats(members, stages, pool.numbers)

    def _loop(self, going: Callable[[Any], Any], body: Callable[[Any], Any], start: Any) -> Any:
        return lax.while_loop(
            lambda old: any_member(going(old)),
            lambda old: vary(body(old), self._axes),
            vary(start, self._axes),
        )

    def _each(self, function: Callable[..., Any], inputs: list[Any], *rest: Any) -> Any:
        return jax.vmap(function, (self._batch.in_axes, *[0] * len(rest)))(inputs, *rest)


def _chosen(stages: jax.Array, width: int, few: int) -> jax.Array:
    """Rarer work costs a pool as much for one member as for all, so they are left to gather."""
    kinds = jnp.arange(ENDED, WAITING + KINDS, dtype=jnp.int32)
    counts, iterating = jax.vmap(lambda kind: _count(stages == kind))(kinds), stages == ITERATING
    commonest = stages == ENDED + lax.argmax(counts, 0, jnp.int32)
    drained = _count(iterating) <= jnp.maximum(_count(stages >= ENDED) // NARROWING, few)
    return jnp.where(
        counts.max() >= width, commonest, jnp.where(drained, stages >= ENDED, iterating)
    )


def _gathered(seats: Seats, these: jax.Array, width: int) -> tuple[Seats, jax.Array]:
    """With their places. Any spare room is empty, and its places lie beyond the end."""
    places = _first(these, width)
    pool = rows(seats, places)
    return pool._replace(stages=jnp.where(places < len(these), pool.stages, EMPTY)), places


def _first(flags: jax.Array, count: int) -> jax.Array:
    """The places of so many, filled up with their length. ``nonzero`` is slow to compile."""
    ranks = jnp.where(flags, jnp.cumsum(flags, dtype=jnp.int32) - 1, count)
    beyond = jnp.full(count, len(flags), jnp.int32)
    return with_rows(beyond, ranks, lax.iota(jnp.int32, len(flags)))


def _count(flags: jax.Array) -> jax.Array:
    return jnp.sum(flags, dtype=jnp.int32)


def _runs(task: Task, solve: Any) -> jax.Array:
    return runs_on(solve.now, task.algorithm.pause(solve))


def _stage(task: Task, solve: Any) -> jax.Array:
    """An algorithm with turns must see each pause and each end of its inner loop."""
    algorithm, runs = task.algorithm, _runs(task, solve)
    cases = [
        (runs & solve.now.iterating, ITERATING),
        (runs | bool(algorithm.turns), WAITING + algorithm.inner.awaited(solve.now)),
    ]
    return first_that_holds(cases, ENDED)


def _started(task: Task) -> tuple[Member, jax.Array]:
    solve = task.begun()
    return Member(solve, task.algorithm.inner.begin(solve.now)), _stage(task, solve)


def _served(task: Task, old: Member, stage: jax.Array) -> tuple[Member, jax.Array]:
    """One whose turn comes only after the inner loop's work waits for a pool of its like."""
    algorithm, inner, waits = task.algorithm, task.algorithm.inner, stage >= WAITING
    halted = waits & ~_runs(task, old.solve)
    packing = Packing(old.solve, old.solve.now.fun.dtype, by_part=True)
    solve = trees.where(halted, algorithm.paused(old.solve), old.solve)
    solve = packing.unpack(task.turned(packing, packing.pack(solve), halted))
    ended = halted & ~algorithm.goes_on(solve, None)
    solve = solve._replace(now=inner.settled(task.merit(solve), solve.now))
    within = trees.where(waits, inner.begin(solve.now), old.within)
    stage = first_that_holds([(~waits, stage), (ended, ENDED)], _stage(task, solve))
    return Member(solve, within), stage


def _stepped(task: Task, old: Member, stage: jax.Array) -> tuple[Member, jax.Array]:
    """One that has stopped keeps to one trial point, so that it never wanders into costly ones."""
    before, iterates = (old.solve.now, old.within), stage == ITERATING
    after = task.algorithm.inner.step(task.merit(old.solve), *before)
    now, within = trees.where(iterates, after, before)
    solve = old.solve._replace(now=now)
    return Member(solve, within), trees.select(iterates, _stage(task, solve), stage)
