"""Keeping down the number of kernels, which sets the cost of a small solve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxcgd._base import sizes
from jaxcgd._base.trees import T

_WIDE = 32  # members: from here on the work in a kernel outweighs starting it


def as_vector(scalars: list[jax.Array]) -> jax.Array:
    """Act as ``jnp.stack``, which fails under ``vmap`` over an explicitly sharded axis."""
    return lax.concatenate([lax.expand_dims(scalar, (0,)) for scalar in scalars], 0)


def in_branch(size: int, wanted: jax.Array | bool, function: Callable[[], T]) -> T:
    """Return ``function()``, or anything if it is not ``wanted``.

    Inside a branch, XLA cannot compute parts of it early and hold them as whole vectors.
    """
    if size <= sizes.NO_BRANCHES or wanted is True:
        return function()
    traced = jax.jit(function)
    return lax.cond(wanted, traced, lambda: jax.tree.map(jnp.zeros_like, traced()))


@jax.custom_jvp
def materialise_scalars(scalars: Any) -> Any:
    """Compute a few scalars in one kernel, however many results depend on them.

    XLA copies cheap operations into every kernel that uses them, which would repeat the
    line search's logic for each field of the state. An optimisation barrier is dropped
    before that happens. A division is never copied, so this divides by a 1 that the
    compiler cannot see through. Flags and small codes pass through a float exactly.
    """
    return _materialise_for_one(scalars)


@jax.custom_jvp
def with_all_tangents(tree: Any) -> Any:
    """Give every leaf a tangent if any has one. JAX fails on a joint reduction of both kinds."""
    return tree


# JAX cannot batch the derivative of a batching rule, so tangents go around it.
materialise_scalars.defjvp(lambda primals, tangents: (materialise_scalars(*primals), *tangents))
with_all_tangents.defjvp(lambda primals, tangents: (*primals, *tangents))


@custom_vmap
def _materialise_for_one(scalars: Any) -> Any:
    return _together(scalars)


@_materialise_for_one.def_vmap
def _materialise_for_batch(size: Any, batched: list[Any], scalars: Any) -> tuple[Any, Any]:
    """In a wide batch each gets a kernel of its own, which XLA then vectorises over the members."""
    if isinstance(size, int) and size >= _WIDE:
        return jax.tree.map(
            lambda a: _opaque(a.astype(_float_for([a]))).astype(a.dtype), scalars
        ), batched[0]
    in_axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
    return jax.vmap(_together, in_axes)(scalars), jax.tree.map(lambda _: True, scalars)


def materialise(tree: T) -> T:
    """Compute vectors once, and not again in each kernel that reads them."""
    return jax.tree.map(_opaque, tree)


def _together(scalars: T) -> T:
    leaves, structure = jax.tree.flatten(scalars)
    numbers = _opaque(as_vector([leaf.astype(_float_for(leaves)) for leaf in leaves]))
    parts = [
        lax.index_in_dim(numbers, k, keepdims=False).astype(a.dtype) for k, a in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, parts)


def _float_for(leaves: list[jax.Array]) -> Any:
    return jnp.float64 if any(leaf.dtype == jnp.float64 for leaf in leaves) else jnp.float32


def _opaque(numbers: jax.Array) -> jax.Array:
    return numbers / jnp.where(jnp.isnan(numbers), 2, jnp.ones_like(numbers))
