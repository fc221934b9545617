"""The inverse of the curvature at a minimiser, as far as rounding lets it be known.

The curvature is measured twice, and equilibrated. A variable or a direction in which the two
measurements disagree is flat: f does not determine it. The inverse is taken over the rest.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import Precision
from jaxcgd._curvature.equilibration import balanced
from jaxcgd._curvature.matrices import Rows
from jaxcgd._curvature.random import times_random

OTHER_ROUNDING = 1.37  # any factor that is no power of 2
NUDGE = 4  # ulps, between the two measurements
AGREEMENT = 0.1  # of the two, for a curvature to count
COLUMN_AGREEMENT = 0.01  # of a Jacobian: columns of rounding error can be alike by chance
FLOOR = 40  # roundings of the largest: the error of a decomposition, with a margin
TILT = 3  # the margin on the error in a flat direction's vector
TRACE = 3e-4  # of a variable's variance: the most that flat directions could add unseen
LONGEST_STEP = 0.1  # Newton's, in standard errors
HIDDEN_STEP = 16  # negligible changes of x

_dot = functools.partial(jnp.dot, precision="highest")


class Point(NamedTuple):
    """A minimiser, as one vector."""

    x: jax.Array
    grad: jax.Array
    free: jax.Array
    inside: Callable[[jax.Array], jax.Array]  # the nearest point of the box
    precision: Precision


class Spectrum(NamedTuple):
    """Of the Hessian in units of ``sizes``. Variables that do not count have rows of I in it."""

    sizes: jax.Array
    counts: jax.Array  # the free variables whose own curvature is known
    values: jax.Array
    vectors: jax.Array
    flat: jax.Array
    most: jax.Array  # that each flat value could be
    tilt: jax.Array  # the error in the Hessian's product with each vector
    unsound: jax.Array  # the Hessian is not finite, or has negative curvature

    @property
    def rank(self) -> jax.Array:
        """The number of free, determined directions."""
        return jnp.sum(self.counts) - jnp.sum(self.flat)


def of_hessian(point: Point, rows: Rows) -> Spectrum:
    """The second measurement is a Newton step away.

    Along a curved valley of minimisers the curvature is only as small as the gradient is.
    """
    x, eps, identity = (
        point.x,
        point.precision.point_eps,
        jnp.eye(point.x.size, dtype=point.x.dtype),
    )
    first = _symmetric(rows(x, 1.0), point.free)
    diagonal = jnp.diagonal(first)
    sizes = _sizes(jnp.abs(diagonal))
    scaled = first * sizes[:, None] * sizes[None, :]
    step = -sizes * jnp.linalg.solve(scaled + eps**0.5 * identity, sizes * point.grad)
    step = jnp.where((diagonal != 0) & jnp.isfinite(step).all(), step, 0)
    second = _symmetric(rows(_nudged(point, x + step), OTHER_ROUNDING), point.free)

    known = jnp.abs(second - first) < AGREEMENT * jnp.abs(first)
    counts = jnp.diagonal(known)
    both = counts[:, None] & counts[None, :]
    values, vectors = jnp.linalg.eigh(jnp.where(both, scaled, identity), symmetrize_input=False)
    errors = _dot(jnp.where(both, (second - first) * sizes[:, None] * sizes[None, :], 0), vectors)
    floor = FLOOR * eps * jnp.abs(values).max()
    most = floor + jnp.abs(jnp.sum(vectors * errors, axis=0)) / AGREEMENT
    # A variable with no curvature of its own makes a saddle with any that it is coupled to.
    coupled = (diagonal == 0)[:, None] & (jnp.abs(second - first) < eps**0.25 * jnp.abs(first))
    unsound = ~jnp.isfinite(first + second).all() | (values < -most).any() | coupled.any()
    tilt = TILT * (floor / FLOOR + jnp.linalg.norm(errors, axis=0))
    return Spectrum(sizes, counts, values, vectors, values <= most, most, tilt, unsound)


def of_jacobian(point: Point, rows: Rows) -> Spectrum:
    """Of J'J, from the singular values of J: forming that product would square its condition."""
    x, eps = point.x, point.precision.point_eps
    first, second = (
        jnp.where(point.free[:, None], matrix, 0)
        for matrix in (rows(x, 1.0), rows(_nudged(point, x), OTHER_ROUNDING))
    )
    largest = jnp.abs(first).max(axis=1)
    shrink = jnp.where(largest > 0, 1 / largest, 1)[:, None]
    first, error = shrink * first, shrink * (second - first)
    squares = jnp.sum(first * first, axis=1)
    counts = jnp.sum(error * error, axis=1) < COLUMN_AGREEMENT**2 * squares
    sizes = _sizes(squares)
    unsound = ~jnp.isfinite(first + error).all()
    first, error = (jnp.where(counts[:, None], sizes[:, None] * a, 0) for a in (first, error))

    padded = jnp.concatenate([first.T, jnp.diag((~counts).astype(x.dtype))])
    _, roots, turned = jnp.linalg.svd(jnp.linalg.qr(padded, mode="r"))
    rounding, misses = eps * roots.max(), jnp.linalg.norm(_dot(turned, error), axis=1)
    least = FLOOR * rounding + misses / AGREEMENT
    # An error in J turns a vector by only its ratio to a singular value.
    gap = jnp.where(roots > least, roots, roots.max()).min()
    tilt = TILT * (rounding + misses) * gap
    sizes *= shrink[:, 0]
    return Spectrum(sizes, counts, roots**2, turned.T, roots <= least, least**2, tilt, unsound)


def errors(
    point: Point, spectrum: Spectrum, variance: jax.Array, hidden: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The standard errors, the covariance and whether they are sound; 0 where x is not free.

    They are for ``variance`` times the inverse. A fall in f of ``hidden`` is lost in its rounding.
    """
    sizes, counts, values, vectors, flat, most, tilt, unsound = spectrum
    vectors = jnp.where(counts[:, None], vectors, 0)
    inverse = _dot(vectors * jnp.where(flat, 0, 1 / values)[None, :], vectors.T)
    diagonal = jnp.diagonal(inverse)

    # A variable moves along a flat direction if its share is more than that vector's error.
    shares = jnp.where(flat[None, :], vectors, 0) ** 2
    beyond_error = shares > tilt[None, :] ** 2 * jnp.sum(inverse * inverse, axis=1)[:, None]
    weighty = shares > TRACE * most[None, :] * diagonal[:, None]
    undetermined = point.free & (~counts | (beyond_error | weighty).any(axis=1))

    step = _dot(inverse, jnp.where(counts, sizes * point.grad, 0))
    unseen = HIDDEN_STEP * point.precision.default_xtol * jnp.where(counts, point.x / sizes, 0)
    allowed = LONGEST_STEP**2 * variance + 2 * hidden + jnp.sum(unseen * unseen)
    sound = ~unsound & (step * step <= allowed * diagonal).all()

    sizes = jnp.sqrt(variance) * sizes
    matrix = jnp.where(counts[:, None] & counts[None, :], inverse * sizes[:, None] * sizes[None], 0)
    either = undetermined[:, None] | undetermined[None, :]
    undefined = jnp.where(jnp.eye(sizes.size, dtype=bool), jnp.inf, jnp.nan).astype(matrix.dtype)
    matrix = jnp.where(either & point.free[:, None] & point.free[None, :], undefined, matrix)
    return jnp.where(undetermined, jnp.inf, sizes * jnp.sqrt(diagonal)), matrix, sound


def _symmetric(matrix: jax.Array, free: jax.Array) -> jax.Array:
    return jnp.where(free[:, None] & free[None, :], (matrix + matrix.T) / 2, 0)


def _sizes(curvatures: jax.Array) -> jax.Array:
    return balanced(jnp.ones_like(curvatures), jnp.where(curvatures > 0, curvatures, 1))


def _nudged(point: Point, x: jax.Array) -> jax.Array:
    moved = x + NUDGE * point.precision.point_eps * times_random(x, 0)
    return jnp.where(point.free, point.inside(moved), point.x)
