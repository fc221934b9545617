"""Nonlinear conjugate gradients, for any formula for beta."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import checks, trees
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._directions.base import Course, Move, steepest, unit
from jaxcgd._directions.beta import Products
from jaxcgd._xla.fusion import once

# A direction counts as downhill if g.d <= -_DESCENT g.g.
_DESCENT = 1e-3


class ConjugateMemory(NamedTuple):
    """Scalars about the paper's d, which is ``length`` times the unit direction."""

    length: jax.Array
    dd: jax.Array  # d . P^-1 d / |g|^2
    gg: jax.Array  # g . P g / |g|^2
    age: jax.Array  # iterations since the last restart
    quadratic_run: jax.Array  # how many of the latest steps looked quadratic


@dataclasses.dataclass(frozen=True)
class ConjugateGradient:
    """d+ = -P g+ + beta d, restarted when it does not point downhill."""

    beta: Callable[[Products], jax.Array] | None = None
    own_beta: Callable[[Tree, Tree, Tree], jax.Array] | None = None
    precondition: Preconditioner | None = None
    three_term: bool = False  # add the term along y of (1.4)
    adaptive_restarts: bool = False
    tuned: bool = True
    conjugate: bool = True
    rescales: bool = False

    def start(self, grad: Tree, norm: jax.Array) -> Course:
        """Steepest descent."""
        one, zero = jnp.ones_like(norm), jnp.int32(0)
        if self.precondition is None:
            return steepest(grad, norm, None, ConjugateMemory(norm, one, one, zero, zero))
        ascent = self.precondition(unit(grad, norm))
        stretch = trees.norm(ascent, norm.dtype)
        slope = -trees.dot(grad, ascent, norm.dtype)
        gg = -slope / norm
        memory = ConjugateMemory(stretch * norm, gg, gg, zero, zero)
        return Course(trees.scale(-1 / stretch, ascent), slope / stretch, one, memory)

    def advance(self, course: Course, move: Move, restart: jax.Array) -> Course:
        """The next conjugate direction."""
        memory: ConjugateMemory = course.memory
        dtype = move.norm.dtype
        shrink = trees.reciprocal(move.norm)
        if self.precondition is None:
            ascent, weight = move.grad, shrink
            gg, gh = jnp.ones_like(shrink), move.overlap
        else:
            ascent, weight = self.precondition(unit(move.grad, move.norm)), jnp.ones_like(shrink)
            gg = trees.dot(move.grad, ascent, dtype) * shrink
            gh = trees.dot(move.old_grad, ascent, dtype) * shrink
        p = _products(course, move, gg, gh)
        beta = self._beta(p, course, move)

        age, run = memory.age + 1, _quadratic_run(course, move)
        size = trees.size(move.grad)
        if self.tuned:
            restart |= age >= min(6 * size, 2**30)
        if self.adaptive_restarts:
            # Conjugacy needs a fresh start when f turns quadratic, and is lost when successive
            # gradients overlap (Powell). A long run has too much to lose to the latter test.
            restart |= (run == jnp.minimum(size, 4)) & (run != age)
            restart |= (jnp.abs(gh) > 0.5 * gg) & (age <= 20)
        along_y = p.dg / p.dy if self.three_term else jnp.zeros_like(beta)
        descent = beta * p.dg - p.gg + along_y * p.yg
        dd = p.gg + beta * (beta * p.dd - 2 * p.dg)
        downhill = (descent <= -_DESCENT * p.gg) & (p.dy > 0) & (dd > 0) & jnp.isfinite(dd)
        restart, beta, descent, dd = once((restart | ~downhill, beta, descent, dd))

        def unless_restart(value: jax.Array, fresh: jax.Array | float = 0) -> jax.Array:
            return jnp.where(restart, fresh, value)

        descent = unless_restart(descent, -p.gg)
        along_d = unless_restart(beta * memory.length * shrink)
        dd = unless_restart(dd, p.gg)
        if self.precondition is None and not self.three_term:
            stretch = jnp.sqrt(dd)
            direction = trees.combine(
                -weight / stretch, ascent, along_d / stretch, course.direction
            )
        else:
            direction = trees.combine(-weight, ascent, along_d, course.direction)
            if self.three_term:
                y = trees.combine(shrink, move.grad, -shrink, move.old_grad)
                y = self.precondition(y) if self.precondition else y
                direction = trees.where(restart, direction, trees.add_scaled(direction, along_y, y))
            stretch = jnp.sqrt(trees.dot(direction, direction, dtype))
            direction = unit(direction, stretch)

        length, slope = stretch * move.norm, descent / stretch * move.norm
        step = p.alpha * length
        if self.tuned:
            step *= jnp.clip(p.dh / descent, 0.2, 20)  # aim to repeat the last decrease
        memory = ConjugateMemory(length, dd, gg, unless_restart(age), unless_restart(run))
        return Course(direction, slope, step, memory)

    def _beta(self, p: Products, course: Course, move: Move) -> jax.Array:
        if self.beta is not None:
            return self.beta(p)
        assert self.own_beta is not None
        old_direction = trees.scale(course.memory.length, course.direction)
        beta = self.own_beta(move.grad, move.old_grad, old_direction)
        return jax.lax.stop_gradient(checks.as_scalar("The beta rule's result", beta, p.gg.dtype))


def _products(course: Course, move: Move, gg: jax.Array, gh: jax.Array) -> Products:
    """All products from two new ones. The curvature condition keeps y from cancelling."""
    memory: ConjugateMemory = course.memory
    shrink = trees.reciprocal(move.norm)
    old_square = jnp.square(move.old_norm * shrink)
    hh, length = memory.gg * old_square, memory.length * shrink
    dg, dh = length * (move.slope * shrink), length * (course.slope * shrink)
    return Products(
        gg=gg,
        hh=hh,
        yg=gg - gh,
        yy=jnp.maximum(gg - 2 * gh + hh, 0),
        dg=dg,
        dh=dh,
        dy=dg - dh,
        dd=memory.dd * old_square,
        alpha=move.step / memory.length,
        scale=move.norm,
    )


def _quadratic_run(course: Course, move: Move) -> jax.Array:
    """How many steps in a row have changed f as a quadratic would."""
    quadratic = jnp.abs(move.excess) <= 5e-4 * move.step * jnp.abs(course.slope + move.slope)
    return jnp.where(quadratic, course.memory.quadratic_run + 1, 0)
