"""The one rule of doubt, and what a stop that survives it is called.

A stop that the matrix does not clearly confirm is tried again from nearby, on one side and then on
the other. The first try puts dead variables back to their starts, and the second takes them further
out. A try stays hidden until it is really lower, and its own stop is then judged in the same way.
"""

from typing import NamedTuple

import numpy as np

from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.rounding import Rounding
from jaxcgd._newton.state import Doubt, LocalModel, Settings, Stop
from jaxcgd._newton.tries import CurrentPoint, has_vanished, plan_tries, scatter
from jaxcgd._newton.verdict import StopTest

MOST_STOPS = 8  # if a try has bettered each, the solve has no minimum to report
MOST_NEIGHBOURS = 30  # other floats that are tried, close to the caller's tolerance
LONGEST_TRY = 300  # passes in which it has not got below the stop
OVERRULING_FALL = 2  # times what a stall may promise: the fall by which a try overrules a stop


def first_doubt(xp: Namespace, start: Array) -> Doubt:
    """Return the doubt of a new solve, which has had no stop."""
    count, no = np.int32(0), np.False_
    stop = Stop(
        status=np.int32(Status.RUNNING),
        success=no,
        dead=xp.zeros_like(start, bool),
        rank=count,
        some_flat=no,
        all_flat=no,
    )
    return Doubt(
        stop=stop,
        start=start,
        other_side=start,
        tries_left=count,
        hidden_passes=count,
        stops=count,
        nonconvex=no,
        rank=count,
    )


def dead_share(precision: Precision) -> float:
    """Return the share of f by which a dead variable may still change it, over its own size."""
    return min(2e3 * precision.real_share, 1e-2)


def real_gain(settings: Settings, model: LocalModel, rounding: Rounding) -> Array:
    """Return the least fall by which a try overrules a stop."""
    return OVERRULING_FALL * settings.precision.stalled_share * abs(model.value) + rounding.noise


def _idle_variables(xp: Namespace, settings: Settings, point: CurrentPoint, start: Array) -> Array:
    """Return the variables whose whole size changes f by next to nothing of f, or of its fall."""
    model, share = point.model, dead_share(settings.precision)
    s = xp.maximum(abs(model.x), abs(start)) / model.units
    least = share * abs(model.value)
    if not settings.is_fit:  # which has no constant in f
        least = xp.minimum(least, xp.maximum(share * point.fall, point.rounding.noise))
    change = (abs(xp.diagonal(model.matrix)) * s + abs(model.slopes)) * s
    idle = xp.compute_once(change - xp.where(has_vanished(point), 0, least)) < 0
    return idle & settings.must_be_determined(len(idle))


def _excused_rank(xp: Namespace, settings: Settings, point: CurrentPoint, dead: Array) -> Array:
    """Count also the held and the switched off, and the dead, who get a test of their own."""
    held = ~point.free
    if settings.bounds is not None:
        held &= settings.bounds[0] < settings.bounds[1]
    excused = held | point.free & (xp.diagonal(point.model.matrix) == 0) & (dead | xp.any(held))
    whole = has_vanished(point) | ~xp.any(point.free)
    return xp.where(
        whole,
        np.int32(len(held)),
        point.analysis.rank + xp.count(excused & settings.must_be_determined(len(held))),
    )


class Review(NamedTuple):
    """This says what follows from a pass: a try from ``restart``, the end, or neither."""

    doubt: Doubt
    restarts: Array
    restart: Array
    status: Array  # RUNNING, unless it is the end
    success: Array

    @classmethod
    def none(cls, doubt: Doubt) -> "Review":
        """Return the review that lets the steps go on."""
        return cls(doubt, np.False_, doubt.start, np.int32(Status.RUNNING), np.False_)


def review_by_gradient(
    xp: Namespace, precision: Precision, doubt: Doubt, x: Array, verdict: StopTest, is_close: Array
) -> Review:
    """End at a stop. If it ``is_close`` to the caller's tolerance, other floats often meet that."""
    again = verdict.stops & ~verdict.success & is_close & (doubt.stops < MOST_NEIGHBOURS)
    doubt = doubt._replace(stops=doubt.stops + again.astype(np.int32))
    nearby = x + x * scatter(xp, x) * (precision.point_eps * doubt.stops.astype(x.dtype) ** 2)
    status = xp.first_that_holds([(verdict.stops & ~again, verdict.status)], Status.RUNNING)
    return Review(doubt, again, nearby, status, verdict.success)


def review(
    xp: Namespace,
    settings: Settings,
    doubt: Doubt,
    point: CurrentPoint,
    verdict: StopTest,
    restarted: Array,
    stop_value: Array,
) -> Review:
    """Act on a stop, or on the first point of a try. ``stop_value`` is the reported one."""
    idle = _idle_variables(xp, settings, point, doubt.start)
    dead = idle & (point.model.x != doubt.start)
    in_try, stop = doubt.tries_left > 0, doubt.stop
    rank = _excused_rank(xp, settings, point, dead & (stop.dead | ~in_try))
    above, inside = abs(point.model.value - stop_value), np.ones(idle.shape, bool)
    if settings.bounds is not None:
        inside = (settings.bounds[0] < point.model.x) & (point.model.x < settings.bounds[1])

    # A variable is not dead if f is the same with it put back, for then it never moved f or is
    # switched off. Nor is it if its flat spot ends further out, where f rises or at a bound.
    same = above <= 10 * dead_share(settings.precision) * abs(stop_value)
    alive = restarted & xp.where(doubt.tries_left == 2, same, ~idle | ~inside)
    # A try that ends as low as the stop may have met the directions that were flat there.
    returned = verdict.stops & same
    tried = stop._replace(
        dead=stop.dead & ~alive, rank=xp.where(returned, xp.maximum(rank, stop.rank), stop.rank)
    )
    some_flat = ~point.analysis.is_positive | xp.any(idle & point.free)
    all_flat = xp.any(point.free) & ~xp.any(point.free & ~idle)
    found = Stop(verdict.status, verdict.success, dead & inside, rank, some_flat, all_flat)
    stop = xp.choose(in_try, tried, found)
    stop = xp.compute_together(stop._replace(dead=None))._replace(dead=stop.dead)

    doubtful, sides = plan_tries(xp, settings, point, verdict, doubt, idle, dead)
    new_stop = verdict.stops & ~in_try
    doubtful = xp.compute_together(doubtful)
    begins = new_stop & doubtful & (doubt.stops < MOST_STOPS)
    tries_left = xp.where(
        begins, np.int32(2), doubt.tries_left - (verdict.stops & in_try).astype(np.int32)
    )
    restarts, ends = verdict.stops & (tries_left > 0), verdict.stops & (tries_left == 0)

    plateau = xp.any(stop.dead) & in_try
    if settings.is_fit:  # the model's own redundancy is there from the start
        plateau |= stop.rank < xp.maximum(doubt.rank, 1)
    else:
        plateau &= doubt.nonconvex
    still_falls = new_stop & doubtful & (doubt.stops == MOST_STOPS)
    cases = [
        (~ends, Status.RUNNING),
        (still_falls, Status.PRECISION_LIMIT),
        (stop.success & plateau, Status.PLATEAU),
        (ends, stop.status),
    ]
    status = xp.first_that_holds(cases, Status.RUNNING)
    success = ends & stop.success & ~plateau & ~still_falls
    new = doubt._replace(
        stop=stop,
        other_side=xp.where(
            begins | restarted & same & xp.any(doubt.stop.dead), sides[1], doubt.other_side
        ),
        tries_left=tries_left,
        stops=doubt.stops + begins.astype(np.int32),
    )
    return Review(new, restarts, xp.where(begins, sides[0], doubt.other_side), status, success)
