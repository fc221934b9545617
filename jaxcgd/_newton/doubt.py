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
from jaxcgd._newton.rounding import MOST_NOISE, Rounding
from jaxcgd._newton.state import Doubt, LocalModel, Settings, Stop
from jaxcgd._newton.step import Analysis
from jaxcgd._newton.verdict import StopTest

MOST_STOPS = 8  # if a try has bettered each, the solve has no minimum to report
CLOSE, MOST_ROUNDINGS = 100, 30  # within so many tolerances, so many other floats are tried
LONGEST_TRY = 300  # passes in which it has not got below the stop
GAIN = 2  # times what a stall may promise: the fall by which a try overrules a stop
VANISHED = 100  # times what rounding x adds to f: a smaller f is as good as 0
CANCELLED = 1e6  # times f: the size of terms whose cancelling is suspect, where f is flat
UNSATURATE = 0.1  # on a variable that has been idle from the start, as in a tail of a sigmoid
JITTER = 0.1, 1.0  # the least and the most by which a try changes a variable's logarithm


class CurrentPoint(NamedTuple):
    """All that a pass has found of the point where it stands."""

    model: LocalModel
    free: Array
    rounding: Rounding
    analysis: Analysis
    fall: Array  # of f since the start of the solve, in the model's scale
    has_stepped: Array


def first_doubt(xp: Namespace, start: Array) -> Doubt:
    """Return that of a new solve."""
    count, no = np.int32(0), np.False_
    stop = Stop(np.int32(Status.RUNNING), no, xp.zeros_like(start, bool), count, no, no)
    return Doubt(
        stop,
        start,
        start,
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
    return GAIN * settings.precision.stalled_share * abs(model.value) + rounding.noise


def scatter(xp: Namespace, like: Array) -> Array:
    """Return fixed, irregular numbers of either sign, from 0.5 to 1.5 in size."""
    places = np.arange(len(like))
    spread = 2 * ((places * places + 1) * (5**0.5 - 1) / 2 % 1) - 1
    return (spread + np.copysign(0.5, spread)).astype(like.dtype)


def _has_vanished(point: CurrentPoint) -> Array:
    least = VANISHED * point.rounding.of_point + point.rounding.as_zero
    return abs(point.model.value) <= least


def _idle_variables(xp: Namespace, settings: Settings, point: CurrentPoint, start: Array) -> Array:
    """Return those whose whole size changes f by next to nothing of itself, or of its fall."""
    model, share = point.model, dead_share(settings.precision)
    s = xp.maximum(abs(model.x), abs(start)) / model.units
    least = share * abs(model.value)
    if not settings.is_fit:  # which has no constant in f
        least = xp.minimum(least, xp.maximum(share * point.fall, point.rounding.noise))
    change = (abs(xp.diagonal(model.matrix)) * s + abs(model.slopes)) * s
    idle = xp.compute_once(change - xp.where(_has_vanished(point), 0, least)) < 0
    return idle & settings.judged(len(idle))


def _excused_rank(xp: Namespace, settings: Settings, point: CurrentPoint, dead: Array) -> Array:
    """Count also the held and the switched off, and the dead, who get a test of their own."""
    held = ~point.free
    if settings.bounds is not None:
        held &= settings.bounds[0] < settings.bounds[1]
    excused = held | point.free & (xp.diagonal(point.model.matrix) == 0) & (dead | xp.any(held))
    whole = _has_vanished(point) | ~xp.any(point.free)
    return xp.where(
        whole,
        np.int32(len(held)),
        point.analysis.rank + xp.count(excused & settings.judged(len(held))),
    )


def _two_sides(xp: Namespace, settings: Settings, model: LocalModel, start: Array) -> list[Array]:
    """Return two points off any symmetry, further off in the variables that f depends on less."""
    x, own, signs = model.x, abs(xp.diagonal(model.matrix)), scatter(xp, model.x)
    # This move would about use up f.
    natural = xp.where(own > 0, xp.sqrt(abs(model.value) / own) * model.units, np.inf)
    factors = xp.exp(signs * xp.minimum(xp.maximum(natural / abs(x), JITTER[0]), JITTER[1]))
    # A variable at 0 goes up first, since most parameters are positive.
    length = xp.where(start != 0, abs(start), xp.where(own > 0, natural, 1))
    move = JITTER[0] * abs(signs) * length
    return [xp.where(x != 0, x * factors, move), xp.where(x != 0, x / factors, -move)]


class Review(NamedTuple):
    """What follows from a pass: a try from ``restart``, the end of the solve, or neither."""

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
    again = verdict.stops & ~verdict.success & is_close & (doubt.stops < MOST_ROUNDINGS)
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

    doubtful, sides = _tries_for(xp, settings, point, verdict, doubt, idle, dead)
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


def _tries_for(
    xp: Namespace,
    settings: Settings,
    point: CurrentPoint,
    verdict: StopTest,
    doubt: Doubt,
    idle: Array,
    dead: Array,
) -> tuple[Array, list[Array]]:
    """Return whether a stop is in doubt, and the starts of its two tries."""
    model, rounding, start = point.model, point.rounding, doubt.start
    size, confirmed = abs(model.value), point.analysis.is_positive & point.analysis.is_near
    confirmed &= ~verdict.stalled
    nearby, other = _two_sides(xp, settings, model, start)
    revives, other = xp.any(dead), xp.where(idle, UNSATURATE * other, other)
    near = xp.where(revives, xp.where(dead, start, model.x), nearby)
    beyond = xp.where(dead, model.x + 2 * (model.x - start), model.x)
    if settings.takes_over:
        return revives, [near, beyond]

    # Large terms that cancel may hide the rest of f in their rounding, so they are tried from 0.
    cancels = (rounding.of_point > CANCELLED * settings.precision.point_eps**2 * size) & ~confirmed
    blurred = cancels | (rounding.of_point > MOST_NOISE * size) & ~_has_vanished(point)
    blurred, revives = xp.compute_together((blurred, revives))
    large = rounding.by_variable > rounding.of_point / VANISHED
    # The second try puts them back, but for those on their way to 0. If all are, it parts them.
    returns = large & (model.x * start >= start * start / 2)
    parted = xp.where(large & ~xp.any(returns), nearby, 0)
    smaller = xp.where(large, 0, model.x), xp.where(returns, start, parted)
    sides = [
        xp.where(blurred, smaller[0], near),
        xp.where(revives, beyond, xp.where(blurred, smaller[1], other)),
    ]
    unconfirmed = ~confirmed & (size > rounding.as_zero) | xp.any(idle & point.free)
    if settings.is_fit:  # J'J shows no saddle, but steps would have left one
        unconfirmed |= ~point.has_stepped & (doubt.stops == 0) & (size > 0)
    repeats = blurred & ~xp.any(
        (smaller[0] != start) | (xp.where(revives, beyond, smaller[1]) != start)
    )
    return (~verdict.success | unconfirmed | revives | blurred) & ~repeats, sides
