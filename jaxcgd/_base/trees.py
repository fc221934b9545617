"""Vector algebra on pytrees, leaf by leaf, so that dtypes and shardings are kept.

Complex leaves are treated as pairs of reals. Sums are taken in the working dtype, which
is the dtype of the scalars passed in.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

Tree: TypeAlias = Any
Preconditioner: TypeAlias = Callable[[Tree], Tree]
T = TypeVar("T")


def size(tree: Tree) -> int:
    return sum(
        math.prod(leaf.shape) * (2 if jnp.iscomplexobj(leaf) else 1)
        for leaf in jax.tree.leaves(tree)
    )


def same_layout(a: Tree, b: Tree) -> bool:
    """Return whether two trees have one structure and the same shapes."""
    layouts = [(jax.tree.structure(t), [*map(jnp.shape, jax.tree.leaves(t))]) for t in (a, b)]
    return layouts[0] == layouts[1]


def cast(array: Any, dtype: DTypeLike) -> jax.Array:
    """Return ``array`` in the real ``dtype``, or in its complex partner if it is complex."""
    if jnp.iscomplexobj(array):
        dtype = jnp.complex128 if jnp.dtype(dtype).itemsize == 8 else jnp.complex64
    return jnp.asarray(array, dtype)


def cast_like(tree: Tree, like: Tree) -> Tree:
    """Return ``tree`` in the dtypes of ``like``."""
    return jax.tree.map(lambda a, b: a.astype(b.dtype), tree, like)


def conj(tree: Tree) -> Tree:
    """Turn JAX's gradient into the direction of steepest ascent."""
    return jax.tree.map(lambda a: a.conj() if jnp.iscomplexobj(a) else a, tree)


def totals(
    terms: Callable[..., tuple[jax.Array, ...]], dtype: DTypeLike, *operands: Tree
) -> tuple[jax.Array, ...]:
    """Return the sum of each of ``terms`` over all elements of matching trees."""
    groups = list(zip(*map(jax.tree.leaves, operands), strict=True))
    by_leaf = [
        [jnp.sum(term) for term in terms(*(cast(leaf, dtype) for leaf in group))]
        for group in groups or [(jnp.zeros(0, dtype),) * len(operands)]
    ]
    return tuple(functools.reduce(operator.add, sums) for sums in zip(*by_leaf, strict=True))


def total(term: Callable[..., jax.Array], dtype: DTypeLike, *operands: Tree) -> jax.Array:
    """Return the sum of ``term`` over all elements of matching trees."""
    return totals(lambda *leaves: (term(*leaves),), dtype, *operands)[0]


def count(flags: Tree) -> jax.Array:
    """Return how many elements are true, as a float32."""
    return total(lambda flag: flag, jnp.float32, flags)


def real_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return the elementwise terms of the real inner product."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def dot(a: Tree, b: Tree, dtype: DTypeLike) -> jax.Array:
    """Return the real inner product."""
    # Unlike vdot, a sum of products needs no hint under explicit sharding, and
    # accelerators do not take it in reduced precision.
    return total(real_product, dtype, a, b)


def stored_dot(a: Tree, b: Tree, dtype: DTypeLike) -> jax.Array:
    """Return ``dot`` for vectors that are in memory, without storing their products."""

    def of_leaves(u: jax.Array, v: jax.Array) -> jax.Array:
        if jax.typeof(u).sharding.mesh.size > 1:
            return dot(u, v, dtype)
        return jnp.vdot(cast(u, dtype), cast(v, dtype), precision="highest").real

    return sum(jax.tree.leaves(jax.tree.map(of_leaves, a, b)), jnp.zeros((), dtype))


def max_abs(tree: Tree, dtype: DTypeLike) -> jax.Array:
    peaks = [jnp.max(jnp.abs(cast(a, dtype))) for a in jax.tree.leaves(tree) if a.size]
    return functools.reduce(jnp.maximum, peaks) if peaks else jnp.zeros((), dtype)


def reciprocal(scale: jax.Array) -> jax.Array:
    """Return ``1 / scale``, kept from flushing to zero. A scale of zero counts as 1."""
    tiny = float(jnp.finfo(scale.dtype).tiny)
    return 1 / jnp.where(scale < tiny, 1, jnp.minimum(scale, 0.5 / tiny))


def norm(tree: Tree, dtype: DTypeLike) -> jax.Array:
    """Return the Euclidean norm, even where its square overflows or underflows."""
    shrink = reciprocal(max_abs(tree, dtype))
    return jnp.sqrt(scaled_dot(tree, tree, shrink)) / shrink


def scaled_dot(a: Tree, b: Tree, factor: jax.Array) -> jax.Array:
    """Return the inner product of ``factor * a`` and ``factor * b``."""
    dtype = factor.dtype
    return total(lambda u, v: real_product(times(factor, u), times(factor, v)), dtype, a, b)


def times(factor: jax.Array, leaf: jax.Array) -> jax.Array:
    """Return ``factor * leaf``, in the working dtype."""
    leaf = cast(leaf, factor.dtype)
    return factor.astype(leaf.dtype) * leaf


def scale(factor: jax.Array, tree: Tree) -> Tree:
    """Return ``factor * tree``, in the dtypes of ``tree``."""
    return jax.tree.map(lambda a: times(factor, a).astype(a.dtype), tree)


def add_scaled(x: Tree, factor: jax.Array, y: Tree) -> Tree:
    """Return ``x + factor * y``, in the dtypes of ``x``."""
    return jax.tree.map(
        lambda a, b: (cast(a, factor.dtype) + times(factor, b)).astype(a.dtype), x, y
    )


def combine(p: jax.Array, x: Tree, q: jax.Array, y: Tree) -> Tree:
    """Return ``p * x + q * y``, in the dtypes of ``x``."""
    return jax.tree.map(lambda a, b: (times(p, a) + times(q, b)).astype(a.dtype), x, y)


def zeros_like(tree: T) -> T:
    return jax.tree.map(jnp.zeros_like, tree)


def select(condition: Any, a: Any, b: Any) -> jax.Array:
    """Act as ``jnp.where``, but trace far sooner for scalars."""
    like = b if isinstance(a, int | float) else a
    if isinstance(like, int | float) or isinstance(condition, bool):
        return jnp.where(condition, a, b)
    a, b = (np.array(v, like.dtype) if isinstance(v, int | float) else v for v in (a, b))
    if a.dtype != b.dtype or a.shape or b.shape or condition.shape:
        return jnp.where(condition, a, b)
    return lax.select(condition, a, b)


def where(condition: jax.Array | bool, a: T, b: T) -> T:
    return jax.tree.map(lambda u, v: u if u is v else select(condition, u, v), a, b)
