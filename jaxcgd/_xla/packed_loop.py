"""``lax.while_loop`` for a carry with many scalars."""

import operator
from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base.trees import T
from jaxcgd._xla.fusion import as_vector
from jaxcgd._xla.manual_axes import vary, varying_axes

F = TypeVar("F")

# XLA fuses a concatenation of up to this many operands with what computes them.
_GROUP = 8


Packed: TypeAlias = tuple[list[Any], list[jax.Array]]


class Packing(Generic[T]):
    """This packs trees of one layout into their arrays and a few short vectors of their scalars.

    XLA gives each carried array a kernel and often a copy. Scalars of the ``floating`` dtype,
    integers and flags are packed.
    """

    def __init__(self, like: T, floating: Any, by_part: bool = False) -> None:
        """With ``by_part``, the parts of a tuple keep vectors of their own."""
        self._leaves, self._structure = jax.tree.flatten(like)
        parts: Any = like if by_part else [like]
        owners = [k for k, part in enumerate(parts) for _ in jax.tree.leaves(part)]
        by_kind: dict[Any, list[int]] = {}
        for index, leaf in enumerate(self._leaves):
            if leaf.ndim == 0 and leaf.dtype in (floating, jnp.int32, jnp.bool_):
                dtype = floating if leaf.dtype == floating else jnp.int32
                by_kind.setdefault((dtype, owners[index]), []).append(index)
        self._groups = [
            (dtype, indices[first : first + _GROUP])
            for (dtype, _), indices in by_kind.items()
            for first in range(0, len(indices), _GROUP)
        ]

    def pack(self, tree: T) -> Packed:
        flat = jax.tree.leaves(tree)
        vectors = [
            as_vector([flat[index].astype(dtype) for index in group])
            for dtype, group in self._groups
        ]
        packed = {index for _, group in self._groups for index in group}
        return [None if index in packed else leaf for index, leaf in enumerate(flat)], vectors

    def unpack(self, packed: Packed) -> T:
        flat = list(packed[0])
        for (_, group), vector in zip(self._groups, packed[1], strict=True):
            for place, index in enumerate(group):
                scalar = lax.index_in_dim(vector, place, keepdims=False)
                flat[index] = scalar.astype(self._leaves[index].dtype)
        return jax.tree.unflatten(self._structure, flat)

    def switch(
        self, index: Callable[[T], jax.Array], steps: list[Any], packed: Packed, *others: Any
    ) -> Packed:
        """Call ``steps[index(tree)](tree, *others)``."""
        branches = [lambda old, step=step: self._apply_step(step, old, *others) for step in steps]
        return lax.switch(index(self.unpack(packed)).astype(jnp.int32), branches, packed)

    def repeat(
        self, going: Callable[[T], jax.Array], step: Callable[..., T], packed: Packed, *others: Any
    ) -> Packed:
        """Repeat ``step(tree, *others)`` while ``going``.

        Unlike ``switch``, this updates arrays in place.
        """

        def body(old: Packed) -> Packed:
            old, rest = lax.optimization_barrier((old, others))  # see loop_around
            return self._apply_step(step, old, *rest)

        return lax.while_loop(lambda old: going(self.unpack(old)), body, packed)

    def _apply_step(self, step: Callable[..., T], packed: Packed, *others: Any) -> Packed:
        """What the step leaves alone stays packed."""
        old = self.unpack(packed)
        new = step(old, *others)
        same = list(map(operator.is_, jax.tree.leaves(old), jax.tree.leaves(new)))
        kept = same, [all(same[k] for k in group) for _, group in self._groups]
        pairs = zip(kept, packed, self.pack(new), strict=True)
        arrays, vectors = ([a if k else b for k, a, b in zip(*p, strict=True)] for p in pairs)
        return arrays, vectors


def while_loop(
    going: Callable[[T], jax.Array], body: Callable[[T], T], start: T, value: jax.Array
) -> T:
    """Repeat ``body`` while ``going``, with the carry packed.

    Inside ``shard_map``, the carry varies over the same axes as ``value``, the
    objective's value, even where it starts from constants.
    """
    axes, packing = varying_axes(value), Packing(start, value.dtype)
    packed = lax.while_loop(
        lambda carry: going(packing.unpack(carry)),
        lambda carry: packing.pack(vary(body(packing.unpack(carry)), axes)),
        packing.pack(vary(start, axes)),
    )
    return packing.unpack(packed)


def loop_around(
    fixed: F, going: Callable[[T], jax.Array], body: Callable[[F, T], T], start: T, value: jax.Array
) -> tuple[F, T]:
    """Act as ``while_loop``, for a body that works on the arrays in ``fixed``, which come back too.

    XLA would compute whatever depends on them alone before the loop, each part in a kernel and
    a vector of its own. They are carried through a barrier instead.
    """
    leaves, structure = jax.tree.flatten(fixed)
    arrays = {id(leaf): leaf for leaf in leaves if isinstance(leaf, jax.Array)}
    axes, values = varying_axes(value), list(arrays.values())
    outer, inner = Packing(values, value.dtype), Packing(start, value.dtype)

    def rebuilt(packed: Packed) -> F:
        carried = dict(zip(arrays, outer.unpack(packed), strict=True))
        return jax.tree.unflatten(structure, [carried.get(id(leaf), leaf) for leaf in leaves])

    def step(carry: tuple[Packed, Packed]) -> tuple[Packed, Packed]:
        kept = lax.optimization_barrier(carry[0])
        return kept, inner.pack(vary(body(rebuilt(kept), inner.unpack(carry[1])), axes))

    carry = outer.pack(vary(values, axes)), inner.pack(vary(start, axes))
    kept, end = lax.while_loop(lambda carry: going(inner.unpack(carry[1])), step, carry)
    return rebuilt(kept), inner.unpack(end)


def only_if(condition: jax.Array, change: Callable[[T], T], start: T, value: jax.Array) -> T:
    """Run a loop of at most one pass. Unlike ``cond`` it copies nothing, and ``vmap`` can skip it.

    The ``cond`` inside keeps XLA from moving work out of the loop, where it would always be done.
    """
    axes = varying_axes(value)

    def body(carry: tuple[T, jax.Array]) -> tuple[T, jax.Array]:
        changed = lax.cond(carry[1], lambda old: vary(change(old), axes), lambda old: old, carry[0])
        return changed, jnp.bool_(False)

    return while_loop(lambda carry: carry[1], body, (start, condition), value)[0]
