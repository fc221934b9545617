"""The caller's residuals as one vector, with their loss and their Jacobian."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening
from jaxcgd._base.objective import split_aux
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._least_squares.losses import LOSSES, derivative
from jaxcgd._linear.matrices import jacobian_rows
from jaxcgd._newton.model import Linearisation, binade, row_peaks
from jaxcgd._tracing.fingerprint import holds_reverse_rules
from jaxcgd._tracing.program import Program

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """A complex residual counts as two."""

    output: Program
    f_scale: jax.Array
    loss: str = dataclasses.field(metadata=_STATIC)
    has_aux: bool = dataclasses.field(metadata=_STATIC)
    precision: Precision = dataclasses.field(metadata=_STATIC)

    def vector(self, x: Tree) -> tuple[jax.Array, Any]:
        """Return the residuals, and the auxiliary output."""
        values, aux = split_aux(self.output(x), self.has_aux)
        return flattening.flatten(values, self.precision.dtype), aux

    def objective(self, x: Tree) -> Any:
        """Return the sum of their losses, as ``minimize`` would take it."""
        residuals, aux = self.vector(x)
        if self.loss == "linear":
            value = jnp.sum(residuals * residuals)
        else:
            value = self.f_scale**2 * jnp.sum(
                LOSSES[self.loss](jnp.square(residuals / self.f_scale))
            )
        return (value, aux) if self.has_aux else value

    def linearise(self, x: Tree) -> tuple[Linearisation, Any]:
        """Return the scaled residuals with their derivatives, and the auxiliary output."""
        flat = flattening.flatten(x, self.precision.dtype)
        residuals, rows, aux = jacobian_rows(
            lambda vector: self.vector(flattening.unflatten(vector, x)),
            flat,
            None,
            backwards=holds_reverse_rules(self.output.code.jaxpr),
        )
        peaks = binade(row_peaks(rows, residuals))
        scale, units = peaks[-1], peaks[-1] / peaks[:-1]
        moves = (units < jnp.inf) & (units > 0)
        rows = rows * jnp.where(moves, 1 / peaks[:-1], 0)[:, None]
        found = scale, jnp.where(moves, units, 1), residuals / scale, rows, self._weights(residuals)
        return Linearisation(*found), aux

    def _weights(self, residuals: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array] | None:
        if self.loss == "linear":
            return None
        loss, z = LOSSES[self.loss], jnp.square(residuals / self.f_scale)
        slope = derivative(loss)(z)
        return (
            jnp.where(z > 0, loss(z) / z, 1),
            slope,
            slope + 2 * z * derivative(derivative(loss))(z),
        )
