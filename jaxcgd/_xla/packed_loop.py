"""``lax.while_loop`` for a carry with many scalars."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base.flattening import as_matrix, may_be_sharded
from jaxcgd._xla.fusion import as_vector
from jaxcgd._xla.manual_axes import vary, varying_axes

T = TypeVar("T")

# XLA fuses a concatenation of up to this many operands with what computes them.
_GROUP = 8


def while_loop(
    going: Callable[[T], jax.Array], body: Callable[[T], T], start: T, value: jax.Array
) -> T:
    """Repeat ``body`` while ``going``.

    XLA gives each carried array a kernel and often a copy, so scalars travel in short
    vectors. Stacks of arrays travel as matrices, or XLA would copy them for each product.
    Inside ``shard_map``, the carry varies over the same axes as ``value``, the
    objective's value, even where it starts from constants.
    """
    axes = varying_axes(value)
    leaves, structure = jax.tree.flatten(start)
    by_dtype: dict[Any, list[int]] = {}
    for index, leaf in enumerate(leaves):
        if leaf.ndim == 0 and leaf.dtype in (value.dtype, jnp.int32, jnp.bool_):
            by_dtype.setdefault(value.dtype if leaf.dtype == value.dtype else jnp.int32, []).append(
                index
            )
    groups = [
        (dtype, indices[first : first + _GROUP])
        for dtype, indices in by_dtype.items()
        for first in range(0, len(indices), _GROUP)
    ]
    packed = {index for _, group in groups for index in group}

    stacks = [k for k, leaf in enumerate(leaves) if leaf.ndim > 2 and not may_be_sharded(leaf)]

    def pack(carry: T) -> tuple[list[Any], list[jax.Array]]:
        flat = jax.tree.leaves(vary(carry, axes))
        for index in stacks:
            flat[index] = as_matrix(flat[index])
        vectors = [
            as_vector([flat[index].astype(dtype) for index in group]) for dtype, group in groups
        ]
        return [None if index in packed else leaf for index, leaf in enumerate(flat)], vectors

    def unpack(carry: tuple[list[Any], list[jax.Array]]) -> T:
        flat = list(carry[0])
        for index in stacks:
            flat[index] = flat[index].reshape(leaves[index].shape)
        for (_, group), vector in zip(groups, carry[1], strict=True):
            for place, index in enumerate(group):
                flat[index] = lax.index_in_dim(vector, place, keepdims=False).astype(
                    leaves[index].dtype
                )
        return jax.tree.unflatten(structure, flat)

    return unpack(
        lax.while_loop(lambda c: going(unpack(c)), lambda c: pack(body(unpack(c))), pack(start))
    )


def only_if(condition: jax.Array, change: Callable[[T], T], start: T, value: jax.Array) -> T:
    """A loop of at most one pass. Unlike ``cond`` alone it copies nothing, and ``vmap`` can skip it.

    The ``cond`` inside keeps XLA from moving work out of the loop, where it would always be done.
    """
    axes = varying_axes(value)

    def body(carry: tuple[T, jax.Array]) -> tuple[T, jax.Array]:
        changed = lax.cond(carry[1], lambda old: vary(change(old), axes), lambda old: old, carry[0])
        return changed, jnp.bool_(False)

    return while_loop(lambda carry: carry[1], body, (start, condition), value)[0]
