"""The loop that reviews a success, and tries again where there is doubt.

A try is a solve afresh: from Newton's step, with the dead variables put back, or from the same
point. It stays hidden until it is really lower, and then joins the last iteration. If it ends
without that, the stop stands: as a success, or as a plateau if it has dead variables.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.box import Region
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._drivers.algorithm import NEVER, Algorithm, InnerLoop, NoQuestion, Opening, Turn
from jaxcgd._formats.layouts import State, with_start, without_start
from jaxcgd._problem.functions import Functions
from jaxcgd._review.opinion import Opinion, Stop, dead_share, promise_share
from jaxcgd._xla.packed_loop import Packed, Packing

MOST_TRIES = 8  # if f has fallen after each, the solve has no minimum to report
GAIN = 30  # times a promise that is worth a try: the fall that overrules a stop


class Restartable(InnerLoop, Protocol):
    """An inner loop that can be tried again.

    Its iterate also has ``jac``, ``success``, ``status``, ``first_fun``, ``rounding`` and
    ``some_flat``.
    """

    @property
    def precision(self) -> Precision: ...

    @property
    def region(self) -> Region: ...

    @property
    def hessian_cost(self) -> int:
        """The evaluations that one counts as."""

    @property
    def curvature(self) -> Callable[[Any], jax.Array] | None:
        """Gives its own matrix at an iterate, which stands in where JAX has no Hessian."""

    def affords(self, now: Any, evaluations: Any) -> jax.Array:
        """Whether the budget has so many left."""

    def charged(self, now: Any, evaluations: Any) -> Any:
        """With so many more counted."""

    def afresh(self, now: Any, x: Tree) -> Any:
        """A new solve from ``x``, on the same budget of evaluations."""

    def kept(self, now: Any) -> Any:
        """What the next two need of a stop, without its ``aux``."""

    def adopted(self, now: Any, kept: Any) -> Any:
        """A try, in place of that stop."""

    def restored(self, now: Any, kept: Any, aux: Any) -> Any:
        """The stop, after a try that gained nothing."""

    def refused(self, now: Any, status: jax.Array, dead: Tree | None = None) -> Any:
        """Ended with that status, and no success."""


class Stage(enum.IntEnum):
    """Where a review stands."""

    OPEN = 0  # the next success is to be reviewed
    DOUBTED = 1
    TRYING = 2
    CLOSED = 3


class Reviewed(NamedTuple):
    """Only a small problem has the vectors."""

    now: Any
    start: Tree | None  # where dead variables go back to
    restart: jax.Array | None
    dead: jax.Array | None
    curvatures: jax.Array | None  # by differences, where there is no Hessian
    kept: Packed
    kept_aux: Any
    stage: jax.Array
    measured: jax.Array  # of those curvatures
    tries: jax.Array
    look: jax.Array  # the iteration after which a try is next compared


class HessianAt(NamedTuple):
    """Asks for it."""

    x: Tree

    def answer(self, functions: Functions) -> jax.Array | None:
        """As one matrix."""
        return functions.hessian(self.x)


class GradientAt(NamedTuple):
    """Asks for it."""

    x: Tree

    def answer(self, functions: Functions) -> Tree:
        """As JAX gives it."""
        return functions.evaluate(self.x).jac


@dataclasses.dataclass(frozen=True)
class Review(Algorithm):
    """If it ``judges`` nothing, it only passes on the start for a later call."""

    inner: Restartable
    size: int
    judges: bool
    has_hessian: bool
    stores_start: bool

    @property
    def turns(self) -> list[Turn]:
        """Each is compiled apart for a Python loop, so the usual stop needs only one."""
        if not self.judges:
            return []
        nothing: Any = NoQuestion.of
        ask = (lambda old: HessianAt(old.now.x)) if self.has_hessian else nothing
        turns = [
            Turn(self._awaits_opinion, ask, self._with_opinion),
            Turn(lambda old: old.stage == Stage.DOUBTED, nothing, self._trying),
            Turn(self._try_is_decided, nothing, self._after_try),
        ]
        if self._takes_differences:
            turns.insert(0, Turn(self._awaits_difference, self._nearby, self._with_difference))
        return turns

    def start(self, start: Tree | State, x: Tree, opening: Opening) -> Reviewed:
        """A state without its first point stands for that itself."""
        start, first = without_start(start)
        now, zero = self.inner.start(start, x, opening), jnp.int32(0)
        first = x if first is None else self.inner.region.project(trees.cast_like(first, x))
        vector = jnp.zeros(self.size, now.fun.dtype) if self._is_small else None
        kept = jax.eval_shape(lambda: self._packing(now).pack(self.inner.kept(now)))
        is_over = now.done & (opening is None)
        solve = Reviewed(
            now=now,
            start=first if self._is_small else None,
            restart=vector,
            dead=vector if vector is None else vector != 0,
            curvatures=vector if self._takes_differences else None,
            kept=trees.zeros_like(kept) if self.judges else ([], []),
            kept_aux=now.aux if self.judges else None,
            stage=first_that_holds([(is_over, Stage.CLOSED)], Stage.OPEN),
            measured=zero,
            tries=zero,
            look=zero + NEVER,
        )
        return self.paused(solve)

    def stored(self, solve: Reviewed) -> Any:
        """In format 4, if it keeps the start."""
        state = self.inner.stored(solve.now)
        return with_start(state, solve.start) if self.stores_start else state

    def pause(self, solve: Reviewed) -> jax.Array | None:
        """Only in a try."""
        return solve.look if self.judges else None

    def is_hidden(self, solve: Reviewed) -> jax.Array | bool:
        """In a try."""
        return self.judges and solve.stage == Stage.TRYING

    def paused(self, solve: Reviewed) -> Reviewed:
        """A success stands only if the budget pays for its review."""
        if not self.judges:
            return solve
        now, cost = solve.now, self.inner.hessian_cost * self._is_small - solve.measured + 1
        unpaid = (solve.stage == Stage.OPEN) & now.success & ~self.inner.affords(now, cost)
        now = trees.where(unpaid, self.inner.refused(now, jnp.int32(Status.MAX_EVALUATIONS)), now)
        return solve._replace(now=now, look=select(now.nit >= solve.look, 2 * now.nit, solve.look))

    @property
    def _is_small(self) -> bool:
        return self.size <= sizes.WHOLE_HESSIAN

    @property
    def _takes_differences(self) -> bool:
        known = self.has_hessian or self.inner.curvature is not None
        return self.judges and self._is_small and not known

    def _packing(self, now: Any) -> Packing[Any]:
        return Packing(jax.eval_shape(self.inner.kept, now), now.fun.dtype)

    def _stop(self, solve: Reviewed) -> Stop:
        now, dtype = solve.now, solve.now.fun.dtype
        free = self.inner.region.free_gradient(now.x, now.jac)
        x, grad, free, start = (
            flattening.flatten(tree, dtype)
            for tree in (now.x, trees.conj(now.jac), trees.conj(free), solve.start)
        )
        return Stop(x, now.fun, grad, start, free == grad, now.some_flat)

    def _awaits_difference(self, solve: Reviewed) -> jax.Array:
        """They serve only to find dead variables."""
        unreviewed = (solve.stage == Stage.OPEN) & solve.now.success
        return unreviewed & solve.now.some_flat & (solve.measured < self.size)

    def _awaits_opinion(self, solve: Reviewed) -> jax.Array:
        unreviewed = (solve.stage == Stage.OPEN) & solve.now.success
        return (
            unreviewed & ~self._awaits_difference(solve) if self._takes_differences else unreviewed
        )

    def _nearby(self, solve: Reviewed) -> GradientAt:
        """One variable goes a little of the way back to its start, and so stays in the box."""
        stop, share = self._stop(solve), self.inner.precision.point_eps ** (1 / 3)
        this = lax.iota(jnp.int32, self.size) == solve.measured
        move = jnp.clip(stop.start - stop.x, -share * stop.lengths, share * stop.lengths)
        return GradientAt(flattening.unflatten(stop.x + jnp.where(this, move, 0), solve.now.x))

    def _with_difference(self, solve: Reviewed, jac: Tree) -> Reviewed:
        stop = self._stop(solve)
        x, grad = (
            flattening.flatten(t, stop.x.dtype) for t in (self._nearby(solve).x, trees.conj(jac))
        )
        return solve._replace(
            now=self.inner.charged(solve.now, 1),
            curvatures=jnp.where(x != stop.x, (grad - stop.grad) / (x - stop.x), solve.curvatures),  # type: ignore[arg-type]
            measured=solve.measured + 1,
        )

    def _with_opinion(self, solve: Reviewed, hessian: jax.Array | None) -> Reviewed:
        """Without a Hessian it is a try, unless the solve has gained nothing and so was one."""
        now, precision = solve.now, self.inner.precision
        doubts = self._is_below(now, now.first_fun, now.rounding)
        if hessian is not None:
            opinion = Opinion.of_hessian(self._stop(solve), hessian, precision)
            solve = solve._replace(now=self.inner.charged(now, self.inner.hessian_cost))
            doubts = opinion.doubts
        elif self._is_small and self.inner.curvature is not None:
            opinion = Opinion.of_hessian(self._stop(solve), self.inner.curvature(now), precision)
            doubts = opinion.doubts
        elif solve.curvatures is not None:
            opinion = Opinion.of_curvatures(self._stop(solve), solve.curvatures, precision)
            doubts |= opinion.doubts
        if self._is_small:
            solve = solve._replace(restart=opinion.restart, dead=opinion.dead)
        return solve._replace(stage=first_that_holds([(doubts, Stage.DOUBTED)], Stage.CLOSED))

    def _trying(self, solve: Reviewed, _: None) -> Reviewed:
        now, x = solve.now, solve.now.x
        if solve.restart is not None:
            x = self.inner.region.project(flattening.unflatten(solve.restart, x))
        return solve._replace(
            now=self.inner.afresh(now, x),
            curvatures=trees.zeros_like(solve.curvatures),
            kept=self._packing(now).pack(self.inner.kept(now)),
            kept_aux=now.aux,
            stage=jnp.int32(Stage.TRYING),
            measured=jnp.int32(0),
            tries=solve.tries + 1,
            look=jnp.int32(2),
        )

    def _has_gained(self, solve: Reviewed) -> jax.Array:
        now, before = solve.now, self._packing(solve.now).unpack(solve.kept)
        evaluated = now.started & (now.status != Status.NONFINITE_START)
        # Where the terms of f cancel, a try that knows nothing of them may fail on a lucky value.
        noise = self.inner.precision.value_noise * abs(before.first_fun - before.fun)
        return evaluated & self._is_below(
            now, before.fun, before.rounding + select(now.success, 0, noise)
        )

    def _is_below(self, now: Any, fun: jax.Array, uncertainty: jax.Array) -> jax.Array:
        precision = self.inner.precision
        least = GAIN * promise_share(precision) * abs(fun) + uncertainty + precision.underflow
        return now.fun < fun - least

    def _try_is_decided(self, solve: Reviewed) -> jax.Array:
        now = solve.now
        return (solve.stage == Stage.TRYING) & (
            now.done | (now.may_pause & self._has_gained(solve))
        )

    def _after_try(self, solve: Reviewed, _: None) -> Reviewed:
        inner, now, gained = self.inner, solve.now, self._has_gained(solve)
        kept = self._packing(now).unpack(solve.kept)
        new = trees.where(
            gained, inner.adopted(now, kept), inner.restored(now, kept, solve.kept_aux)
        )
        cases = [
            (gained & (solve.tries >= MOST_TRIES), Status.PRECISION_LIMIT),
            (~gained & (now.status == Status.MAX_EVALUATIONS), Status.MAX_EVALUATIONS),
        ]
        dead = None
        if solve.dead is not None:
            # If f is the same with them put back, they never moved it, or are switched off.
            same = abs(now.first_fun - kept.fun) <= 10 * dead_share(inner.precision) * abs(kept.fun)
            cases.insert(0, (~gained & solve.dead.any() & ~same, Status.PLATEAU))
            dead = flattening.unflatten(solve.dead.astype(now.fun.dtype), now.x)
        status = first_that_holds(cases, Status.RUNNING)
        new = trees.where(status == Status.RUNNING, new, inner.refused(new, status, dead))
        stage = first_that_holds([(gained, Stage.OPEN)], Stage.CLOSED)
        return self.paused(solve._replace(now=new, stage=stage, look=jnp.int32(NEVER)))
