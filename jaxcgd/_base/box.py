"""The region that a solve may use: a box, or all of space."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening, trees
from jaxcgd._base.precision import ROUNDINGS, eps
from jaxcgd._base.trees import Tree


class Box(NamedTuple):
    """The bounds are two trees like x.

    A leaf has the dtype of x's, and is a scalar or has its shape.
    """

    lower: Tree
    upper: Tree

    def map(self, function: Callable[..., jax.Array], *others: Tree) -> Tree:
        """Apply ``function(lower, upper, *others)`` leaf by leaf."""
        return jax.tree.map(function, self.lower, self.upper, *others)

    def in_shapes_of(self, x: Tree, library: Any = jnp) -> "Box":
        """Return the same box, with a bound for every element of x."""
        return jax.tree.map(lambda b, a: library.broadcast_to(b, a.shape), self, Box(x, x))

    def is_empty(self) -> jax.Array:
        """Return whether some variable has no finite value within its bounds."""
        return trees.count(self.map(leave_no_value)) > 0

    def is_bounded(self) -> jax.Array:
        """Return whether every variable has two finite bounds."""
        return trees.count(self.map(lambda low, up: jnp.isinf(low) | jnp.isinf(up))) == 0

    def project(self, x: Tree) -> Tree:
        """Return the nearest point of the box."""
        return self.map(clip, x)

    def touches(self, x: Tree) -> Tree:
        """Return which variables are on a bound."""
        return self.map(lambda low, up, a: (a <= low) | (a >= up), x)

    def free_gradient(self, x: Tree, jac: Tree) -> Tree:
        """Zero the gradient of each variable that is on a bound, if descent leads out."""

        def of_leaves(low: Any, up: Any, a: jax.Array, g: jax.Array) -> jax.Array:
            return jnp.where(((a <= low) & (g > 0)) | ((a >= up) & (g < 0)) | (low == up), 0, g)

        return self.map(of_leaves, x, jac)

    def projected_gradient(self, x: Tree, jac: Tree) -> Tree:
        """Return x - P(x - g), without the rounding of x - g."""
        return self.map(
            lambda low, up, a, g: jnp.clip(g, a - up, a - low), x, self.free_gradient(x, jac)
        )

    def room(self, x: Tree, direction: Tree, dtype: Any) -> jax.Array:
        """Return the step at which a first variable is sure to have met its bound."""

        def nearness(low: Any, up: Any, a: jax.Array, d: jax.Array) -> jax.Array:
            gap = trees.cast(jnp.where(d < 0, low, up), dtype) - trees.cast(a, dtype)
            return jnp.where(gap == 0, 0, trees.cast(d, dtype) / gap)

        return (1 + ROUNDINGS * eps(dtype)) / trees.max_abs(self.map(nearness, x, direction), dtype)

    def drop_blocked(self, x: Tree, direction: Tree) -> Tree:
        """Return ``direction``, less the components that would leave the box at once."""
        return self.map(
            lambda low, up, a, d: jnp.where(jnp.where(d < 0, a <= low, a >= up), 0, d), x, direction
        )


class Space(NamedTuple):
    """This is the region without bounds. It adds nothing to the program."""

    def is_bounded(self) -> bool:
        return False

    def project(self, x: Tree) -> Tree:
        return x

    def free_gradient(self, x: Tree, jac: Tree) -> Tree:
        return jac

    def drop_blocked(self, x: Tree, direction: Tree) -> Tree:
        return direction


Region: TypeAlias = Box | Space
EVERYWHERE = Space()


def flat_limits(region: Region, x: Tree, dtype: Any, library: Any = jnp) -> tuple[Any, Any]:
    """Return the bounds as two vectors, in the order of ``flatten(x)``."""
    if not isinstance(region, Box):
        far = library.full(trees.size(x), jnp.inf, dtype)
        return -far, far
    low, up = region.in_shapes_of(x, library)
    return flattening.flatten(low, dtype, library), flattening.flatten(up, dtype, library)


def is_held(x: jax.Array, grad: jax.Array, low: jax.Array, up: jax.Array) -> jax.Array:
    """Tell whether a variable is on a bound that f presses it against, and is not fixed."""
    return (low < up) & (((x <= low) & ~(grad < 0)) | ((x >= up) & ~(grad > 0)))


def leave_no_value(low: Any, up: Any) -> Any:
    """Return where these limits hold NaN, or exclude every finite value."""
    return ~((low <= up) & (low < jnp.inf) & (up > -jnp.inf))


def violations(low: Any, up: Any, values: Any, library: Any = jnp) -> Any:
    """Return how far each value is outside its limits."""
    return library.maximum(library.maximum(low - values, values - up), 0)


def clip(low: Any, up: Any, x: Any, library: Any = jnp) -> Any:
    """Return the nearest values within the limits. Unlike ``jnp.clip``, it ignores a NaN limit."""
    return library.where(x < low, low, library.where(x > up, up, x))
