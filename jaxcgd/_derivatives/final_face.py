"""The face of the box on which a solve ended. Its derivatives keep to that face."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.box import Box, Region
from jaxcgd._base.trees import Tree


class FinalFace(NamedTuple):
    """This says which bounds hold a solution. Both trees are None without bounds."""

    sides: Tree  # -1 on the lower bound, 1 on the upper, and 0 between them
    steep: Tree  # whether the gradient is infinite there

    @classmethod
    def of(cls, region: Region, x: Tree, jac: Tree) -> "FinalFace":
        """A fixed variable belongs to the bound that its gradient presses on."""
        if not isinstance(region, Box):
            return cls(None, None)

        def side(low: Any, up: Any, a: jax.Array, g: jax.Array) -> jax.Array:
            above = (a >= up) & ((a > low) | (g < 0))
            return above.astype(jnp.int8) - ((a <= low) & ~above).astype(jnp.int8)

        return cls(region.map(side, x, jac), jax.tree.map(jnp.isinf, jac))

    def placed(self, region: Region, x: Tree) -> Tree:
        """Return ``x``, with the variables on a bound as functions of that bound.

        An infinite gradient is taken from just inside, or its product with 0 would be NaN.
        """
        if not isinstance(region, Box):
            return x

        def of_leaves(low: Any, up: Any, a: Any, side: jax.Array, steep: jax.Array) -> jax.Array:
            limits = jnp.finfo(a.dtype)
            inset = jax.lax.stop_gradient(float(limits.eps) * abs(a) + float(limits.tiny) ** 0.5)
            inset = jnp.where(steep & (low < up), inset, 0)
            return jnp.where(side < 0, low + inset, jnp.where(side > 0, up - inset, a))

        return region.map(of_leaves, x, *self)

    def free_part(self, vector: Tree) -> Tree:
        """Zero the variables that are on a bound."""
        if self.sides is None:
            return vector
        return jax.tree.map(lambda side, a: jnp.where(side == 0, a, 0), self.sides, vector)
