"""Moving the multipliers, and scaling the penalty, as the steps go.

A constraint's weight is ``level`` times the curvature that f has across it. The multipliers then
gain about that factor in each move, in any units, and the matrix is no worse conditioned than that.
"""

from typing import NamedTuple

import numpy as np

from jaxcgd._base.precision import ROUNDINGS
from jaxcgd._newton.merit import LocalMerit
from jaxcgd._newton.namespace import Array
from jaxcgd._newton.state import AdaptivePenalty
from jaxcgd._problem.multiplier_rates import FAST_RATE, SCALE_MEMORY, STUCK_RATE

FIRST_LEVEL = 10  # and the factor by which it is raised
WARM_LEVEL = 1e3  # at most, from the multipliers of a nearby problem
# The multipliers move once the merit's slopes are this share of what that changes.
SOLVED_SHARE = 0.2
MOST_IDLE = 4  # passes without progress, after which they move in any case
# Errors, in a constraint's size. Below the first, a move should leave only that share.
SMALL_ERROR, LARGE_ERROR = 1e-3, 0.1


class LastTrial(NamedTuple):
    """This says what became of the trial that the pass has evaluated."""

    accepted: Array
    is_step: Array  # and no start
    strayed: Array  # it was refused, as the violated constraints hardly respond to x there
    overreached: Array  # it was refused, though it should have gained more than noise
    in_vain: Array  # it did not differ from the point, or several have made no progress
    violations: Array  # at the point that it came from
    value: Array  # of f there


def first_penalty(multipliers: Array, steepest: Array) -> AdaptivePenalty:
    """Return the penalty of a new start. The first pass gives it its scales."""
    zero, zeros = multipliers.dtype.type(0), 0 * multipliers
    return AdaptivePenalty(
        multipliers=multipliers,
        roots=zeros + 1,
        level=zero + FIRST_LEVEL,
        at_trial=multipliers,
        at_point=multipliers,
        sizes=zeros,
        fun_scale=zero,
        greatest_fun_scale=zero,
        steepest=steepest,
        error=zero + np.inf,
        stuck=np.int32(0),
    )


def adapt_penalty(
    merit: LocalMerit, spans: Array, trial: LastTrial
) -> tuple[AdaptivePenalty, Array]:
    """Return the penalty for the next step, and whether its multipliers have moved."""
    xp, settings, old, own = merit
    eps = settings.precision.eps
    outside = merit.violations()
    of_values, of_slopes = merit.rounding_errors()
    estimate = xp.where(trial.accepted, old.at_trial, merit.prices())
    slopes, terms, held = merit.lagrangian_slopes(estimate)
    falls, fun_scale, reach, sizes = _measure_scales(merit, spans, held, trial.accepted)

    # Once the prices dwarf f's own slopes, a larger one cannot help until the steps have caught up.
    change, starts = abs(estimate - old.multipliers), trial.accepted & ~trial.is_step
    left = xp.max((abs(slopes) - ROUNDINGS * (of_slopes + eps * terms)) * reach)
    moves = ~starts & (
        (left <= xp.minimum(SOLVED_SHARE * xp.max(change * sizes), fun_scale)) | trial.in_vain
    )

    # The error that the penalty allows. If the violation is far larger, the steps are to blame.
    error = xp.max(xp.maximum(change / old.roots**2 - of_values / 4, 0) / sizes)
    violation = xp.max(outside / sizes)
    polishes = (error < SMALL_ERROR) & (old.level < eps**-0.5 / FIRST_LEVEL)
    slow = error > old.error * xp.where(polishes, SMALL_ERROR + 0 * error, FAST_RATE)
    slow &= moves & (error > SCALE_MEMORY * violation)
    drifts = violation > xp.maximum(xp.max(trial.violations / sizes), LARGE_ERROR)
    drifts = trial.strayed | drifts & trial.accepted & trial.is_step & (own.value < trial.value)
    # A stiff penalty keeps the steps short along a curved constraint.
    too_stiff = trial.overreached & (violation < LARGE_ERROR**2)
    level = xp.where(too_stiff, xp.maximum(SCALE_MEMORY * old.level, FIRST_LEVEL), old.level)
    level = xp.where(
        slow, FIRST_LEVEL * old.level, xp.where(drifts, old.level / SCALE_MEMORY, level)
    )
    stuck = xp.where(error > STUCK_RATE * old.error, old.stuck + 1, 0)
    moves, level, fun_scale, error, stuck = xp.compute_together(
        (moves, xp.minimum(level, eps**-0.8), fun_scale, error, stuck)
    )

    # Far outside, a price is that of one size, so that f is not lost beside it.
    roots = xp.sqrt(level * fun_scale) / xp.sqrt(sizes) / xp.sqrt(xp.maximum(sizes, outside))
    # A violated constraint keeps its weight, or a violation could grow with its own size for ever.
    kept = old.roots * xp.sqrt(level / old.level)
    roots = xp.where(~starts & (outside > LARGE_ERROR**2 * sizes), xp.maximum(roots, kept), roots)
    # The rounding of a constraint must not outweigh its price.
    price = abs(estimate) + fun_scale / xp.max((abs(own.constraints.rows) * spans[None, :]).T)
    roots = xp.where(of_values > 0, xp.minimum(roots, xp.sqrt(price / of_values)), roots)
    # A multiplier from where the constraint was flatter would push x far beyond its limit.
    most = level * fun_scale / sizes
    multipliers = xp.where(moves, estimate, old.multipliers)
    greatest_fun_scale, steepest = _remember_slopes(merit, spans, falls, fun_scale)
    new = AdaptivePenalty(
        multipliers=xp.minimum(xp.maximum(multipliers, -most), most),
        roots=xp.compute_once(roots),
        level=level,
        at_trial=old.at_trial,
        at_point=xp.where(trial.accepted, old.at_trial, old.at_point),
        sizes=sizes,
        fun_scale=fun_scale,
        greatest_fun_scale=greatest_fun_scale,
        steepest=steepest,
        error=xp.where(moves, error, old.error),
        stuck=xp.where(moves, stuck, old.stuck),
    )
    return new, moves


def _remember_slopes(
    merit: LocalMerit, spans: Array, falls: Array, fun_scale: Array
) -> tuple[Array, Array]:
    """Return the greatest scale of f so far, and each variable's steepest slope.

    Once x has come back from far away, the scale that f had there would excuse any slope. So no
    more is kept than those slopes give over the present sizes.
    """
    xp, old, lengths = merit.xp, merit.penalty, spans * merit.own.units
    # The Lagrangian's curvature grows with the multipliers, so it counts only before they move.
    falls = xp.where(old.greatest_fun_scale > 0, falls, fun_scale + 0 * lengths)
    steepest = xp.maximum(old.steepest, xp.where(lengths > 0, falls / lengths, 0))
    kept = xp.minimum(old.greatest_fun_scale, xp.max(steepest * lengths))
    return xp.maximum(kept, xp.max(falls)), steepest


def _measure_scales(
    merit: LocalMerit, spans: Array, held: Array, moved: Array
) -> tuple[Array, ...]:
    """Return what each free slope alone would change f by, and three scales that outlast them.

    Those are a large change of f, the move of each variable that gives it, and what that does to c.
    The slopes of f vanish at a free minimum, and a constraint's may by chance, so both only fade.
    """
    xp, settings, old, own = merit
    falls, curvatures = abs(own.slopes) * spans, abs(xp.diagonal(own.matrix))
    free_falls = xp.where(held, 0, falls)
    slope_scale = xp.max(free_falls)
    faded = xp.where(moved & (slope_scale > 0), SCALE_MEMORY * old.fun_scale, old.fun_scale)
    least = settings.precision.eps**0.5 * xp.max(curvatures * spans * spans)
    fun_scale = xp.maximum(xp.maximum(slope_scale, faded), least)
    fun_scale = xp.where(fun_scale > 0, fun_scale, xp.max(falls))
    fun_scale = xp.where(fun_scale > 0, fun_scale, 1)
    reach = xp.compute_once(xp.minimum(spans, xp.sqrt(fun_scale / curvatures)))

    outside, sizes = merit.violations(), xp.max((abs(own.constraints.rows) * reach[None, :]).T)
    faded = xp.minimum(old.sizes / 2, FIRST_LEVEL * xp.maximum(sizes, outside))
    sizes = xp.maximum(
        xp.maximum(sizes, SMALL_ERROR**2 * outside), xp.where(moved, faded, old.sizes)
    )
    return free_falls, fun_scale, reach, xp.compute_once(xp.where(sizes > 0, sizes, 1))
