"""What both kinds of survey work with.

Magnitudes are kept as logarithms in float32. They then fit any units, and take half a vector.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Box
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._xla.fusion import apart

RETREAT = 7.0  # the logarithm of the factor by which a probe that left the domain shrinks
UNEXPLAINED = 1e3  # f changed by so many times what the gradients at both ends allow


class Probes(NamedTuple):
    """What changes during one survey."""

    sizes: Tree  # the logarithm of about how far each variable moves next
    taken: jax.Array
    even: jax.Array  # how many probes for a scale had even energies
    growth: jax.Array  # the logarithm of the factor by which rounding forced its sizes up
    passed: jax.Array  # the point is confirmed, or the caller's units will do
    done: jax.Array


class Response(NamedTuple):
    """What one probe did to the gradient."""

    changes: Tree  # the logarithms of their sizes
    concave: jax.Array  # whether f curves downwards along the probe


def logarithm(value: jax.Array) -> jax.Array:
    """Of the magnitude. The eighth root of a float64 fits float32, whose logarithm is quick."""
    if jnp.finfo(value.dtype).bits < 64:
        return jnp.log(jnp.abs(trees.cast(value, jnp.float32)))
    return 8 * jnp.log(jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.abs(value)))).astype(jnp.float32))


def exponential(logarithm: jax.Array, dtype: Any) -> jax.Array:
    """The inverse of ``logarithm``."""
    return jnp.exp(logarithm) if dtype == jnp.float32 else jnp.exp(logarithm / 8).astype(dtype) ** 8


def is_zero(logarithm: jax.Array) -> jax.Array:
    """Whether this is the logarithm of 0."""
    return logarithm == -jnp.inf


def count(condition: Callable[..., jax.Array], tree: Tree) -> jax.Array:
    """For how many elements ``condition`` holds."""
    return trees.count(jax.tree.map(condition, tree))


class Point(NamedTuple):
    """The point that is surveyed."""

    x: Tree
    jac: Tree
    precision: Precision
    box: Box | None = None
    pinned: Tree = None  # in a box, the variables that take no part

    @classmethod
    def in_box(
        cls, x: Tree, jac: Tree, precision: Precision, box: Box, only_free: jax.Array
    ) -> "Point":
        """A variable that is held needs a unit for later, but no confirmation."""
        pinned = box.map(
            lambda low, up, g, free: (low == up) | jnp.isinf(g) | (only_free & (free != g)),
            jac,
            box.free_gradient(x, jac),
        )
        jac = jax.tree.map(lambda stays, g: jnp.where(stays, 0, g), pinned, jac)
        return cls(x, jac, precision, box, pinned)

    def map(self, function: Callable[..., jax.Array], *others: Tree) -> Tree:
        """``function(log|x|, log|g|, *others)``, leaf by leaf."""
        return jax.tree.map(
            lambda x, g, *rest: function(logarithm(x), logarithm(g), *rest),
            self.x,
            self.jac,
            *others,
        )

    def shares_of_x(self, share: Callable[[Any], float]) -> Tree:
        """``log(share(dtype) |x|)``, by each leaf's own dtype."""
        return jax.tree.map(lambda x: math.log(share(x.dtype)) + logarithm(x), self.x)

    def moved(self, sizes: Tree, least: Callable[[Any], float], factors: Tree) -> Tree:
        """x, with each variable moved downhill by its factor times its size.

        The size is at least the share ``least(dtype)`` of the variable.
        """
        dtype = self.precision.dtype

        def of_leaves(x: jax.Array, g: jax.Array, size: jax.Array, factor: jax.Array) -> jax.Array:
            wide, g = trees.cast(x, dtype), trees.conj(trees.cast(g, dtype))
            length = jnp.maximum(exponential(size, dtype), least(x.dtype) * jnp.abs(wide))
            step = (length * factor.astype(dtype)).astype(g.dtype) * jnp.where(
                g == 0, 1, jnp.sign(g)
            )
            return (wide - step).astype(x.dtype)

        def turned_inwards(low: Any, up: Any, stays: Any, x: Any, moved: Any) -> jax.Array:
            back = (moved < low) | (moved > up)
            return jnp.where(stays, x, jnp.where(back, x + (x - moved), moved))

        moved = jax.tree.map(of_leaves, self.x, self.jac, sizes, factors)
        if self.box is None:
            return moved
        return self.box.project(self.box.map(turned_inwards, self.pinned, self.x, moved))

    def response(
        self, wanted: jax.Array, x: Tree, jac: Tree, rise: jax.Array, factors: Tree
    ) -> Response:
        """Its changes are ``log|jac - g|`` at the probe ``x``, had each variable's factor been 1.

        They are NaN where that is not finite, and if the gradients do not explain the ``rise`` in
        f: the probe may have landed on a plateau, where every gradient has changed by its size.
        """
        dtype = self.precision.dtype
        if self.box is not None:
            jac = jax.tree.map(lambda stays, g: jnp.where(stays, 0, g), self.pinned, jac)

        def total(term: Callable[..., jax.Array]) -> jax.Array:
            # Side by side, the two sums would each hold a work vector.
            ends = x, self.x, jac, self.jac
            return apart(trees.size(x), wanted, lambda: trees.total(term, dtype, *ends))

        allowed = total(lambda a, b, g, h: jnp.abs(a - b) * (jnp.abs(g) + jnp.abs(h)))
        curvature = total(lambda a, b, g, h: trees.real_product(a - b, trees.conj(g - h)))
        strayed = rise > UNEXPLAINED * allowed

        def of_leaves(new: jax.Array, old: jax.Array, factor: jax.Array) -> jax.Array:
            change = jnp.abs(trees.cast(new, dtype) - trees.cast(old, dtype)) / factor.astype(dtype)
            return jnp.where(jnp.isfinite(change) & ~strayed, logarithm(change), jnp.nan)

        return Response(jax.tree.map(of_leaves, jac, self.jac, factors), curvature < 0)
