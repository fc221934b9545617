"""A function that sees a whole batch as numbered members, under any number of ``vmap``s."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap


class Batch(NamedTuple):
    """The inputs of all members. A leaf has only those axes of the batch that it varies over."""

    leaves: list[Any]
    shape: tuple[Any, ...]
    axes: list[tuple[int, ...]]  # for each leaf, the batch's axes that lead it

    @property
    def size(self) -> Any:
        """The number of members."""
        return math.prod(self.shape)

    @property
    def in_axes(self) -> list[int | None]:
        """For ``vmap`` over what ``take`` gives."""
        return [0 if axes else None for axes in self.axes]

    def take(self, members: jax.Array) -> list[Any]:
        """The inputs of one member, or of a vector of them. Shared leaves are not copied."""
        place = jnp.unravel_index(members, self.shape)
        return [
            jnp.asarray(leaf).at[tuple(place[k] for k in axes)].get(mode="clip") if axes else leaf
            for leaf, axes in zip(self.leaves, self.axes, strict=True)
        ]

    def side_by_side(self, function: Callable[[list[Any]], Any]) -> Any:
        """``function`` of every member, by plain ``vmap``."""
        for axis in reversed(range(len(self.shape))):
            function = jax.vmap(function, ([0 if axis in a else None for a in self.axes],))
        return function(self.leaves)


def with_batching_rule(
    single: Callable[[list[Any]], Any], several: Callable[[Batch], Any]
) -> Callable[[list[Any]], Any]:
    """``single``, except that ``vmap`` calls ``several``, once however deeply it is nested."""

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
            result = at_depth((size, *shape), outer)(leaves)
            return result, jax.tree.map(lambda _: True, result)

        return function

    return at_depth((), None)
