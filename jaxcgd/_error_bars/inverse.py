"""Standard errors from a spectrum. A direction is flat if its curvature did not measure alike.

The inverse is taken over the others. A variable that moves along a flat one is undetermined.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import ROUNDINGS, Precision
from jaxcgd._error_bars.from_jacobian import LONGEST_STEP
from jaxcgd._error_bars.spectrum import AGREEMENT, Point, Spectrum, allowed
from jaxcgd._error_bars.surface import DECOMPOSITION_ERROR
from jaxcgd._problem.matrices import dot, with_undetermined

FLAT_MARGIN = 3  # on the error in a flat direction
LOST_VARIANCE = 0.1  # of a variable's variance: the most that may be lost with a flat direction
PLAIN_SHARE = 300  # times the least that is seen
# A direction with less than this share of its variables' own curvatures moves several of them.
MIXED_CURVATURE = 0.01
STAYS_CONCAVE = 0.7  # of a negative curvature, after a Newton step
# No valley of minimisers bends down by this share of them.
SADDLE_CURVATURE = 0.5
HIDDEN_STEP = 16  # negligible changes of x


def flat_directions(point: Point, spectrum: Spectrum) -> jax.Array:
    """Return the directions that f does not determine, or whose curvature rounding hides."""
    errors = jnp.where(_are_mixed(spectrum), spectrum.errors, 0)  # others only spoil their variable
    return spectrum.values <= DECOMPOSITION_ERROR * point.eps + errors / AGREEMENT


def _are_mixed(spectrum: Spectrum) -> jax.Array:
    return abs(spectrum.values) < MIXED_CURVATURE * spectrum.squares


def errors(
    point: Point, spectrum: Spectrum, precision: Precision, hidden: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the standard errors, the covariance and whether they are sound; 0 where x is not free.

    A fall in f of ``hidden`` is lost in its rounding.
    """
    flat, moves = flat_directions(point, spectrum), allowed(point, spectrum)
    inverses = jnp.where(flat, 0, 1 / spectrum.values)
    weighted = inverses[:, None] * moves
    matrix = dot(moves.T, weighted)
    inverse = _Inverse(flat, moves, inverses, weighted, jnp.diagonal(matrix))
    undetermined = _undetermined(point, spectrum, inverse)

    sizes = spectrum.sizes
    matrix = matrix * sizes[:, None] * sizes[None, :]
    return (
        jnp.where(undetermined, jnp.inf, sizes * jnp.sqrt(inverse.diagonal)),
        with_undetermined(matrix, undetermined, point.free),
        _is_minimiser(point, spectrum, inverse, precision, hidden),
    )


class _Inverse(NamedTuple):
    """This is the inverse over the directions that are not flat."""

    flat: jax.Array
    moves: jax.Array  # the directions, as rows
    values: jax.Array
    weighted: jax.Array  # their product
    diagonal: jax.Array


def _undetermined(point: Point, spectrum: Spectrum, inverse: _Inverse) -> jax.Array:
    """Return the free variables that move along a flat direction, or whose variance varied."""
    flat, moves, inverses, weighted, diagonal = inverse
    # A variable's share in a flat direction counts if it is more than that direction's error, or
    # if it would add to the variance even at the curvature that was measured.
    tilt = FLAT_MARGIN**2 * dot(spectrum.changes**2, inverses)
    least = jnp.minimum(
        tilt, LOST_VARIANCE * jnp.maximum(abs(spectrum.values), abs(spectrum.later))
    )
    least += LOST_VARIANCE * (ROUNDINGS * point.eps) ** 2 * spectrum.squares
    shares = jnp.where(flat[:, None], moves * moves / (least[:, None] * diagonal[None, :]), 0)
    shares = jnp.where(moves != 0, shares, 0).max(axis=0)
    # Any variable may move along a direction that rounding hides, by too little to be seen. Only
    # in a true redundancy does each move plainly or not at all.
    mixed = flat & _are_mixed(spectrum)
    hides = (mixed & ~spectrum.redundant).any() | ((shares > 1) & (shares < PLAIN_SHARE**2)).any()
    hides |= spectrum.coupling > LOST_VARIANCE
    unsteady = (
        abs(jnp.sum(weighted * dot(spectrum.changes, weighted), axis=0)) > LOST_VARIANCE * diagonal
    )
    return point.free & (~spectrum.counts | (shares > 1) | hides | unsteady)


def _is_minimiser(
    point: Point,
    spectrum: Spectrum,
    inverse: _Inverse,
    precision: Precision,
    hidden: jax.Array,
) -> jax.Array:
    """Return whether Newton's step is short beside the errors, and nothing slides or bends down."""
    # The rounding of x excuses a step only if the curvature has survived that rounding.
    unseen = HIDDEN_STEP * precision.default_xtol * point.x / spectrum.sizes
    unseen = jnp.sum(jnp.where(spectrum.counts & ~spectrum.some_noisy, unseen, 0) ** 2)
    most = LONGEST_STEP**2 + 2 * hidden + unseen
    step = dot(spectrum.slopes, inverse.weighted)
    short = (step * step <= most * inverse.diagonal).all() & (spectrum.pull <= most)
    short &= dot(spectrum.slopes**2, inverse.values) <= most + 1  # 1 in chi^2, any way

    values, floors = spectrum.values, spectrum.floor * spectrum.squares
    slides = inverse.flat & (spectrum.slopes**2 > most * jnp.maximum(abs(values), floors))
    stays = spectrum.later < STAYS_CONCAVE * values
    stays |= values < -SADDLE_CURVATURE * spectrum.squares
    return short & ~(slides | ((values < -floors) & stays)).any() & ~spectrum.unsound
