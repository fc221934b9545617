"""What a round that is over has shown, and the penalty that follows from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import select
from jaxcgd._descent.constraints.scales import Scales, largest
from jaxcgd._descent.constraints.state import ConstrainedSolve, Ending, RoundCounts
from jaxcgd._descent.iteration import Iteration
from jaxcgd._problem.limits import Limits
from jaxcgd._problem.multiplier_rates import FAST_RATE, LEAST_STUCK, STUCK_RATE
from jaxcgd._xla.fusion import materialise_scalars

# A stiffness is the penalty's weight over f's own change along the variables' lengths.
LEAST_STIFFNESS, STIFFNESS, MOST_STIFFNESS = 10, 100, 1e3
SLOW_RATE = 0.5  # the share of its error that a round leaves, once that is within the tolerance
RAISE, LARGE_RAISE = 10, 100  # of the weight, after a round that was not fast, or was stuck
LONG_MOVE = 0.9  # of a round, in the variables' lengths
MOST_RUNAWAYS, MOST_SOFTENINGS, MOST_ROUNDS = 12, 3, 200
FADED_SHARE = 1e-6  # of what its terms were, and of its violation
ZERO_SLOPE = 100  # default gtols of its terms: a smaller slope is none


class Verdict(NamedTuple):
    """This holds the findings at the end of a round. All but the first are flags."""

    rate: jax.Array  # the share of the error that is left
    feasible: jax.Array
    near: jax.Array  # the errors are within the needed tolerance
    success: jax.Array
    too_stiff: jax.Array  # small errors at no solution: the penalty may hide a fall
    ran_away: jax.Array
    restored: jax.Array
    dead_end: jax.Array  # the violation alone has been minimised in vain
    infeasible: jax.Array  # and is clearly at a minimum above 0
    cut_short: jax.Array
    weak: jax.Array  # the round ran its course, and left too much of the error

    @classmethod
    def of(
        cls,
        iteration: Iteration,
        limits: Limits,
        ctol: jax.Array | None,
        old: ConstrainedSolve,
        scales: Scales,
        fun_scale: jax.Array,
        slope: jax.Array,
        stationary: jax.Array | bool,
    ) -> "Verdict":
        """Judge a round.

        The last four arguments are of its end, and ``slope`` is the merit's scale.
        """
        iterate, penalty, values = old.iterate, old.penalty, old.iterate.aux.values
        ending, precision, restoring = old.round.ending, iteration.precision, penalty.restoring
        errors, violations = abs(penalty.errors(limits, values)[0]), limits.violations(values)
        tolerance = scales.tolerance(precision, values, penalty.multipliers, fun_scale).unless(ctol)
        terms = [
            violations - tolerance.needed,
            errors - tolerance.needed,
            errors - tolerance.wanted,
        ]
        # Where a violated constraint no longer responds to x, no penalty can bring it back.
        unmet = jnp.minimum(violations - tolerance.needed, old.scales.terms)
        unresponsive = FADED_SHARE * unmet - scales.terms
        terms += [violations - tolerance.slight, unresponsive, errors / penalty.sizes]
        *excesses, error = largest(*terms)
        feasible, near, settled, slight, responds = (excess <= 0 for excess in excesses)
        rate = error / old.round.error
        # Rounding may keep the wanted tolerance out of reach, even of a stiffer penalty.
        met = settled | (near & ~(rate < SLOW_RATE) & (old.tally.stuck > 0))

        minimised = iterate.done & ~restoring
        success = ~restoring & iterate.success & met & stationary
        ran_away = (ending == Ending.RAN_AWAY) | (iterate.status == Status.UNBOUNDED)
        ran_away |= ~responds & (old.tally.runaways < MOST_RUNAWAYS // 2)
        ran_away = (ran_away & ~feasible) | (iterate.status == Status.NONFINITE_START)

        least = (
            iterate.success
            if iteration.stopping.checks
            else slope <= ZERO_SLOPE * precision.default_gtol * iterate.fun
        )
        dead_end = restoring & iterate.done & ~feasible
        found = cls(
            rate=rate,
            feasible=feasible,
            near=near,
            success=success,
            too_stiff=minimised & ~success & ~ran_away & select(iterate.success, met, near),
            ran_away=ran_away & ~restoring,
            restored=restoring & feasible,
            dead_end=dead_end,
            infeasible=dead_end & least & ~slight,
            cut_short=ending == Ending.CUT_SHORT,
            weak=(ending == Ending.SOLVED) & ~restoring & ~settled & (rate > FAST_RATE),
        )
        return materialise_scalars(found)

    @property
    def stuck(self) -> jax.Array:
        """Return whether the round ran its course, and the errors hardly fell."""
        return self.weak & (
            self.rate > select(self.near, SLOW_RATE, jnp.full_like(self.rate, STUCK_RATE))
        )

    def count_round(self, old: RoundCounts, goes_back: jax.Array) -> RoundCounts:
        """Add this round to the counts."""
        return RoundCounts(
            rounds=old.rounds + 1,
            stuck=select(
                (self.rate > 0) & (self.rate <= FAST_RATE), 0, old.stuck + _one(self.stuck)
            ),
            runaways=old.runaways + _one(goes_back),
            softenings=old.softenings + _one(self.too_stiff),
            feasible=old.feasible + _one(self.feasible),
            budget=select(self.cut_short, 2 * jnp.minimum(old.budget, 2**28), old.budget),
        )

    def restores(self, tally: RoundCounts) -> jax.Array:
        """Return whether to see next if the constraints can be met at all."""
        return self.stuck & ~self.feasible & (tally.stuck % LEAST_STUCK == 0)

    def status(
        self, old: ConstrainedSolve, tally: RoundCounts, budget: jax.Array, bounded: Any
    ) -> jax.Array:
        """Return the status.

        ``budget`` is what the budgets alone would give, and a box may be ``bounded``.
        """
        inner, hopeless = old.iterate.status, self.dead_end & (old.tally.feasible == 0)
        at_start = (inner == Status.NONFINITE_START) & (old.iterate.nit == old.iterate.first_nit)
        stalled = select(old.iterate.success, int(Status.PRECISION_LIMIT), inner)
        cases = [
            (self.success | at_start | (inner == Status.INVALID_BOUNDS), inner),
            ((inner == Status.UNBOUNDED) & self.feasible, inner),
            (hopeless & self.infeasible, Status.INFEASIBLE),
            (budget != Status.RUNNING, budget),
            (inner == Status.MAX_EVALUATIONS, inner),
            (hopeless | (tally.softenings > MOST_SOFTENINGS), stalled),
            (tally.runaways > MOST_RUNAWAYS, Status.UNBOUNDED),
            (tally.rounds > MOST_ROUNDS, Status.PRECISION_LIMIT),
        ]
        status = first_that_holds(cases, Status.RUNNING)
        return select(bounded & (status == Status.UNBOUNDED), int(Status.PRECISION_LIMIT), status)

    def penalty_weight(
        self, old: ConstrainedSolve, tally: RoundCounts, fun_scale: jax.Array, move: jax.Array
    ) -> jax.Array:
        """Return the next round's weight. ``move`` is 0 unless the scales were measured again."""
        weight, known = old.penalty.weight, fun_scale > 0
        raised = select(self.stuck & ~self.near, LARGE_RAISE * weight, RAISE * weight)
        # A round that outlasts its budget, or ends at no solution, was too stiff.
        eased = jnp.clip(MOST_STIFFNESS * fun_scale, weight / RAISE, weight)
        softened = jnp.minimum(weight / RAISE, STIFFNESS * fun_scale)
        new = select(self.weak, raised, select(self.cut_short & known, eased, weight))
        new = select(self.too_stiff & known, softened, new)
        # What was needed elsewhere says little here: the weight falls with the scale of f.
        new *= select(
            (move > 0) & known & (fun_scale < old.fun_scale), fun_scale / old.fun_scale, 1
        )
        setbacks = (tally.runaways + tally.stuck).astype(move.dtype)
        most = MOST_STIFFNESS * fun_scale * RAISE**setbacks
        new = select((move > LONG_MOVE) & known, jnp.minimum(new, most), new)
        return jnp.maximum(
            new, select(self.restored, STIFFNESS * fun_scale, LEAST_STIFFNESS * fun_scale)
        )


def _one(flag: jax.Array) -> jax.Array:
    return flag.astype(jnp.int32)
