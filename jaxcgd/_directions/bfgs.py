"""Dense BFGS, for small problems. It is the one method that flattens the parameters."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import (
    LastStep,
    SearchDirection,
    secant_pair,
    squared_scaling,
    steepest,
    unit,
)
from jaxcgd._linesearch.default import DEFAULT
from jaxcgd._linesearch.strategy import Strategy
from jaxcgd._xla.fusion import once

MOST_BEND = 3  # a cubic model of the line is not trusted to change the curvature by more


class DenseMemory(NamedTuple):
    """A factor J of the inverse Hessian H, such that J J' = |g| H."""

    factor: jax.Array
    preimage: jax.Array  # the unit vector that J maps onto the direction
    age: jax.Array  # updates since J was last diagonal


@dataclasses.dataclass(frozen=True)
class DenseBFGS:
    """BFGS in product form, scaled up whenever its matrix proves too small.

    The factor has the square root of H's condition number, and H stays positive definite
    under rounding. Badly scaled fits and float32 need both.
    """

    strategy: Strategy = DEFAULT
    conjugate: bool = False
    rescales: bool = True

    def start(self, grad: Tree, norm: jax.Array) -> SearchDirection:
        """Steepest descent."""
        current, _ = steepest(grad, norm, None)
        direction = flattening.flatten(current.direction, norm.dtype)
        identity = jnp.eye(direction.size, dtype=norm.dtype)
        return current._replace(memory=DenseMemory(identity, direction, jnp.int32(0)))

    def rescaled(
        self, current: SearchDirection, grad: Tree, norm: jax.Array, scale: Tree
    ) -> SearchDirection:
        """Steepest descent in these units."""
        first, _ = steepest(grad, norm, squared_scaling(scale))
        both_parts = jax.tree.map(
            lambda s, g: lax.complex(s, s) if jnp.iscomplexobj(g) else s, scale, grad
        )
        diagonal = flattening.flatten(both_parts, norm.dtype)
        preimage = -diagonal * flattening.flatten(grad, norm.dtype) * trees.reciprocal(norm)
        preimage = unit(preimage, trees.norm(preimage, norm.dtype))
        factor = jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal[None, :], 0)
        return first._replace(memory=DenseMemory(factor, preimage, jnp.int32(0)))

    def advance(
        self, current: SearchDirection, last: LastStep, restart: jax.Array
    ) -> SearchDirection:
        """Update the factor and apply it."""
        dtype = last.norm.dtype
        factor, preimage, age = current.memory
        pair = secant_pair(current, last)
        s, y = flattening.flatten(current.direction, dtype), flattening.flatten(pair.change, dtype)
        g = flattening.flatten(last.grad, dtype) * trees.reciprocal(last.norm)
        dot = functools.partial(jnp.dot, precision="highest")
        if s.size <= sizes.FLATTEN:
            jy, jg = flattening.sums(factor * y[:, None], factor * g[:, None])
        else:
            jy, jg = dot(y, factor), dot(g, factor)
        yhy, ghg, sg = flattening.sums(jy * jy, jg * jg, s * g)
        # This also puts both products before the update, which XLA can then make in place.
        usable = pair.usable & (yhy > 0) & (ghg >= 0)

        # The values tell the curvature at the end of the step, not only its mean along it
        # (the modified secant condition of Zhang, Deng and Chen).
        bend = 1 - 6 * last.excess / (last.step * (last.slope - current.slope))
        ratio = pair.ratio * last.norm / jnp.clip(bend, 1 / MOST_BEND, MOST_BEND)
        # `fit` would match the old H to that curvature. BFGS soon corrects an H that is too
        # large but not one that is too small, so after the first update only growth is taken,
        # and none from a step within rounding, whose noise would swell H along its null space.
        fit = ratio * pair.curvature / yhy
        unchanged = last.norm / last.old_norm
        grown = jnp.where(
            age == 0, fit, jnp.where(last.resolved, jnp.maximum(fit, unchanged), unchanged)
        )
        scale = jnp.sqrt(jnp.where(usable, grown, unchanged))

        weights = jnp.sqrt(ratio / pair.curvature), scale / pair.curvature
        usable, scale, weights = once((usable, scale, weights))
        row = jnp.where(usable, weights[0] * preimage - weights[1] * jy, 0)
        preimage = -jnp.where(restart, g, scale * jg + sg * row)
        factor = scale * factor + s[:, None] * row[None, :]
        factor = jnp.where(restart, jnp.eye(s.size, dtype=dtype), factor)

        descent = dot(factor, preimage)

        square, slope, preimage_square = flattening.sums(
            descent * descent, g * descent, preimage * preimage
        )
        length = jnp.sqrt(square)
        age = jnp.where(restart, 0, age + usable.astype(jnp.int32))
        return SearchDirection(
            direction=flattening.unflatten(descent / length, last.grad),
            slope=slope / length * last.norm,
            step=jnp.where(age == 0, last.step, length),
            memory=DenseMemory(factor, preimage / jnp.sqrt(preimage_square), age),
        )
