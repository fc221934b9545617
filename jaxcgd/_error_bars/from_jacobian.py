"""A fit's covariance from its Jacobian, to the digits that J has and J'J would lose.

J'J is factored once, and then again in the basis that this gives. What is inverted is J'J plus the
square of J's own rounding. A variable whose variance depends on that part is undetermined.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcgd._error_bars.surface import Surface, restrict_root
from jaxcgd._newton.model import Linearisation
from jaxcgd._newton.namespace import Array, Namespace

COLUMN_ERROR = 20  # roundings: the error of a column of J, with a margin
MOST_EXCESS = 1.6  # of a robust error, for the few points in the core of the loss
LEAST_DOUBT, PLAIN_DOUBT = 0.02, 0.99  # of a variance: the part that depends on that
HALVING_PRESSURE = 3  # errors: a bound that holds a variable back so far takes half of its variance
LONGEST_STEP = 0.1  # in standard errors: Newton's, from a point that counts as a minimiser


class Estimate(NamedTuple):
    """This holds what the Jacobian at one point says of the errors."""

    inverse: Array  # the covariance in the units, of all variables or of the first few
    variances: Array  # of all
    units: Array
    undetermined: Array
    nullity: Array  # among the columns that are not 0
    dof: Array
    reach: Array  # at least a standard error, with the other variables fixed
    first_fault: Array  # the first residual that is not finite, with its derivatives; or -1
    shortfall: Array = None  # the share of f that a step would gain, beyond what a minimiser may


def bound_curvatures(slopes: Array, variance: Array) -> Array:
    """Return the curvatures that stand for the bounds which hold variables with these slopes.

    The truth may lie just inside a bound, so the others' errors must allow for that variable. But
    the harder it is pressed, the less likely that is.
    """
    return (slopes / HALVING_PRESSURE) ** 2 / variance


def estimate(
    xp: Namespace,
    at: Linearisation,
    eps: float,
    absolute_sigma: bool,
    free: Array,
    held: Array,
    surface: Surface | None = None,
) -> Estimate:
    """Return the covariance of the variables that are ``free`` or ``held``, on any surface."""
    summary = ResidualSummary.of(xp, at, absolute_sigma, free)
    rows, pulls = (at.rows, summary.pulls) if surface is None else surface.append_to(at)
    columns = Columns.of(xp, rows, pulls, summary.variance, free, held)
    normals = None if surface is None else columns.rows[:, len(at.residuals) :]
    inverse = Inverse.of(xp, columns, eps, normals)
    dof, matrix = summary.counted - inverse.rank, inverse.matrix
    if at.loss is not None:  # Huber's sandwich estimate
        half = influences(xp, inverse.root, columns.rows, at.loss[2]) * summary.pulls[None, :]
        matrix = xp.matmul(half, half.T)
    factor, noise_unit = summary.noise(xp, at, absolute_sigma, dof)
    units = xp.where(columns.norms > 0, at.units / columns.norms, 0)
    return Estimate(
        inverse=factor * matrix,
        variances=factor * xp.diagonal(matrix),
        units=units * noise_unit,
        undetermined=inverse.undetermined,
        nullity=inverse.nullity,
        dof=dof,
        reach=xp.sqrt(summary.squares) * units,
        first_fault=summary.first_fault,
        shortfall=_shortfall(xp, columns, inverse, pulls, summary.squares, dof) - eps,
    )


def _shortfall(
    xp: Namespace, columns: "Columns", inverse: "Inverse", pulls: Array, squares: Array, dof: Array
) -> Array:
    """Gauss and Newton's step must be short beside each error, and gain at most 1 in chi^2."""
    slopes = xp.where(columns.is_free, xp.matmul(columns.rows, pulls), 0)
    whitened, share = xp.matmul(inverse.root, slopes), 1 / dof.astype(slopes.dtype)
    step, variances = xp.matmul(inverse.root.T, whitened), xp.diagonal(inverse.matrix)
    gains = xp.where((variances > 0) & ~inverse.undetermined, step * step / variances, 0)
    of_each = xp.max(gains) / squares - LONGEST_STEP**2 * share
    return xp.maximum(of_each, xp.sum(whitened**2) / squares - (1 + inverse.nullity) * share)


class ResidualSummary(NamedTuple):
    """This holds what the residuals show, in their scale."""

    counted: Array  # the others are gaps
    first_fault: Array
    squares: Array
    pulls: Array  # each residual times the slope of its loss
    variance: Array  # of those, roughly

    @classmethod
    def of(
        cls, xp: Namespace, at: Linearisation, absolute_sigma: bool, free: Array
    ) -> "ResidualSummary":
        """Summarise the residuals of a linearisation."""
        residuals = at.residuals
        counted = ((residuals != 0) | (at.rows != 0).any(axis=0)).sum(dtype=np.int32)
        faults = ~(xp.isfinite(residuals) & xp.isfinite(at.rows).all(axis=0))
        first_fault = xp.where(faults.any(), faults.argmax().astype(np.int32), -1)
        pulls = residuals if at.loss is None else at.loss[1] * residuals
        dof = xp.maximum(counted - xp.count(free), 1).astype(pulls.dtype)
        variance = (pulls * pulls).sum() / dof
        variance = 1 / at.scale / at.scale if absolute_sigma else variance
        return cls(counted, first_fault, (residuals * residuals).sum(), pulls, variance)

    def noise(
        self, xp: Namespace, at: Linearisation, absolute_sigma: bool, dof: Array
    ) -> tuple[Array, Array]:
        """Return the factor on the covariance, and that on the units.

        A robust fit draws a point into the core of the loss for each variable, wherever the others
        lie. Its factor allows for that, and is NaN if the others show too little curvature.
        """
        counted = self.counted.astype(at.scale.dtype)
        dof = dof.astype(at.scale.dtype)
        one = 1 + 0 * at.scale
        if at.loss is None:
            return (one, 1 / at.scale) if absolute_sigma else (self.squares / dof, one)
        core = counted + (at.loss[2] - 1).sum()
        excess = core / (core - (counted - dof)) * (dof / counted)
        known = (core > counted - dof) & (excess < MOST_EXCESS)
        return xp.where(known, excess * excess * counted / dof, np.nan), one


class Columns(NamedTuple):
    """These are the columns of J, as rows of length 1. One that does not count is 0."""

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
    """This is the inverse of J'J, with the square of J's rounding added."""

    root: Array
    matrix: Array
    doubt: Array  # the part of it that depends on the rounding
    undetermined: Array
    nullity: Array
    rank: Array  # of the free variables

    @classmethod
    def of(cls, xp: Namespace, columns: Columns, eps: float, normals: Array = None) -> "Inverse":
        """Invert J'J. No move may change the constraints, which are columns of ``normals``."""
        counts, one = columns.norms > 0, xp.ones_like(columns.norms)
        rounding = xp.where(counts, (COLUMN_ERROR * eps) ** 2, one)
        shift = xp.where(counts, 4 * eps * len(counts), one)
        root = _whitening(xp, columns.rows, rounding + columns.added, shift + columns.added)
        root, ties = (root, 0) if normals is None else restrict_root(root, normals.T, eps)
        matrix = xp.matmul(root.T, root)
        nullity = xp.sum(xp.where(columns.is_free, rounding * xp.diagonal(matrix), 0))
        doubt = xp.matmul(matrix * rounding[None, :], matrix)
        shares = xp.diagonal(doubt) / xp.diagonal(matrix)
        # In a true redundancy each variable moves plainly or not at all.
        undetermined = (shares > LEAST_DOUBT) | xp.any(
            (shares > LEAST_DOUBT) & (shares < PLAIN_DOUBT)
        )
        rank = xp.count(columns.is_free) - xp.round(nullity).astype(np.int32) - ties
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
