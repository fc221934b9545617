"""After a round, Newton's steps are tried on the side. They alone can make the solve a success.

They keep a Hessian for as long as they converge fast. If they do not converge, they are forgotten
and the rounds go on. At a saddle, the rounds go on from a point off it.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._active_set.kkt import Optimality
from jaxcgd._active_set.local_model import (
    LagrangianHessianAt,
    LagrangianModel,
    Tangents,
    TangentsAt,
)
from jaxcgd._active_set.quadratic import Guess, Solution
from jaxcgd._base import flattening, trees
from jaxcgd._base.box import flat_limits
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._constraints.augmented_lagrangian import AugmentedLagrangian
from jaxcgd._constraints.outer import Candidate, Ending, Outer
from jaxcgd._constraints.penalty import Sample
from jaxcgd._constraints.tolerance import Tolerance
from jaxcgd._drivers.algorithm import NEVER, NoQuestion, Opening, Turn
from jaxcgd._formats.history import History, recorded
from jaxcgd._formats.layouts import State
from jaxcgd._linear.matrices import dot
from jaxcgd._problem.limits import Limits

FAST, SLOW, STUCK = 0.2, 0.5, 0.9  # a step, over the one before
MOST_STEPS, MOST_STRIKES = 40, 2  # a strike is a step that is no shorter than the one before
FAR = 20  # lengths: no local model reaches so far
STALE = 0.1  # lengths: from further away, a Hessian does not show a minimum
ESCAPE, REACH = 1e-2, 0.1  # a move off a saddle aims at this share of f, within so many lengths
CANCELLED = 100  # roundings of f's own Hessian
PATIENCE = 2  # after steps in vain, the rounds get so many times their evaluations


class Need(enum.IntEnum):
    """What the steps wait for."""

    NOTHING = 0
    TANGENTS = 1
    MULTIPLIERS = 2  # for the first Hessian
    HESSIAN = 3
    STEP = 4
    SUCCESS = 5  # to be reported
    ESCAPE = 6  # the tangents at a point off a saddle


class Steps(NamedTuple):
    """The state of one attempt, and what it leaves for the next."""

    at: Tangents
    trial: jax.Array
    guess: Guess
    hessian: jax.Array
    start: jax.Array  # of the call
    need: jax.Array
    rows: jax.Array  # of a Hessian by differences, so far
    taken: jax.Array
    strikes: jax.Array
    first_nfev: jax.Array
    resumes: jax.Array  # the count of evaluations before which no attempt is worth its cost
    distance: jax.Array  # of the last step
    promise: jax.Array
    moved: jax.Array  # since the Hessian was taken
    saddle: jax.Array  # f at the last one that was left
    weight: jax.Array  # of the penalty, which the solution's derivatives need


@dataclasses.dataclass(frozen=True)
class WithFinish(AugmentedLagrangian):
    """For a problem whose Jacobian and Hessian are small. Its ``Outer.finish`` is ``Steps``."""

    has_hessian: bool

    @property
    def turns(self) -> list[Turn]:
        """They come between the update of the multipliers and the next round."""

        def needs(*wanted: Need) -> Any:
            return lambda old: jnp.isin(old.finish.need, jnp.array(wanted, jnp.int32))

        def ask_hessian(old: Outer) -> LagrangianHessianAt:
            return LagrangianHessianAt(old.finish.at.x, self._multipliers(old.finish))

        def ask_tangents(old: Outer) -> TangentsAt:
            return TangentsAt(flattening.unflatten(old.finish.trial, old.now.x))

        update, go_on = super().turns
        evaluates = Need.TANGENTS, Need.ESCAPE, *[Need.HESSIAN] * (not self.has_hessian)
        return [
            update._replace(tell=lambda old, answer: self._begun(old, update.tell(old, answer))),
            Turn(needs(*evaluates), ask_tangents, self._with_tangents),
            *[Turn(needs(Need.HESSIAN), ask_hessian, self._with_hessian)] * self.has_hessian,
            Turn(needs(Need.MULTIPLIERS, Need.STEP), NoQuestion.of, self._stepped),
            Turn(needs(Need.SUCCESS), NoQuestion.of, self._succeeded),
            go_on._replace(due=lambda old: go_on.due(old) & needs(Need.NOTHING)(old)),
        ]

    @property
    def fits_multipliers(self) -> bool:
        """The steps do that."""
        return False

    def start(self, start: Tree | State, x: Tree, opening: Opening) -> Outer:
        """Before the first round."""
        outer, size = super().start(start, x, opening), self.iteration.size
        sample, zero, count = outer.now.aux, outer.fun_scale, jnp.int32(0)
        at = Tangents(x, sample, jnp.zeros((sample.values.size, size), zero.dtype))
        flat, none = at.vector(x), jnp.zeros(size + sample.values.size, zero.dtype)
        steps = Steps(
            at=at,
            trial=flat,
            guess=Guess(none, none),
            hessian=jnp.zeros((size, size), zero.dtype),
            start=flat,
            saddle=zero + jnp.inf,
            **dict.fromkeys(["need", "rows", "taken", "strikes", "first_nfev", "resumes"], count),
            **dict.fromkeys(["distance", "promise", "moved", "weight"], zero),
        )
        return outer._replace(finish=steps)

    def _multipliers(self, steps: Steps) -> jax.Array:
        return steps.guess.multipliers[self.iteration.size :]

    def _model(self, outer: Outer) -> LagrangianModel:
        steps, limits, x = outer.finish, self.limits, outer.now.x
        low, up = flat_limits(self.iteration.region, x, limits.lower.dtype)
        lengths = flattening.flatten_sizes(outer.scales.lengths, x, low.dtype)
        lengths = jnp.maximum(lengths, abs(steps.at.vector(steps.at.x)))
        sides = jnp.concatenate([low, limits.lower]), jnp.concatenate([up, limits.upper])
        lengths = jnp.where(lengths > 0, lengths, 1)
        return LagrangianModel(steps.at, steps.hessian, *sides, lengths, self.iteration.precision)

    def _tolerance(self, outer: Outer, sample: Sample, multipliers: jax.Array) -> Tolerance:
        """For the terms where the steps have got to."""
        at = outer.finish.at
        terms = jnp.linalg.norm(at.jacobian * at.vector(at.x)[None, :], axis=1)
        scales = outer.scales._replace(
            terms=terms, free_terms=jnp.minimum(terms, outer.scales.free_terms)
        )
        known = scales, sample.values, multipliers, outer.fun_scale
        return Tolerance.of(self.iteration.precision, *known).unless(self.ctol)

    def _begun(self, old: Outer, new: Outer) -> Outer:
        """The first guess has the limits that press, are violated or are touched."""
        now, steps, ending = new.now, new.finish, old.round.ending
        wanted = (now.nfev >= steps.resumes) | (new.tally.softenings > old.tally.softenings)
        wanted &= ~new.done & ~new.penalty.restoring & (ending != Ending.NEW)
        wanted &= (new.tally.runaways == old.tally.runaways) & self.inner.affords(now, 1)

        at = steps.at._replace(x=now.x, sample=now.aux)
        model = self._model(new._replace(finish=steps._replace(at=at)))
        pressure = old.penalty.errors(self.limits, now.aux.values)[1]
        pressure = select(ending == Ending.RESUMED, old.penalty.multipliers, pressure)
        known = new.scales, now.aux.values, pressure, new.fun_scale
        margin = Tolerance.of(self.iteration.precision, *known).wanted
        margin, pressure = (jnp.pad(a, (self.iteration.size, 0)) for a in (margin, pressure))
        sides = Limits([], model.lower, model.upper).touched(model.values, margin)
        return new._replace(
            finish=steps._replace(
                trial=at.vector(now.x),
                guess=Guess(jnp.where(pressure != 0, jnp.sign(pressure), sides), pressure),
                need=first_that_holds([(wanted, Need.TANGENTS)], Need.NOTHING),
                taken=jnp.int32(-1),
                strikes=jnp.int32(0),
                first_nfev=now.nfev,
                distance=jnp.full_like(steps.distance, jnp.inf),
                weight=jnp.maximum(old.penalty.weight, new.penalty.weight),
            )
        )

    def _with_tangents(self, old: Outer, at: Tangents) -> Outer:
        steps, own = old.finish, at.sample.own
        at = at._replace(
            sample=at.sample._replace(own=own._replace(fun=own.fun.astype(steps.moved.dtype)))
        )
        old = old._replace(now=self.inner.charged(old.now, 1))
        finite = jnp.isfinite(own.fun + 0 * at.sample.values.sum())
        need = first_that_holds([(steps.taken < 0, Need.MULTIPLIERS)], Need.STEP)
        new = old._replace(finish=steps._replace(at=at, need=need))
        new = trees.where(steps.need == Need.ESCAPE, self._escaped(old, at), new)
        if not self.has_hessian:
            new = trees.where(steps.need == Need.HESSIAN, self._with_difference(old, at), new)
        return trees.where(finite, new, self._abandoned(old))

    def _with_hessian(self, old: Outer, parts: tuple[jax.Array, jax.Array]) -> Outer:
        hessian, steps = (parts[0] + parts[1]).astype(old.fun_scale.dtype), old.finish
        # They cancel if f itself is constrained, and their rounding must not look like a saddle.
        rounding = self.iteration.precision.eps * abs(parts[0]).astype(hessian.dtype)
        known = abs(hessian) > CANCELLED * rounding
        steps = steps._replace(
            hessian=jnp.where(jnp.isfinite(hessian) & known, hessian, 0),
            need=jnp.int32(Need.STEP),
            moved=jnp.zeros_like(steps.moved),
        )
        return old._replace(now=self.inner.charged(old.now, self.iteration.size), finish=steps)

    def _nearby(self, outer: Outer, row: jax.Array) -> jax.Array:
        """One variable moves towards the side of its box that has more room."""
        model, size = self._model(outer), self.iteration.size
        x, low, up = model.values[:size], model.lower[:size], model.upper[:size]
        move = (
            jnp.where(up - x >= x - low, 1, -1).astype(x.dtype)
            * model.precision.eps**0.5
            * model.lengths
        )
        return jnp.where(lax.iota(jnp.int32, size) == row, jnp.clip(x + move, low, up), x)

    def _with_difference(self, old: Outer, nearby: Tangents) -> Outer:
        steps, y = old.finish, self._multipliers(old.finish)
        change = nearby.lagrangian_gradient(y) - steps.at.lagrangian_gradient(y)
        row = change / (nearby.vector(nearby.x) - nearby.vector(steps.at.x)).sum()
        hessian = steps.hessian.at[steps.rows].set(jnp.where(jnp.isfinite(row), row, 0))
        whole = steps.rows + 1 == self.iteration.size
        steps = steps._replace(
            trial=self._nearby(old, steps.rows + 1),
            hessian=jnp.where(whole, (hessian + hessian.T) / 2, hessian),
            need=first_that_holds([(whole, Need.STEP)], Need.HESSIAN),
            rows=steps.rows + 1,
            moved=jnp.zeros_like(steps.moved),
        )
        return old._replace(finish=steps)

    def _stepped(self, old: Outer, _: None) -> Outer:
        """Solve the local model, judge the point by its step, and say what is needed next."""
        steps, plain = old.finish, self._model(old)
        model = plain.balanced()
        first, size = steps.need == Need.MULTIPLIERS, self.iteration.size
        found = model.solution(steps.guess, first)
        x = model.values[:size]
        tolerance = self._tolerance(old, steps.at.sample, found.guess.multipliers[size:])
        travelled = jnp.max(abs(x - steps.start) / model.lengths)
        point = Optimality.of(model, found, tolerance, travelled, plain.lengths, old.fun_scale)

        fast = min(max(FAST, size / 40), SLOW)  # a Hessian costs as much as so many steps
        rate, fresh = point.distance / steps.distance, steps.moved == 0
        enough = point.level | select(rate < STUCK, point.close, point.noisy)
        converged = point.exact | (fresh & ~(rate < SLOW) & enough)
        # If f has come back to a saddle's value, limits that only touch have kept it there.
        saddle = point.concave & (self._is_below_saddle(steps) | ~point.touched)
        quick = (rate < fast) | (point.promise < fast * fast * steps.promise)
        strikes = steps.strikes + (~(rate < 1)).astype(jnp.int32)
        stale = select(converged, point.concave | (steps.moved > STALE), ~quick | ~found.solved)
        lost = ~found.solved | ~(point.distance < FAR) | (point.distance == 0)
        cases = [
            (first | (stale & ~fresh), Need.HESSIAN),
            (converged & saddle, Need.ESCAPE),
            (converged, Need.SUCCESS),
            (lost | (strikes >= MOST_STRIKES) | (steps.taken >= MOST_STEPS), Need.NOTHING),
        ]
        need = first_that_holds(cases, Need.TANGENTS)
        trial = self._trial(old, model, found, need == Need.ESCAPE)
        if not self.has_hessian:
            trial = jnp.where(need == Need.HESSIAN, self._nearby(old, jnp.int32(0)), trial)
        stepped = steps._replace(
            taken=steps.taken + 1,
            strikes=strikes,
            distance=point.distance,
            promise=point.promise,
            moved=steps.moved + point.distance,
        )
        steps = trees.where(
            need == Need.TANGENTS, stepped, steps._replace(taken=jnp.maximum(steps.taken, 0))
        )
        guess = trees.where(first | found.solved, found.guess, steps.guess)
        guess = trees.where(
            need == Need.SUCCESS, guess._replace(multipliers=point.multipliers), guess
        )
        new = old._replace(
            finish=steps._replace(trial=trial, guess=guess, need=need, rows=jnp.int32(0))
        )
        cost = select(need == Need.HESSIAN, size, (need != Need.SUCCESS).astype(jnp.int32))
        goes_on = (need != Need.NOTHING) & self.inner.affords(old.now, cost)
        return trees.where(goes_on, new, self._abandoned(old))

    def _trial(
        self, old: Outer, model: LagrangianModel, found: Solution, escapes: jax.Array
    ) -> jax.Array:
        """In the box, and exactly on the bounds that hold."""
        size, fall = (
            self.iteration.size,
            ESCAPE * jnp.maximum(abs(model.at.sample.own.fun), old.fun_scale),
        )
        x, low, up = model.values[:size], model.lower[:size], model.upper[:size]
        escape = found.escape * jnp.sqrt(2 * fall)
        escape /= jnp.maximum(jnp.max(abs(escape) / model.lengths) / REACH, 1)
        ahead, back = jnp.clip(x + escape, low, up), jnp.clip(x - escape, low, up)
        roomier = dot(abs(ahead - x) - abs(back - x), 1 / model.lengths) >= 0
        trial = jnp.where(escapes, jnp.where(roomier, ahead, back), x + found.newton.step)
        sides = found.guess.sides[:size]
        return jnp.where(sides > 0, up, jnp.where(sides < 0, low, jnp.clip(trial, low, up)))

    def _is_below_saddle(self, steps: Steps) -> jax.Array:
        fun = steps.at.sample.own.fun
        return fun < steps.saddle - self.iteration.precision.stalled_share * abs(fun)

    def _abandoned(self, old: Outer) -> Outer:
        steps, nfev = old.finish, old.now.nfev
        resumes = jnp.maximum(nfev + PATIENCE * (nfev - steps.first_nfev), steps.resumes)
        return old._replace(finish=steps._replace(need=jnp.int32(Need.NOTHING), resumes=resumes))

    def _escaped(self, old: Outer, at: Tangents) -> Outer:
        """The rounds must now run their course, or Newton's steps could lead straight back."""
        steps = old.finish._replace(resumes=jnp.int32(NEVER))
        is_new = self._is_below_saddle(steps)
        return old._replace(
            now=old.now._replace(x=at.x, aux=at.sample),
            penalty=old.penalty._replace(multipliers=self._multipliers(steps)),
            round=old.round._replace(
                afresh=jnp.bool_(True), error=jnp.full_like(steps.saddle, jnp.inf)
            ),
            tally=old.tally._replace(softenings=select(is_new, 0, old.tally.softenings)),
            finish=steps._replace(need=jnp.int32(Need.NOTHING), saddle=steps.at.sample.own.fun),
        )

    def _succeeded(self, old: Outer, _: None) -> Outer:
        """The steps count as part of the last iteration."""
        steps, y, nit = old.finish, self._multipliers(old.finish), old.now.nit
        at, history = steps.at, old.now.history
        max_grad = at.imbalance(steps.guess.multipliers).max()
        if history is not None:
            history = recorded(
                history, History(nit, at.sample.own.fun, max_grad, 0 * max_grad, old.now.nfev)
            )
        small = max_grad <= self.iteration.stopping.gtol
        violation = self.limits.violations(at.sample.values).max()
        return old._replace(
            now=old.now._replace(x=at.x, aux=at.sample, history=history),
            penalty=old.penalty._replace(weight=steps.weight),
            best=Candidate(at.x, at.sample, y, violation, jnp.bool_(True)),
            success=jnp.bool_(True),
            status=first_that_holds([(small, Status.CONVERGED)], Status.PRECISION_LIMIT),
            finish=steps._replace(need=jnp.int32(Need.NOTHING)),
        )
