"""Dense BFGS, for small problems. It is the one method that flattens the parameters."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd import _flat, _tree
from jaxcgd._directions.base import Course, Move, secant_pair, steepest
from jaxcgd._fusion import once
from jaxcgd._tree import Tree


class DenseMemory(NamedTuple):
    """A factor J of the inverse Hessian H, such that J J' = |g| H."""

    factor: jax.Array
    preimage: jax.Array  # the unit vector that J maps onto the direction
    age: jax.Array  # updates since J was last the identity


@dataclasses.dataclass(frozen=True)
class DenseBFGS:
    """BFGS in product form, scaled up whenever its matrix proves too small.

    The factor has the square root of H's condition number, and H stays positive definite
    under rounding. Badly scaled fits and float32 need both.
    """

    tuned: bool = True
    conjugate: bool = False

    def start(self, grad: Tree, norm: jax.Array) -> Course:
        """Steepest descent."""
        course = steepest(grad, norm, None, None)
        direction = _flat.flatten(course.direction, norm.dtype)
        identity = jnp.eye(direction.size, dtype=norm.dtype)
        return course._replace(memory=DenseMemory(identity, direction, jnp.int32(0)))

    def advance(self, course: Course, move: Move, restart: jax.Array) -> Course:
        """Update the factor and apply it."""
        dtype = move.norm.dtype
        factor, preimage, age = course.memory
        pair = secant_pair(course, move)
        s, y = _flat.flatten(course.direction, dtype), _flat.flatten(pair.change, dtype)
        g = _flat.flatten(move.grad, dtype) * _tree.reciprocal(move.norm)
        jy, jg = _flat.sums(factor * y[:, None], factor * g[:, None])
        yhy, sg = _flat.sums(jy * jy, s * g)
        usable = once(pair.usable & (yhy > 0))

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

        row = jnp.sqrt(ratio / pair.curvature) * preimage - (scale / pair.curvature) * jy
        row = jnp.where(usable, row, 0)
        preimage = -jnp.where(restart, g, scale * jg + sg * row)
        # Applying the old factor and the update apart lets XLA update in place.
        applied = jnp.dot(factor, preimage, precision="highest")
        descent = jnp.where(
            restart, -g, scale * applied + jnp.dot(row, preimage, precision="highest") * s
        )
        factor = scale * factor + s[:, None] * row[None, :]
        factor = jnp.where(restart, jnp.eye(s.size, dtype=dtype), factor)

        square, slope, preimage_square = _flat.sums(
            descent * descent, g * descent, preimage * preimage
        )
        length = jnp.sqrt(square)
        age = jnp.where(restart, 0, age + usable.astype(jnp.int32))
        return Course(
            direction=_flat.unflatten(descent / length, move.grad),
            slope=slope / length * move.norm,
            step=jnp.where(age == 0, move.step, length),
            memory=DenseMemory(factor, preimage / jnp.sqrt(preimage_square), age),
        )
