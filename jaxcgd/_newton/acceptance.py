"""Judging a trial point, and adapting the damping to how well the model foretold it."""

from typing import NamedTuple

from jaxcgd._base.precision import ROUNDINGS
from jaxcgd._descent.linesearch.noise import BEYOND_WRONG_SIGN, LARGEST_SHARE
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.rounding import MARGIN, MOST_NOISE, VANISHED, rounding_lifts
from jaxcgd._newton.state import Damping, LocalModel, NewtonIterate, Purpose, Settings

LEAST_RATIO, LEAST_ESCAPE_RATIO = 1e-4, 0.1  # of the fall to its prediction
NEAR_WEIGHT = 1e-3  # of the damping, at a start that is likely to be near a minimum
ESCAPE_SHARE = 0.01  # of f: what a move along negative curvature aims at, until one is refused
LEAST_FACTOR = 0.1  # on the weight, after a step that did as predicted
STIFFNESS_MEMORY = 0.7  # of the stiffness, in each step. A running maximum can freeze a variable
CROSSING_FACTOR = 4  # on the stiffness of a variable that a refused step took past 0
ESCAPE_FACTOR = -1 / 8  # a refused escape is tried the other way, and shorter


class TrialOutcome(NamedTuple):
    """This says what became of a trial. Falls are in the old model's scale."""

    accepted: Array
    finite: Array
    fall: Array  # 0 unless a step was accepted
    predicted: Array
    damping: Damping


def first_damping(zeros: Array, weight: float = 1.0) -> Damping:
    """Return the damping of a new start. A smaller weight is bolder, and more often lost."""
    number = zeros.dtype.type
    return Damping(
        weight=number(weight), growth=number(2), escape=number(ESCAPE_SHARE), stiffness=zeros
    )


def judge_trial(
    xp: Namespace,
    settings: Settings,
    old: NewtonIterate,
    new: LocalModel,
    free: Array,
    predicted: Array = None,
) -> TrialOutcome:
    """Accept the trial if f fell by a share of what the model predicted.

    Where the values have no digits left, the slopes at both ends give the fall, as in the
    approximate Wolfe conditions (4.1). A model with kinks must say what it ``predicted``.
    """
    here, damping, precision = old.model, old.damping, settings.precision
    steps, escapes = old.purpose >= Purpose.STEP, old.purpose == Purpose.ESCAPE
    move, rescale = new.x - here.x, new.scale / here.scale
    s, far_s = move / here.units, move / new.units
    slope, far_slope = (
        xp.sum(xp.where(xp.isfinite(slopes), slopes * step, 0))
        for slopes, step in ((here.slopes, s), (new.slopes, far_s))
    )
    bend = xp.sum(s * xp.times(here.matrix, s))
    error = ROUNDINGS * settings.matrix_eps * xp.sum(abs(xp.diagonal(here.matrix)) * s * s)
    if predicted is None:
        predicted = -slope - xp.where(abs(bend) <= error, 0, bend) / 2
    by_values = here.value - new.value * rescale * rescale
    by_slopes = -(slope + far_slope * rescale * rescale) / 2

    # The values are noise if rounding explains them, or if they dwarf or miss a small fall that
    # the slopes confirm. Terms of f that have cancelled may be as large as its whole fall.
    limit = LARGEST_SHARE * abs(here.value) + precision.value_noise * old.falls.total
    confirmed = (abs(by_slopes - predicted) < predicted / 2) & (abs(by_values) <= limit)
    unexplained = (abs(by_values) > BEYOND_WRONG_SIGN * predicted) | (by_values == 0)
    rounded = xp.maximum(abs(by_values), predicted) <= old.noise
    rounded &= -by_values <= MOST_NOISE * abs(here.value)
    is_noise = rounded | confirmed & unexplained
    fall = xp.where(is_noise & ~escapes, by_slopes, by_values)
    ratio = fall / predicted

    stiffness = _stiffness(xp, new)
    numbers = xp.where(free, new.slopes, 0) + stiffness + new.x
    if not settings.is_fit:  # J'J is finite if its diagonal is
        numbers += xp.max(abs(xp.where(free[:, None] & free[None, :], new.matrix, 0)))
    finite = xp.isfinite(new.value) & ~xp.any(~xp.isfinite(numbers))
    fell = (predicted > 0) & (ratio > LEAST_RATIO) & (~escapes | (ratio > LEAST_ESCAPE_RATIO))
    if not settings.is_fit and settings.limits is None:
        fell &= ~_jams(xp, settings, here, new, free, predicted / rescale / rescale)
    accepted = finite & (fell | ~steps)

    # Nielsen's rule. A refusal must shorten the step, however small the weight has become.
    lowered = damping.weight * xp.maximum(1 - (2 * ratio - 1) ** 3, LEAST_FACTOR)
    square = xp.sum((move * damping.stiffness / here.scale) ** 2)
    as_if = xp.where((slope < 0) & (square > 0), xp.minimum(-slope / square, 1), 0)
    raised = damping.growth * xp.maximum(damping.weight, as_if / 2)
    weight = xp.where(accepted, lowered, xp.where(escapes, damping.weight, raised))
    weight = xp.minimum(xp.maximum(weight, precision.eps**2), precision.eps**-2)
    # Elsewhere a longer escape may work again.
    recovers = accepted & (fall > old.noise) & (2 * abs(damping.escape) < ESCAPE_SHARE)
    recovered = xp.where(recovers, 2 * damping.escape, damping.escape)
    numbers = (
        xp.where(steps, weight, damping.weight),
        xp.where(accepted | escapes, 2, 2 * damping.growth),
        xp.where(escapes & ~accepted, ESCAPE_FACTOR * damping.escape, recovered),
    )
    # A step too short for f to show would stay so, if it is the memory that shortens it.
    memory = xp.where(steps, xp.where(predicted > old.noise, STIFFNESS_MEMORY + 0 * fall, 0), 1)
    outcome = accepted, finite, xp.where(accepted & steps, fall, 0), predicted
    (accepted, finite, fall, predicted), (weight, growth, escape), memory = xp.compute_together(
        (outcome, numbers, memory)
    )
    # A model most often breaks down where a variable passes 0, so such a one takes more blame.
    crossed = steps & ~escapes & (new.x * here.x < 0)
    blame = xp.where(crossed, xp.full_like(move, CROSSING_FACTOR), 1)
    kept = xp.where(accepted | (memory == 0), memory, blame) * damping.stiffness
    stiffness = xp.maximum(xp.where(accepted, stiffness, _stiffness(xp, here)), kept)
    return TrialOutcome(
        accepted, finite, fall, predicted, Damping(weight, growth, escape, stiffness)
    )


def _jams(
    xp: Namespace, settings: Settings, old: LocalModel, new: LocalModel, free: Array, gain: Array
) -> Array:
    """Tell whether a step doubles what the rounding of x hides, to about its own ``gain``.

    It has then run into a wall, as of a logarithmic barrier. The curvature there holds for less
    than a rounding, and would pass any slope along the wall off as rounding error.
    """
    before, after = (xp.sum(rounding_lifts(xp, m, free, settings.precision)) for m in (old, new))
    before *= (old.scale / new.scale) ** 2
    return (after > 2 * before) & (MARGIN * after > gain) & (abs(new.value) > VANISHED * before)


def _stiffness(xp: Namespace, model: LocalModel) -> Array:
    """Return the roots of the Hessian's diagonal, in the caller's units."""
    return xp.sqrt(abs(xp.diagonal(model.matrix))) * (model.scale / model.units)
