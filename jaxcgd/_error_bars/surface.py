"""The constraints that hold a point, on whose surface its standard errors are taken."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base.precision import Precision
from jaxcgd._newton.model import Linearisation
from jaxcgd._problem.limits import Limits
from jaxcgd._problem.matrices import dot
from jaxcgd._problem.tolerance import relative_tolerance
from jaxcgd._xla.factorisations import one_at_a_time

FOREIGN_TOLERANCE = 100  # on the default tolerance, for a point from another optimiser
DECOMPOSITION_ERROR = 40  # roundings of the largest value, with a margin


class Surface(NamedTuple):
    """This is the surface of the active constraints, at a point that is one vector."""

    normals: jax.Array  # a row for each constraint: its gradient if it holds x, or else 0
    multipliers: jax.Array  # signed as Penalty's
    excesses: jax.Array  # the violations, beyond the tolerance

    @classmethod
    def at(
        cls,
        limits: Limits,
        x: jax.Array,
        grad: jax.Array,
        inside: jax.Array,
        known: jax.Array | None,
        precision: Precision,
    ) -> "Surface":
        """Unless ``known``, multipliers are fitted to the variables ``inside`` their bounds."""
        values, pull = limits.pressing(x)
        rows = lax.map(
            lambda k: pull(jax.nn.one_hot(k, values.size, dtype=x.dtype)), jnp.arange(values.size)
        )
        terms = jnp.linalg.norm(jnp.where(jnp.isfinite(rows), rows * x[None, :], 0), axis=1)
        tolerance = FOREIGN_TOLERANCE * relative_tolerance(precision) * terms
        below, above = values <= limits.lower + tolerance, values >= limits.upper - tolerance
        if known is None:
            touching = jnp.where((below | above)[:, None] & inside[None, :], rows, 0)
            fitted = _fitted(touching, jnp.where(inside, grad, 0))
            # A limit that would have to pull does not hold.
            known = jnp.where(jnp.where(fitted > 0, above, below), fitted, 0)
        held = (known != 0) | (limits.lower == limits.upper)
        return cls(jnp.where(held[:, None], rows, 0), known, limits.violations(values) - tolerance)

    def append_to(self, at: Linearisation) -> tuple[jax.Array, jax.Array]:
        """Return J's rows and the residuals, with each constraint as one more residual.

        That changes no error on the surface, but determines a variable that only a constraint
        ties to the others. Its pull is its multiplier, so the slopes are the Lagrangian's.
        """
        normals = self.normals * at.units[None, :]
        lengths = row_norms(jnp.where((at.rows != 0).any(axis=1)[None, :], normals, 0))
        lengths = jnp.where(lengths > 0, lengths, row_norms(normals))
        rows = jnp.where(lengths[:, None] > 0, normals / lengths[:, None], 0)
        pulls = self.multipliers / at.scale * (lengths / at.scale)
        return jnp.concatenate([at.rows, rows.T], 1), jnp.concatenate([at.residuals, pulls])


def across(normals: jax.Array, eps: float) -> jax.Array:
    """Return orthonormal rows that span the normals, padded with rows of zeros."""
    lengths = row_norms(normals)[:, None]
    normals /= jnp.where(lengths > 0, lengths, 1)
    _, roots, basis = one_at_a_time(lambda a: jnp.linalg.svd(a, False), normals)
    return jnp.where((roots > DECOMPOSITION_ERROR * eps * roots.max())[:, None], basis, 0)


def restrict_root(root: jax.Array, normals: jax.Array, eps: float) -> tuple[jax.Array, jax.Array]:
    """Return the root of the covariance on the surface, and the number of directions lost.

    A variable that the constraints fix gets a column of zeros.
    """
    basis = across(dot(normals, root.T), eps)
    new = root - dot(basis.T, dot(basis, root))
    moves = row_norms(new.T) > DECOMPOSITION_ERROR * eps * row_norms(root.T)
    return jnp.where(moves[None, :], new, 0), (basis != 0).any(axis=1).sum(dtype=jnp.int32)


def row_norms(rows: jax.Array) -> jax.Array:
    """Return the length of each row, even where a square is out of range."""
    largest = abs(rows).max(axis=1)
    return largest * jnp.linalg.norm(rows / jnp.where(largest > 0, largest, 1)[:, None], axis=1)


def _fitted(rows: jax.Array, grad: jax.Array) -> jax.Array:
    """Return y such that grad + J'y is least, in balanced units."""

    def inverse_peaks(matrix: jax.Array, axis: int) -> jax.Array:
        peaks = abs(matrix).max(axis)
        return jnp.where(peaks > 0, 1 / peaks, 0)

    of_rows = inverse_peaks(rows, 1)
    of_columns = inverse_peaks(of_rows[:, None] * rows, 0)
    balanced = of_rows[:, None] * rows * of_columns[None, :]
    return -of_rows * one_at_a_time(jnp.linalg.lstsq, balanced.T, of_columns * grad)[0]
