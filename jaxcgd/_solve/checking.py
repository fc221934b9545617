"""Whether a point is a minimiser: curvature proposes a step, and only a real fall refutes a stop.

A check passes if, along each of a set of conjugate directions, the slope here is small beside the
slope a probe away. Either way the solve takes the step that the check proposes, unless it has
nothing to gain. If f then really falls, the check is forgotten.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import sizes
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import select
from jaxcgd._curvature.directional import STATIONARY, Aim, Findings
from jaxcgd._curvature.gram_schmidt import LARGE
from jaxcgd._solve import recovery
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.state import State
from jaxcgd._solve.stopping import ROUGHEST, Request

# In negligible changes of f, and of x. Half precision has room for a hundredth of each probe.
REAL_FALL = 100, 4
PROBE = 1e4, 100
CLEAR_OF_ERROR = 100  # a probe's energy over the error in f
CLEAR_OF_HIDDEN = 30  # and over a promise that the rounding of x explains, so that a kink shows

DOUBTS = 3  # checks in a row that do not pass, with no real fall between them, end the solve
LONGER = 30  # the factor on a probe after each, in case the gradient is noisy
ENORMOUS_FALL = 1e6  # times f

# The directions that a large problem's check takes.
EFFORT = 8, 50  # at least and at most
EFFORT_SHARE = 8  # within that range, one for so many iterations
EFFORT_AT_START = 100  # if f has not fallen since the start,
EFFORT_AT_ZERO = 2000  # and if the gradient is exactly 0 too

# Probes for the units: enough to bring out one that is far off, and for that long effort.
EVEN_PROBES = 4, 16


class Check(NamedTuple):
    """The thresholds at one point."""

    aim: Aim
    negligible: jax.Array  # a fall
    noise: jax.Array  # in f, from now on
    coarse: jax.Array  # a pass says little, as the rounding of x could hide a real fall
    small: jax.Array
    hidden: jax.Array  # a promise that the rounding of x explains
    unmoved: jax.Array  # f has not really fallen since the start
    # After an enormous fall, a learnt matrix may hold the curvature of quite another place, or be
    # all that resolves a narrow valley. So one check uses it, and a second starts afresh.
    twice: jax.Array
    effort: jax.Array
    even_probes: jax.Array

    @classmethod
    def of(cls, iteration: Iteration, state: State, max_grad: jax.Array) -> "Check":
        """For the state that waits for it."""
        precision, internal = iteration.precision, state.internal
        margin = 1.0 if precision.point_eps < 1e-6 else 1e-2
        by_f, by_x = iteration.stopping.negligible_falls(state)
        error = min(precision.value_eps, 1e-4) * abs(state.fun)
        error = jnp.maximum(error, iteration.stopping.rounding_of_terms(state))
        noise = jnp.minimum(internal.noise, iteration.stopping.most_noise(state))
        by_value = margin * REAL_FALL[0] * by_f + 2 * (error + noise)
        by_rounding = REAL_FALL[1] * by_x
        unmoved = internal.origin.fun - state.fun <= by_value + by_rounding
        # Below float64 the walls of a valley can be a few roundings apart, so f alone must judge.
        # An exact fit has nothing left to gain.
        coarse = (by_value < by_rounding) & (by_rounding < abs(state.fun))
        coarse &= precision.point_eps > 1e-12
        real_fall = select(coarse, by_value, by_value + by_rounding)

        small, doubts = max_grad <= iteration.stopping.tolerance(state), internal.progress.setbacks
        factor = select(doubts > 1, LONGER**2, select(doubts > 0, LONGER, jnp.ones_like(error)))
        # Longer probes would smooth kinks over, so they need a gradient that may be noise.
        factor = select(unmoved | (max_grad <= LARGE * internal.origin.max_grad), factor, 1)
        # A start where f is exactly 0 tells nothing of its size.
        blank = (state.fun == 0) & (internal.origin.fun == 0)
        size = select(blank, precision.default_ftol * precision.value_eps ** (1 / 3), by_f)
        longer = jnp.minimum(factor, LONGER**2 if margin == 1 else 1)
        factor = jnp.minimum(factor, LONGER**2 if precision.value_eps < 1e-8 else LONGER)
        hidden = longer * by_rounding
        energy = (
            factor * (margin * PROBE[0] * size + CLEAR_OF_ERROR * error) + CLEAR_OF_HIDDEN * hidden
        )
        # With more noise than this, a gradient that is not small shows no minimum.
        roughness = ROUGHEST * abs(state.fun) + precision.value_eps**0.5 * abs(internal.origin.fun)
        least_share = longer * (margin**0.5 * PROBE[1] * precision.default_xtol)
        aim = Aim(energy, least_share, select(small, jnp.inf, roughness), real_fall)

        first = unmoved & (doubts == 0)
        effort = first_that_holds(
            [(first & (internal.norm == 0), EFFORT_AT_ZERO), (first, EFFORT_AT_START)],
            jnp.clip(jax.lax.div(state.nit, jnp.int32(EFFORT_SHARE)), *EFFORT),
        )
        even_probes = jnp.int32(EVEN_PROBES[0])
        if iteration.size > sizes.WHOLE_HESSIAN:
            even_probes = select(first, jnp.int32(EVEN_PROBES[1]), even_probes)
        twice = internal.origin.fun - state.fun > ENORMOUS_FALL * abs(state.fun)
        twice &= ~small & iteration.checks_early
        return cls(
            aim, by_f + by_x, noise, coarse, small, hidden, unmoved, twice, effort, even_probes
        )

    def judged(
        self,
        iteration: Iteration,
        state: State,
        findings: Findings,
        complete: jax.Array,
        overlooked: jax.Array | bool,
        kinked: jax.Array | bool,
    ) -> State:
        """The state after the check. Its status so far is what holds if that changes nothing.

        See ``GramSchmidt.doubts`` for the last two.
        """
        internal, status, small = state.internal, state.status, self.small
        out_of_budget = (status == Status.MAX_ITERATIONS) | (status == Status.MAX_EVALUATIONS)
        running, stalled = ~state.done, state.done & ~out_of_budget
        undoubted = internal.progress.setbacks <= 0
        overlooked &= iteration.surveys_scale & undoubted
        passed = (findings.steepness <= STATIONARY) | (
            (findings.promise < self.hidden) & (findings.steepness < jnp.inf)
        )
        # A concave direction ends a first check early. If it gives no real fall, the next goes on.
        saddle = findings.concave & undoubted
        overlooked &= ~saddle
        passed &= (
            complete
            & ~saddle
            & ~(kinked & ~self.unmoved)
            & ~overlooked
            & ~(self.twice & undoubted)
            & (status != Status.UNBOUNDED)
        )
        # With the whole Hessian in hand, one more evaluation doubles the digits.
        polishes = iteration.checks_early & running & (state.nit > 0)
        polishes &= findings.promise > internal.resolution * internal.norm / 4
        final = passed & ~findings.concave & ~polishes
        success = final & (small | (stalled & ~self.coarse) | (running & (findings.promise <= 0)))

        doubts = jnp.maximum(internal.progress.setbacks, 0) + 1
        # A start that only seemed stationary, in small units, goes on as any other start does.
        afresh = (
            ~passed
            & ~(saddle & (findings.steepness <= STATIONARY))
            & running
            & (state.nit == 0)
            & iteration.scales_first
        )
        # Where Newton's step has failed twice, a long step of steepest descent may get clear.
        retries = ~passed & (doubts == DOUBTS - 1) & iteration.surveys_scale
        cases = [
            (success & small, Status.CONVERGED),
            (success, Status.PRECISION_LIMIT),
            (out_of_budget, status),
            (~complete, Status.MAX_EVALUATIONS),
            (afresh, Status.RUNNING + Request.RESCALE),
            (overlooked | retries, Status.RUNNING + Request.RESCALE),
            (~passed & (doubts >= DOUBTS), select(stalled, status, int(Status.PRECISION_LIMIT))),
        ]
        verdicts = [
            (afresh, 0),
            (~passed, doubts),
            (findings.flat, recovery.FLAT),
            (self.coarse, recovery.COARSE),
        ]
        progress = recovery.start(state.fun - self.aim.real_fall, internal.norm, state.nit)
        progress = progress._replace(setbacks=first_that_holds(verdicts, recovery.PASSED))
        return state._replace(
            status=first_that_holds(cases, Status.RUNNING),
            success=success,
            internal=internal._replace(progress=progress, noise=self.noise),
        )
