"""Many small leaves as one vector.

Each leaf would add its own kernels to every step of the solver, and about a second to compile
them. The caller's functions and all stored states still see the leaves.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base.trees import T, Tree


@dataclasses.dataclass(frozen=True)
class Layout:
    """This is the structure and the shapes of x."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def stacking(self, tree: Tree) -> tuple[int, ...] | None:
        """Return the leading axes if ``tree`` is like x or a stack of such, and otherwise None."""
        leaves, structure = jax.tree.flatten(tree)
        if structure != self.structure:
            return None
        leading = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        fits = all(a.shape == leading + shape for a, shape in zip(leaves, self.shapes, strict=True))
        return leading if fits else None

    def join(self, whole: T) -> T:
        """Join each part of ``whole`` that is like x, or is a stack of such."""

        def join_part(part: Tree) -> Tree:
            leading = self.stacking(part)
            if leading is None:
                return part
            pairs = zip(jax.tree.leaves(part), self.shapes, strict=True)
            rows = [leaf.reshape(*leading, math.prod(shape)) for leaf, shape in pairs]
            return Joined(jnp.concatenate(rows, axis=-1), self)

        return jax.tree.map(join_part, whole, is_leaf=lambda part: self.stacking(part) is not None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Joined:
    """This is a pytree with one leaf, whose last axis holds all the leaves of a tree like x."""

    vector: jax.Array
    layout: Layout = jax.tree.static()

    def as_tree(self) -> Tree:
        shapes, leading = self.layout.shapes, self.vector.shape[:-1]
        rows = lax.split(self.vector, [math.prod(shape) for shape in shapes], len(leading))
        leaves = [row.reshape(leading + shape) for row, shape in zip(rows, shapes, strict=True)]
        return jax.tree.unflatten(self.layout.structure, leaves)


def separate(whole: T) -> T:
    """Return the tree with the caller's leaves again."""
    return jax.tree.map(
        lambda part: part.as_tree() if isinstance(part, Joined) else part,
        whole,
        is_leaf=lambda part: isinstance(part, Joined),
    )


def in_form_of(like: Tree, tree: T) -> T:
    """Return the tree joined if ``like`` is, and otherwise with its leaves."""
    return like.layout.join(tree) if isinstance(like, Joined) else separate(tree)


def for_joined(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Make a function of trees like x work on them in either form."""
    return lambda first, *others: in_form_of(first, function(*separate((first, *others))))
