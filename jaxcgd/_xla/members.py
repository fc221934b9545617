"""A function that sees a whole batch as numbered members, under any number of ``vmap``s."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxcgd._base import flattening
from jaxcgd._base.trees import T
from jaxcgd._xla.devices import runs_on_cpu


class Batch(NamedTuple):
    """This holds the inputs of all members.

    A leaf has only those axes of the batch that it varies over.
    """

    leaves: list[Any]
    shape: tuple[Any, ...]
    axes: list[tuple[int, ...]]  # for each leaf, the batch's axes that lead it

    @property
    def size(self) -> Any:
        return math.prod(self.shape)

    @property
    def in_axes(self) -> list[int | None]:
        """Return the axes for ``vmap`` over what ``take`` gives."""
        return [0 if axes else None for axes in self.axes]

    @property
    def devices(self) -> int:
        """Return how many devices the batch may be split over."""
        return flattening.devices(self.leaves)

    @property
    def can_be_split(self) -> bool:
        """Tell whether the batch's sizes are numbers, and each device can take whole members."""
        if not all(isinstance(n, int) for leaf in self.leaves for n in jnp.shape(leaf)):
            return False
        if self.devices == 1:
            return True
        types = [jax.typeof(leaf).sharding for leaf in self.leaves]
        return (
            len(self.shape) == 1
            and self.size % self.devices == 0
            and not any(t.mesh.manual_axes for t in types)
            and not any(any(tuple(t.spec)[len(a) :]) for t, a in zip(types, self.axes, strict=True))
        )

    def asks(self, question: Callable[[list[Any]], bool]) -> bool:
        """Return the answer for the types of a member's arrays."""
        return jax.eval_shape(lambda: [()] * question(self.take(jnp.int32(0)))) == [()]

    def by_device(self, function: Callable[["Batch"], T]) -> T:
        """Apply ``function`` to each device's consecutive members, and join the results.

        Its gathers then stay within a shard. Unlike ``shard_map``, this need not know which axes
        of an automatic mesh the batch is split over.
        """
        if self.devices == 1:
            return function(self)
        shape = self.devices, self.size // self.devices
        split = [
            leaf.reshape(shape + leaf.shape[1:]) if axes else leaf
            for leaf, axes in zip(self.leaves, self.axes, strict=True)
        ]
        each = jax.vmap(lambda own: function(Batch(own, shape[1:], self.axes)), (self.in_axes,))
        return jax.tree.map(lambda a: a.reshape(self.shape + a.shape[2:]), each(split))

    def with_batch_axes(self, tree: T) -> T:
        """Return a result for numbered members, with the batch's axes."""
        return jax.tree.map(lambda a: a.reshape(self.shape + a.shape[1:]), tree)

    def take(self, members: jax.Array) -> list[Any]:
        """Return the inputs of one member, or of a vector of them. Shared leaves are not copied."""
        place = jnp.unravel_index(members, self.shape) if len(self.shape) > 1 else (members,)
        return [
            rows(leaf, tuple(place[k] for k in axes)) if axes else leaf
            for leaf, axes in zip(self.leaves, self.axes, strict=True)
        ]

    @property
    def on_cpu(self) -> bool:
        """Judge by the default device, so that the way for another kind is never traced."""
        return runs_on_cpu()

    @property
    def takes_turns(self) -> bool:
        """Return whether the members are better off one after another."""
        return self.on_cpu and self.can_be_split and self.devices == 1 and self.size > 0

    def in_turn(self, function: Callable[[list[Any]], T]) -> T:
        """Apply ``function`` to every member, in a loop."""
        members = jnp.arange(self.size, dtype=jnp.int32)
        return self.with_batch_axes(lax.map(lambda k: function(self.take(k)), members))

    def in_blocks(self, each: Callable[[list[Any]], T], width: int) -> T:
        """Return the results of all members. ``each`` takes so many of them at a time."""
        blocks = jnp.arange(self.size + -self.size % width, dtype=jnp.int32).reshape(-1, width)
        found = lax.map(lambda block: each(self.take(jnp.minimum(block, self.size - 1))), blocks)
        return self.with_batch_axes(
            jax.tree.map(lambda a: lax.collapse(a, 0, 2)[: self.size], found)
        )

    def side_by_side(self, function: Callable[[list[Any]], Any]) -> Any:
        """Apply ``function`` to every member, by plain ``vmap``."""
        for axis in reversed(range(len(self.shape))):
            function = jax.vmap(function, ([0 if axis in a else None for a in self.axes],))
        return function(self.leaves)


def rows(tree: T, index: Any) -> T:
    """Return these rows of every leaf."""
    return jax.tree.map(lambda a: jnp.asarray(a).at[index].get(mode="clip", **_plainly(a)), tree)


def with_rows(tree: T, index: jax.Array, new: T) -> T:
    """Return ``tree`` with these rows replaced. Those beyond its end are dropped."""

    def replace(old: jax.Array, part: jax.Array) -> jax.Array:
        if old.dtype == jnp.complex128:  # a GPU would scatter so wide an element in a loop
            return lax.complex(replace(old.real, part.real), replace(old.imag, part.imag))
        return old.at[index].set(part, mode="drop", **_plainly(old))

    return jax.tree.map(replace, tree, new)


def _plainly(array: Any) -> dict[str, Any]:
    """No index is negative, and no member is split over devices."""
    sharding = jax.typeof(array).sharding
    whole = sharding.update(spec=jax.P()) if sharding.mesh.explicit_axes else None
    return {"wrap_negative_indices": False, "out_sharding": whole}


def with_batching_rule(
    single: Callable[[list[Any]], Any], several: Callable[[Batch], Any]
) -> Callable[[list[Any]], Any]:
    """Wrap ``single`` so that ``vmap`` calls ``several``, once however deeply it is nested."""
    # vmap may call the rule after the caller's contexts have ended.
    wide, precision = jax.enable_x64.value, jax.default_matmul_precision.value

    def at_depth(shape: tuple[Any, ...], axes: list[tuple[int, ...]] | None) -> Any:
        @custom_vmap
        def function(leaves: list[Any]) -> Any:
            return single(leaves) if axes is None else several(Batch(leaves, shape, axes))

        @function.def_vmap
        def rule(size: Any, batched: list[list[bool]], leaves: list[Any]) -> tuple[Any, Any]:
            inner = axes or [()] * len(leaves)
            outer = [
                (0,) * flag + tuple(k + 1 for k in own)
                for flag, own in zip(batched[0], inner, strict=True)
            ]
            with jax.enable_x64(wide), jax.default_matmul_precision(precision):
                result = at_depth((size, *shape), outer)(leaves)
            return result, jax.tree.map(lambda _: True, result)

        return function

    return at_depth((), None)
