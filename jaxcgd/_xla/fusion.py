"""Keeping XLA from computing one scalar many times."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def as_vector(scalars: list[jax.Array]) -> jax.Array:
    """As ``jnp.stack``, which fails under ``vmap`` over an explicitly sharded axis."""
    return lax.concatenate([lax.expand_dims(scalar, (0,)) for scalar in scalars], 0)


def once(scalars: T) -> T:
    """A few scalars, computed in one kernel however many results depend on them.

    XLA copies cheap operations into every kernel that uses them, which would repeat the
    line search's logic for each field of the state. An optimisation barrier is dropped
    before that happens. A division is never copied, so this divides by a 1 that the
    compiler cannot see through. Flags and small codes pass through a float exactly.
    """
    leaves, structure = jax.tree.flatten(scalars)
    double = any(leaf.dtype == jnp.float64 for leaf in leaves)
    numbers = as_vector([leaf.astype(jnp.float64 if double else jnp.float32) for leaf in leaves])
    numbers /= jnp.where(jnp.isnan(numbers), 2, jnp.ones_like(numbers))
    parts = [
        lax.index_in_dim(numbers, k, keepdims=False).astype(a.dtype) for k, a in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, parts)
