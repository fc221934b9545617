"""Parameters that an earlier member of a chain has frozen, by setting their gradient to 0."""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import checks, trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree


class Frozen(NamedTuple):
    """The method must see no gradient for them, while the state keeps the true one."""

    mask: Tree | None

    @classmethod
    def of(cls, updates: Tree, grad: Tree, params: Tree) -> "Frozen":
        """Find them. If ``updates`` is the gradient itself, nothing came before."""
        if all(map(operator.is_, jax.tree.leaves(updates), jax.tree.leaves(grad))):
            return cls(None)
        updates, grad = (checks.conform("updates", tree, params) for tree in (updates, grad))
        return cls(jax.tree.map(lambda a, g: (a == 0) & (g != 0), updates, grad))

    def hidden(self, at: Evaluation) -> Evaluation:
        """Return the evaluation without their gradient."""
        if self.mask is None:
            return at
        return at._replace(jac=jax.tree.map(lambda m, g: jnp.where(m, 0, g), self.mask, at.jac))

    def forgotten(self, memory: Tree, direction: Tree) -> Tree:
        """Return zeros in place of a method's memory, if its direction would move any of them."""
        if self.mask is None:
            return memory
        moves = trees.count(jax.tree.map(lambda m, d: m & (d != 0), self.mask, direction)) > 0
        return trees.where(moves, trees.zeros_like(memory), memory)
