"""Solving for many small leaves as one vector.

Each leaf would add its own kernels to every step of the solver, and about a second to compile
them. The caller's functions and all stored states still see the leaves.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.objective import Evaluation, Objective
from jaxcgd._base.trees import Tree
from jaxcgd._formats.layouts import State, point_of, point_to_resume
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.manual_axes import varying_axes

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and the shapes of x."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def stacking(self, tree: Tree) -> tuple[int, ...] | None:
        """The leading axes if ``tree`` is like x, or is a stack of such. Otherwise None."""
        leaves, structure = jax.tree.flatten(tree)
        if structure != self.structure:
            return None
        leading = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        fits = all(a.shape == leading + shape for a, shape in zip(leaves, self.shapes, strict=True))
        return leading if fits else None

    def join(self, whole: T) -> T:
        """``whole``, with each part that is like x joined."""

        def joined(part: Tree) -> Tree:
            leading = self.stacking(part)
            if leading is None:
                return part
            pairs = zip(jax.tree.leaves(part), self.shapes, strict=True)
            rows = [leaf.reshape(*leading, math.prod(shape)) for leaf, shape in pairs]
            return Joined(jnp.concatenate(rows, axis=-1), self)

        return jax.tree.map(joined, whole, is_leaf=lambda part: self.stacking(part) is not None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Joined:
    """A pytree with one leaf, whose last axis holds all the leaves of a tree like x."""

    vector: jax.Array
    layout: Layout = dataclasses.field(metadata={"static": True})

    def as_tree(self) -> Tree:
        """The tree."""
        shapes, leading = self.layout.shapes, self.vector.shape[:-1]
        rows = lax.split(self.vector, [math.prod(shape) for shape in shapes], len(leading))
        leaves = [row.reshape(leading + shape) for row, shape in zip(rows, shapes, strict=True)]
        return jax.tree.unflatten(self.layout.structure, leaves)


def prepared(problem: Problem, start: Tree | State) -> tuple[Problem, Tree | State, Tree]:
    """Both in the form that the solve should work in, and its first point within the bounds."""
    start, region = joined(start, problem.region)
    x = region.project(flattening.on_mesh(point_to_resume(start)))
    return dataclasses.replace(problem, region=region), start, x


def joined(start: Tree | State, region: Region) -> tuple[Tree | State, Region]:
    """Both in the form that the solve should work in."""
    x = point_of(start)
    if not _worth_joining(x):
        return start, region
    layout = Layout(jax.tree.structure(x), tuple(leaf.shape for leaf in jax.tree.leaves(x)))
    if isinstance(region, Box):
        sides = (jax.tree.map(lambda b, a: jnp.broadcast_to(b, a.shape), s, x) for s in region)
        region = Box(*map(layout.join, sides))
    if not isinstance(start, State):
        return layout.join(x), region
    x, jac, internal = map(layout.join, (x, start.jac, start.internal))
    return start._replace(x=x, jac=jac, internal=internal), region


def separated(whole: T) -> T:
    """``whole``, with the caller's leaves again."""
    return jax.tree.map(
        lambda part: part.as_tree() if isinstance(part, Joined) else part,
        whole,
        is_leaf=lambda part: isinstance(part, Joined),
    )


def for_joined(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function of trees like x, made to work on them in either form."""

    def on_leaves(first: Tree, *others: Tree) -> Tree:
        result = function(*separated((first, *others)))
        return first.layout.join(result) if isinstance(first, Joined) else result

    return on_leaves


def objective_for_joined(objective: Objective) -> Objective:
    """Likewise. The gradient is still taken leaf by leaf."""

    def evaluate(x: Tree) -> Evaluation:
        at = objective.evaluate(separated(x))
        return at._replace(jac=x.layout.join(at.jac)) if isinstance(x, Joined) else at

    return Objective(lambda x: objective.value_and_aux(separated(x)), evaluate)


def _worth_joining(x: Tree) -> bool:
    """Complex leaves would change places in a stored dense matrix."""
    leaves = jax.tree.leaves(x)
    kinds = {(leaf.dtype, varying_axes(leaf)) for leaf in leaves}
    return (
        len(leaves) > 1
        and len(kinds) == 1
        and not jnp.iscomplexobj(leaves[0])
        and trees.size(x) <= sizes.JOINED_LEAF * len(leaves)
        and not flattening.may_be_sharded(x)
    )
