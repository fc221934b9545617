"""Dense BFGS, for small problems. It is the one method that flattens the parameters."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening, trees
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import Course, Move, secant_pair, steepest
from jaxcgd._xla.fusion import once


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

    tuned: bool = True
    conjugate: bool = False
    rescales: bool = True

    def start(self, grad: Tree, norm: jax.Array) -> Course:
        """Steepest descent."""
        course = steepest(grad, norm, None, None)
        direction = flattening.flatten(course.direction, norm.dtype)
        identity = jnp.eye(direction.size, dtype=norm.dtype)
        return course._replace(memory=DenseMemory(identity, direction, jnp.int32(0)))

    def advance(self, course: Course, move: Move, restart: jax.Array) -> Course:
        """Update the factor and apply it."""
        dtype = move.norm.dtype
        factor, preimage, age = course.memory
        pair = secant_pair(course, move)
        s, y = flattening.flatten(course.direction, dtype), flattening.flatten(pair.change, dtype)
        g = flattening.flatten(move.grad, dtype) * trees.reciprocal(move.norm)
        jy, jg = flattening.sums(factor * y[:, None], factor * g[:, None])
        yhy, sg = flattening.sums(jy * jy, s * g)
        usable = pair.usable & (yhy > 0)

        # The values tell the curvature at the end of the step, not only its mean along it
        # (the modified secant condition of Zhang, Deng and Chen).
        bend = 1 - 6 * move.excess / (move.step * (move.slope - course.slope))
        ratio = pair.ratio * move.norm / jnp.clip(bend, 1 / 3, 3)
        # `fit` would match the old H to that curvature. BFGS soon corrects an H that is too
        # large but not one that is too small, so after the first update only growth is taken.
        fit = ratio * pair.curvature / yhy
        unchanged = move.norm / move.old_norm
        grown = jnp.where(age == 0, fit, jnp.maximum(fit, unchanged))
        scale = jnp.sqrt(jnp.where(usable, grown, unchanged))

        weights = jnp.sqrt(ratio / pair.curvature), scale / pair.curvature
        usable, scale, weights = once((usable, scale, weights))
        row = jnp.where(usable, weights[0] * preimage - weights[1] * jy, 0)
        units = _units(move)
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
        return Course(
            direction=flattening.unflatten(descent / length, move.grad),
            slope=slope / length * move.norm,
            step=jnp.where(age == 0, move.step, length),
            memory=DenseMemory(factor, preimage / jnp.sqrt(preimage_square), age),
        )


def _units(move: Move) -> jax.Array:
    """The diagonal of a fresh factor: 1, or the sizes of x where 1 would leave some stuck."""
    sizes = jnp.abs(flattening.flatten(move.x, move.norm.dtype))
    return jnp.where(move.lopsided, jnp.maximum(sizes / jnp.max(sizes, initial=0), 1e-9), 1)
