"""Whether a stop is in doubt, and where its two tries start."""

from typing import NamedTuple

import numpy as np

from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.rounding import MOST_NOISE, VANISHED, Rounding
from jaxcgd._newton.state import Doubt, LocalModel, Settings
from jaxcgd._newton.step import Analysis
from jaxcgd._newton.verdict import StopTest

CANCELLING_TERMS = 1e6  # times f: the size of terms whose cancelling is suspect, where f is flat
IDLE_FACTOR = 0.1  # on a variable that has been idle from the start, as in a tail of a sigmoid
LEAST_JITTER, MOST_JITTER = 0.1, 1.0  # by which a try changes a variable's logarithm


class CurrentPoint(NamedTuple):
    """This holds all that a pass has found of the point where it stands."""

    model: LocalModel
    free: Array
    rounding: Rounding
    analysis: Analysis
    fall: Array  # of f since the start of the solve, in the model's scale
    has_stepped: Array


def plan_tries(
    xp: Namespace,
    settings: Settings,
    point: CurrentPoint,
    verdict: StopTest,
    doubt: Doubt,
    idle: Array,
    dead: Array,
) -> tuple[Array, list[Array]]:
    """Return whether a stop is in doubt, and the starts of its two tries."""
    x, start, revives = point.model.x, doubt.start, xp.any(dead)
    nearby, other_side = _two_sides(xp, settings, point.model, start)
    first = xp.where(revives, xp.where(dead, start, x), nearby)
    beyond = xp.where(dead, x + 2 * (x - start), x)
    if settings.takes_over:
        return revives, [first, beyond]

    confirmed = point.analysis.is_positive & point.analysis.is_near & ~verdict.stalled
    is_hidden, revives = xp.compute_together((_rounding_hides(settings, point, confirmed), revives))
    without_large, large_again = _starts_without_cancelling(xp, point, start, nearby)
    second = xp.where(is_hidden, large_again, xp.where(idle, IDLE_FACTOR * other_side, other_side))
    second = xp.where(revives, beyond, second)

    size = abs(point.model.value)
    unconfirmed = ~confirmed & (size > point.rounding.as_zero) | xp.any(idle & point.free)
    if settings.is_fit:  # J'J shows no saddle, but steps would have left one
        unconfirmed |= ~point.has_stepped & (doubt.stops == 0) & (size > 0)
    repeats_solve = is_hidden & ~xp.any((without_large != start) | (second != start))
    doubtful = (~verdict.success | unconfirmed | revives | is_hidden) & ~repeats_solve
    return doubtful, [xp.where(is_hidden, without_large, first), second]


def _rounding_hides(settings: Settings, point: CurrentPoint, confirmed: Array) -> Array:
    """Return whether large terms cancel, so that their rounding may hide the rest of f."""
    size, of_point = abs(point.model.value), point.rounding.of_point
    cancels = of_point > CANCELLING_TERMS * settings.precision.point_eps**2 * size
    return cancels & ~confirmed | (of_point > MOST_NOISE * size) & ~has_vanished(point)


def _starts_without_cancelling(
    xp: Namespace, point: CurrentPoint, start: Array, nearby: Array
) -> tuple[Array, Array]:
    """Return a start with the cancelling variables at 0, and one with all the others at 0.

    The second puts the former back to their starts, but for those on their way to 0. If all of
    them are, it moves them ``nearby``.
    """
    x, large = point.model.x, point.rounding.by_variable > point.rounding.of_point / VANISHED
    returns = large & (x * start >= start * start / 2)
    return xp.where(large, 0, x), xp.where(
        returns, start, xp.where(large & ~xp.any(returns), nearby, 0)
    )


def _two_sides(xp: Namespace, settings: Settings, model: LocalModel, start: Array) -> list[Array]:
    """Return two points off any symmetry, further off in the variables that f depends on less."""
    x, own, signs = model.x, abs(xp.diagonal(model.matrix)), scatter(xp, model.x)
    # This move would about use up f.
    natural = xp.where(own > 0, xp.sqrt(abs(model.value) / own) * model.units, np.inf)
    factors = xp.exp(signs * xp.minimum(xp.maximum(natural / abs(x), LEAST_JITTER), MOST_JITTER))
    # A variable at 0 goes up first, since most parameters are positive.
    length = xp.where(start != 0, abs(start), xp.where(own > 0, natural, 1))
    move = LEAST_JITTER * abs(signs) * length
    return [xp.where(x != 0, x * factors, move), xp.where(x != 0, x / factors, -move)]


def scatter(xp: Namespace, like: Array) -> Array:
    """Return fixed, irregular numbers of either sign, from 0.5 to 1.5 in size."""
    places = np.arange(len(like))
    spread = 2 * ((places * places + 1) * (5**0.5 - 1) / 2 % 1) - 1
    return (spread + np.copysign(0.5, spread)).astype(like.dtype)


def has_vanished(point: CurrentPoint) -> Array:
    least = VANISHED * point.rounding.of_point + point.rounding.as_zero
    return abs(point.model.value) <= least
