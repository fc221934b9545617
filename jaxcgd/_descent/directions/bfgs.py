"""Dense BFGS, for small problems. It is the one method that flattens the parameters."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.directions import broyden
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
from jaxcgd._problem.matrices import dot
from jaxcgd._xla.fusion import in_branch, materialise_scalars

MOST_BEND = 3  # a cubic model of the line is not trusted to change the curvature by more
# Self-scaling pays in a long solve whose curvature keeps changing, as a network's does. It slows
# an ordinary model, which is solved in fewer updates than this.
BEFORE_SELF_SCALING = 200
ONE_PRODUCT = 2**23  # bytes. Two vectors share a pass over J; beyond, XLA is slower at that


class DenseMemory(NamedTuple):
    """This holds a factor J of the inverse Hessian H, such that J J' = |g| H."""

    factor: jax.Array
    preimage: jax.Array  # the unit vector that J maps onto the direction
    age: jax.Array  # updates since J was last diagonal


@dataclasses.dataclass(frozen=True)
class DenseBFGS:
    """This is BFGS in product form, scaled up whenever its matrix proves too small.

    The factor has the square root of H's condition number, and H stays positive definite
    under rounding. Badly scaled fits and float32 need both.
    """

    self_scales: bool = False  # by Broyden's update, once the solve has lasted
    strategy: Strategy = DEFAULT
    conjugate: bool = False
    rescales: bool = True

    def start(self, grad: Tree, norm: jax.Array) -> SearchDirection:
        current, _ = steepest(grad, norm, None)
        direction = flattening.flatten(current.direction, norm.dtype)
        identity = jnp.eye(direction.size, dtype=norm.dtype)
        return current._replace(memory=DenseMemory(identity, direction, jnp.int32(0)))

    def restart(
        self, current: SearchDirection, grad: Tree, norm: jax.Array, metric: Metric
    ) -> SearchDirection:
        """Unless the factor was measured whole, the first update may still scale it either way."""
        if metric.root is None:
            diagonal = flattening.flatten_sizes(metric.scale, grad, norm.dtype)
            factor, whole = jnp.diag(diagonal), jnp.bool_(False)
            preimage = flattening.flatten(current.direction, norm.dtype) / diagonal
        else:
            root, preimage, whole = metric.root
            factor = lax.sqrt(norm) * root
        preimage = unit(preimage, trees.norm(preimage, norm.dtype))
        return current._replace(memory=DenseMemory(factor, preimage, whole.astype(jnp.int32)))

    def advance(
        self, current: SearchDirection, last: LastStep, restart: jax.Array
    ) -> SearchDirection:
        """Update the factor and apply it."""
        dtype = last.norm.dtype
        factor, preimage, age = current.memory
        pair = secant_pair(current, last)
        s, y = flattening.flatten(current.direction, dtype), flattening.flatten(pair.change, dtype)
        g = flattening.flatten(last.grad, dtype) * trees.reciprocal(last.norm)
        if s.size <= sizes.TINY:
            jy, jg = flattening.sums(factor * y[:, None], factor * g[:, None])
        elif self.self_scales and factor.nbytes <= ONE_PRODUCT:
            jy, jg = dot(jnp.stack([y, g]), factor)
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
        grown = select(last.resolved, jnp.maximum(fit, unchanged), unchanged)
        grown = select(age == 0, fit, grown)
        if self.self_scales and s.size > 1:
            wanted = usable & last.resolved & (age >= BEFORE_SELF_SCALING)
            if last.stopped is not None:
                wanted &= trees.count(last.stopped) == 0
            wanted, tau, factor, jy, jg = _stretch_factor(
                current.memory, jy, jg, unchanged / fit, wanted
            )
            grown = select(wanted, unchanged / tau, grown)
        scale = jnp.sqrt(jnp.where(usable, grown, unchanged))

        weights = jnp.sqrt(ratio / pair.curvature), scale / pair.curvature
        usable, scale, weights = materialise_scalars((usable, scale, weights))
        row = jnp.where(usable, weights[0] * preimage - weights[1] * jy, 0)
        # A constant identity would be stored, and read in every update.
        index = jnp.arange(s.size)
        identity = (index[:, None] == jnp.where(restart, index, -1)[None, :]).astype(dtype)
        if last.stopped is None:
            preimage = -jnp.where(restart, g, scale * jg + sg * row)
            factor = jnp.where(restart, identity, scale * factor + s[:, None] * row[None, :])
        else:
            stopped = flattening.flatten(last.stopped, dtype) > 0
            # A bent step has no known preimage. The DFP update needs none.
            bent, image = usable & stopped.any(), jy / jnp.sqrt(yhy)

            column = jnp.where(bent, weights[0] * s - scale * dot(factor, image), s)
            factor = scale * factor + column[:, None] * jnp.where(bent, image, row)[None, :]
            factor = jnp.where(restart, identity, _decouple(factor, stopped))
            preimage = -dot(g, factor)

        age = jnp.where(restart, 0, age + usable.astype(jnp.int32))
        return _image(DenseMemory(factor, preimage, age), last.grad, last.norm, last.step)

    def redirect(self, current: SearchDirection, batch: NewBatch) -> SearchDirection:
        """Apply the factor."""
        old, shrink = current.memory, trees.reciprocal(batch.norm)
        factor = jnp.sqrt(batch.norm / batch.old_norm) * old.factor
        preimage = -dot(flattening.flatten(batch.ascent, shrink.dtype) * shrink, factor)
        return _image(DenseMemory(factor, preimage, old.age), batch.grad, batch.norm, current.step)


def spreads(current: SearchDirection, norm: jax.Array) -> jax.Array:
    """Return the roots of H's diagonal."""
    return lax.sqrt(jnp.sum(lax.square(current.memory.factor), axis=1)) * lax.rsqrt(norm)


def _stretch_factor(
    memory: DenseMemory, jy: jax.Array, jg: jax.Array, h: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, ...]:
    """Return whether to stretch, tau, and the J, J'y and J'g whose BFGS update is Broyden's.

    J is stretched along the part of J'y that is orthogonal to the step's preimage.
    """
    factor, preimage, _ = memory
    (along,) = flattening.sums(jy * preimage)
    across = jy - along * preimage
    square, overlap = flattening.sums(across * across, across * jg)
    sigma, tau = broyden.parameters(square / (along * along), h, jy.size)
    wanted &= (along > 0) & (square > 0) & (tau > 0) & (sigma < jnp.inf)
    wanted, tau, more = materialise_scalars((wanted, tau, select(wanted, lax.rsqrt(sigma) - 1, 0)))
    across, square = select(wanted, across, 0), select(wanted, square, 1)
    image, row = in_branch(jy.size, wanted, lambda: dot(factor, across)), more / square * across
    factor = factor + image[:, None] * row[None, :]
    return wanted, tau, factor, jy + more * across, jg + select(wanted, overlap, 0) * row


def _image(memory: DenseMemory, grad: Tree, norm: jax.Array, step: jax.Array) -> SearchDirection:
    """Return the direction of a preimage of any length. ``step`` serves until the first update."""
    factor, preimage, age = memory
    g = flattening.flatten(grad, norm.dtype) * trees.reciprocal(norm)
    descent = dot(factor, preimage)
    square, slope, preimage_square = flattening.sums(
        descent * descent, g * descent, preimage * preimage
    )
    length = jnp.sqrt(square)
    return SearchDirection(
        direction=flattening.unflatten(descent / length, grad),
        slope=slope / length * norm,
        step=jnp.where(age == 0, step, length),
        memory=memory._replace(preimage=preimage / jnp.sqrt(preimage_square)),
    )


def _decouple(factor: jax.Array, stopped: jax.Array) -> jax.Array:
    """Return the factor with every other row made orthogonal to those of the stopped variables.

    For the others H is then the inverse of their own block of the Hessian (Goldfarb, 1969). A
    variable on a bound stays there while it is held, and leaves it downhill when it is not.
    """

    def decouple_first(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        factor, waiting = carry
        is_first = lax.iota(jnp.int32, waiting.size) == lax.argmax(waiting, 0, jnp.int32)
        row = dot(is_first.astype(factor.dtype), factor)
        row = unit(row, trees.norm(row, factor.dtype))
        shares = jnp.where(is_first, 0, dot(factor, row))
        return factor - shares[:, None] * row[None, :], waiting & ~is_first

    return lax.while_loop(lambda carry: carry[1].any(), decouple_first, (factor, stopped))[0]
