"""When steps can gain no more, and whether the point is then stationary."""

from typing import NamedTuple

import numpy as np

from jaxcgd._base.status import Status
from jaxcgd._newton.moves import Move
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.rounding import MARGIN, MOST_NOISE
from jaxcgd._newton.state import FallRecord, Settings

STALL_PASSES = 12  # idle passes that make a stall
LAST_PASSES = 2  # likewise, once only rounding is left to gain
# A stalled fit may still promise so much in chi-squared, which is a fifth of a standard error.
STALLED_CHI_SQUARED = 0.05


class StopTest(NamedTuple):
    """This says whether the loop has reached a stop, and of what kind."""

    stops: Array
    success: Array
    status: Array
    stalled: Array


def no_falls(zero: Array) -> FallRecord:
    """Return the record of a new start."""
    return FallRecord(total=zero, recent=zero, promise=zero + np.inf, idle=np.int32(0))


def note_progress(
    xp: Namespace, old: FallRecord, fall: Array, promise: Array, noise: Array, sliver: Array
) -> FallRecord:
    """Count the passes in which neither f nor the promise has really fallen.

    Beside a large constant in f every fall is noise, so the fall so far is a measure too.
    """
    total, recent = old.total + fall, old.recent + fall
    fell = recent > xp.maximum(xp.minimum(noise, total), sliver) / MARGIN
    progress = fell | (promise < old.promise / 2)
    return FallRecord(
        total=total,
        recent=xp.where(fell, 0, recent),
        promise=xp.where(progress, promise, old.promise),
        idle=xp.where(progress, 0, old.idle + 1),
    )


def check_stop(
    xp: Namespace,
    settings: Settings,
    move: Move,
    falls: FallRecord,
    small_gradient: Array,
    was_damped: Array,
    at_first: Array,
) -> StopTest:
    """Stop once Newton's step promises less than rounding takes, or once the steps stall.

    A step that ``was_damped`` says little of what the next can do. A descent's stop, where a
    takeover is ``at_first``, need not be polished.
    """
    precision, analysis, rounding = settings.precision, move.analysis, move.rounding
    size, promise, convex = abs(move.model.value), analysis.promise, ~analysis.is_indefinite
    least = rounding.of_point / 2 + precision.value_eps**2 * size + rounding.as_zero
    negligible = promise <= precision.value_eps * xp.minimum(size, falls.total) + least
    converged = negligible & small_gradient | (promise <= least)
    if settings.takes_over:
        converged |= at_first & (promise <= precision.stalled_share * size + MARGIN * least)
    stalled = move.cannot_move | (falls.idle >= STALL_PASSES)
    is_met, infeasible = np.True_, np.False_
    if (found := move.optimality) is not None:
        is_met, infeasible, promise = found.is_met, found.is_infeasible, promise - found.excused
        converged &= found.is_settled
        stalled |= infeasible & convex

    unseen = xp.maximum(precision.stalled_share * size, rounding.unseen(xp, size)) + least
    if settings.is_fit:
        unseen += STALLED_CHI_SQUARED * size / settings.residual_count
    stationary = promise <= unseen
    if settings.gradient_decides:
        success = small_gradient & is_met
        stops = success | stalled
    else:
        rounded_off = promise <= MARGIN * (precision.value_eps * size + least)
        finishing = rounded_off & convex & ~was_damped & analysis.is_near & is_met
        stops = converged & convex | finishing & (falls.idle >= LAST_PASSES) | stalled
        # In a curved valley the model promises little, however far the floor goes on falling.
        settled = analysis.is_near | converged | (promise <= precision.value_eps * size + least)
        success = stationary & settled & is_met
        if settings.is_fit:
            # J'J may promise much where f is level, as where a square vanishes.
            level = rounding.by_slopes <= precision.point_eps * precision.stalled_share * size
            success, small_gradient = success | stalled & level, converged
        stationary |= success
    cases = [
        (success & small_gradient, Status.CONVERGED),
        (infeasible, Status.INFEASIBLE),
        (stationary | (rounding.noise > MOST_NOISE * size) | ~is_met, Status.PRECISION_LIMIT),
    ]
    status = xp.first_that_holds(cases, Status.LINE_SEARCH_FAILED)
    return StopTest(*xp.compute_together((stops, success, status, stalled)))
