"""Limited-memory BFGS: with the Hager-Zhang search, the paper's L-BFGS*.

``compact_lbfgs.py`` is quicker with a long memory, but cannot replace this: states of format 1 hold
this ring, and only the two-loop recursion takes a preconditioner of the caller's.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.joined import in_form_of
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._descent.directions.base import (
    LastStep,
    Metric,
    NewBatch,
    SearchDirection,
    secant_pair,
    steepest,
    unit,
)
from jaxcgd._descent.linesearch.default import DEFAULT
from jaxcgd._descent.linesearch.strategy import Strategy
from jaxcgd._xla.fusion import materialise_scalars


class LimitedMemory(NamedTuple):
    """This is a ring of pairs, each scaled as ``Pair`` is. An empty slot has weight 0."""

    directions: Tree
    changes: Tree
    weights: jax.Array  # 1 / curvature
    ratios: jax.Array
    newest: jax.Array

    def pair(self, slot: jax.Array, like: Tree) -> tuple[Tree, Tree, jax.Array, jax.Array]:
        """Return the first four fields for one slot, with its vectors in the form of ``like``."""
        row = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, slot, keepdims=False), self[:4])
        return in_form_of(like, row)


@dataclasses.dataclass(frozen=True)
class LimitedMemoryBFGS:
    """This is the two-loop recursion, from a multiple of the preconditioner."""

    memory_size: int
    precondition: Preconditioner | None = None
    strategy: Strategy = DEFAULT
    conjugate: bool = False
    rescales: bool = False

    def start(self, grad: Tree, norm: jax.Array) -> SearchDirection:
        size = self.memory_size
        ring = jax.tree.map(lambda a: lax.broadcast(jnp.zeros_like(a), (size,)), grad)
        scalars = jnp.zeros(size, norm.dtype)
        memory = LimitedMemory(ring, ring, scalars, scalars, jnp.int32(0))
        return steepest(grad, norm, self.precondition)[0]._replace(memory=memory)

    def advance(
        self, current: SearchDirection, last: LastStep, restart: jax.Array
    ) -> SearchDirection:
        """Store the new pair and apply the inverse Hessian."""
        dtype = last.norm.dtype
        pair = secant_pair(current, last)
        restart = materialise_scalars(restart | ~pair.usable)
        old: LimitedMemory = current.memory
        slot = (old.newest + 1) % self.memory_size

        def store(ring: Tree, item: Tree) -> Tree:
            # A restart stores zeros, so that no NaN enters the ring.
            item = trees.where(restart, trees.zeros_like(item), item)
            return jax.tree.map(
                lambda r, a: lax.dynamic_update_index_in_dim(r, a, slot, 0),
                ring,
                in_form_of(ring, item),
            )

        memory = LimitedMemory(
            store(old.directions, current.direction),
            store(old.changes, pair.change),
            jnp.where(restart, 0, store(old.weights, 1 / pair.curvature)),
            store(old.ratios, pair.ratio),
            slot,
        )
        square = trees.dot(pair.change, self._preconditioned(pair.change), dtype)
        initial = jnp.where(restart, 1, pair.ratio * last.norm * pair.curvature / square)
        direction, length = self._descent(memory, last.grad, initial, last.norm)
        slope = trees.dot(last.grad, direction, dtype)
        return SearchDirection(direction, slope, jnp.where(restart, last.step, length), memory)

    def redirect(self, current: SearchDirection, batch: NewBatch) -> SearchDirection:
        """Apply the inverse Hessian."""
        dtype, memory = batch.norm.dtype, current.memory
        _, y, weight, ratio = memory.pair(memory.newest, batch.grad)
        square = trees.dot(y, self._preconditioned(y), dtype)
        initial = jnp.where(weight == 0, 1, ratio * batch.norm / (weight * square))
        direction, length = self._descent(memory, batch.ascent, initial, batch.norm)
        slope = trees.dot(batch.grad, direction, dtype)
        return SearchDirection(
            direction, slope, jnp.where(weight == 0, current.step, length), memory
        )

    def restart(
        self, current: SearchDirection, grad: Tree, norm: jax.Array, metric: Metric
    ) -> SearchDirection:
        """The pairs hold whatever the direction."""
        return current

    def _preconditioned(self, vector: Tree) -> Tree:
        return vector if self.precondition is None else self.precondition(vector)

    def _descent(
        self, memory: LimitedMemory, ascent: Tree, initial: jax.Array, norm: jax.Array
    ) -> tuple[Tree, jax.Array]:
        """Return ``-H ascent`` as a direction and a length.

        ``norm * H`` starts from ``initial * P``.
        """
        slots = (memory.newest - jnp.arange(self.memory_size, dtype=jnp.int32)) % self.memory_size

        def backward(vector: Tree, slot: jax.Array) -> tuple[Tree, jax.Array]:
            s, y, weight, _ = memory.pair(slot, vector)
            alpha = weight * trees.dot(s, vector, norm.dtype)
            return trees.add_scaled(vector, -alpha, y), alpha

        def forward(vector: Tree, item: tuple[jax.Array, jax.Array]) -> tuple[Tree, None]:
            slot, alpha = item
            s, y, weight, ratio = memory.pair(slot, vector)
            along_s = alpha * (ratio * norm) - weight * trees.dot(y, vector, norm.dtype)
            return trees.add_scaled(vector, along_s, s), None

        vector, alphas = lax.scan(backward, trees.scale(-trees.reciprocal(norm), ascent), slots)
        vector = trees.scale(initial, self._preconditioned(vector))
        vector = lax.scan(forward, vector, (slots, alphas), reverse=True)[0]
        length = jnp.sqrt(trees.dot(vector, vector, norm.dtype))
        return unit(vector, length), length
