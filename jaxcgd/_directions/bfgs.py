"""Dense BFGS, for small problems. It is the one method that flattens the parameters."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening, trees
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import LastStep, SearchDirection, secant_pair, steepest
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

    def advance(
        self, current: SearchDirection, last: LastStep, restart: jax.Array
    ) -> SearchDirection:
        """Update the factor and apply it."""
        dtype = last.norm.dtype
        factor, preimage, age = current.memory
        pair = secant_pair(current, last)
        s, y = flattening.flatten(current.direction, dtype), flattening.flatten(pair.change, dtype)
        g = flattening.flatten(last.grad, dtype) * trees.reciprocal(last.norm)
        jy, jg = flattening.sums(factor * y[:, None], factor * g[:, None])
        yhy, sg = flattening.sums(jy * jy, s * g)
        usable = pair.usable & (yhy > 0)

        # The values tell the curvature at the end of the step, not only its mean along it
        # (the modified secant condition of Zhang, Deng and Chen).
        bend = 1 - 6 * last.excess / (last.step * (last.slope - current.slope))
        ratio = pair.ratio * last.norm / jnp.clip(bend, 1 / MOST_BEND, MOST_BEND)
        # `fit` would match the old H to that curvature. BFGS soon corrects an H that is too
        # large but not one that is too small, so after the first update only growth is taken.
        fit = ratio * pair.curvature / yhy
        unchanged = last.norm / last.old_norm
        grown = jnp.where(age == 0, fit, jnp.maximum(fit, unchanged))
        scale = jnp.sqrt(jnp.where(usable, grown, unchanged))

        weights = jnp.sqrt(ratio / pair.curvature), scale / pair.curvature
        usable, scale, weights = once((usable, scale, weights))
        row = jnp.where(usable, weights[0] * preimage - weights[1] * jy, 0)
        units = _units(last)
        preimage = -jnp.where(restart, units * g, scale * jg + sg * row)
        # Applying the old factor and the update apart lets XLA update in place.
        dot = functools.partial(jnp.dot, precision="highest")
        descent = scale * dot(factor, preimage) + dot(row, preimage) * s
        descent = jnp.where(restart, units * preimage, descent)
        factor = scale * factor + s[:, None] * row[None, :]
        factor = jnp.where(
            restart, jnp.where(jnp.eye(s.size, dtype=bool), units[None, :], 0), factor
        )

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


def _units(last: LastStep) -> jax.Array:
    """The diagonal of a fresh factor: 1, or the sizes of x where 1 would leave some stuck."""
    sizes = jnp.abs(flattening.flatten(last.x, last.norm.dtype))
    return jnp.where(last.badly_scaled, jnp.maximum(sizes / jnp.max(sizes, initial=0), 1e-9), 1)
