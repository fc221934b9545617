"""Conjugate gradients in scaled variables: the choice of ``auto`` for large, cheap problems.

The formulas are those of ``conjugate.py``. This adds only the scale, which states of format 2 hold.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.reductions import reduce_together
from jaxcgd._base.trees import Tree
from jaxcgd._descent.directions.base import (
    LastStep,
    Metric,
    NewBatch,
    SearchDirection,
    squared_scaling,
    unit_scale,
)
from jaxcgd._descent.directions.conjugate import ConjugateGradient, ConjugateMemory
from jaxcgd._descent.linesearch.default import DEFAULT
from jaxcgd._descent.linesearch.strategy import Strategy

SCALE_AGREEMENT = 0.25  # two estimates of log S differ by less than this share of its spread
LEAST_CHANGE = 0.3  # a smaller change in log S is not worth a restart
LEAST_SPREAD = 0.1  # a smaller one is not worth the passes that scaling costs


class ScaledMemory(NamedTuple):
    """This holds CG's scalars, and the S of its preconditioner P = S^2."""

    conjugate: ConjugateMemory
    scale: Tree  # in float32, which is half a vector
    scaled: jax.Array  # False while P is the identity, and S only a candidate

    @property
    def in_use(self) -> Tree:
        """Return the scale, or ones."""
        return jax.tree.map(lambda s: jnp.where(self.scaled, s, 1), self.scale)


@dataclasses.dataclass(frozen=True)
class ScaledConjugateGradient:
    """This gives ``plain`` a diagonal preconditioner, which is nearly free until it is set."""

    plain: ConjugateGradient
    strategy: Strategy = DEFAULT
    conjugate: bool = True
    rescales: bool = True

    def start(self, grad: Tree, norm: jax.Array) -> SearchDirection:
        first = self.plain.start(grad, norm)
        ones = unit_scale(grad, jnp.float32)
        return first._replace(memory=ScaledMemory(first.memory, ones, jnp.bool_(False)))

    def restart(
        self, current: SearchDirection, grad: Tree, norm: jax.Array, metric: Metric
    ) -> SearchDirection:
        """Restart as if the direction were steepest descent in these units."""
        scale, shrink, zero = metric.scale, trees.reciprocal(norm), jnp.int32(0)

        def terms(s: jax.Array, g: jax.Array) -> tuple[jax.Array, ...]:
            return jnp.square(s * jnp.abs(trees.times(shrink, g))), 1 - s

        gg, departure = reduce_together(terms, norm.dtype, scale, grad)
        gg = jnp.where(gg > 0, gg, 1)  # at a saddle the norm stands in for a gradient of 0
        conjugate = ConjugateMemory(gg * norm * (norm / -current.slope), gg, gg, zero, zero)
        return current._replace(memory=ScaledMemory(conjugate, scale, departure > 0))

    def redirect(self, current: SearchDirection, batch: NewBatch) -> SearchDirection:
        """Redirect as plain CG does, in the present units."""
        memory: ScaledMemory = current.memory
        scaled = dataclasses.replace(self.plain, precondition=squared_scaling(memory.in_use))
        new = scaled.redirect(current._replace(memory=memory.conjugate), batch)
        return new._replace(memory=memory._replace(conjugate=new.memory))

    def review(self, current: SearchDirection, scale: Tree) -> tuple[jax.Array, jax.Array]:
        """Return whether to trust a scale that was estimated in mid-solve, and whether to restart.

        Units do not change, but curvature near a singular minimum does, and scaling by that
        does harm. So an estimate is trusted only if it agrees with the one before.
        """
        memory: ScaledMemory = current.memory
        size = trees.size(scale)

        def terms(new: jax.Array, old: jax.Array) -> tuple[jax.Array, ...]:
            a, b = jnp.log(new), jnp.log(new) - jnp.log(old)
            return a, a * a, b, b * b

        a, aa, b, bb = (t / size for t in reduce_together(terms, jnp.float32, scale, memory.scale))
        spread, change = aa - a * a, bb - b * b
        trusted = (change < SCALE_AGREEMENT**2 * spread) & (spread > LEAST_SPREAD**2)
        return trusted, jnp.where(memory.scaled, ~trusted | (change > LEAST_CHANGE**2), trusted)

    def keep_estimate(
        self, current: SearchDirection, scale: Tree, wanted: jax.Array
    ) -> SearchDirection:
        """Keep an estimate that is not in use, for the next one to be compared with."""
        memory: ScaledMemory = current.memory
        noted = trees.where(wanted & ~memory.scaled, scale, memory.scale)
        return current._replace(memory=memory._replace(scale=noted))

    def advance(
        self, current: SearchDirection, last: LastStep, restart: jax.Array
    ) -> SearchDirection:
        memory: ScaledMemory = current.memory
        dtype, shrink = last.norm.dtype, trees.reciprocal(last.norm)

        def ascent(scale: Tree) -> Tree:
            """Return P g / |g|."""
            unit_grad = jax.tree.map(lambda g: trees.times(shrink, g), last.grad)
            return squared_scaling(scale)(unit_grad)

        def scaled_products() -> tuple[jax.Array, ...]:
            vector = ascent(memory.scale)
            others = last.grad, last.old_grad, current.direction, vector
            gg, gh, pd, pp = (trees.stored_dot(other, vector, dtype) for other in others)
            return gg * shrink, gh * shrink, pd, pp

        one = jnp.ones_like(shrink)
        gg, gh, pd, pp = lax.cond(
            memory.scaled, scaled_products, lambda: (one, last.overlap, last.slope * shrink, one)
        )
        turn = self.plain.turn(current._replace(memory=memory.conjugate), last, restart, gg, gh)
        stretch = jnp.sqrt(pp + turn.along_d * (turn.along_d - 2 * pd))
        direction = trees.combine(
            turn.along_d / stretch, current.direction, -1 / stretch, ascent(memory.in_use)
        )
        new = self.plain.along(direction, stretch, turn, last)
        return new._replace(memory=memory._replace(conjugate=new.memory))
