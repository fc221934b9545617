"""The reductions that an iteration takes of its new gradient."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxcgd import _flat, _tree
from jaxcgd._precision import Precision, eps
from jaxcgd._tree import Tree


class Gauge(NamedTuple):
    """Sizes of a gradient g at a point x."""

    norm: jax.Array  # Euclidean
    overlap: jax.Array  # g . g_old / |g|^2
    max_abs: jax.Array  # an upper bound, unless it was measured in full
    resolution: jax.Array  # rounding x changes f by about resolution * norm


def rounding(x: Tree, jac: Tree, factor: jax.Array) -> jax.Array:
    """``factor`` times the change in f from moving every element of x by about an ulp."""
    dtype = factor.dtype
    return _tree.total(
        lambda g, u: jnp.abs(_tree.times(factor, g) * u), dtype, jac, _ulps(x, dtype)
    )


def in_full(x: Tree, jac: Tree, old_jac: Tree, precision: Precision) -> Gauge:
    """Measure everything, scaled so that no square overflows."""
    dtype = precision.dtype
    max_abs = _tree.max_abs(jac, dtype)
    shrink = _tree.reciprocal(max_abs)
    if _tree.size(x) <= _flat.TINY:
        g, h, ulps = (_flat.flatten(tree, dtype) for tree in (jac, old_jac, _ulps(x, dtype)))
        g, h = shrink * g, shrink * h
        square, overlap, change = _flat.sums(g * g, g * h, jnp.abs(g * ulps))
    else:
        square, overlap = _tree.scaled_dot(jac, jac, shrink), _tree.scaled_dot(jac, old_jac, shrink)
        change = rounding(x, jac, shrink)
    root = jnp.sqrt(square)
    return Gauge(root * max_abs, overlap / square, max_abs, jnp.where(root > 0, change / root, 0))


def _ulps(x: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda a: _tree.cast(a, dtype) * eps(a.dtype), x)


def as_needed(
    x: Tree,
    jac: Tree,
    old_jac: Tree,
    precision: Precision,
    gtol: jax.Array,
    old_resolution: jax.Array,
    wanted_in_full: jax.Array,
) -> Gauge:
    """Measure with two plain inner products where they are enough, as they mostly are."""
    limits = jnp.finfo(precision.dtype)
    square = _tree.dot(jac, jac, precision.dtype)
    overlap = _tree.dot(jac, old_jac, precision.dtype) / square
    norm = jnp.sqrt(square)
    in_range = (square > float(limits.tiny) ** 0.5) & jnp.isfinite(square + overlap)
    # max|g| >= |g| / sqrt(n); the margin covers rounding in the sum.
    unconverged = norm > 1.1 * math.sqrt(_tree.size(x)) * gtol
    return lax.cond(
        in_range & unconverged & ~wanted_in_full,
        lambda: Gauge(norm, overlap, norm, old_resolution),
        lambda: in_full(x, jac, old_jac, precision),
    )
