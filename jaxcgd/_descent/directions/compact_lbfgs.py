"""L-BFGS with a long memory: the choice of ``auto`` for large, costly problems.

The two loops are four matrix-vector products here (Byrd, Nocedal and Schnabel, 1994), and
start from a diagonal that is learnt as in Gilbert and Lemarechal (1989). States of format 2 hold
this memory; ``lbfgs.py`` says why it stays too.
"""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jaxcgd._base import flattening, trees
from jaxcgd._base.joined import in_form_of
from jaxcgd._base.trees import Tree
from jaxcgd._descent.directions.base import (
    LastStep,
    Metric,
    NewBatch,
    Pair,
    SearchDirection,
    least_scale,
    secant_pair,
    steepest,
    unit,
    unit_scale,
)
from jaxcgd._descent.linesearch.default import DEFAULT
from jaxcgd._descent.linesearch.interpolation import secant_share
from jaxcgd._descent.linesearch.strategy import Strategy
from jaxcgd._problem.matrices import dot
from jaxcgd._xla.batching import any_member
from jaxcgd._xla.fusion import materialise_scalars

LEAST_SHARE = 1e-3  # of its curvature that a variable keeps in one update
LONG_MEMORY = 150  # pairs; with 100, a stretched initial matrix saves no evaluations


class CompactMemory(NamedTuple):
    """This is a ring of pairs, each scaled as ``Pair`` is, as the rows of S and Y."""

    directions: Tree
    changes: Tree
    inverse: jax.Array  # of R, which holds s_i . y_j where i is no newer than j; 0 if empty
    weights: jax.Array  # ratio * curvature
    slopes: jax.Array  # S g
    newest: jax.Array
    diagonal: Tree  # of the initial inverse Hessian, up to a factor

    def newest_row(self, ring: Tree) -> Tree:
        """Return the newest of the ``directions`` or ``changes``, in the form of the diagonal."""
        return in_form_of(self.diagonal, jax.tree.map(self._newest_of, ring))

    def _newest_of(self, rows: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(rows, self.newest, keepdims=False)


@dataclasses.dataclass(frozen=True)
class CompactBFGS:
    """This gives the same directions as the two-loop recursion does from that diagonal."""

    memory_size: int
    strategy: Strategy = DEFAULT
    conjugate: bool = False
    rescales: bool = True

    def start(self, grad: Tree, norm: jax.Array) -> SearchDirection:
        size, dtype = self.memory_size, norm.dtype
        ring = jax.tree.map(lambda a: lax.broadcast(jnp.zeros_like(a), (size,)), grad)
        zeros, ones = jnp.zeros(size, dtype), unit_scale(grad, dtype)
        inverse = jnp.zeros((size, size), dtype)
        memory = CompactMemory(ring, ring, inverse, zeros, zeros, jnp.int32(0), ones)
        return steepest(grad, norm, None)[0]._replace(memory=memory)

    def restart(
        self, current: SearchDirection, grad: Tree, norm: jax.Array, metric: Metric
    ) -> SearchDirection:
        """Restart with no pairs, and a diagonal in these units."""
        memory = current.memory._replace(
            inverse=jnp.zeros_like(current.memory.inverse),
            diagonal=jax.tree.map(lambda s: jnp.square(s.astype(norm.dtype)), metric.scale),
        )
        return current._replace(memory=memory)

    def advance(
        self, current: SearchDirection, last: LastStep, restart: jax.Array
    ) -> SearchDirection:
        """Store the new pair and apply the inverse Hessian."""
        dtype = last.norm.dtype
        pair = secant_pair(current, last)
        restart = materialise_scalars(restart | ~pair.usable)
        memory = self._with_pair(current, last, pair, restart)
        square = trees.dot(pair.change, _times(memory.diagonal, pair.change), dtype)
        initial = jnp.where(restart, 1, pair.ratio * last.norm * pair.curvature / square)
        stretch = self._stretch(memory.diagonal, current.direction, pair.change, 1 / pair.curvature)
        initial *= jnp.where(restart, 1, stretch)
        direction, length = _descent(memory, last.grad, initial, last.norm)
        slope = trees.dot(last.grad, direction, dtype)
        best_step = last.step * secant_share(current.slope, last.slope)  # along the last line
        step = self._first_trial(length, best_step * (current.slope / slope))
        return SearchDirection(direction, slope, jnp.where(restart, last.step, step), memory)

    def redirect(self, current: SearchDirection, batch: NewBatch) -> SearchDirection:
        """Apply the inverse Hessian."""
        dtype, old = batch.norm.dtype, current.memory
        # The newest row of the inverse holds only 1 / s.y, or nothing after a restart.
        y, weight, inverses = map(old.newest_row, (old.changes, old.weights, old.inverse))
        empty, square = ~jnp.any(inverses != 0), trees.dot(y, _times(old.diagonal, y), dtype)
        initial = jnp.where(empty, 1, weight * batch.norm / square)
        # The pairs do not hold what the batch changed. Stretched, that would drive training apart.
        change = trees.norm(jax.tree.map(jnp.subtract, batch.grad, batch.old_grad), dtype)
        stretch = self._stretch(old.diagonal, old.newest_row(old.directions), y, inverses.sum())
        initial *= jnp.minimum(stretch, jnp.maximum(batch.norm / change, 1))
        aimed = memory = old._replace(slopes=_products(old.directions, batch.grad, dtype))
        if batch.ascent is not batch.grad:
            aimed = old._replace(slopes=_products(old.directions, batch.ascent, dtype))
        direction, length = _descent(aimed, batch.ascent, initial, batch.norm)
        slope = trees.dot(batch.grad, direction, dtype)
        step = self._first_trial(length, current.step * (current.slope / slope))
        return SearchDirection(direction, slope, jnp.where(empty, current.step, step), memory)

    def _stretch(self, diagonal: Tree, s: Tree, y: Tree, inverse: jax.Array) -> jax.Array | float:
        """Return the factor that takes the initial matrix from the usual s.y / y.y to |s| / |y|.

        The usual one fits the stiff directions. A long memory holds those, and leaves the initial
        matrix only flatter ones. Lengths are in the diagonal's metric, and ``inverse`` is 1 / s.y.
        """
        if self.memory_size < LONG_MEMORY:
            return 1.0
        sbs, ydy = _squared_lengths(diagonal, s, y, inverse.dtype)
        return jnp.maximum(jnp.sqrt(sbs) * jnp.sqrt(ydy) * inverse, 1)

    def _first_trial(self, length: jax.Array, same_fall: jax.Array) -> jax.Array:
        """Return the quasi-Newton step, or the one that repeats the last fall if that is shorter.

        A stretched matrix gives good directions, but may overrate their length a thousandfold. The
        limit is that of Nocedal and Wright, section 3.5.
        """
        if self.memory_size < LONG_MEMORY:
            return length
        return jnp.where(same_fall > 0, jnp.minimum(length, same_fall), length)

    def _with_pair(
        self, current: SearchDirection, last: LastStep, pair: Pair, restart: jax.Array
    ) -> CompactMemory:
        old: CompactMemory = current.memory
        slot = (old.newest + 1) % self.memory_size
        is_slot = jnp.arange(self.memory_size, dtype=jnp.int32) == slot

        def store(ring: Tree, item: Tree) -> Tree:
            # A restart stores zeros, so that no NaN enters the ring.
            item = trees.where(restart, trees.zeros_like(item), item)
            return _with_row(ring, in_form_of(ring, item), slot)

        directions = store(old.directions, current.direction)
        slopes = _products(directions, last.grad, last.norm.dtype)
        # R loses its oldest row and gains the column S y. Its inverse does likewise.
        if last.stopped is None:
            column = (slopes - old.slopes) * pair.shrink
        else:  # the last slopes were those of another face
            column = _products(directions, pair.change, last.norm.dtype)
        inverse = jnp.where(is_slot[:, None] | is_slot[None, :], 0, old.inverse)
        column = jnp.where(is_slot, 1, -dot(inverse, column)) / pair.curvature
        inverse = jnp.where(is_slot[None, :], column[:, None], inverse)
        learnt = _update_diagonal(old.diagonal, current.direction, pair.change, last.norm.dtype)
        return CompactMemory(
            directions=directions,
            changes=store(old.changes, pair.change),
            inverse=jnp.where(restart, 0, inverse),
            weights=jnp.where(
                restart, 0, jnp.where(is_slot, pair.ratio * pair.curvature, old.weights)
            ),
            slopes=slopes,
            newest=slot,
            diagonal=trees.where(restart, old.diagonal, learnt),
        )


def _descent(
    memory: CompactMemory, ascent: Tree, initial: jax.Array, norm: jax.Array
) -> tuple[Tree, jax.Array]:
    """Return ``-H ascent`` as a direction and a length.

    The memory's slopes are those of ``ascent``.
    """
    dtype, shrink = norm.dtype, trees.reciprocal(norm)
    alphas = dot(memory.inverse, memory.slopes * shrink)
    ascent = trees.add_scaled(_combination(-alphas, memory.changes, ascent), shrink, ascent)
    ascent = trees.scale(initial, _times(memory.diagonal, ascent))
    excess = memory.weights * norm * alphas - _products(memory.changes, ascent, dtype)
    ascent = jax.tree.map(
        jnp.add, ascent, _combination(dot(excess, memory.inverse), memory.directions, ascent)
    )
    length = jnp.sqrt(trees.dot(ascent, ascent, dtype))
    return unit(jax.tree.map(jnp.negative, ascent), length), length


def _times(diagonal: Tree, vector: Tree) -> Tree:
    return jax.tree.map(
        lambda d, v: (d.astype(trees.cast(v, d.dtype).dtype) * trees.cast(v, d.dtype)).astype(
            v.dtype
        ),
        diagonal,
        vector,
    )


def _square(a: jax.Array, dtype: Any) -> jax.Array:
    return trees.real_product(trees.cast(a, dtype), trees.cast(a, dtype))


def _squared_lengths(diagonal: Tree, s: Tree, y: Tree, dtype: Any) -> tuple[jax.Array, ...]:
    return trees.totals(
        lambda d, s, y: (_square(s, dtype) / d, _square(y, dtype) * d), dtype, diagonal, s, y
    )


def _update_diagonal(diagonal: Tree, s: Tree, y: Tree, dtype: Any) -> Tree:
    """Return the diagonal of the BFGS update of its inverse, once that fits the pair."""
    sbs, ydy = _squared_lengths(diagonal, s, y, dtype)

    def updated(d: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
        share = jnp.maximum(1 - _square(s, dtype) / d / sbs, 0) + _square(y, dtype) * d / ydy
        return jnp.where(ydy > 0, d / jnp.maximum(share, LEAST_SHARE), d)

    new = jax.tree.map(updated, diagonal, s, y)
    shrink, least = 1 / trees.max_abs(new, dtype), least_scale(dtype) ** 2
    return jax.tree.map(lambda d: jnp.maximum(shrink * d, least), new)


def _products(ring: Tree, vector: Tree, dtype: Any) -> jax.Array:
    """Return the real inner product of each row with ``vector``."""

    def of_leaf(rows: jax.Array, leaf: jax.Array) -> jax.Array:
        rows, leaf = trees.cast(rows, dtype), trees.conj(trees.cast(leaf, dtype))
        if not flattening.may_be_sharded(leaf):
            return dot(flattening.as_matrix(rows), leaf.ravel()).real
        axes = tuple(range(leaf.ndim))
        sharding = jax.typeof(leaf).sharding.update(spec=PartitionSpec())
        return lax.dot_general(
            rows,
            leaf,
            ((tuple(axis + 1 for axis in axes), axes), ((), ())),
            precision="highest",
            out_sharding=sharding if flattening.is_sharded(leaf) else None,
        ).real

    by_leaf = jax.tree.map(of_leaf, ring, in_form_of(ring, vector))
    return functools.reduce(operator.add, jax.tree.leaves(by_leaf))


def _with_row(ring: Tree, row: Tree, slot: jax.Array) -> Tree:
    """Store the row in place.

    A product reads a ring as a matrix. XLA would merge the store with that reshaping, and make it
    twice, in copies of the ring. A loop of one pass keeps the two apart.
    """

    def store(ring: Tree) -> Tree:
        return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, slot, 0), ring, row)

    if all(rows.ndim <= 2 for rows in jax.tree.leaves(ring)):
        return store(ring)
    start = ring, any_member(slot >= 0)
    return lax.while_loop(lambda old: old[1], lambda old: (store(old[0]), False), start)[0]


def _combination(weights: jax.Array, ring: Tree, like: Tree) -> Tree:
    """Return the weighted sum of the rows, in the form of ``like``."""

    def of_leaf(rows: jax.Array) -> jax.Array:
        wide = trees.cast(rows, weights.dtype)
        if not flattening.may_be_sharded(rows):
            total = dot(weights.astype(wide.dtype), flattening.as_matrix(wide))
            return total.reshape(rows.shape[1:]).astype(rows.dtype)
        dimensions = ((0,), (0,)), ((), ())
        total = lax.dot_general(weights.astype(wide.dtype), wide, dimensions, precision="highest")
        return total.astype(rows.dtype)

    return in_form_of(like, jax.tree.map(of_leaf, ring))
