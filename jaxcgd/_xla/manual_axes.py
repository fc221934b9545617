"""Values inside ``shard_map``, where types record which mesh axes a value varies over."""

from typing import Any

import jax
from jax import lax

from jaxcgd._base.trees import T


def varying_axes(array: Any) -> frozenset[Any]:
    """Return the manual mesh axes over which ``array`` varies: none outside ``shard_map``."""
    return frozenset(jax.typeof(array).manual_axis_type.varying)


def of_leaves(tree: Any) -> frozenset[Any]:
    """Return the manual mesh axes over which any leaf varies."""
    return frozenset().union(*map(varying_axes, jax.tree.leaves(tree)))


def lacks(tree: Any, axes: frozenset[Any]) -> bool:
    """Return whether ``vary`` would change the tree."""
    return any(axes - varying_axes(leaf) for leaf in jax.tree.leaves(tree))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as varying over ``axes``."""

    def mark(leaf: jax.Array) -> jax.Array:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree
