"""The caller's residuals as one vector, with their loss and their Jacobian."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening
from jaxcgd._base.objective import split_aux
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._newton.arrow import Sets
from jaxcgd._newton.losses import LOSSES, derivative
from jaxcgd._newton.model import Linearisation, binade, row_peaks
from jaxcgd._problem.matrices import for_unit_vectors, jacobian_rows
from jaxcgd._tracing.fingerprint import holds_reverse_rules
from jaxcgd._tracing.program import Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """These are a fit's residuals, of which a complex one counts as two."""

    output: Program
    f_scale: Any  # of a robust loss
    loss: str = jax.tree.static()
    has_aux: bool = jax.tree.static()
    precision: Precision = jax.tree.static()
    sets: Sets | None = jax.tree.static(default=None)

    def vector(self, x: Tree) -> tuple[jax.Array, Any]:
        """Return the residuals, and the auxiliary output."""
        values, aux = split_aux(self.output(x), self.has_aux)
        return flattening.flatten(values, self.precision.dtype), aux

    def objective(self, x: Tree) -> Any:
        """Return the sum of the residuals' losses, as ``minimize`` would take it."""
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
        residuals, rows, aux = self._jacobian(x)
        peaks = binade(row_peaks(rows, residuals))
        scale, units = peaks[-1], peaks[-1] / peaks[:-1]
        moves = (units < jnp.inf) & (units > 0)
        rows = rows * jnp.where(moves, 1 / peaks[:-1], 0)[:, None]
        found = scale, jnp.where(moves, units, 1), residuals / scale, rows, self._weights(residuals)
        return Linearisation(*found), aux

    def _jacobian(self, x: Tree) -> tuple[jax.Array, jax.Array, Any]:
        """In a global fit, one row serves the same own unknown of all sets, which do not meet."""
        flat, sets = flattening.flatten(x, self.precision.dtype), self.sets
        backwards = holds_reverse_rules(self.output.code.jaxpr)

        def of_vector(vector: jax.Array) -> tuple[jax.Array, Any]:
            return self.vector(flattening.unflatten(vector, x))

        if sets is None:
            return jacobian_rows(of_vector, flat, None, backwards)

        def shifted(shift: jax.Array) -> tuple[jax.Array, Any]:
            return of_vector(flat + sets.spread(shift))

        zeros = 0 * flat[: sets.shared + sets.own]
        if not backwards:
            return jacobian_rows(shifted, zeros, None, False)
        # A pass for each residual would take time in the square of the number of sets.
        residuals, pull, aux = jax.vjp(shifted, zeros, has_aux=True)
        push = jax.vjp(lambda weights: pull(weights)[0], jnp.zeros_like(residuals))[1]
        return residuals, for_unit_vectors(lambda move: push(move)[0], zeros), aux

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
