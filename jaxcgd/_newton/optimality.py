"""The conditions of Karush, Kuhn and Tucker at a point, with the multipliers of Newton's step."""

from typing import NamedTuple

import numpy as np

from jaxcgd._newton.merit import ActiveSet, LocalMerit
from jaxcgd._newton.namespace import Array
from jaxcgd._newton.state import Feasibility
from jaxcgd._newton.step import euclidean_norm
from jaxcgd._problem.multiplier_rates import LEAST_STUCK
from jaxcgd._problem.tolerance import Tolerance

MOST_IMBALANCE = 1e-3  # of f's greatest slope: the most that the multipliers may leave unbalanced
# The Hessian's multipliers may differ from the final ones by this share of the slopes' terms.
STALE_SHARE = 0.1
POLISHED_SHARE = 0.01  # of the wanted tolerance: a smaller error is worth nothing


class Optimality(NamedTuple):
    """This says how far the conditions for a minimum hold."""

    feasibility: Feasibility
    max_grad: Array  # of the Lagrangian, in the caller's units
    promise: Array  # what Newton's step would gain along the limits, and what the errors are worth
    excused: Array  # the part of that which is within the needed tolerance
    noise: Array  # that rounding gives the merit through the constraints
    is_met: Array  # the errors are within that tolerance, and the multipliers balance the slopes
    is_settled: Array  # likewise, within the wanted tolerance
    is_feasible: Array
    is_infeasible: Array  # the violation is clearly above 0, and no move lowers it


def check_optimality(
    merit: LocalMerit, active: ActiveSet, spans: Array, newton: Array, promise: Array
) -> Optimality:
    """Test the point. ``newton`` is the undamped step on the merit, which promises such a fall."""
    xp, settings, penalty, own = merit
    (lower, upper), outside = merit.limits, merit.violations()
    across = xp.matmul(active.rows, newton)
    multipliers = active.prices + penalty.roots * across
    counts = ((lower == upper) | (multipliers * active.sides > 0)) & xp.isfinite(multipliers)
    multipliers = xp.compute_once(xp.where(counts, multipliers, 0))
    gaps = abs(own.constraints.values - xp.where(active.sides > 0, upper, lower))
    errors = xp.where(multipliers != 0, gaps, outside)
    tolerance, (rounding, _) = _tolerance(merit, multipliers), merit.rounding_errors()

    slopes, terms, held = merit.lagrangian_slopes(multipliers)
    balanced = settings.gradient_decides or _is_balanced(
        merit, multipliers, spans, newton, slopes, terms
    )
    cancelled = settings.precision.eps / 4 * (terms - abs(own.slopes))  # no smaller sum is known
    # Errors within the tolerance are still worth removing, for as long as that works.
    excess = xp.maximum(errors - POLISHED_SHARE * tolerance.wanted, 0)
    # By Farkas's lemma, the prices weigh the constraints into one that x cannot meet.
    response = xp.max(abs(merit.lagrangian_slopes(active.prices, of_f=0)[0]) * spans)
    infeasible = response < MOST_IMBALANCE * xp.sum(abs(active.prices) * outside)
    lift = xp.sum(abs(active.sides) * (penalty.roots * rounding) ** 2)  # of the merit, by rounding
    promise = abs(promise - xp.sum(across * across) / 2) + xp.sum(abs(multipliers) * excess)
    # Once f has vanished below that, a promise too small to show in its earlier values is noise.
    is_noise = promise < lift + settings.precision.eps * penalty.greatest_fun_scale
    found = Optimality(
        feasibility=Feasibility(
            multipliers=None,
            violation=xp.max(outside),
            fair_value=own.value + 2 * xp.sum(abs(multipliers) * outside),
            is_nearly_feasible=~xp.any(
                ~(outside <= tolerance.nearly) | (tolerance.nearly == np.inf)
            ),
        ),
        max_grad=xp.max(xp.maximum(abs(slopes), xp.where(held, 0, cancelled)) / own.units),
        promise=xp.where((abs(own.value) <= lift) & is_noise, 0, promise),
        excused=xp.sum(abs(multipliers) * xp.minimum(excess, tolerance.needed)),
        noise=xp.sum(abs(active.prices) * rounding) + lift,
        is_met=balanced & ~xp.any(~(errors <= tolerance.needed)),
        is_settled=balanced & ~xp.any(~(errors <= tolerance.wanted)),
        is_feasible=~xp.any(~(outside <= tolerance.needed)),
        is_infeasible=infeasible
        & (penalty.stuck >= LEAST_STUCK)
        & xp.any(outside > tolerance.slight),
    )
    found = xp.compute_together(found)
    return found._replace(feasibility=found.feasibility._replace(multipliers=multipliers))


def _tolerance(merit: LocalMerit, multipliers: Array) -> Tolerance:
    xp, settings, penalty, own = merit
    parts = own.constraints.rows.T * (own.x / own.units)[:, None]
    terms = free_terms = euclidean_norm(xp, parts)
    if settings.bounds is not None:
        inside = (settings.bounds[0] < own.x) & (own.x < settings.bounds[1])
        free_terms = euclidean_norm(xp, xp.where(inside[:, None], parts, 0))
    known = penalty.sizes, terms, free_terms, own.constraints.values, multipliers, penalty.fun_scale
    return Tolerance.of(settings.precision, *known, xp.library).unless(settings.ctol)


def _is_balanced(
    merit: LocalMerit, multipliers: Array, spans: Array, newton: Array, slopes: Array, terms: Array
) -> Array:
    """Return whether the Lagrangian's ``slopes`` vanish, but for what the step would change.

    Near a point that has no multipliers, the Hessian is huge and would account for any slope. So is
    one that was taken with far too large multipliers.
    """
    xp, settings, penalty, own = merit
    eps = settings.precision.eps
    rounding = merit.rounding_errors()[1]
    greatest = penalty.greatest_fun_scale
    accounted = 2 * xp.matmul(abs(own.matrix), abs(newton)) + eps**0.55 * terms
    # Where f has a free minimum its slopes vanish, and their earlier size stands in.
    scale = xp.maximum(xp.max(abs(own.slopes) * spans), STALE_SHARE * MOST_IMBALANCE * greatest)
    most = xp.minimum(accounted * spans + eps * greatest, MOST_IMBALANCE * scale)
    # Rounding excuses more, but never as much as f's own slopes have ever been.
    most += xp.minimum(rounding * spans, greatest)
    stale = xp.matmul(abs(penalty.at_point - multipliers), abs(own.constraints.rows))
    most_stale = STALE_SHARE * xp.max(terms * spans) + MOST_IMBALANCE * greatest
    return ~xp.any(~(abs(slopes) * spans <= most)) & (xp.max(stale * spans) <= most_stale)
