"""Standard errors from a spectrum. A direction is flat if its curvature did not measure alike.

The inverse is taken over the others. A variable that moves along a flat one is undetermined.
"""

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import Precision
from jaxcgd._curvature.spectrum import AGREEMENT, FLOOR, Point, Spectrum, allowed, dot

TILT = 3  # the margin on the error in a flat direction
UNSEEN = 0.1  # of a variable's variance: the most that may be lost with a flat direction
ROUNDINGS = 4  # a direction that changes the model by no more is flat in any arithmetic
PLAIN_SHARE = 300  # times the least that is seen
STAYS_CONCAVE = 0.7  # of a negative curvature, after a Newton step
SADDLE = 0.5  # of the variables' own curvatures: no valley of minimisers bends so far down
LONGEST_STEP = 0.1  # Newton's, in standard errors
HIDDEN_STEP = 16  # negligible changes of x


def flat_directions(point: Point, spectrum: Spectrum) -> jax.Array:
    """Those that f does not determine, or whose curvature rounding hides."""
    return spectrum.values <= FLOOR * point.eps + spectrum.errors / AGREEMENT


def rank(point: Point, spectrum: Spectrum) -> jax.Array:
    """The number of free, determined directions."""
    flat = flat_directions(point, spectrum).astype(spectrum.values.dtype)
    return jnp.round(jnp.trace(spectrum.projector)) - jnp.sum(flat)


def errors(
    point: Point, spectrum: Spectrum, precision: Precision, variance: jax.Array, hidden: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The standard errors, the covariance and whether they are sound; 0 where x is not free.

    They are for ``variance`` times the inverse. A fall in f of ``hidden`` is lost in its rounding.
    """
    values, flat, moves = (
        spectrum.values,
        flat_directions(point, spectrum),
        allowed(point, spectrum),
    )
    inverses, squares = jnp.where(flat, 0, 1 / values), jnp.sum(spectrum.directions**2, axis=1)
    weighted, later = inverses[:, None] * moves, values + jnp.diagonal(spectrum.changes)
    inverse = dot(moves.T, weighted)
    diagonal = jnp.diagonal(inverse)

    # A variable's share in a flat direction counts if it is more than that direction's error, or
    # if it would add to the variance even at the curvature that was measured.
    tilt = TILT**2 * dot(spectrum.changes**2, inverses)
    least = jnp.minimum(tilt, UNSEEN * jnp.maximum(abs(values), abs(later)))
    least += UNSEEN * (ROUNDINGS * point.eps) ** 2 * squares
    shares = jnp.where(flat[:, None], moves * moves / (least[:, None] * diagonal[None, :]), 0)
    shares = jnp.where(moves != 0, shares, 0).max(axis=0)
    # In a true redundancy each variable moves plainly or not at all. If a share is only just
    # seen, others may lie just out of sight.
    hides = ((shares > 1) & (shares < PLAIN_SHARE**2)).any()
    unsteady = abs(jnp.sum(weighted * dot(spectrum.changes, weighted), axis=0)) > UNSEEN * diagonal
    undetermined = point.free & (~spectrum.counts | (shares > 1) | hides | unsteady)

    # The rounding of x excuses a step only if the curvature has survived that rounding.
    unseen = HIDDEN_STEP * precision.default_xtol * point.x / spectrum.sizes
    unseen = jnp.sum(jnp.where(spectrum.counts & ~spectrum.blurred, unseen, 0) ** 2)
    most = LONGEST_STEP**2 * variance + 2 * hidden + unseen
    step, floors = dot(spectrum.slopes, weighted), spectrum.floor * squares
    slides = flat & (spectrum.slopes**2 > most * jnp.maximum(abs(values), floors))
    concave = (values < -floors) & ((later < STAYS_CONCAVE * values) | (values < -SADDLE * squares))
    sound = (step * step <= most * diagonal).all() & ~(slides | concave).any()
    sound &= dot(spectrum.slopes**2, inverses) <= most + variance  # in any direction, 1 in chi^2
    sound &= ~spectrum.unsound & (spectrum.pull <= most)

    sizes = jnp.sqrt(variance) * spectrum.sizes
    matrix = inverse * sizes[:, None] * sizes[None, :]
    either = undetermined[:, None] | undetermined[None, :]
    undefined = jnp.where(jnp.eye(sizes.size, dtype=bool), jnp.inf, jnp.nan).astype(matrix.dtype)
    matrix = jnp.where(either & point.free[:, None] & point.free[None, :], undefined, matrix)
    return jnp.where(undetermined, jnp.inf, sizes * jnp.sqrt(diagonal)), matrix, sound
