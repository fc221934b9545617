"""The method of multipliers, as a loop around the solver.

A round minimises the merit, and is judged now and then. Once it is over, one turn updates the
multipliers and the penalty, and another opens the next round on the new merit.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import checks, trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.constraints import rounds, storing
from jaxcgd._descent.constraints.multipliers import Fitted, MultipliersAt
from jaxcgd._descent.constraints.penalty import Merit, MeritAt, Penalty, Sample
from jaxcgd._descent.constraints.rounds import RoundEnd
from jaxcgd._descent.constraints.scales import Scales, ScalesAt, largest, typical_variations
from jaxcgd._descent.constraints.state import (
    Candidate,
    ConstrainedSolve,
    Ending,
    Round,
    RoundCounts,
)
from jaxcgd._descent.constraints.verdict import ZERO_SLOPE, Verdict
from jaxcgd._descent.directions import faces
from jaxcgd._descent.directions.base import NewBatch
from jaxcgd._descent.iterate import Iterate, Phase
from jaxcgd._descent.iteration import Iteration
from jaxcgd._descent.loop import DescentLoop
from jaxcgd._descent.options import Options
from jaxcgd._drivers.algorithm import Algorithm, Opening, Turn
from jaxcgd._formats.layouts import State
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.limits import Limits
from jaxcgd._problem.tolerance import Tolerance
from jaxcgd._xla.fusion import materialise_scalars

INEXACT_SHARE = 0.01  # a round may leave this share of what the next multipliers add to the merit
FIRST_LOOK, FIRST_DENSE_LOOK = 50, 2  # iterations. Dense BFGS predicts its own fall
LOOK_DIVISOR = 4  # the next look comes after a quarter as many again
MOST_FIRST_BUDGET = 220  # iterations of the first round. A small problem gets fewer
RUNAWAY_VIOLATION = 10  # sizes of a constraint, or times the violation at the round's start
CURVATURE_SHARE = 0.03  # in the scale of f, so that it does not vanish where f is least


def inner_options(options: Options) -> Options:
    """Leave out the size of a given tolerance, since each round sets its own."""
    return options._replace(gtol=0.0, grtol=None) if options.has_tolerance else options


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian(Algorithm):
    inner: DescentLoop
    constraints: Constraints
    options: Options

    @property
    def iteration(self) -> Iteration:
        return self.inner.iteration

    @property
    def limits(self) -> Limits:
        """Return the constraints, which only a ``Question`` may evaluate."""
        return self.constraints.limits(self.iteration.precision.dtype)

    @property
    def ctol(self) -> jax.Array | None:
        given, dtype = self.constraints.ctol, self.iteration.precision.dtype
        return None if given is None else checks.as_scalar("ctol", given, dtype)

    @property
    def turns(self) -> list[Turn]:
        """Return the turns that lie between two rounds."""

        def is_over(outer: ConstrainedSolve) -> jax.Array:
            ending = outer.round.ending
            return ~outer.done & (ending != Ending.NOT_YET) & (ending != Ending.UPDATED)

        def is_updated(outer: ConstrainedSolve) -> jax.Array:
            return ~outer.done & (outer.round.ending == Ending.UPDATED)

        return [
            Turn(is_over, self._round_end, self._update_multipliers),
            Turn(
                is_updated,
                lambda old: MeritAt(old.iterate.x, old.penalty, old.own),
                self._next_round,
            ),
        ]

    def start(self, start: Tree | State, x: Tree, opening: Opening) -> ConstrainedSolve:
        assert opening is not None
        fresh = self._first(x, opening())
        return storing.resume(fresh, start) if isinstance(start, State) else fresh

    def to_state(self, solve: ConstrainedSolve) -> State:
        return storing.to_state(self.limits, solve, self.constraints.as_trees)

    def merit(self, solve: ConstrainedSolve) -> Merit:
        return Merit(solve.penalty)

    def pause(self, solve: ConstrainedSolve) -> jax.Array:
        """Pause for the next look at the constraints, and for each row of a history."""
        history, look = solve.iterate.history, solve.round.look
        return look if history is None else solve.shown + 1

    def _first(self, x: Tree, own: Evaluation) -> ConstrainedSolve:
        values, no, count = jnp.zeros_like(self.limits.lower), jnp.bool_(False), jnp.int32(0)
        own = own._replace(fun=own.fun.astype(values.dtype))
        sample, zero = Sample(own, values), jnp.zeros_like(own.fun)
        iterate = self.inner.blank(x, None)
        iterate = iterate._replace(
            aux=sample, nfev=count + 1, njev=count + 1, phase=jnp.int32(Phase.DONE)
        )
        zeros, ones = jnp.zeros_like(values), jnp.ones_like(values)
        lengths = jax.tree.map(lambda a: jnp.zeros_like(a, values.dtype), x)
        budget = min(20 + 5 * self.iteration.size, MOST_FIRST_BUDGET)
        never, ending = zero + jnp.inf, jnp.int32(Ending.NEW)
        return ConstrainedSolve(
            iterate=iterate,
            penalty=Penalty(multipliers=zeros, sizes=ones, weight=zero + 1, restoring=no),
            scales=Scales(lengths, sizes=ones, terms=zeros, free_terms=zeros),
            fun_scale=zero,
            curvature=zero,
            first_grad=trees.max_abs(self.iteration.region.free_gradient(x, own.jac), zero.dtype),
            round=Round(
                x=x,
                jac=own.jac,
                nit=count,
                violation=zero,
                error=never,
                afresh=~no,
                look=count,
                merit=zero,
                ending=ending,
            ),
            best=Candidate(x, sample, multipliers=zeros, violation=never, nearly_feasible=no),
            tally=RoundCounts(**dict.fromkeys(RoundCounts._fields, count))._replace(
                budget=count + budget
            ),
            shown=count,
            success=no,
            status=jnp.int32(Status.RUNNING),
        )

    def after_pause(self, outer: ConstrainedSolve) -> ConstrainedSolve:
        """Judge the round, if that is due."""
        iterate, penalty, old = outer.iterate, outer.penalty, outer.round
        values, taken = iterate.aux.values, iterate.nit - old.nit
        errors = abs(penalty.errors(self.limits, values)[0])
        needed, wanted, *_ = self._tolerance(outer, penalty.multipliers)
        fall = -iterate.descent.slope * iterate.descent.step / 2
        if not self.iteration.learns_hessian:
            fall = jnp.maximum(fall, old.merit - iterate.fun)
        gain = penalty.weight * jnp.sum(jnp.square(errors / penalty.sizes)) / 2
        violations = self.limits.violations(values) / penalty.sizes
        unmet, unsettled, violation = largest(errors - needed, errors - wanted, violations)
        has_little_left = (fall <= INEXACT_SHARE * gain) & (unsettled > 0)
        enough = select(penalty.restoring, unmet <= 0, has_little_left)
        beyond = violation > RUNAWAY_VIOLATION * jnp.maximum(old.violation, 1)
        cases = [
            (beyond & ~penalty.restoring, Ending.RAN_AWAY),
            (iterate.done | enough, Ending.SOLVED),
            (taken >= outer.tally.budget, Ending.CUT_SHORT),
        ]
        new = old._replace(
            look=iterate.nit + jnp.maximum(taken // LOOK_DIVISOR, 1),
            merit=iterate.fun,
            ending=first_that_holds(cases, Ending.NOT_YET),
        )
        due = (
            (old.ending == Ending.NOT_YET)
            & ~outer.done
            & (iterate.done | (iterate.nit >= old.look))
        )
        here = self._candidate(
            outer, penalty.errors(self.limits, values)[1], outer.scales, outer.fun_scale
        )
        better = due & here.nearly_feasible & rounds.is_better(self.limits, here, outer.best)
        return outer._replace(
            iterate=iterate._replace(history=rounds.with_own_value(iterate)),
            best=trees.where(better, here, outer.best),
            round=trees.where(due, new, old),
            shown=iterate.nit,
        )

    def _tolerance(self, outer: ConstrainedSolve, multipliers: jax.Array) -> Tolerance:
        known = outer.iterate.aux.values, multipliers, outer.fun_scale
        return outer.scales.tolerance(self.iteration.precision, *known).unless(self.ctol)

    def _candidate(
        self, outer: ConstrainedSolve, multipliers: jax.Array, scales: Scales, fun_scale: Any
    ) -> Candidate:
        iterate, values = outer.iterate, outer.iterate.aux.values
        tolerance = scales.tolerance(self.iteration.precision, values, multipliers, fun_scale)
        violations = self.limits.violations(values)
        most, excess = largest(violations, violations - tolerance.unless(self.ctol).nearly)
        return Candidate(iterate.x, iterate.aux, multipliers, most, excess <= 0)

    def _round_end(self, old: ConstrainedSolve) -> RoundEnd:
        iterate = old.iterate
        region = self.iteration.region
        limits = self.limits
        values = old.iterate.aux.values
        scales = ScalesAt(
            iterate.x, old.round.x, old.own, region, old.scales, rounds.rescaling_move(old) > 0
        )
        if not self.iteration.stopping.checks:  # a given tolerance is for the penalty's own prices
            return RoundEnd(scales, None)
        errors, guess = old.penalty.errors(limits, values)
        needed, margin, *_ = self._tolerance(old, guess)
        sides = jnp.where(guess != 0, jnp.sign(guess), limits.touched(values, margin))
        wanted = iterate.success & (abs(errors) <= needed).all()
        return RoundEnd(
            scales, MultipliersAt(iterate.x, old.own.jac, region, guess, sides, old.scales, wanted)
        )

    def _is_stationary(
        self, old: ConstrainedSolve, fitted: Fitted | None, curvature: jax.Array
    ) -> Any:
        """Return whether the Lagrangian's gradient is small beside f's own, or promises nothing."""
        if fitted is None:
            return not self.iteration.stopping.checks
        precision, residual = self.iteration.precision, fitted.residual
        promise = self.iteration.size * residual * (residual / curvature)
        return (
            (residual <= ZERO_SLOPE * precision.default_gtol * fitted.slope)
            | (residual <= precision.default_xtol * curvature)
            | (promise <= precision.real_share * abs(old.own.fun))
            | (fitted.multipliers == 0).all()
        )

    def _update_multipliers(self, old: ConstrainedSolve, answer: Any) -> ConstrainedSolve:
        """Judge the round. Then end the call, go back to the best point, or go on from this one."""
        ((values, scales), fitted), begins = answer, old.round.ending <= Ending.RESUMED
        sample = trees.where(begins, Sample(old.own, values), old.iterate.aux)
        old = old._replace(iterate=old.iterate._replace(aux=sample))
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
            begins
            | verdict.success
            | (~verdict.ran_away & rounds.is_better(self.limits, here, old.best))
        )
        goes_back = verdict.ran_away | (verdict.dead_end & (old.tally.feasible > 0))
        better, goes_back = materialise_scalars((better, goes_back))
        best, tally = trees.where(better, here, old.best), verdict.count_round(old.tally, goes_back)
        budget = self.iteration.stopping.continue_unless_done(
            old.iterate._replace(status=old.status)
        ).status
        status = verdict.status(old, tally, budget, self.iteration.region.is_bounded())
        status = materialise_scalars(select(begins, old.status, status))

        onward = self._with_next_merit(old, verdict, tally, scales, fun_scale, slope)
        onward = onward._replace(curvature=curvature)
        # An interrupted round goes on as it was, if the call is resumed.
        new = trees.where(
            status != Status.RUNNING,
            old,
            trees.where(goes_back, rounds.go_back_to(best, old), onward),
        )
        return new._replace(
            iterate=new.iterate._replace(phase=jnp.int32(Phase.DONE)),
            round=new.round._replace(ending=jnp.int32(Ending.UPDATED)),
            best=best,
            tally=tally,
            success=verdict.success,
            status=status,
        )

    def _with_next_merit(
        self,
        old: ConstrainedSolve,
        verdict: Verdict,
        tally: RoundCounts,
        scales: Scales,
        fun_scale: jax.Array,
        slope: jax.Array,
    ) -> ConstrainedSolve:
        errors, multipliers = old.penalty.errors(self.limits, old.iterate.aux.values)
        was_restoring, move = old.penalty.restoring, rounds.rescaling_move(old)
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
            penalty=trees.where(begins, rounds.first_penalty(old, scales, fun_scale), penalty),
            scales=scales,
            fun_scale=select(move > 0, fun_scale, old.fun_scale),
            round=trees.where(begins, old.round, following),
        )

    def _next_round(self, outer: ConstrainedSolve, at: Evaluation) -> ConstrainedSolve:
        """Put the solver on the new merit, which takes no evaluation of the objective."""
        iteration, old, ended = self.iteration, outer.iterate, outer.round
        fresh = iteration.start(old.x, at)
        kept = self._redirect(old, fresh)
        usable = (kept.slope < 0) & (kept.step > 0) & (kept.step < jnp.inf)
        afresh = materialise_scalars(ended.afresh | ~usable)

        # The solver allows for noise by its origin, and the merit's terms may be large and cancel.
        terms = jnp.sum(abs(outer.penalty.multipliers) * outer.scales.terms)
        fall = select(afresh, terms, jnp.maximum(terms, abs(old.origin.fun - old.fun)))
        origin = fresh.origin._replace(fun=fresh.fun + fall)
        if not iteration.stopping.checks:
            floor = iteration.precision.point_eps * origin.max_grad  # gtol is for f alone
            fresh = fresh._replace(
                round_gtol=select(outer.penalty.restoring, floor, self._gtol(outer))
            )
        counts = "nit", "nfev", "njev", "first_nit", "first_nfev"
        iterate = fresh._replace(
            success=jnp.bool_(False),
            status=jnp.int32(Status.RUNNING),
            history=rounds.with_first_row(old, fresh.origin.max_grad),
            descent=trees.where(afresh, fresh.descent, kept),
            noise=select(afresh, fresh.noise, old.noise),
            origin=origin,
            records=fresh.records._replace(nit=old.nit),
            **{name: getattr(old, name) for name in counts},
        )
        # A kept memory takes a step even if the gradient is small, or the errors would not change.
        judged = iteration.check_termination(iterate, fresh.origin.max_grad, 0, afresh)
        iterate = trees.where(afresh, judged, iteration.stopping.continue_unless_done(iterate))
        faults = [(self.limits.leave_no_value(), Status.INVALID_BOUNDS)]
        faults += [(fresh.status == s, s) for s in (Status.INVALID_BOUNDS, Status.NONFINITE_START)]
        fault = first_that_holds(faults, Status.RUNNING)
        failed = iterate._replace(
            success=jnp.bool_(False), status=fault, phase=jnp.int32(Phase.DONE)
        )
        iterate = trees.where(fault == Status.RUNNING, iterate, failed)

        wait = jnp.maximum((old.nit - ended.nit) // LOOK_DIVISOR, FIRST_LOOK)
        if iteration.learns_hessian:
            wait = FIRST_DENSE_LOOK + afresh.astype(jnp.int32)
        violations = self.limits.violations(old.aux.values) / outer.penalty.sizes
        following = ended._replace(
            x=old.x,
            jac=outer.own.jac,
            nit=old.nit,
            violation=violations.max(),
            afresh=afresh,
            look=old.nit + wait,
            merit=iterate.fun,
            ending=first_that_holds([(iterate.done, Ending.SOLVED)], Ending.NOT_YET),
        )
        return outer._replace(iterate=iterate, round=following)

    def _gtol(self, outer: ConstrainedSolve) -> jax.Array:
        gtol, grtol = (
            jnp.asarray(0 if given is None else given, outer.fun_scale.dtype).reshape(())
            for given in (self.options.gtol, self.options.grtol)
        )
        return jnp.maximum(gtol, grtol * outer.first_grad)

    def _fun_scales(self, old: ConstrainedSolve, scales: Scales) -> tuple[jax.Array, ...]:
        """Return three scales: the objective's, its curvature's part, and the merit's."""
        change = jax.tree.map(jnp.subtract, old.own.jac, old.round.jac)
        move = rounds.move_in_lengths(old, scales)
        gradients = old.own.jac, change, self.iteration.free_gradient(old.iterate)
        own, bend, slope = typical_variations(scales.lengths, *gradients)
        curvature = select(move > 0, bend / move, old.curvature)
        return materialise_scalars((own + CURVATURE_SHARE * curvature, curvature, slope))

    def _redirect(self, old: Iterate, fresh: Iterate) -> Any:
        iteration = self.iteration
        grad, old_grad = (trees.conj(iteration.free_gradient(iterate)) for iterate in (fresh, old))
        descent = iteration.method.redirect(
            old.descent, NewBatch(grad, old_grad, fresh.norm, old.working_norm, grad)
        )
        return faces.confine(iteration.region, faces.Position(fresh.x, fresh.jac), descent)
