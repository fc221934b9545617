"""Cholesky's factorisation of a small symmetric matrix, as a basis of conjugate directions.

It is one short loop. A library's would take longer to load than a small solve does, and longer to
call for each member of a batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base import sizes
from jaxcgd._xla.batching import members_last
from jaxcgd._xla.factorisations import one_at_a_time


class ConjugateBasis(NamedTuple):
    """Direction k moves variable k, and the earlier ones follow to keep the quadratic least.

    One without a positive curvature is not eliminated, so the later ones do not move its variable.
    """

    directions: jax.Array  # rows
    curvatures: jax.Array


@members_last
def _eliminated(matrix: jax.Array) -> ConjugateBasis:
    def eliminate(k: jax.Array, old: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        rest, directions, pivots = old
        row, direction = (lax.dynamic_index_in_dim(a, k, keepdims=False) for a in old[:2])
        pivot, places = lax.dynamic_index_in_dim(row, k), _places(row, 0)
        shares = jnp.where((places > k) & (pivot > 0), row / pivot, 0)[:, None]
        pivots = jnp.where(places == k, pivot, pivots)
        return rest - shares * row[None], directions - shares * direction[None], pivots

    identity = jnp.where(_places(matrix, 0) == _places(matrix, 1), 1, jnp.zeros_like(matrix))
    start = matrix, identity, matrix[0]
    return ConjugateBasis(*lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, start)[1:])


def _places(array: jax.Array, axis: int) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, array.shape, axis)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """Return R such that R matrix R' is the identity, or NaN if the matrix is not positive."""

    def invert(matrix: jax.Array) -> jax.Array:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)

    if len(matrix) > sizes.OWN_FACTOR:
        return one_at_a_time(invert, matrix)
    basis = _eliminated(matrix)
    return basis.directions * lax.rsqrt(basis.curvatures)[:, None]
