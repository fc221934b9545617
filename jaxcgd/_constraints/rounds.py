"""The method of multipliers. Like the solver that it drives, it calls no objective.

A round minimises the merit, and is looked at now and then. Once it is over it is closed, which
moves the multipliers and the penalty, and the solver is reopened on the new merit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._constraints import scales as scaling
from jaxcgd._constraints.limits import Limits
from jaxcgd._constraints.outer import Candidate, Ending, Outer, Round, Tally
from jaxcgd._constraints.penalty import Penalty, Sample
from jaxcgd._constraints.scales import Scales, largest, typical_energies
from jaxcgd._constraints.tolerance import Tolerance
from jaxcgd._constraints.verdict import LEAST_STIFFNESS, RAISES, STIFFNESS, Verdict
from jaxcgd._directions.base import NewBatch
from jaxcgd._solve.history import History, recorded
from jaxcgd._solve.iterate import Iterate, Phase
from jaxcgd._solve.iteration import Iteration, working_norm
from jaxcgd._solve.options import Options
from jaxcgd._xla.fusion import once

INEXACT = 0.01  # a round may leave this share of what the next multipliers add to the merit
FIRST_LOOK = 2, 50  # iterations: of a method that predicts its fall, and of any other
LOOKS = 4  # the next comes after a quarter as many again
FIRST_BUDGET = 20, 5, 220  # iterations of a round: so many, so many more for each unknown, at most
MOVED = 0.1  # lengths, after which the scales are measured again
FAR = 10  # sizes of a constraint, or times the violation at the round's start
CURVATURE_SHARE = 0.03  # in the force, so that it does not vanish where f is least


def inner_options(options: Options) -> Options:
    """A given tolerance becomes one relative to an origin, which each round can set."""
    if options.gtol is None and options.grtol is None:
        return options
    return options._replace(gtol=None, grtol=1.0)


class Rounds(NamedTuple):
    """``iteration`` is made from the ``inner_options``."""

    iteration: Iteration
    limits: Limits
    options: Options
    ctol: jax.Array | None

    def first(self, x: Tree, own: Evaluation, history_rows: int) -> Outer:
        """After an evaluation of the objective at the start."""
        values, no, count = self.limits.values(x), jnp.bool_(False), jnp.int32(0)
        own = own._replace(fun=own.fun.astype(values.dtype))
        sample, zero = Sample(own, values), jnp.zeros_like(own.fun)
        now = self.iteration.blank(x, None, history_rows)
        now = now._replace(aux=sample, nfev=count + 1, njev=count + 1)
        zeros, ones = jnp.zeros_like(values), jnp.ones_like(values)
        lengths = jax.tree.map(lambda a: jnp.zeros_like(a, values.dtype), x)
        budget = min(FIRST_BUDGET[0] + FIRST_BUDGET[1] * self.iteration.size, FIRST_BUDGET[2])
        never, ending = zero + jnp.inf, jnp.int32(Ending.NEW)
        return Outer(
            now=now,
            penalty=Penalty(zeros, ones, zero + 1, no),
            scales=Scales(lengths, ones, zeros, zeros),
            force=zero,
            curvature=zero,
            first_grad=trees.max_abs(self.iteration.region.free_gradient(x, own.jac), zero.dtype),
            round=Round(x, own.jac, count, zero, never, ~no, count, zero, ending),
            best=Candidate(x, sample, zeros, never, no),
            tally=Tally(count, count, count, count, count + budget),
            success=no,
            status=jnp.int32(Status.RUNNING),
        )

    def looked(self, outer: Outer) -> Outer:
        """After the solver has paused or ended."""
        now, penalty, old = outer.now, outer.penalty, outer.round
        values, taken = now.aux.values, now.nit - old.nit
        errors = abs(penalty.errors(self.limits, values)[0])
        known = outer.scales, values, penalty.multipliers, outer.force
        needed, wanted = Tolerance.of(self.iteration.precision, *known).unless(self.ctol)
        fall = -now.heading.slope * now.heading.step / 2
        if not self.iteration.learns_hessian:
            fall = jnp.maximum(fall, old.merit - now.fun)
        gain = penalty.energy * jnp.sum(jnp.square(errors / penalty.sizes)) / 2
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
        return outer._replace(
            now=now._replace(history=_with_own_value(now)),
            round=trees.where(~outer.done & (now.done | (now.nit >= old.look)), new, old),
        )

    def closed(self, old: Outer) -> Outer:
        """End the call, or else choose the next round's merit and where it starts."""
        now, begins = old.now, old.round.ending <= Ending.RESUMED
        scales, move = self._rescaled(old, begins)
        force, curvature, slope = self._forces(old, scales)
        verdict = Verdict.of(self.iteration, self.limits, self.ctol, old, scales, force, slope)
        errors, multipliers = old.penalty.errors(self.limits, now.aux.values)

        violations = self.limits.violations(now.aux.values)
        violation, error = largest(violations, abs(errors) / scales.sizes)
        known = select(begins, old.penalty.multipliers, multipliers)
        here = Candidate(now.x, now.aux, known, violation, verdict.feasible)
        better = begins | verdict.success | (~verdict.ran_away & _is_better(here, old.best))
        seen_feasible = verdict.feasible | old.best.feasible
        better, goes_back = once((better, verdict.ran_away | (verdict.dead_end & seen_feasible)))
        best = trees.where(better, here, old.best)

        tally = verdict.counted(old.tally, goes_back)
        budget = self.iteration.stopping.going_on(now._replace(status=old.status)).status
        status = select(begins, old.status, verdict.status(old, tally, budget))

        restoring = verdict.restores(tally) | (old.penalty.restoring & ~verdict.restored)
        anew = restoring | old.penalty.restoring | verdict.too_stiff
        energy = verdict.energy(old, tally, force, move)
        status, restoring, anew, energy = once((status, restoring, anew, energy))
        # Multipliers that leave a greater slope than f's own are worse than none.
        forgets = restoring | old.penalty.restoring | (verdict.too_stiff & ~(slope < force))
        penalty = Penalty(select(forgets, 0, multipliers), scales.sizes, energy, restoring)
        going = old._replace(
            penalty=trees.where(begins, _first_penalty(old, scales, force), penalty),
            scales=scales,
            force=select(move > 0, force, old.force),
            curvature=curvature,
            round=old.round._replace(
                error=select(anew | verdict.cut_short, jnp.inf, error),
                afresh=(restoring != old.penalty.restoring) | verdict.too_stiff,
            ),
        )
        going = going._replace(round=trees.where(begins, old.round, going.round))
        stiffer = old.penalty._replace(energy=RAISES[1] * old.penalty.energy, restoring=~goes_back)
        back = old._replace(
            now=now._replace(x=best.x, aux=best.sample),
            penalty=stiffer,
            round=old.round._replace(afresh=goes_back),
        )
        # An interrupted round goes on as it was, if the call is resumed.
        new = trees.where(status != Status.RUNNING, old, trees.where(goes_back, back, going))
        return new._replace(best=best, tally=tally, success=verdict.success, status=status)

    def reopened(self, outer: Outer) -> Outer:
        """The solver on the new merit, which takes no evaluation of the objective."""
        ended = outer._replace(now=outer.now._replace(phase=jnp.int32(Phase.DONE)))
        return trees.where(outer.done, ended, self._reopened(outer))

    def _reopened(self, outer: Outer) -> Outer:
        iteration, old, ended = self.iteration, outer.now, outer.round
        at = outer.penalty.evaluation(self.limits, old.x, outer.own)
        fresh = iteration.start(old.x, at)
        kept = self._redirected(old, fresh)
        usable = (kept.slope < 0) & (kept.step > 0) & (kept.step < jnp.inf)
        afresh = once(ended.afresh | ~usable)

        # The solver allows for noise by its origin, and the merit's terms may be large and cancel.
        terms = jnp.sum(abs(outer.penalty.multipliers) * outer.scales.terms)
        fall = select(afresh, terms, jnp.maximum(terms, abs(old.origin.fun - old.fun)))
        origin = fresh.origin._replace(fun=fresh.fun + fall)
        if not iteration.stopping.by_default:
            floor = iteration.precision.point_eps * origin.max_grad  # gtol is for f alone
            gtol = select(outer.penalty.restoring, floor, self._gtol(outer))
            origin = origin._replace(max_grad=gtol)
        counts = "nit", "nfev", "njev", "first_nit", "first_nfev"
        now = fresh._replace(
            success=jnp.bool_(False),
            status=jnp.int32(Status.RUNNING),
            history=_with_first_row(old, fresh.origin.max_grad),
            heading=trees.where(afresh, fresh.heading, kept),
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
        watch = old.nit + wait, now.fun, jnp.int32(Ending.NOT_YET)
        return outer._replace(now=now, round=Round(*start, ended.error, afresh, *watch))

    def _gtol(self, outer: Outer) -> jax.Array:
        gtol, grtol = (
            jnp.asarray(0 if given is None else given, outer.force.dtype).reshape(())
            for given in (self.options.gtol, self.options.grtol)
        )
        return jnp.maximum(gtol, grtol * outer.first_grad)

    def _rescaled(self, old: Outer, begins: jax.Array) -> tuple[Scales, jax.Array]:
        """And the round's move, or 0 if that was too short to change them."""
        move = select(begins, jnp.inf, _move(old, old.scales))
        point = self.iteration.region, old.now.x, old.round.x, old.now.aux

        measure = functools.partial(scaling.measured, self.limits, *point)
        return lax.cond(move > MOVED, measure, lambda: old.scales), select(move > MOVED, move, 0)

    def _forces(self, old: Outer, scales: Scales) -> tuple[jax.Array, ...]:
        """The objective's, the part of it that is curvature, and the merit's."""
        change, move = jax.tree.map(jnp.subtract, old.own.jac, old.round.jac), _move(old, scales)
        gradients = old.own.jac, change, self.iteration.free_gradient(old.now)
        own, bend, slope = typical_energies(scales.lengths, *gradients)
        curvature = select(move > 0, bend / move, old.curvature)
        return once((own + CURVATURE_SHARE * curvature, curvature, slope))

    def _redirected(self, old: Iterate, fresh: Iterate) -> Any:
        iteration = self.iteration
        grad, old_grad = (trees.conj(iteration.free_gradient(now)) for now in (fresh, old))
        heading = iteration.method.redirected(
            old.heading, NewBatch(grad, old_grad, fresh.norm, working_norm(old), grad)
        )
        return iteration.confined(fresh.x, fresh.jac, heading)


def _move(outer: Outer, scales: Scales) -> jax.Array:
    """The round's, so far, in lengths."""

    def share(new: jax.Array, old: jax.Array, length: jax.Array) -> jax.Array:
        return abs(new - old).astype(length.dtype) * scaling.inverse(length)

    shares = jax.tree.map(share, outer.now.x, outer.round.x, scales.lengths)
    return trees.max_abs(shares, outer.force.dtype)


def _is_better(new: Candidate, old: Candidate) -> jax.Array:
    lower = new.sample.own.fun < old.sample.own.fun
    nearer = new.feasible | (new.violation < old.violation)
    return select(old.feasible, new.feasible & lower, nearer)


def _first_penalty(old: Outer, scales: Scales, force: jax.Array) -> Penalty:
    size = select(force > 0, force, select(old.own.fun != 0, abs(old.own.fun), 1))
    resumed = jnp.maximum(old.penalty.energy, LEAST_STIFFNESS * force)
    energy = select(old.round.ending == Ending.NEW, STIFFNESS * size, resumed)
    return old.penalty._replace(sizes=scales.sizes, energy=energy)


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
