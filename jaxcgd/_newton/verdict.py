"""When steps can gain no more, and whether the point is then stationary."""

from typing import NamedTuple

import numpy as np

from jaxcgd._base.status import Status
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.rounding import MARGIN, MOST_NOISE, Rounding
from jaxcgd._newton.state import Advance, Settings
from jaxcgd._newton.step import Analysis

PATIENCE = 2, 12  # idle passes that make a stall: if only rounding is left to gain, and otherwise
UNSEEN = 0.05  # in chi-squared: what a stalled fit may promise, a fifth of a standard error


class StopTest(NamedTuple):
    """Whether the loop has reached a stop, and what kind."""

    stops: Array
    success: Array
    status: Array
    stalled: Array


def no_advance(zero: Array) -> Advance:
    """Return that of a new start."""
    return Advance(total=zero, recent=zero, promise=zero + np.inf, idle=np.int32(0))


def note_progress(
    xp: Namespace, old: Advance, fall: Array, promise: Array, noise: Array, sliver: Array
) -> Advance:
    """Count the passes in which neither f nor the promise has really fallen.

    Beside a large constant in f every fall is noise, so the fall so far is a measure too.
    """
    total, recent = old.total + fall, old.recent + fall
    fell = recent > xp.maximum(xp.minimum(noise, total), sliver) / MARGIN
    progress = fell | (promise < old.promise / 2)
    return Advance(
        total=total,
        recent=xp.where(fell, 0, recent),
        promise=xp.where(progress, promise, old.promise),
        idle=xp.where(progress, 0, old.idle + 1),
    )


def check_stop(
    xp: Namespace,
    settings: Settings,
    size: Array,
    analysis: Analysis,
    advance: Advance,
    rounding: Rounding,
    small_gradient: Array,
    was_damped: Array,
    cannot_move: Array,
    at_first: Array,
) -> StopTest:
    """Stop once Newton's step promises less than rounding takes, or once the steps stall.

    ``size`` is |f|. A step that ``was_damped`` says little of what the next can do. A descent's
    stop, where a takeover is ``at_first``, need not be polished.
    """
    precision, promise, convex = settings.precision, analysis.promise, ~analysis.is_indefinite
    least = rounding.of_point / 2 + precision.value_eps**2 * size + rounding.as_zero
    rounded_off = promise <= MARGIN * (precision.value_eps * size + least)
    finishing = rounded_off & convex & ~was_damped & analysis.is_near
    stalled = cannot_move | (advance.idle >= PATIENCE[1])
    unseen = xp.maximum(precision.stalled_share * size, rounding.unseen(xp, size)) + least
    if settings.is_fit:
        unseen += UNSEEN * size / settings.residual_count
    stationary = promise <= unseen

    if settings.gradient_decides:
        stops, success = small_gradient | stalled, small_gradient
    else:
        negligible = promise <= precision.value_eps * xp.minimum(size, advance.total) + least
        converged = negligible & small_gradient | (promise <= least)
        if settings.takes_over:
            converged |= at_first & (promise <= precision.stalled_share * size + MARGIN * least)
        stops = converged & convex | finishing & (advance.idle >= PATIENCE[0]) | stalled
        # In a curved valley the model promises little, however far the floor goes on falling.
        success = stationary & (
            analysis.is_near | converged | (promise <= precision.value_eps * size + least)
        )
        # Gauss and Newton's model may promise much where f is level, as where a square vanishes.
        success |= (
            stalled
            & (rounding.by_slopes <= precision.point_eps * precision.stalled_share * size)
            & settings.is_fit
        )
        stationary |= success
        small_gradient = converged if settings.is_fit else small_gradient
    by_rounding = stationary | (rounding.noise > MOST_NOISE * size)
    cases = [(success & small_gradient, Status.CONVERGED), (by_rounding, Status.PRECISION_LIMIT)]
    status = xp.first_that_holds(cases, Status.LINE_SEARCH_FAILED)
    return StopTest(*xp.compute_together((stops, success, status, stalled)))
