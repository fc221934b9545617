"""What the earlier members of an optax chain have done to the gradient.

They change ``updates``, but neither ``grad`` nor ``value_fn``. Freezing and weight decay change
the problem itself, so the search must see them too. Anything else only bends the direction.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.objective import Evaluation, Objective
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree

DECAY_ULPS = 8  # of the gradient: how far a sum of it and a decay may be from the exact one


def is_untouched(updates: Tree, grad: Tree) -> bool:
    """Return whether ``updates`` is ``grad`` itself, so that nothing came before in the chain."""
    return all(map(operator.is_, jax.tree.leaves(updates), jax.tree.leaves(grad)))


class Chain(NamedTuple):
    """This is the change that a chain makes to the problem, at the parameters of one update."""

    frozen: Tree  # the elements whose gradient has been set to 0
    decays: Tree  # for each leaf, the multiple of it that has been added to its gradient

    @classmethod
    def of(cls, ascent: Tree, params: Tree, jac: Tree, precision: Precision) -> "Chain":
        """Compare the chain's ``ascent`` with the true one. A decay must explain all the rest."""
        grad, dtype = trees.conj(jac), precision.dtype
        frozen = jax.tree.map(lambda a, g: (a == 0) & (g != 0), ascent, grad)

        def fit(*leaves: jax.Array) -> tuple[jax.Array, jax.Array]:
            a, g, p = (jnp.where(leaves[0], 0, trees.cast(leaf, dtype)) for leaf in leaves[1:])
            along, square = trees.dot(a - g, p, dtype), trees.dot(p, p, dtype)
            decay = jnp.where(along > 0, along / square, 0)
            rest = trees.norm(trees.add_scaled(a - g, -decay, p), dtype)
            return decay, rest <= DECAY_ULPS * precision.point_eps * trees.norm((a, g), dtype)

        fits = list(map(fit, *map(jax.tree.leaves, (frozen, ascent, grad, params))))
        explains = trees.count([~holds for _, holds in fits]) == 0
        decays = [jnp.where(explains, decay, 0) for decay, _ in fits]
        return cls(frozen, jax.tree.unflatten(jax.tree.structure(params), decays))

    def apply(self, x: Tree, at: Evaluation) -> Evaluation:
        """Return the evaluation of the changed problem, with the caller's own as its ``aux``."""
        pull = jax.tree.map(trees.scale, self.decays, x)
        penalty = trees.dot(pull, x, jnp.result_type(at.fun, jnp.float32)) / 2
        jac = jax.tree.map(
            lambda frozen, g, p: jnp.where(frozen, 0, g + p), self.frozen, at.jac, trees.conj(pull)
        )
        return Evaluation(at.fun + penalty.astype(at.fun.dtype), jac, at)

    def objective(self, own: Objective) -> Objective:
        """Return the changed problem."""

        def evaluate(x: Tree) -> Evaluation:
            return self.apply(x, own.evaluate(x))

        return Objective(lambda x: (self.apply(x, Evaluation(own.value(x), x)).fun, None), evaluate)

    def moves_frozen(self, direction: Tree) -> jax.Array:
        """Return whether a step along this direction would."""
        return trees.count(jax.tree.map(lambda f, d: f & (d != 0), self.frozen, direction)) > 0
