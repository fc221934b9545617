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


class ConjugateBasis(NamedTuple):
    """Direction k moves variable k, and the earlier ones follow to keep the quadratic least.

    One without a positive curvature is not eliminated, so the later ones do not move its variable.
    """

    directions: jax.Array  # rows
    curvatures: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array) -> "ConjugateBasis":
        """For a matrix whose diagonal is about 1."""
        size = len(matrix)
        places = lax.iota(jnp.int32, size)

        def eliminate(k: jax.Array, both: jax.Array) -> jax.Array:
            row = lax.dynamic_index_in_dim(both, k, keepdims=False)
            pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
            shares = jnp.where((places > k) & (pivot > 0), row[:size] / pivot, 0)
            return both - shares[:, None] * row[None, :]

        start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
        both = lax.fori_loop(np.int32(0), np.int32(size), eliminate, start)
        return cls(both[:, size:], diagonal(both[:, :size]))

    @property
    def squares(self) -> jax.Array:
        """Of the directions' lengths. A curvature over its square is about an eigenvalue."""
        return jnp.sum(self.directions * self.directions, axis=1)

    def slopes(self, grad: jax.Array) -> jax.Array:
        """Along each direction."""
        return jnp.sum(self.directions * grad[None, :], axis=1)

    def combined(self, weights: jax.Array) -> jax.Array:
        """The sum of the directions, with these weights."""
        return jnp.sum(self.directions * weights[:, None], axis=0)


def solve_positive(matrix: jax.Array, target: jax.Array) -> jax.Array:
    """NaN if the matrix is not positive."""
    if len(matrix) > sizes.OWN_FACTOR:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), target)
    basis = ConjugateBasis.of(matrix)
    return basis.combined(
        jnp.where(basis.curvatures > 0, basis.slopes(target) / basis.curvatures, jnp.nan)
    )


def inverse_root(matrix: jax.Array) -> jax.Array:
    """R such that R matrix R' is the identity. NaN if the matrix is not positive."""
    if len(matrix) > sizes.OWN_FACTOR:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)
    basis = ConjugateBasis.of(matrix)
    return basis.directions * lax.rsqrt(basis.curvatures)[:, None]


def diagonal(matrix: jax.Array) -> jax.Array:
    """As ``jnp.diagonal``, which is slower to compile."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)
