"""The reductions that an iteration takes of its new gradient."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxcgd._base import trees
from jaxcgd._base.precision import Precision, eps
from jaxcgd._base.reductions import reduce_together
from jaxcgd._base.trees import Tree

SUM_MARGIN = 1.1  # covers the rounding of a long sum of squares


class GradientSizes(NamedTuple):
    """These are the sizes of a gradient g at a point x."""

    norm: jax.Array  # Euclidean
    overlap: jax.Array  # g . g_old / |g|^2
    max_abs: jax.Array  # an upper bound, unless it was measured in full
    resolution: jax.Array  # rounding x changes f by about resolution * norm
    max_x: jax.Array  # 0, unless it was measured in full


def rounding(x: Tree, jac: Tree, factor: jax.Array) -> jax.Array:
    """Return ``factor`` times the change in f from moving every element of x by about an ulp."""
    dtype = factor.dtype
    return trees.total(
        lambda g, u: jnp.abs(trees.times(factor, g) * u), dtype, jac, _ulps(x, dtype)
    )


def in_full(x: Tree, jac: Tree, old_jac: Tree, precision: Precision) -> GradientSizes:
    """Measure everything, scaled so that no square overflows."""
    dtype = precision.dtype
    max_abs, max_x = reduce_together(lambda *a: [*map(abs, a)], dtype, jac, x, maxima=2)
    shrink = trees.reciprocal(max_abs)

    def terms(g: jax.Array, h: jax.Array, ulp: jax.Array) -> list[jax.Array]:
        g, h = trees.times(shrink, g), trees.times(shrink, h)
        return [trees.real_product(g, g), trees.real_product(g, h), jnp.abs(g * ulp)]

    square, overlap, change = reduce_together(terms, dtype, jac, old_jac, _ulps(x, dtype))
    root = jnp.sqrt(square)
    return GradientSizes(
        norm=root * jnp.maximum(max_abs, 0),
        overlap=overlap / square,
        max_abs=jnp.maximum(max_abs, 0),
        resolution=jnp.where(root > 0, change / root, 0),
        max_x=jnp.maximum(max_x, 0),
    )


def _ulps(x: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda a: trees.cast(a, dtype) * eps(a.dtype), x)


def as_needed(
    x: Tree,
    jac: Tree,
    old_jac: Tree,
    precision: Precision,
    gtol: jax.Array,
    old_resolution: jax.Array,
    wanted_in_full: jax.Array,
) -> GradientSizes:
    """Measure with two plain inner products where they are enough, as they mostly are."""
    limits = jnp.finfo(precision.dtype)
    square = trees.dot(jac, jac, precision.dtype)
    overlap = trees.dot(jac, old_jac, precision.dtype) / square
    norm = jnp.sqrt(square)
    in_range = (square > float(limits.tiny) ** 0.5) & jnp.isfinite(square + overlap)
    # max|g| >= |g| / sqrt(n)
    unconverged = norm > SUM_MARGIN * math.sqrt(trees.size(x)) * gtol
    plain = GradientSizes(norm, overlap, norm, old_resolution, jnp.zeros_like(norm))
    return lax.switch(
        jnp.where(in_range & ~wanted_in_full, jnp.where(unconverged, 0, 1), 2),
        [
            lambda: plain,
            lambda: plain._replace(max_abs=trees.max_abs(jac, precision.dtype)),
            lambda: in_full(x, jac, old_jac, precision),
        ],
    )
