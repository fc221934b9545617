"""Nonlinear conjugate gradients, for any formula for beta."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import checks, trees
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._descent.directions.base import (
    LastStep,
    Metric,
    NewBatch,
    SearchDirection,
    steepest,
    unit,
)
from jaxcgd._descent.directions.beta import Products
from jaxcgd._descent.linesearch.default import DEFAULT
from jaxcgd._descent.linesearch.strategy import Strategy
from jaxcgd._xla.fusion import materialise_scalars

LEAST_DESCENT = 1e-3  # a direction counts as downhill if g.d <= -LEAST_DESCENT g.g
DESCENT_FOR_NEW_BATCH = 0.01  # one that keeps less of a new gradient's slope is dropped
RESTART_PERIOD = 6  # times n, as in the authors' later code
QUADRATIC_EXCESS = 5e-4  # a step looks quadratic if f departs from that by under this share
QUADRATIC_RUN = 4  # so many such steps in a row show that f has turned quadratic
POWELL_OVERLAP = 0.5  # successive gradients that overlap by more have lost conjugacy
POWELL_AGE = 20  # a longer run has too much to lose to that test

# (n, age, quadratic run, g.P g_old / g.P g) -> whether to restart
Restarts = Callable[[int, jax.Array, jax.Array, jax.Array], jax.Array | bool]


def never(size: int, age: jax.Array, quadratic_run: jax.Array, overlap: jax.Array) -> bool:
    """Never restart, as in the paper."""
    return False


def periodic(size: int, age: jax.Array, quadratic_run: jax.Array, overlap: jax.Array) -> jax.Array:
    """Restart every 6n iterations."""
    return age >= min(RESTART_PERIOD * size, 2**30)


def adaptive(size: int, age: jax.Array, quadratic_run: jax.Array, overlap: jax.Array) -> jax.Array:
    """Restart also when f turns quadratic, which calls for a fresh start, and by Powell's test."""
    turned = (quadratic_run == jnp.minimum(size, QUADRATIC_RUN)) & (quadratic_run != age)
    lost = (jnp.abs(overlap) > POWELL_OVERLAP) & (age <= POWELL_AGE)
    return periodic(size, age, quadratic_run, overlap) | turned | lost


class ConjugateMemory(NamedTuple):
    """These scalars describe the paper's d, which is ``length`` times the unit direction."""

    length: jax.Array
    dd: jax.Array  # d . P^-1 d / |g|^2
    gg: jax.Array  # g . P g / |g|^2
    age: jax.Array  # iterations since the last restart
    quadratic_run: jax.Array  # how many of the latest steps looked quadratic


class DirectionUpdate(NamedTuple):
    """Here d+ / |g| = -P g / |g| + along_d * (the old unit direction) + along_y * P y / |g|."""

    along_d: jax.Array
    along_y: jax.Array
    restart: jax.Array
    descent: jax.Array  # g . d+ / |g|^2
    products: Products
    memory: ConjugateMemory  # but for its length


@dataclasses.dataclass(frozen=True)
class ConjugateGradient:
    """The direction is d+ = -P g+ + beta d, restarted when it does not point downhill."""

    beta: Callable[[Products, SearchDirection, LastStep], jax.Array]
    precondition: Preconditioner | None = None
    three_term: bool = False  # add the term along y of (1.4)
    restarts: Restarts = periodic
    strategy: Strategy = DEFAULT
    conjugate: bool = True
    rescales: bool = False

    def start(self, grad: Tree, norm: jax.Array) -> SearchDirection:
        current, stretch = steepest(grad, norm, self.precondition)
        gg = jnp.ones_like(norm) if self.precondition is None else -current.slope * stretch / norm
        zero = jnp.int32(0)
        return current._replace(memory=ConjugateMemory(stretch * norm, gg, gg, zero, zero))

    def advance(
        self, current: SearchDirection, last: LastStep, restart: jax.Array
    ) -> SearchDirection:
        dtype = last.norm.dtype
        shrink = trees.reciprocal(last.norm)
        if self.precondition is None:
            ascent, weight = last.grad, shrink
            gg, gh = jnp.ones_like(shrink), last.overlap
        else:
            ascent, weight = self.precondition(unit(last.grad, last.norm)), jnp.ones_like(shrink)
            gg = trees.dot(last.grad, ascent, dtype) * shrink
            gh = trees.dot(last.old_grad, ascent, dtype) * shrink
        turn = self.turn(current, last, restart, gg, gh)
        if self.precondition is None and not self.three_term:
            stretch = jnp.sqrt(turn.memory.dd)
            direction = trees.combine(
                -weight / stretch, ascent, turn.along_d / stretch, current.direction
            )
        else:
            direction = trees.combine(-weight, ascent, turn.along_d, current.direction)
            if self.three_term:
                y = trees.combine(shrink, last.grad, -shrink, last.old_grad)
                y = self.precondition(y) if self.precondition else y
                with_y = trees.add_scaled(direction, turn.along_y, y)
                direction = trees.where(turn.restart, direction, with_y)
            stretch = jnp.sqrt(trees.dot(direction, direction, dtype))
            direction = unit(direction, stretch)
        return self.along(direction, stretch, turn, last)

    def redirect(self, current: SearchDirection, batch: NewBatch) -> SearchDirection:
        """Return -P g + beta d with the new g, or steepest descent if that is not downhill."""
        dtype, shrink = batch.norm.dtype, trees.reciprocal(batch.norm)
        fresh, memory = self.start(batch.ascent, batch.norm), current.memory
        swap = jax.tree.map(jnp.subtract, batch.old_grad, batch.ascent)
        length = memory.length * shrink
        if self.precondition is None:
            direction = trees.combine(length, current.direction, shrink, swap)
            stretch = trees.norm(direction, dtype)
            dd, enough = stretch * stretch, jnp.minimum(stretch, 1)
        else:
            swap = trees.scale(shrink, swap)
            shift = trees.cast_like(self.precondition(swap), swap)
            direction = trees.add_scaled(shift, length, current.direction)
            stretch = trees.norm(direction, dtype)
            gain = trees.dot(swap, trees.add_scaled(direction, length, current.direction), dtype)
            dd = jnp.maximum(memory.dd * jnp.square(batch.old_norm * shrink) + gain, 0)
            enough = jnp.sqrt(fresh.memory.gg * jnp.minimum(dd, fresh.memory.gg))
        descent = trees.dot(batch.grad, direction, dtype) * shrink
        memory = memory._replace(length=stretch * batch.norm, dd=dd, gg=fresh.memory.gg)
        slope = descent / stretch * batch.norm
        kept = SearchDirection(unit(direction, stretch), slope, current.step, memory)
        downhill = (descent < -DESCENT_FOR_NEW_BATCH * enough) & jnp.isfinite(dd)
        return trees.where(downhill, kept, fresh._replace(step=current.step))

    def restart(
        self, current: SearchDirection, grad: Tree, norm: jax.Array, metric: Metric
    ) -> SearchDirection:
        """The direction is taken to be as long as gives it -g's descent."""
        memory: ConjugateMemory = current.memory
        stretch, zero = memory.gg * norm / -current.slope, jnp.int32(0)
        dd = stretch * stretch if self.precondition is None else memory.gg
        return current._replace(memory=ConjugateMemory(stretch * norm, dd, memory.gg, zero, zero))

    def turn(
        self,
        current: SearchDirection,
        last: LastStep,
        restart: jax.Array,
        gg: jax.Array,
        gh: jax.Array,
    ) -> DirectionUpdate:
        """Return the next direction in scalars, from g . P g and g . P g_old over |g|^2."""
        memory: ConjugateMemory = current.memory
        p = _products(current, last, gg, gh)
        beta = self.beta(p, current, last)

        age, run = memory.age + 1, _quadratic_run(current, last)
        restart |= self.restarts(trees.size(last.grad), age, run, gh / gg)
        along_y = p.dg / p.dy if self.three_term else jnp.zeros_like(beta)
        descent = beta * p.dg - p.gg + along_y * p.yg
        dd = p.gg + beta * (beta * p.dd - 2 * p.dg)
        downhill = (descent <= -LEAST_DESCENT * p.gg) & (p.dy > 0) & (dd > 0) & jnp.isfinite(dd)
        restart, beta, descent, dd = materialise_scalars((restart | ~downhill, beta, descent, dd))

        def unless_restart(value: jax.Array, fresh: jax.Array | float = 0) -> jax.Array:
            return jnp.where(restart, fresh, value)

        along_d = unless_restart(beta * memory.length * trees.reciprocal(last.norm))
        memory = memory._replace(
            dd=unless_restart(dd, gg),
            gg=gg,
            age=unless_restart(age),
            quadratic_run=unless_restart(run),
        )
        return DirectionUpdate(along_d, along_y, restart, unless_restart(descent, -gg), p, memory)

    def along(
        self, direction: Tree, stretch: jax.Array, turn: DirectionUpdate, last: LastStep
    ) -> SearchDirection:
        """Return the turn's unit ``direction``, which was ``stretch`` times |g| long."""
        length, slope = stretch * last.norm, turn.descent / stretch * last.norm
        p = turn.products
        step = self.strategy.predict(p.alpha * length, p.dh / turn.descent)
        return SearchDirection(direction, slope, step, turn.memory._replace(length=length))


def from_products(formula: Callable[[Products], jax.Array]) -> Callable[..., jax.Array]:
    """Make one of our formulas into a rule for beta."""
    return lambda p, current, last: formula(p)


def from_vectors(rule: Callable[[Tree, Tree, Tree], jax.Array]) -> Callable[..., jax.Array]:
    """Make the caller's ``rule(grad, old_grad, old_direction)`` into a rule for beta."""

    def beta(p: Products, current: SearchDirection, last: LastStep) -> jax.Array:
        old_direction = trees.scale(current.memory.length, current.direction)
        value = rule(last.grad, last.old_grad, old_direction)
        return checks.as_scalar("The beta rule's result", value, p.gg.dtype)

    return beta


def _products(current: SearchDirection, last: LastStep, gg: jax.Array, gh: jax.Array) -> Products:
    """Form all products from two new ones. The curvature condition keeps y from cancelling."""
    memory: ConjugateMemory = current.memory
    shrink = trees.reciprocal(last.norm)
    old_square = jnp.square(last.old_norm * shrink)
    hh, length = memory.gg * old_square, memory.length * shrink
    dg, dh = length * (last.slope * shrink), length * (current.slope * shrink)
    return Products(
        gg=gg,
        hh=hh,
        yg=gg - gh,
        yy=jnp.maximum(gg - 2 * gh + hh, 0),
        dg=dg,
        dh=dh,
        dy=dg - dh,
        dd=memory.dd * old_square,
        alpha=last.step / memory.length,
        scale=last.norm,
    )


def _quadratic_run(current: SearchDirection, last: LastStep) -> jax.Array:
    """Return how many steps in a row have changed f as a quadratic would."""
    most = QUADRATIC_EXCESS * last.step * jnp.abs(current.slope + last.slope)
    return jnp.where(jnp.abs(last.excess) <= most, current.memory.quadratic_run + 1, 0)
