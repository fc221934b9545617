"""The point whose curvature is measured, and probes around it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree

RETREAT = 1e-3  # the factor on a probe that left the domain


class BasePoint(NamedTuple):
    """This is a point with its value and gradient."""

    x: Tree
    fun: jax.Array
    jac: Tree
    extent: jax.Array  # a length to go by, where curvature gives none
    precision: Precision
    region: Region

    @property
    def share(self) -> float:
        """Return a first probe's share of a unit: small, but well above rounding."""
        return float(self.precision.point_eps ** (1 / 3))

    @property
    def least_share(self) -> float:
        """Return the share of x that a probe of a check should move in any case."""
        return min(400 * self.precision.point_eps, 0.1)

    @property
    def grad(self) -> Tree:
        """Return the gradient, pointing uphill."""
        return self.unpinned(self.wide(trees.conj(self.jac)))

    def moved(self, move: Tree) -> Tree:
        """Return ``x + move``.

        A variable that a bound stops goes the other way, if that has more room.
        """
        moved = trees.cast_like(jax.tree.map(jnp.add, self.wide(self.x), move), self.x)
        if not isinstance(self.region, Box):
            return moved

        def inwards(low: Any, up: Any, x: jax.Array, g: jax.Array, new: jax.Array) -> jax.Array:
            ahead, back = jnp.clip(new, low, up), jnp.clip(x + (x - new), low, up)
            turns = (ahead != new) & (jnp.abs(back - x) > jnp.abs(ahead - x))
            return jnp.where(jnp.isinf(g), x, jnp.where(turns, back, ahead))

        return self.region.map(inwards, self.x, self.jac, moved)

    def held(self, negligible: jax.Array, lengths: Tree | None = None) -> Tree | None:
        """Return which variables a bound stops before they gain that much; None without bounds.

        One whose gradient is itself negligible is not held: f may be concave towards the inside.
        That is judged over the extent, or over any measured ``lengths`` that are longer.
        """
        if not isinstance(self.region, Box):
            return None

        def of_leaves(low: Any, up: Any, x: jax.Array, g: jax.Array, *own: Any) -> jax.Array:
            gap = trees.cast(jnp.where(g > 0, x - low, up - x), negligible.dtype)
            size = jnp.abs(trees.cast(g, negligible.dtype))
            length = jnp.maximum(self.extent, *own) if own else self.extent
            pressed = (size * gap <= negligible) & (size * length > negligible)
            return pressed | (low == up) | jnp.isinf(g)

        return self.region.map(of_leaves, self.x, self.jac, *[lengths] * (lengths is not None))

    def wide(self, tree: Tree) -> Tree:
        """Convert to the working dtype."""
        return jax.tree.map(lambda a: trees.cast(a, self.precision.dtype), tree)

    def unpinned(self, tree: Tree) -> Tree:
        """Zero the variables that cannot be probed."""
        if not isinstance(self.region, Box):
            return tree
        return self.region.map(
            lambda low, up, g, a: jnp.where((low == up) | jnp.isinf(g), 0, a), self.jac, tree
        )


class Probe(NamedTuple):
    """This is an evaluation nearby.

    Differences are formed where they are used, and never stored.
    """

    base: BasePoint
    x: Tree
    at: Evaluation

    @property
    def move(self) -> Tree:
        """Return the move as it was after rounding, and after the bounds."""
        return jax.tree.map(jnp.subtract, *self.base.wide((self.x, self.base.x)))

    @property
    def reaches(self) -> Tree:
        """Return each variable's move, over the extent or over the room that its bounds leave."""
        base, moves = self.base, jax.tree.map(abs, self.move)
        if not isinstance(base.region, Box):
            return jax.tree.map(lambda s: s / base.extent, moves)

        def share(low: Any, up: Any, s: jax.Array) -> jax.Array:
            room = trees.cast(up - low, s.dtype) / 2
            return s / jnp.where(room > 0, jnp.minimum(room, base.extent), base.extent)

        return base.region.map(share, moves)

    @property
    def change(self) -> Tree:
        """Return the change of the gradient, pointing uphill."""
        change = jax.tree.map(jnp.subtract, *self.base.wide((self.at.jac, self.base.jac)))
        return self.base.unpinned(trees.conj(change))

    @property
    def rise(self) -> jax.Array:
        """Return the rise of f."""
        return self.at.fun.astype(self.base.fun.dtype) - self.base.fun
