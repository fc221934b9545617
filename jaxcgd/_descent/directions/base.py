"""What the iteration asks of a method.

Directions have unit Euclidean length, so a step is the distance moved and a slope has
the size of a gradient. No product then overflows before the gradient itself does.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.reductions import reduce_together
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._descent.linesearch.conditions import Trial
from jaxcgd._descent.linesearch.strategy import Strategy


class SearchDirection(NamedTuple):
    """This is the line to search next."""

    direction: Tree
    slope: jax.Array
    step: jax.Array  # a guess at its length
    memory: Any  # the method's own

    def without_rings(self) -> "SearchDirection":
        """Return the direction with None for any rings of L-BFGS's pairs."""
        return self._with_rings(None, None) if hasattr(self.memory, "changes") else self

    def with_rings_of(self, other: "SearchDirection") -> "SearchDirection":
        """Undo ``without_rings``."""
        if not hasattr(self.memory, "changes"):
            return self
        return self._with_rings(other.memory.directions, other.memory.changes)

    def _with_rings(self, directions: Tree, changes: Tree) -> "SearchDirection":
        return self._replace(memory=self.memory._replace(directions=directions, changes=changes))


class LastStep(NamedTuple):
    """This is the step just taken. Gradients point uphill, for complex parameters too."""

    grad: Tree
    old_grad: Tree
    norm: jax.Array
    old_norm: jax.Array
    overlap: jax.Array  # grad . old_grad / norm^2
    step: jax.Array
    slope: jax.Array  # at the new point, along the old direction
    excess: jax.Array  # see the function of that name
    resolved: jax.Array | bool = True  # False if the step was a few ulps at most
    informative: jax.Array | bool = True  # False if the change in gradient is only noise
    stopped: Tree = None  # in a box, which variables the step brought to a bound


class NewBatch(NamedTuple):
    """The objective has changed at this point, as in a training loop. All point uphill."""

    grad: Tree
    old_grad: Tree
    norm: jax.Array
    old_norm: jax.Array
    ascent: Tree  # what to turn into a direction: `grad`, or a transform of it that is as long


class Metric(NamedTuple):
    """This holds what probes have found of the inverse Hessian H."""

    scale: Tree  # the variables' units: a float32 tree, at most 1
    # Up to sizes.WHOLE_HESSIAN unknowns: R such that R R' = H, the vector that R maps along the
    # direction, and whether R is more than a guess at the units.
    root: tuple[jax.Array, jax.Array, jax.Array] | None


def excess(origin: Trial, end: Trial, noise: jax.Array) -> jax.Array:
    """Return the change in f beyond that of a quadratic with these slopes; 0 if lost in noise."""
    beyond = end.value - origin.value - 0.5 * end.step * (origin.slope + end.slope)
    return jnp.where(jnp.abs(beyond) > noise, beyond, 0)


class Method(Protocol):
    """This is a rule for search directions."""

    @property
    def conjugate(self) -> bool:
        """Return whether the rule needs steps near the minimiser along each line."""

    @property
    def strategy(self) -> Strategy:
        """Return the kind of line search that it takes."""

    @property
    def rescales(self) -> bool:
        """Return whether the method can work in scaled variables."""

    def start(self, grad: Tree, norm: jax.Array) -> SearchDirection:
        """Start along steepest descent, with an empty memory."""

    def advance(
        self, current: SearchDirection, last: LastStep, restart: jax.Array
    ) -> SearchDirection:
        """Return the next direction: steepest descent if ``restart``, and downhill in any case."""

    def redirect(self, current: SearchDirection, batch: NewBatch) -> SearchDirection:
        """Return the direction that the same memory gives for another objective.

        It learns nothing.
        """

    def restart(
        self, current: SearchDirection, grad: Tree, norm: jax.Array, metric: Metric
    ) -> SearchDirection:
        """Go on from a direction that probes gave, with what it can use of the metric."""


def takes_quad_steps(method: Method, size: int) -> bool:
    """Return whether the method's searches may open with a value alone."""
    return method.conjugate and size > method.strategy.no_quad_step_up_to


def as_scale(sizes: Tree) -> Tree:
    """Return the scale in which these lengths are alike."""
    dtype = jax.tree.leaves(sizes)[0].dtype
    shrink = 1 / reduce_together(lambda h: [h], dtype, sizes, maxima=1)[0]
    least = least_scale(dtype)
    return jax.tree.map(lambda h: jnp.maximum(shrink * h, least).astype(jnp.float32), sizes)


def towards(step: Tree, grad: Tree, like: SearchDirection) -> SearchDirection:
    """Return the direction along ``step``. Both vectors are in the working dtype."""
    dtype = like.slope.dtype
    shrink = trees.reciprocal(reduce_together(lambda d: [abs(d)], dtype, step, maxima=1)[0])

    def terms(d: jax.Array, g: jax.Array) -> list[jax.Array]:
        d = trees.times(shrink, d)
        return [trees.real_product(d, d), trees.real_product(g, d)]

    square, slope = reduce_together(terms, dtype, step, grad)
    root = jnp.sqrt(square)
    direction = trees.cast_like(trees.scale(shrink / root, step), like.direction)
    return SearchDirection(direction, slope / root, root / shrink, like.memory)


def unit_scale(like: Tree, dtype: Any) -> Tree:
    return jax.tree.map(lambda a: jnp.ones_like(a, dtype), like)


def least_scale(dtype: Any) -> float:
    """Return the least scale whose square is in range, and which can be stored in float32."""
    return 1e-35 if jnp.dtype(dtype).itemsize == 8 else 1e-17


def squared_scaling(scale: Tree) -> Preconditioner:
    """Return the preconditioner that makes a method work in these units.

    It answers in full width.
    """

    def scaled(s: jax.Array, v: jax.Array) -> jax.Array:
        v = trees.cast(v, max(s.dtype, v.real.dtype, key=lambda dtype: dtype.itemsize))
        return v * jnp.square(s.astype(v.dtype))

    return lambda vector: jax.tree.map(scaled, scale, vector)


def unit(grad: Tree, norm: jax.Array) -> Tree:
    """Return the gradient scaled to length 1."""
    return trees.scale(trees.reciprocal(norm), grad)


def steepest(
    grad: Tree, norm: jax.Array, precondition: Preconditioner | None
) -> tuple[SearchDirection, jax.Array]:
    """Return the direction of -P grad, with no memory yet, and |P grad| / |grad|."""
    direction, slope = trees.scale(-trees.reciprocal(norm), grad), -norm
    stretch = jnp.ones_like(norm)
    if precondition is not None:
        direction = precondition(direction)
        stretch = trees.norm(direction, norm.dtype)
        direction = trees.cast_like(unit(direction, stretch), grad)
        slope = trees.dot(grad, direction, norm.dtype)
    return SearchDirection(direction, slope, jnp.ones_like(norm), None), stretch


class Pair(NamedTuple):
    """This is a quasi-Newton pair: s = ratio * direction and y = change, up to a common factor."""

    change: Tree
    curvature: jax.Array  # direction . change
    ratio: jax.Array
    usable: jax.Array
    shrink: jax.Array  # that factor


def secant_pair(current: SearchDirection, last: LastStep) -> Pair:
    """Return the pair (s, y) of the last step, scaled clear of overflow."""
    shrink = trees.reciprocal(jnp.maximum(last.norm, last.old_norm))
    change = trees.scale(shrink, jax.tree.map(jnp.subtract, last.grad, last.old_grad))
    curvature = (last.slope - current.slope) * shrink
    usable = (curvature > 0) & (last.step > 0) & last.informative
    return Pair(change, curvature, last.step * shrink, usable, shrink)
