"""From a local model to the next trial point, and to what its matrix says of a stop."""

from typing import Any, NamedTuple

import numpy as np

from jaxcgd._base.box import clip
from jaxcgd._base.precision import ROUNDINGS
from jaxcgd._newton.basis import factor_scaled
from jaxcgd._newton.merit import ActiveSet
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.rounding import MARGIN, Rounding
from jaxcgd._newton.state import Damping, LocalModel, Settings

CLEAR_CURVATURE = 10  # times its error: a smaller curvature shows neither a minimum nor a saddle
# f barely depends on a variable whose whole size changes it by less than this share.
WEAK_SHARE = 1e-2
LEADING_SHARE = 0.1  # of f: much to gain by one variable
LONGEST_REACH = 10  # in that size: its longest move, at a damping weight of 1 or more
SHORTEST_REACH = 0.01  # and at the least weights
SETTLED_STEP = 1e-2  # of its size: a variable with a longer Newton step has not settled


class Analysis(NamedTuple):
    """This holds what the matrix says of its point, on the face of the free variables."""

    promise: Array  # the fall of the model along Newton's step
    rank: Array  # the number of directions whose curvature is clear of rounding
    is_positive: Array  # all of them are, and they curve upwards
    is_indefinite: Array
    is_near: Array  # Newton's step is short beside the variables


class Proposal(NamedTuple):
    """This is the next step."""

    step: Array  # in the model's units
    newton: Array  # the undamped one
    escapes: Array
    analysis: Analysis


def free_variables(xp: Namespace, settings: Settings, model: LocalModel) -> Array:
    """Return which variables no bound holds. Where f hardly presses, it may be concave inside."""
    if settings.bounds is None:
        return np.ones(model.x.shape, bool)
    (lower, upper), slopes = settings.bounds, model.slopes
    error = ROUNDINGS * settings.precision.eps * xp.sqrt(abs(model.value))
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
    # A variable at 0 has no size. That of the largest stands in, unless it can gain much alone.
    own_lengths, diagonal, size = lengths / model.units, xp.diagonal(model.matrix), abs(model.value)
    leads = abs(model.slopes) > xp.sqrt(2 * LEADING_SHARE * diagonal) * xp.sqrt(size)
    leads &= (lengths == 0) & (diagonal > 0)
    lengths = xp.where((lengths > 0) | leads, lengths, xp.max(lengths)) / model.units
    model = model._replace(slopes=xp.where(free, model.slopes, 0))
    roots = _diagonal_roots(xp, settings, model, damping, lengths, leads)
    solved = _solve_both(xp, settings, model, free, damping.weight, roots, active)
    (newton, step), curvatures = solved.steps, solved.curvatures[0]
    positive = ~solved.is_flat[0] & (curvatures > 0)
    negative = ~solved.is_flat[0] & (curvatures < 0)

    # A direction in which a whole size changes f by nothing that matters confirms no minimum.
    least = settings.precision.real_share * xp.minimum(size, fall)
    confirms = positive & ((lengths == 0) | (curvatures * (lengths * solved.roots[0]) ** 2 > least))
    counts = settings.must_be_determined(len(free))
    analysis = Analysis(
        promise=solved.promise,
        rank=xp.count(counts & (positive | negative)),
        is_positive=~xp.any(counts & free & ~confirms),
        is_indefinite=xp.any(counts & negative),
        is_near=~xp.any(counts & (abs(newton) > SETTLED_STEP * lengths)),
    )
    analysis = xp.compute_together(analysis)

    def escape() -> tuple[Array, Array]:
        direction = _most_concave(xp, solved, negative)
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


class _Solved(NamedTuple):
    """Each array has two rows: without the damping, for the analysis, and with it, for the step."""

    basis: Any  # of conjugate directions, in variables that are scaled by the roots
    roots: Array
    shrinks: Array  # their inverses, or 0 for a variable that is held
    curvatures: Array  # along the directions
    is_flat: Array
    steps: Array
    promise: Array  # of the first step


def _solve_both(
    xp: Namespace,
    settings: Settings,
    model: LocalModel,
    free: Array,
    weight: Array,
    roots: Array,
    active: ActiveSet | None,
) -> _Solved:
    """Return Newton's step and the damped step, from one pair of factorisations."""
    eps, diagonal = settings.precision.eps, xp.diagonal(model.matrix)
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
    errors = xp.where(free[None, :], ROUNDINGS * settings.matrix_eps * own + eps**4, 1)
    growth = 1 + xp.max(weights.T)[:, None]
    scaled = shrinks * (1 / xp.sqrt(growth)), (errors + weights) / growth, weights / growth
    basis = factor_scaled(xp, model.matrix, *scaled)
    floors, shifts = basis.project(xp, errors, 2), basis.project(xp, weights, 2)
    along = basis.project(xp, shrinks * model.slopes[None, :])
    curvatures = growth * basis.curvatures - floors - shifts

    # Where the curvature is only rounding error, the damping alone limits the step. If the slope
    # is too, it must not move x.
    unresolved = abs(curvatures) <= floors
    lost = abs(along) <= xp.sqrt(ROUNDINGS * eps * floors) * xp.sqrt(abs(model.value))
    pivots = xp.where(unresolved, shifts + eps * floors, abs(growth * basis.pivots - floors))
    is_damped = np.array([[False], [True]])
    is_flat = abs(curvatures) <= xp.where(is_damped, floors, CLEAR_CURVATURE * floors)
    shares = xp.compute_once(xp.where(is_flat & lost, 0, -along / pivots))
    steps, promise = shrinks * basis.combine(xp, shares), -xp.sum(along[0] * shares[0]) / 2
    return _Solved(basis, roots, shrinks, curvatures, is_flat, steps, promise)


def _most_concave(xp: Namespace, solved: _Solved, negative: Array) -> Array:
    """Return the direction that bends down most for its length, scaled to a curvature of -1."""
    curvatures, directions = solved.curvatures[0], solved.basis.directions[0]
    bends = xp.where(negative, -curvatures / xp.sum(directions**2, 1), 0)
    shares = xp.where(negative & (bends == xp.max(bends)), 1 / xp.sqrt(-curvatures), 0)
    return xp.compute_once(
        solved.shrinks[0] * xp.sum(directions * xp.compute_once(shares)[:, None])
    )


def euclidean_norm(xp: Namespace, vector: Array) -> Array:
    """Return the length of a vector or of each column, even where its square is out of range."""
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
        xp.maximum(LONGEST_REACH * damping.weight, SHORTEST_REACH), LONGEST_REACH
    )
    by_length = xp.where(
        (own * lengths * lengths < WEAK_SHARE * size) & (lengths > 0), xp.sqrt(slopes / reach), 0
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
