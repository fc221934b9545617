"""The method of multipliers, as a loop around the solver.

A round minimises the merit, and is judged now and then. Once it is over, one turn updates the
multipliers and the penalty, and another opens the next round on the new merit.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import checks, trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._constraints import scales as scaling
from jaxcgd._constraints import storing
from jaxcgd._constraints.multipliers import Fitted, MultipliersAt
from jaxcgd._constraints.outer import Candidate, Ending, Outer, Round, Tally
from jaxcgd._constraints.penalty import Merit, MeritAt, Penalty, Sample
from jaxcgd._constraints.scales import Scales, ScalesAt, largest, typical_energies
from jaxcgd._constraints.verdict import LEAST_STIFFNESS, LEVEL, RAISES, STIFFNESS, Verdict
from jaxcgd._directions import faces
from jaxcgd._directions.base import NewBatch
from jaxcgd._drivers.algorithm import Algorithm, Opening, Turn
from jaxcgd._formats.history import History, recorded
from jaxcgd._formats.layouts import State
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.functions import Functions
from jaxcgd._problem.limits import Limits
from jaxcgd._problem.tolerance import Tolerance
from jaxcgd._solve.descent import DescentLoop
from jaxcgd._solve.iterate import Iterate, Phase
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.options import Options
from jaxcgd._xla.fusion import materialise_scalars

INEXACT = 0.01  # a round may leave this share of what the next multipliers add to the merit
FIRST_LOOK = 2, 50  # iterations: of a method that predicts its fall, and of any other
LOOKS = 4  # the next comes after a quarter as many again
FIRST_BUDGET = 20, 5, 220  # iterations of a round: so many, so many more for each unknown, at most
MOVED = 0.1  # lengths, after which the scales are measured again
FAR = 10  # sizes of a constraint, or times the violation at the round's start
CURVATURE_SHARE = 0.03  # in the scale of f, so that it does not vanish where f is least


def inner_options(options: Options) -> Options:
    """A given tolerance becomes one relative to an origin, which each round can set."""
    return options._replace(gtol=None, grtol=1.0) if options.has_tolerance else options


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian(Algorithm):
    """Its inner loop is made from the ``inner_options``."""

    inner: DescentLoop
    constraints: Constraints
    options: Options

    @property
    def iteration(self) -> Iteration:
        """The merit's."""
        return self.inner.iteration

    @property
    def limits(self) -> Limits:
        """Only a question may evaluate them."""
        return self.constraints.limits(self.iteration.precision.dtype)

    @property
    def ctol(self) -> jax.Array | None:
        """The caller's."""
        given, dtype = self.constraints.ctol, self.iteration.precision.dtype
        return None if given is None else checks.as_scalar("ctol", given, dtype)

    @property
    def turns(self) -> list[Turn]:
        """Between two rounds."""

        def is_over(outer: Outer) -> jax.Array:
            ending = outer.round.ending
            return ~outer.done & (ending != Ending.NOT_YET) & (ending != Ending.UPDATED)

        def is_updated(outer: Outer) -> jax.Array:
            return ~outer.done & (outer.round.ending == Ending.UPDATED)

        return [
            Turn(is_over, self._round_end, self._update_multipliers),
            Turn(
                is_updated, lambda old: MeritAt(old.now.x, old.penalty, old.own), self._next_round
            ),
        ]

    def start(self, start: Tree | State, x: Tree, opening: Opening) -> Outer:
        """Before the first round."""
        assert opening is not None
        fresh = self._first(x, opening())
        return storing.resumed(fresh, start) if isinstance(start, State) else fresh

    def stored(self, solve: Outer) -> State:
        """In format 3."""
        return storing.stored(self.limits, solve, self.constraints.as_trees)

    def merit(self, solve: Outer) -> Merit:
        """That of this round."""
        return Merit(solve.penalty)

    def pause(self, solve: Outer) -> jax.Array:
        """For the next look, and for each row of a history."""
        history, look = solve.now.history, solve.round.look
        return look if history is None else solve.shown + 1

    def _first(self, x: Tree, own: Evaluation) -> Outer:
        values, no, count = jnp.zeros_like(self.limits.lower), jnp.bool_(False), jnp.int32(0)
        own = own._replace(fun=own.fun.astype(values.dtype))
        sample, zero = Sample(own, values), jnp.zeros_like(own.fun)
        now = self.iteration.blank(x, None, self.inner.history_rows)
        now = now._replace(aux=sample, nfev=count + 1, njev=count + 1, phase=jnp.int32(Phase.DONE))
        zeros, ones = jnp.zeros_like(values), jnp.ones_like(values)
        lengths = jax.tree.map(lambda a: jnp.zeros_like(a, values.dtype), x)
        budget = min(FIRST_BUDGET[0] + FIRST_BUDGET[1] * self.iteration.size, FIRST_BUDGET[2])
        never, ending = zero + jnp.inf, jnp.int32(Ending.NEW)
        return Outer(
            now=now,
            penalty=Penalty(zeros, ones, zero + 1, no),
            scales=Scales(lengths, ones, zeros, zeros),
            fun_scale=zero,
            curvature=zero,
            first_grad=trees.max_abs(self.iteration.region.free_gradient(x, own.jac), zero.dtype),
            round=Round(x, own.jac, count, zero, never, ~no, count, zero, ending),
            best=Candidate(x, sample, zeros, never, no),
            tally=Tally(count, count, count, count, count, count + budget),
            shown=count,
            success=no,
            status=jnp.int32(Status.RUNNING),
        )

    def paused(self, outer: Outer) -> Outer:
        """Judge the round, if that is due."""
        now, penalty, old = outer.now, outer.penalty, outer.round
        values, taken = now.aux.values, now.nit - old.nit
        errors = abs(penalty.errors(self.limits, values)[0])
        known = *outer.scales[1:], values, penalty.multipliers, outer.fun_scale
        needed, wanted, *_ = Tolerance.of(self.iteration.precision, *known).unless(self.ctol)
        fall = -now.descent.slope * now.descent.step / 2
        if not self.iteration.learns_hessian:
            fall = jnp.maximum(fall, old.merit - now.fun)
        gain = penalty.weight * jnp.sum(jnp.square(errors / penalty.sizes)) / 2
        violations = self.limits.violations(values) / penalty.sizes
        unmet, unsettled, violation = largest(errors - needed, errors - wanted, violations)
        enough = select(penalty.restoring, unmet <= 0, (fall <= INEXACT * gain) & (unsettled > 0))
        beyond = violation > FAR * jnp.maximum(old.violation, 1)
        cases = [
            (beyond & ~penalty.restoring, Ending.RAN_AWAY),
            (now.done | enough, Ending.SOLVED),
            (taken >= outer.tally.budget, Ending.CUT_SHORT),
        ]
        new = old._replace(
            look=now.nit + jnp.maximum(taken // LOOKS, 1),
            merit=now.fun,
            ending=first_that_holds(cases, Ending.NOT_YET),
        )
        due = (old.ending == Ending.NOT_YET) & ~outer.done & (now.done | (now.nit >= old.look))
        here = self._candidate(
            outer, penalty.errors(self.limits, values)[1], outer.scales, outer.fun_scale
        )
        better = due & here.nearly_feasible & _is_better(self.limits, here, outer.best)
        return outer._replace(
            now=now._replace(history=_with_own_value(now)),
            best=trees.where(better, here, outer.best),
            round=trees.where(due, new, old),
            shown=now.nit,
        )

    def _candidate(
        self, outer: Outer, multipliers: jax.Array, scales: Scales, fun_scale: Any
    ) -> Candidate:
        now, values = outer.now, outer.now.aux.values
        tolerance = Tolerance.of(
            self.iteration.precision, *scales[1:], values, multipliers, fun_scale
        )
        violations = self.limits.violations(values)
        most, excess = largest(violations, violations - tolerance.unless(self.ctol).nearly)
        return Candidate(now.x, now.aux, multipliers, most, excess <= 0)

    def _round_end(self, old: Outer) -> "RoundEnd":
        now, region, limits, values = (
            old.now,
            self.iteration.region,
            self.limits,
            old.now.aux.values,
        )
        scales = ScalesAt(now.x, old.round.x, old.own, region, old.scales, _rescaling_move(old) > 0)
        if not self.iteration.stopping.checks:  # a given tolerance is for the penalty's own prices
            return RoundEnd(scales, None)
        errors, guess = old.penalty.errors(limits, values)
        known = *old.scales[1:], values, guess, old.fun_scale
        needed, margin, *_ = Tolerance.of(self.iteration.precision, *known).unless(self.ctol)
        sides = jnp.where(guess != 0, jnp.sign(guess), limits.touched(values, margin))
        wanted = now.success & (abs(errors) <= needed).all()
        return RoundEnd(
            scales, MultipliersAt(now.x, old.own.jac, region, guess, sides, old.scales, wanted)
        )

    def _is_stationary(self, old: Outer, fitted: Fitted | None, curvature: jax.Array) -> Any:
        """Whether the Lagrangian's gradient is small beside f's own, or promises nothing."""
        if fitted is None:
            return not self.iteration.stopping.checks
        precision, residual = self.iteration.precision, fitted.residual
        promise = self.iteration.size * residual * (residual / curvature)
        return (
            (residual <= LEVEL * precision.default_gtol * fitted.slope)
            | (residual <= precision.default_xtol * curvature)
            | (promise <= precision.real_share * abs(old.own.fun))
            | (fitted.multipliers == 0).all()
        )

    def _update_multipliers(self, old: Outer, answer: Any) -> Outer:
        """Judge the round. Then end the call, go back to the best point, or go on from this one."""
        ((values, scales), fitted), begins = answer, old.round.ending <= Ending.RESUMED
        sample = trees.where(begins, Sample(old.own, values), old.now.aux)
        old = old._replace(now=old.now._replace(aux=sample))
        fun_scale, curvature, slope = self._fun_scales(old, scales)
        sizes = scales, fun_scale, slope, self._is_stationary(old, fitted, curvature)
        verdict = Verdict.of(self.iteration, self.limits, self.ctol, old, *sizes)

        multipliers = (
            fitted.multipliers if fitted else old.penalty.errors(self.limits, sample.values)[1]
        )
        here = self._candidate(
            old, select(begins, old.penalty.multipliers, multipliers), scales, fun_scale
        )
        better = (
            begins | verdict.success | (~verdict.ran_away & _is_better(self.limits, here, old.best))
        )
        goes_back = verdict.ran_away | (verdict.dead_end & (old.tally.feasible > 0))
        better, goes_back = materialise_scalars((better, goes_back))
        best, tally = trees.where(better, here, old.best), verdict.counted(old.tally, goes_back)
        budget = self.iteration.stopping.going_on(old.now._replace(status=old.status)).status
        status = verdict.status(old, tally, budget, self.iteration.region.is_bounded())
        status = materialise_scalars(select(begins, old.status, status))

        onward = self._onward(old, verdict, tally, scales, fun_scale, slope)
        onward = onward._replace(curvature=curvature)
        # An interrupted round goes on as it was, if the call is resumed.
        new = trees.where(
            status != Status.RUNNING, old, trees.where(goes_back, _back_at(best, old), onward)
        )
        return new._replace(
            now=new.now._replace(phase=jnp.int32(Phase.DONE)),
            round=new.round._replace(ending=jnp.int32(Ending.UPDATED)),
            best=best,
            tally=tally,
            success=verdict.success,
            status=status,
        )

    def _onward(
        self,
        old: Outer,
        verdict: Verdict,
        tally: Tally,
        scales: Scales,
        fun_scale: jax.Array,
        slope: jax.Array,
    ) -> Outer:
        """With the next round's merit."""
        errors, multipliers = old.penalty.errors(self.limits, old.now.aux.values)
        was_restoring, move = old.penalty.restoring, _rescaling_move(old)
        restoring = verdict.restores(tally) | (was_restoring & ~verdict.restored)
        anew = restoring | was_restoring | verdict.too_stiff
        weight = verdict.penalty_weight(old, tally, fun_scale, move)
        restoring, anew, weight = materialise_scalars((restoring, anew, weight))
        # Multipliers that leave a greater slope than f's own are worse than none.
        forgets = restoring | was_restoring | (verdict.too_stiff & ~(slope < fun_scale))
        penalty = Penalty(select(forgets, 0, multipliers), scales.sizes, weight, restoring)
        following = old.round._replace(
            error=select(anew | verdict.cut_short, jnp.inf, jnp.max(abs(errors) / scales.sizes)),
            afresh=(restoring != was_restoring) | verdict.too_stiff,
        )
        begins = old.round.ending <= Ending.RESUMED
        return old._replace(
            penalty=trees.where(begins, _first_penalty(old, scales, fun_scale), penalty),
            scales=scales,
            fun_scale=select(move > 0, fun_scale, old.fun_scale),
            round=trees.where(begins, old.round, following),
        )

    def _next_round(self, outer: Outer, at: Evaluation) -> Outer:
        """The solver on the new merit, which takes no evaluation of the objective."""
        iteration, old, ended = self.iteration, outer.now, outer.round
        fresh = iteration.start(old.x, at)
        kept = self._redirected(old, fresh)
        usable = (kept.slope < 0) & (kept.step > 0) & (kept.step < jnp.inf)
        afresh = materialise_scalars(ended.afresh | ~usable)

        # The solver allows for noise by its origin, and the merit's terms may be large and cancel.
        terms = jnp.sum(abs(outer.penalty.multipliers) * outer.scales.terms)
        fall = select(afresh, terms, jnp.maximum(terms, abs(old.origin.fun - old.fun)))
        origin = fresh.origin._replace(fun=fresh.fun + fall)
        if not iteration.stopping.checks:
            floor = iteration.precision.point_eps * origin.max_grad  # gtol is for f alone
            gtol = select(outer.penalty.restoring, floor, self._gtol(outer))
            origin = origin._replace(max_grad=gtol)
        counts = "nit", "nfev", "njev", "first_nit", "first_nfev"
        now = fresh._replace(
            success=jnp.bool_(False),
            status=jnp.int32(Status.RUNNING),
            history=_with_first_row(old, fresh.origin.max_grad),
            descent=trees.where(afresh, fresh.descent, kept),
            noise=select(afresh, fresh.noise, old.noise),
            origin=origin,
            records=fresh.records._replace(nit=old.nit),
            **{name: getattr(old, name) for name in counts},
        )
        # A kept memory takes a step even if the gradient is small, or the errors would not change.
        judged = iteration.judged(now, fresh.origin.max_grad, 0, afresh)
        now = trees.where(afresh, judged, iteration.stopping.going_on(now))
        faults = [(self.limits.leave_no_value(), Status.INVALID_BOUNDS)]
        faults += [(fresh.status == s, s) for s in (Status.INVALID_BOUNDS, Status.NONFINITE_START)]
        fault = first_that_holds(faults, Status.RUNNING)
        failed = now._replace(success=jnp.bool_(False), status=fault, phase=jnp.int32(Phase.DONE))
        now = trees.where(fault == Status.RUNNING, now, failed)

        wait = jnp.maximum((old.nit - ended.nit) // LOOKS, FIRST_LOOK[1])
        if iteration.learns_hessian:
            wait = FIRST_LOOK[0] + afresh.astype(jnp.int32)
        violations = self.limits.violations(old.aux.values) / outer.penalty.sizes
        start = old.x, outer.own.jac, old.nit, violations.max()
        ending = first_that_holds([(now.done, Ending.SOLVED)], Ending.NOT_YET)
        watch = old.nit + wait, now.fun, ending
        return outer._replace(now=now, round=Round(*start, ended.error, afresh, *watch))

    def _gtol(self, outer: Outer) -> jax.Array:
        gtol, grtol = (
            jnp.asarray(0 if given is None else given, outer.fun_scale.dtype).reshape(())
            for given in (self.options.gtol, self.options.grtol)
        )
        return jnp.maximum(gtol, grtol * outer.first_grad)

    def _fun_scales(self, old: Outer, scales: Scales) -> tuple[jax.Array, ...]:
        """The objective's, the part of it that is curvature, and the merit's."""
        change, move = jax.tree.map(jnp.subtract, old.own.jac, old.round.jac), _move(old, scales)
        gradients = old.own.jac, change, self.iteration.free_gradient(old.now)
        own, bend, slope = typical_energies(scales.lengths, *gradients)
        curvature = select(move > 0, bend / move, old.curvature)
        return materialise_scalars((own + CURVATURE_SHARE * curvature, curvature, slope))

    def _redirected(self, old: Iterate, fresh: Iterate) -> Any:
        iteration = self.iteration
        grad, old_grad = (trees.conj(iteration.free_gradient(now)) for now in (fresh, old))
        descent = iteration.method.redirected(
            old.descent, NewBatch(grad, old_grad, fresh.norm, old.working_norm, grad)
        )
        return faces.confined(iteration.region, faces.Position(fresh.x, fresh.jac), descent)


class RoundEnd(NamedTuple):
    """Asks for what the end of a round is judged by."""

    scales: ScalesAt
    multipliers: MultipliersAt | None

    def answer(self, functions: Functions) -> tuple[Any, Any]:
        """Both."""
        return self.scales.answer(functions), self.multipliers and self.multipliers.answer(
            functions
        )


def _back_at(best: Candidate, old: Outer) -> Outer:
    """With a stiffer penalty."""
    return old._replace(
        now=old.now._replace(x=best.x, aux=best.sample),
        penalty=old.penalty._replace(
            weight=RAISES[1] * old.penalty.weight, restoring=jnp.bool_(False)
        ),
        round=old.round._replace(afresh=jnp.bool_(True)),
    )


def _rescaling_move(outer: Outer) -> jax.Array:
    """The round's, or 0 if that is too short to change the scales."""
    move = select(outer.round.ending <= Ending.RESUMED, jnp.inf, _move(outer, outer.scales))
    # Lengths may far exceed x, and a move as large as x changes the scales too.
    extent = _in_lengths(outer.round.x, outer.scales)
    return select(move > MOVED * jnp.minimum(extent, 1), move, 0)


def _move(outer: Outer, scales: Scales) -> jax.Array:
    """The round's, so far, in lengths."""
    return _in_lengths(jax.tree.map(jnp.subtract, outer.now.x, outer.round.x), scales)


def _in_lengths(move: Tree, scales: Scales) -> jax.Array:
    shares = jax.tree.map(
        lambda a, h: abs(a).astype(h.dtype) * scaling.inverse(h), move, scales.lengths
    )
    return trees.max_abs(shares, scales.sizes.dtype)


def _is_better(limits: Limits, new: Candidate, old: Candidate) -> jax.Array:
    """A violation costs twice what it gains, or the solution would lose to points just outside."""
    prices = 2 * jnp.maximum(abs(new.multipliers), abs(old.multipliers))
    excess = limits.violations(new.sample.values) - limits.violations(old.sample.values)
    lower = new.sample.own.fun + jnp.sum(prices * excess) < old.sample.own.fun
    nearer = new.nearly_feasible | (new.violation < old.violation)
    return select(old.nearly_feasible, new.nearly_feasible & lower, nearer)


def _first_penalty(old: Outer, scales: Scales, fun_scale: jax.Array) -> Penalty:
    size = select(fun_scale > 0, fun_scale, select(old.own.fun != 0, abs(old.own.fun), 1))
    resumed = jnp.maximum(old.penalty.weight, LEAST_STIFFNESS * fun_scale)
    weight = select(old.round.ending == Ending.NEW, STIFFNESS * size, resumed)
    return old.penalty._replace(sizes=scales.sizes, weight=weight)


def _with_first_row(now: Iterate, max_grad: jax.Array) -> History | None:
    if now.history is None:
        return None
    row = History(now.nit, now.aux.own.fun, max_grad, jnp.zeros_like(max_grad), now.nfev)
    empty = now.history.nit[jnp.minimum(now.nit, now.history.nit.size - 1)] != now.nit
    return trees.where(empty, recorded(now.history, row), now.history)


def _with_own_value(now: Iterate) -> History | None:
    """The solver has written the merit in the latest row."""
    if now.history is None:
        return None
    row = jnp.minimum(now.nit, now.history.nit.size - 1)
    return now.history._replace(
        fun=lax.dynamic_update_index_in_dim(now.history.fun, now.aux.own.fun, row, 0)
    )
