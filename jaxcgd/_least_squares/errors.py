"""A fit's covariance from its Jacobian, to the digits that J has and J'J would lose.

J'J is factored once, and then again in the basis that this gives. What is inverted is J'J plus the
square of J's own rounding. A variable whose variance depends on that part is undetermined.
So are all, since rounding may hide how far the others move with it, unless the redundancy is in the
model itself. Then J is as singular at any point, and one near the start is tried.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcgd._base import flattening, trees
from jaxcgd._base.box import is_held
from jaxcgd._base.trees import Tree
from jaxcgd._formats.layouts import State, is_stationary
from jaxcgd._linear.matrices import with_undetermined
from jaxcgd._newton.doubt import scatter
from jaxcgd._newton.evaluation import Evaluator
from jaxcgd._newton.model import Linearisation
from jaxcgd._newton.namespace import NUMPY, Array, Namespace
from jaxcgd._newton.step import project

ROUNDINGS = 20  # the error of a column of J, with a margin
SCATTER = 0.1  # of the start, which may be symmetric
MOST_EXCESS = 1.6  # of a robust error, for the few points in the core of the loss
UNSEEN, PLAIN = 0.02, 0.99  # of a variance: the part that depends on that

_AT_END, _JUST_INSIDE, _ELSEWHERE, _DONE = range(4)  # where J is taken next


class Errors(NamedTuple):
    """As ``Fit`` has them."""

    stderr: Tree
    covariance: Array
    dof: Array
    first_fault: Array  # the first residual that is not finite, with its derivatives; or -1


class _Estimate(NamedTuple):
    """From the Jacobian at one point."""

    inverse: Array  # the covariance, in the units
    units: Array
    undetermined: Array
    nullity: Array  # among the columns that are not 0
    dof: Array
    reach: Array  # at least a standard error, with the other variables fixed
    first_fault: Array


def errors_at(evaluator: Evaluator, absolute_sigma: bool, start: Tree, end: State) -> Errors:
    """Return 0 for a fixed variable, NaN if a bound holds it, and inf if it is undetermined."""
    xp, settings, sound = evaluator.xp, evaluator.settings, is_stationary(end)
    first, x, grad, dead = (
        flattening.flatten(tree, settings.precision.dtype, xp.library)
        for tree in (start, end.x, trees.conj(end.jac), end.internal.dead)
    )
    held: Array = np.zeros(x.shape, bool)
    free = ~held
    if settings.bounds is not None:
        held = is_held(x, grad, *settings.bounds)
        free = (settings.bounds[0] < settings.bounds[1]) & ~held
    alive = free & ((dead == 0) | end.success)

    def estimate(point: Array, inset: Array) -> _Estimate:
        if settings.bounds is not None:
            point = project(xp, settings, point)
            point = xp.where(inset & (point == 0), evaluator.just_inside(point, first), point)
        found: Any = evaluator.expand(point, first).linearisation
        found = jax.tree.map(lambda a: np.asarray(a)[()], found) if xp is NUMPY else found
        return _estimate(xp, found, settings.precision.eps, absolute_sigma, alive)

    def following(step: Array, found: _Estimate) -> Array:
        """A derivative may be infinite on a bound, and is then taken just inside."""
        steep = (step == _AT_END) & (found.first_fault >= 0) & sound & bool(settings.bounds)
        singular = (step < _ELSEWHERE) & (found.nullity > UNSEEN)
        return xp.first_that_holds([(steep, _JUST_INSIDE), (singular, _ELSEWHERE)], _DONE)

    def again(old: tuple[Any, _Estimate, Array]) -> tuple[Any, _Estimate, Array]:
        step, kept, _ = old
        elsewhere = first + scatter(xp, first) * xp.maximum(SCATTER * abs(first), kept.reach)
        new = estimate(xp.where(step == _ELSEWHERE, elsewhere, x), step > _AT_END)
        return following(step, new), xp.choose(step == _ELSEWHERE, kept, new), new.nullity

    # A loop, so that further points cost no compiling, and a well-posed fit nothing.
    step: Array = np.int32(_AT_END)
    if xp is NUMPY:
        step = following(step, found := estimate(x, np.False_))
    else:
        found = trees.zeros_like(jax.eval_shape(estimate, x, np.False_))
    begun = step, found, found.nullity
    _, found, nullity = xp.while_loop(lambda old: old[0] < _DONE, again, begun, x[0])
    undetermined = free & (found.undetermined | ~(nullity >= found.nullity - UNSEEN))

    inverse, units = found.inverse, found.units
    sound &= (found.dof > 0) | absolute_sigma
    stderr = xp.where(undetermined, np.inf, units * xp.sqrt(xp.diagonal(inverse)))
    matrix = units[:, None] * inverse * units[None, :]
    matrix = with_undetermined(matrix, undetermined, free, xp.library)
    stderr = flattening.unflatten(xp.where(sound & ~held, stderr, np.nan), end.x)
    return Errors(stderr, xp.library.where(sound, matrix, np.nan), found.dof, found.first_fault)


def _estimate(
    xp: Namespace, at: Linearisation, eps: float, absolute_sigma: bool, wanted: Array
) -> _Estimate:
    residuals, rows, dtype = at.residuals, at.rows, at.residuals.dtype
    counted = ((residuals != 0) | (rows != 0).any(axis=0)).sum(dtype=np.int32)
    faults = ~(xp.isfinite(residuals) & xp.isfinite(rows).all(axis=0))
    first_fault = xp.where(faults.any(), faults.argmax().astype(np.int32), -1)
    norms, squares = xp.sqrt((rows * rows).sum(axis=1)), (residuals * residuals).sum()
    moves = wanted & (norms > 0)
    rows = xp.where(moves[:, None], rows / norms[:, None], 0)
    units, one = xp.where(moves, at.units / norms, 0), xp.ones_like(norms)
    blur = xp.where(moves, (ROUNDINGS * eps) ** 2, one)
    root = _whitening(xp, rows, blur, xp.where(moves, 4 * eps * len(moves), one))
    inverse = xp.matmul(root.T, root)
    nullity = xp.sum(xp.where(moves, blur * xp.diagonal(inverse), 0))
    dof = counted - xp.count(moves) + xp.round(nullity).astype(np.int32)
    shares = xp.matmul(inverse * inverse, blur) / xp.diagonal(inverse)
    # In a true redundancy each variable moves plainly or not at all.
    undetermined = (shares > UNSEEN) | xp.any((shares > UNSEEN) & (shares < PLAIN))

    reach = xp.sqrt(squares) * units
    if at.loss is not None:
        inverse = _sandwich(xp, at, rows, root) * _correction(xp, at, counted, dof)
    elif absolute_sigma:
        units = units / at.scale
    else:
        inverse = inverse * (squares / dof.astype(dtype))
    return _Estimate(inverse, units, undetermined, nullity, dof, reach, first_fault)


def _whitening(xp: Namespace, rows: Array, blur: Array, shift: Array) -> Array:
    """Return R such that R (rows rows' + blur) R' is the identity.

    The first of the two passes needs a larger ``shift`` in place of the blur.
    """

    def refine(old: tuple[Array, Array]) -> tuple[Array, Array]:
        count, root = old
        added = xp.matmul(root * xp.where(count == 0, shift, blur)[None, :], root.T)
        whitened = xp.matmul(root, rows)
        return count + 1, xp.matmul(xp.inverse_root(xp.matmul(whitened, whitened.T) + added), root)

    start: Any = np.int32(0), np.eye(len(blur), dtype=blur.dtype) + 0 * blur[None, :]
    return xp.while_loop(lambda old: old[0] < 2, refine, start, blur[0])[1]


def _correction(xp: Namespace, at: Linearisation, counted: Array, dof: Array) -> Array:
    """Return the factor on the sandwich for few points. NaN if they show too little curvature.

    The fit draws a point into the core of the loss for each variable, wherever the others lie.
    """
    dtype, curvatures = at.residuals.dtype, at.loss[2]  # type: ignore[index]
    counted, dof = counted.astype(dtype), dof.astype(dtype)
    core = counted + (curvatures - 1).sum()
    excess = core / (core - (counted - dof)) * (dof / counted)
    known = (core > counted - dof) & (excess < MOST_EXCESS)
    return xp.where(known, excess * excess * counted / dof, np.nan)


def _sandwich(xp: Namespace, at: Linearisation, rows: Array, root: Array) -> Array:
    """Return Huber's estimate, from the slope and the curvature of the loss at each residual."""
    (_, slopes, curvatures), whitened = at.loss, xp.matmul(root, rows)  # type: ignore[misc]
    bread = xp.matmul(whitened * (curvatures - 1)[None, :], whitened.T)
    bread = xp.inverse_root(bread + np.eye(len(root), dtype=root.dtype))
    filling = whitened * (slopes * at.residuals)[None, :]
    half = xp.matmul(xp.matmul(root.T, xp.matmul(bread.T, bread)), filling)
    return xp.matmul(half, half.T)
