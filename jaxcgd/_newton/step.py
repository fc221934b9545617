"""From a local model to the next trial point, and to what its matrix says of a stop."""

from typing import NamedTuple

import numpy as np

from jaxcgd._base.box import clip
from jaxcgd._newton.basis import factor_scaled
from jaxcgd._newton.merit import ActiveSet
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.rounding import CURVATURE_ERROR, MARGIN, Rounding
from jaxcgd._newton.state import Damping, LocalModel, Settings

CLEAR = 10  # times its error: a smaller curvature shows neither a minimum nor a saddle
WEAK = 1e-2  # f barely depends on a variable whose whole size changes it by less than this share
ALONE = 0.1  # of f: much to gain by one variable
REACH = 10, 1e4  # in that size, its longest move: at a weight of 1, and at any
NEAR = 1e-2  # of its size: a variable with a longer Newton step has not settled


class Analysis(NamedTuple):
    """What the matrix says of its point, on the face of the free variables."""

    promise: Array  # the fall of the model along Newton's step
    rank: Array  # the number of directions whose curvature is clear of rounding
    is_positive: Array  # all of them are, and they curve upwards
    is_indefinite: Array
    is_near: Array  # Newton's step is short beside the variables


class Proposal(NamedTuple):
    """The next step."""

    step: Array  # in the model's units
    newton: Array  # the undamped one
    escapes: Array
    analysis: Analysis


def free_variables(xp: Namespace, settings: Settings, model: LocalModel) -> Array:
    """Return which variables no bound holds. Where f hardly presses, it may be concave inside."""
    if settings.bounds is None:
        return np.ones(model.x.shape, bool)
    (lower, upper), slopes = settings.bounds, model.slopes
    error = CURVATURE_ERROR * settings.precision.eps * xp.sqrt(abs(model.value))
    error = error * xp.sqrt(abs(xp.diagonal(model.matrix)))
    held = (model.x <= lower) & (slopes > error) | (model.x >= upper) & (slopes < -error)
    return ~held & (lower < upper)


def project(xp: Namespace, settings: Settings, x: Array) -> Array:
    """Return the nearest point within the bounds."""
    return x if settings.bounds is None else clip(*settings.bounds, x, xp.library)


def propose(
    xp: Namespace,
    settings: Settings,
    model: LocalModel,
    free: Array,
    damping: Damping,
    lengths: Array,
    rounding: Rounding,
    fall: Array,
    active: ActiveSet | None,
) -> Proposal:
    """Factor the matrix without the damping and with it, and take the damped step.

    ``lengths`` are the sizes of the variables, and ``fall`` is that of f since the start.
    """
    eps, weight, size = settings.precision.eps, damping.weight, abs(model.value)
    # A variable at 0 has no size. That of the largest stands in, unless it can gain much alone.
    own_lengths, diagonal = lengths / model.units, xp.diagonal(model.matrix)
    leads = (lengths == 0) & (abs(model.slopes) > xp.sqrt(2 * ALONE * diagonal) * xp.sqrt(size))
    leads &= diagonal > 0
    lengths = xp.where((lengths > 0) | leads, lengths, xp.max(lengths)) / model.units
    model = model._replace(slopes=xp.where(free, model.slopes, 0))
    # The first of each pair is for the analysis, and the second for the step.
    roots = _diagonal_roots(xp, settings, model, damping, lengths, leads)
    weights = xp.where(np.array([False, True]), weight[None], 0)[:, None] * xp.ones_like(roots)
    if active is not None:  # the damping leaves out the penalty's curvature
        matrix = xp.matmul(active.rows.T, active.rows) - xp.as_diagonal(active.floor)
        stiff_roots = xp.sqrt(roots * roots + abs(xp.diagonal(matrix))[None, :])
        weights, roots = weights * (roots / stiff_roots) ** 2, stiff_roots
        model = model._replace(matrix=model.matrix + matrix)
        diagonal = abs(diagonal) + abs(xp.diagonal(matrix)) * (eps / settings.matrix_eps)
    shrinks = xp.compute_once(xp.where(free[None, :], 1 / roots, 0))

    # Adding its own error keeps a singular matrix positive. That comes off the curvatures again.
    own = shrinks * abs(diagonal)[None, :] * shrinks
    errors = xp.where(free[None, :], CURVATURE_ERROR * settings.matrix_eps * own + eps**4, 1)
    growth = 1 + xp.max(weights.T)[:, None]
    scaled = shrinks * (1 / xp.sqrt(growth)), (errors + weights) / growth, weights / growth
    basis = factor_scaled(xp, model.matrix, *scaled)
    floors, shifts = basis.project(xp, errors, 2), basis.project(xp, weights, 2)
    along = basis.project(xp, shrinks * model.slopes[None, :])
    curvatures = growth * basis.curvatures - floors - shifts
    # Where the curvature is only rounding error, the damping alone limits the step. If the slope
    # is too, it must not move x.
    unresolved = abs(curvatures) <= floors
    lost = abs(along) <= xp.sqrt(CURVATURE_ERROR * eps * floors) * xp.sqrt(size)
    pivots = abs(growth * basis.pivots - floors)
    pivots = xp.where(unresolved, shifts + eps * floors, pivots)
    is_flat = abs(curvatures) <= xp.where(np.array([[False], [True]]), floors, CLEAR * floors)
    shares = xp.compute_once(xp.where(is_flat & lost, 0, -along / pivots))
    newton, step = shrinks * basis.combine(xp, shares)

    positive, negative = ~is_flat[0] & (curvatures[0] > 0), ~is_flat[0] & (curvatures[0] < 0)
    # A direction in which a whole size changes f by nothing that matters confirms no minimum.
    least = settings.precision.real_share * xp.minimum(size, fall)
    positive_enough = positive & (
        (lengths == 0) | (curvatures[0] * (lengths * roots[0]) ** 2 > least)
    )
    judged = settings.judged(len(free))
    promise = -xp.sum(along[0] * shares[0]) / 2
    found = (
        promise,
        xp.count(judged & (positive | negative)),
        ~xp.any(judged & free & ~positive_enough),
        xp.any(judged & negative),
    )
    analysis = Analysis(
        *xp.compute_together((*found, ~xp.any(judged & (abs(newton) > NEAR * lengths))))
    )

    def escape() -> tuple[Array, Array]:
        bends = xp.where(negative, -curvatures[0] / xp.sum(basis.directions[0] ** 2, 1), 0)
        steepest = xp.where(negative & (bends == xp.max(bends)), 1 / xp.sqrt(-curvatures[0]), 0)
        direction = xp.compute_once(
            shrinks[0] * xp.sum(basis.directions[0] * xp.compute_once(steepest)[:, None])
        )
        unseen = xp.maximum(rounding.noise, settings.precision.real_share * size)
        way, gain = _escape(xp, model, direction, damping, own_lengths, unseen)
        wanted = gain > xp.maximum(analysis.promise, unseen)
        return xp.where(wanted, step + way, step), wanted

    escapes = np.False_
    if not settings.is_fit:
        step, escapes = xp.only_if(analysis.is_indefinite, escape, (step, escapes))
    if settings.max_step is not None:
        length = euclidean_norm(xp, step * model.units)
        step = xp.where(length > settings.max_step, step * (settings.max_step / length), step)
    return Proposal(step, newton, escapes, analysis)


def euclidean_norm(xp: Namespace, vector: Array) -> Array:
    """Return it, or that of each column, even where its square is out of range."""
    peak = xp.max(abs(vector))
    return xp.where(peak > 0, peak * xp.sqrt(xp.sum((vector / peak[None]) ** 2)), 0)


def _diagonal_roots(
    xp: Namespace,
    settings: Settings,
    model: LocalModel,
    damping: Damping,
    lengths: Array,
    leads: Array,
) -> Array:
    """Return the roots of the matrix's diagonal and of the damping's, in the model's units."""
    size, slopes, own = abs(model.value), abs(model.slopes), abs(xp.diagonal(model.matrix))
    roots = xp.sqrt(own)
    if not settings.is_fit:
        # A Hessian's diagonal may vanish by chance. That of a sum of squares would be at least
        # this, both by its slopes and by its couplings.
        by_slopes = xp.where(size > 0, slopes / (2 * xp.sqrt(size)), 0)
        roots = xp.compute_once(xp.maximum(roots, by_slopes))
        couplings = abs(model.matrix)
        stiffer = (couplings < (roots * roots)[:, None]) | leads[:, None]
        by_couplings = xp.where(stiffer, couplings / roots[:, None], xp.sqrt(couplings))
        roots = xp.where(leads, roots, xp.maximum(roots, xp.max(by_couplings)))
        roots = xp.where(roots > 0, roots, xp.sqrt(slopes))

    # The curvature alone would fling a variable on which f barely depends, so that variable's own
    # size limits its move too.
    reach = lengths * xp.minimum(
        xp.maximum(REACH[0] * damping.weight, REACH[0] ** 2 / REACH[1]), REACH[0]
    )
    by_length = xp.where(
        (own * lengths * lengths < WEAK * size) & (lengths > 0), xp.sqrt(slopes / reach), 0
    )
    remembered = damping.stiffness * (model.units / model.scale)
    both = xp.stack([roots, xp.maximum(xp.maximum(roots, remembered), by_length)])
    return xp.where(both > 0, both, 1)


def _escape(
    xp: Namespace,
    model: LocalModel,
    direction: Array,
    damping: Damping,
    lengths: Array,
    unseen: Array,
) -> tuple[Array, Array]:
    """Return a move along a direction whose curvature is -1, and the fall that this alone gives.

    It goes downhill, or at a saddle upwards in x, unless the last escape was refused.
    """
    size, share = abs(model.value), abs(damping.escape)
    aim = share * xp.where(size > 0, size, xp.sum(xp.max(abs(model.matrix))))
    # At first no variable moves by more than its own size, unless f could not show that.
    longest = 10 * xp.sqrt(share) / xp.max(xp.where(lengths > 0, abs(direction) / lengths, 0))
    longest = xp.maximum(longest, xp.sqrt(MARGIN * unseen))
    length, slope = xp.minimum(xp.sqrt(2 * aim), longest), xp.sum(direction * model.slopes)
    turns = xp.where(slope == 0, xp.sum(direction) < 0, slope > 0) != (damping.escape < 0)
    length = xp.compute_together(xp.where(turns, -length, length))
    return length * direction, length * length / 2
