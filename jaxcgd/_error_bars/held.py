"""What the errors of the free variables inherit from those that bounds hold."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcgd._error_bars.from_jacobian import bound_curvatures
from jaxcgd._error_bars.spectrum import Point
from jaxcgd._newton import cholesky
from jaxcgd._problem.matrices import dot
from jaxcgd._xla.factorisations import one_at_a_time


def with_held(
    stderr: jax.Array,
    matrix: jax.Array,
    slopes: jax.Array,
    held: jax.Array,
    point: Point,
    curvature_along: Callable[[jax.Array], jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """Return the errors and the covariance, given those with the held variables fixed.

    It is a correction, since off a bound f may be concave or have no finite derivative.
    """
    added = bound_curvatures(slopes, 1)
    held &= (added > 0) & (added < jnp.inf)
    moves = jnp.diag(held.astype(matrix.dtype))
    if point.normals is not None:  # the free variables keep the constraints met
        of_free = jnp.where(point.free[None, :], point.normals, 0)
        moves -= one_at_a_time(jnp.linalg.lstsq, of_free, dot(point.normals, moves))[0].T
    products = curvature_along(moves)
    products = jnp.where(held[:, None] & (point.free | held)[None, :], products, 0)
    products = jnp.where(jnp.isfinite(products), products, 0)
    response = dot(products, jnp.where(jnp.isfinite(matrix), matrix, 0))
    left = dot(moves - response, products.T)

    sizes = jax.lax.rsqrt(jnp.where(held, jnp.maximum(jnp.diagonal(left), 0) + added, 1))
    identity = jnp.eye(len(held), dtype=matrix.dtype)
    root = cholesky.inverse_root(sizes[:, None] * left * sizes[None, :] * (1 - identity) + identity)
    # Where their couplings make a saddle, each is let go by itself.
    root = jnp.where(jnp.isfinite(root).all(), root, identity) * sizes[None, :]
    half = dot(root, jnp.where(point.free[None, :], moves - response, 0))
    return jnp.hypot(stderr, jnp.linalg.norm(half, axis=0)), matrix + dot(half.T, half)
