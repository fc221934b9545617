"""A fit's covariance from its Jacobian, to the digits that J has and J'J would lose.

J'J is factored once, and then again in the basis that this gives. What is inverted is J'J plus the
square of J's own rounding. A variable whose variance depends on that part is undetermined.
So are all, since rounding may hide how far the others move with it, unless the redundancy is in the
model itself. Then J is as singular at any point, and one near the start is tried.
"""

from collections.abc import Callable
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
PRESSED = 3  # errors: a bound that holds a variable back so far takes half of its variance

_AT_END, _JUST_INSIDE, _ELSEWHERE, _DONE = range(4)  # where J is taken next


class Errors(NamedTuple):
    """As ``Fit`` has them."""

    stderr: Tree
    covariance: Array
    dof: Array
    first_fault: Array  # the first residual that is not finite, with its derivatives; or -1


class Estimate(NamedTuple):
    """From the Jacobian at one point."""

    inverse: Array  # the covariance in the units, of all variables or of the first few
    variances: Array  # of all
    units: Array
    undetermined: Array
    nullity: Array  # among the columns that are not 0
    dof: Array
    reach: Array  # at least a standard error, with the other variables fixed
    first_fault: Array


def bound_curvatures(slopes: Array, variance: Array) -> Array:
    """Return the curvatures that stand for the bounds which hold variables with these slopes.

    The truth may lie just inside a bound, so the others' errors must allow for that variable. But
    the harder it is pressed, the less likely that is.
    """
    return (slopes / PRESSED) ** 2 / variance


def errors_at(
    evaluator: Evaluator,
    analyse: Callable[..., Estimate],
    absolute_sigma: bool,
    start: Tree,
    end: State,
) -> Errors:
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

    def estimate_at(point: Array, step: Array) -> Estimate:
        if settings.bounds is not None:
            point, inset = project(xp, settings, point), step > _AT_END
            point = xp.where(inset & (point == 0), evaluator.just_inside(point, first), point)
        found: Any = evaluator.expand(point, first).linearisation
        found = jax.tree.map(lambda a: np.asarray(a)[()], found) if xp is NUMPY else found
        # An infinite slope presses infinitely hard.
        return analyse(
            found, settings.precision.eps, absolute_sigma, alive, held & (step == _AT_END)
        )

    def following(step: Array, found: Estimate) -> Array:
        """A derivative may be infinite on a bound, and is then taken just inside."""
        steep = (step == _AT_END) & (found.first_fault >= 0) & sound & bool(settings.bounds)
        singular = (step < _ELSEWHERE) & (found.nullity > UNSEEN)
        return xp.first_that_holds([(steep, _JUST_INSIDE), (singular, _ELSEWHERE)], _DONE)

    def again(old: tuple[Any, Estimate, Array]) -> tuple[Any, Estimate, Array]:
        step, kept, _ = old
        elsewhere = first + scatter(xp, first) * xp.maximum(SCATTER * abs(first), kept.reach)
        new = estimate_at(xp.where(step == _ELSEWHERE, elsewhere, x), step)
        return following(step, new), xp.choose(step == _ELSEWHERE, kept, new), new.nullity

    # A loop, so that further points cost no compiling, and a well-posed fit nothing.
    step: Array = np.int32(_AT_END)
    if xp is NUMPY:
        step = following(step, found := estimate_at(x, step))
    else:
        found = trees.zeros_like(jax.eval_shape(estimate_at, x, step))
    begun = step, found, found.nullity
    _, found, nullity = xp.while_loop(lambda old: old[0] < _DONE, again, begun, x[0])
    undetermined = free & (found.undetermined | ~(nullity >= found.nullity - UNSEEN))

    sound &= (found.dof > 0) | absolute_sigma
    units, size = xp.where(free, found.units, 0), len(found.inverse)
    stderr = xp.where(undetermined, np.inf, units * xp.sqrt(found.variances))
    matrix = units[:size, None] * found.inverse * units[None, :size]
    matrix = with_undetermined(matrix, undetermined[:size], free[:size], xp.library)
    stderr = flattening.unflatten(xp.where(sound & ~held, stderr, np.nan), end.x)
    return Errors(stderr, xp.library.where(sound, matrix, np.nan), found.dof, found.first_fault)


def estimate(
    xp: Namespace, at: Linearisation, eps: float, absolute_sigma: bool, free: Array, held: Array
) -> Estimate:
    """Return the covariance of the variables that are ``free`` or ``held`` by a bound."""
    census = Census.of(xp, at, absolute_sigma, free)
    columns = Columns.of(xp, at.rows, census.pulls, census.variance, free, held)
    inverse = Inverse.of(xp, columns, eps)
    dof, matrix = census.counted - inverse.rank, inverse.matrix
    if at.loss is not None:  # Huber's sandwich estimate
        half = influences(xp, inverse.root, columns.rows, at.loss[2]) * census.pulls[None, :]
        matrix = xp.matmul(half, half.T)
    factor, noise_unit = census.noise(xp, at, absolute_sigma, dof)
    units = xp.where(columns.norms > 0, at.units / columns.norms, 0)
    return Estimate(
        inverse=factor * matrix,
        variances=factor * xp.diagonal(matrix),
        units=units * noise_unit,
        undetermined=inverse.undetermined,
        nullity=inverse.nullity,
        dof=dof,
        reach=xp.sqrt(census.squares) * units,
        first_fault=census.first_fault,
    )


class Census(NamedTuple):
    """What the residuals show, in their scale."""

    counted: Array  # the others are gaps
    first_fault: Array
    squares: Array
    pulls: Array  # each residual times the slope of its loss
    variance: Array  # of those, roughly

    @classmethod
    def of(cls, xp: Namespace, at: Linearisation, absolute_sigma: bool, free: Array) -> "Census":
        """Count them."""
        residuals = at.residuals
        counted = ((residuals != 0) | (at.rows != 0).any(axis=0)).sum(dtype=np.int32)
        faults = ~(xp.isfinite(residuals) & xp.isfinite(at.rows).all(axis=0))
        first_fault = xp.where(faults.any(), faults.argmax().astype(np.int32), -1)
        pulls = residuals if at.loss is None else at.loss[1] * residuals
        variance = (pulls * pulls).sum() / xp.maximum(counted - xp.count(free), 1).astype(
            pulls.dtype
        )
        variance = 1 / at.scale / at.scale if absolute_sigma else variance
        return cls(counted, first_fault, (residuals * residuals).sum(), pulls, variance)

    def noise(
        self, xp: Namespace, at: Linearisation, absolute_sigma: bool, dof: Array
    ) -> tuple[Array, Array]:
        """Return the factor on the covariance, and that on the units.

        A robust fit draws a point into the core of the loss for each variable, wherever the others
        lie. Its factor allows for that, and is NaN if the others show too little curvature.
        """
        counted, dof, one = (
            self.counted.astype(at.scale.dtype),
            dof.astype(at.scale.dtype),
            1 + 0 * at.scale,
        )
        if at.loss is None:
            return (one, 1 / at.scale) if absolute_sigma else (self.squares / dof, one)
        core = counted + (at.loss[2] - 1).sum()
        excess = core / (core - (counted - dof)) * (dof / counted)
        known = (core > counted - dof) & (excess < MOST_EXCESS)
        return xp.where(known, excess * excess * counted / dof, np.nan), one


class Columns(NamedTuple):
    """Those of J, as rows of length 1. One that does not count is 0."""

    rows: Array
    norms: Array  # before that
    is_free: Array
    added: Array  # to the diagonal of J'J, for a bound

    @classmethod
    def of(
        cls, xp: Namespace, rows: Array, pulls: Array, variance: Array, free: Array, held: Array
    ) -> "Columns":
        """A variable that is ``held`` by a bound counts as far as that does not press."""
        norms = xp.sqrt((rows * rows).sum(axis=1))
        added = bound_curvatures(xp.matmul(rows, pulls) / norms, variance)
        counts = (free | held & (added > 0) & (added < np.inf)) & (norms > 0)
        rows = xp.where(counts[:, None], rows / norms[:, None], 0)
        return cls(
            rows, xp.where(counts, norms, 0), counts & free, xp.where(counts & held, added, 0)
        )


class Inverse(NamedTuple):
    """That of J'J with the square of J's rounding."""

    root: Array
    matrix: Array
    doubt: Array  # the part of it that depends on the rounding
    undetermined: Array
    nullity: Array
    rank: Array  # of the free variables

    @classmethod
    def of(cls, xp: Namespace, columns: Columns, eps: float) -> "Inverse":
        """Factor it twice."""
        counts, one = columns.norms > 0, xp.ones_like(columns.norms)
        rounding = xp.where(counts, (ROUNDINGS * eps) ** 2, one)
        shift = xp.where(counts, 4 * eps * len(counts), one)
        root = _whitening(xp, columns.rows, rounding + columns.added, shift + columns.added)
        matrix = xp.matmul(root.T, root)
        nullity = xp.sum(xp.where(columns.is_free, rounding * xp.diagonal(matrix), 0))
        doubt = xp.matmul(matrix * rounding[None, :], matrix)
        shares = xp.diagonal(doubt) / xp.diagonal(matrix)
        # In a true redundancy each variable moves plainly or not at all.
        undetermined = (shares > UNSEEN) | xp.any((shares > UNSEEN) & (shares < PLAIN))
        rank = xp.count(columns.is_free) - xp.round(nullity).astype(np.int32)
        return cls(root, matrix, doubt, undetermined, nullity, rank)


def _whitening(xp: Namespace, rows: Array, diagonal: Array, shift: Array) -> Array:
    """Return R such that R (rows rows' + diagonal) R' is the identity.

    The first of the two passes needs a larger ``shift`` in place of the diagonal.
    """

    def refine(old: tuple[Array, Array]) -> tuple[Array, Array]:
        count, root = old
        added = xp.matmul(root * xp.where(count == 0, shift, diagonal)[None, :], root.T)
        whitened = xp.matmul(root, rows)
        return count + 1, xp.matmul(xp.inverse_root(xp.matmul(whitened, whitened.T) + added), root)

    start: Any = np.int32(0), np.eye(len(shift), dtype=shift.dtype) + 0 * shift[None, :]
    return xp.while_loop(lambda old: old[0] < 2, refine, start, shift[0])[1]


def influences(xp: Namespace, root: Array, rows: Array, curvatures: Array) -> Array:
    """Return how far a pull on each residual moves the variables, for the loss's curvatures."""
    whitened = xp.matmul(root, rows)
    if curvatures is None:
        return xp.matmul(root.T, whitened)
    bread = xp.matmul(whitened * (curvatures - 1)[None, :], whitened.T)
    bread = xp.inverse_root(bread + np.eye(len(root), dtype=root.dtype))
    return xp.matmul(xp.matmul(root.T, xp.matmul(bread.T, bread)), whitened)
