"""The constraints that hold a point, on whose surface its standard errors are taken."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base.precision import Precision
from jaxcgd._problem.limits import Limits
from jaxcgd._problem.tolerance import relative_tolerance
from jaxcgd._xla.factorisations import one_at_a_time

MARGIN = 100  # on the default tolerance, for a point from another optimiser


class Surface(NamedTuple):
    """At a point that is one vector."""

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
        tolerance = MARGIN * relative_tolerance(precision) * terms
        below, above = values <= limits.lower + tolerance, values >= limits.upper - tolerance
        if known is None:
            touching = jnp.where((below | above)[:, None] & inside[None, :], rows, 0)
            fitted = _fitted(touching, jnp.where(inside, grad, 0))
            # A limit that would have to pull does not hold.
            known = jnp.where(jnp.where(fitted > 0, above, below), fitted, 0)
        held = (known != 0) | (limits.lower == limits.upper)
        return cls(jnp.where(held[:, None], rows, 0), known, limits.violations(values) - tolerance)


def _fitted(rows: jax.Array, grad: jax.Array) -> jax.Array:
    """y such that grad + J'y is least, in balanced units."""

    def inverse_peaks(matrix: jax.Array, axis: int) -> jax.Array:
        peaks = abs(matrix).max(axis)
        return jnp.where(peaks > 0, 1 / peaks, 0)

    of_rows = inverse_peaks(rows, 1)
    of_columns = inverse_peaks(of_rows[:, None] * rows, 0)
    balanced = of_rows[:, None] * rows * of_columns[None, :]
    return -of_rows * one_at_a_time(jnp.linalg.lstsq, balanced.T, of_columns * grad)[0]
