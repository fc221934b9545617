"""What the iteration asks of a method.

Directions have unit Euclidean length, so a step is the distance moved and a slope has
the size of a gradient. No product then overflows before the gradient itself does.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._linesearch.conditions import Trial


class Course(NamedTuple):
    """The line to search next."""

    direction: Tree
    slope: jax.Array
    step: jax.Array  # a guess at its length
    memory: Any  # the method's own


class Move(NamedTuple):
    """The step just taken. Gradients point uphill, for complex parameters too."""

    grad: Tree
    old_grad: Tree
    norm: jax.Array
    old_norm: jax.Array
    overlap: jax.Array  # grad . old_grad / norm^2
    step: jax.Array
    slope: jax.Array  # at the new point, along the old direction
    excess: jax.Array  # see the function of that name
    x: Tree = None  # the new point
    lopsided: jax.Array | bool = False  # see Gauge
    informative: jax.Array | bool = True  # False if the change in gradient is only noise


def excess(origin: Trial, end: Trial, noise: jax.Array) -> jax.Array:
    """The change in f beyond that of a quadratic with these slopes; 0 if lost in noise."""
    beyond = end.value - origin.value - 0.5 * end.step * (origin.slope + end.slope)
    return jnp.where(jnp.abs(beyond) > noise, beyond, 0)


class Method(Protocol):
    """A rule for search directions."""

    @property
    def conjugate(self) -> bool:
        """Whether the rule needs steps near the minimiser along each line."""

    @property
    def tuned(self) -> bool:
        """False if the search must keep to the paper."""

    @property
    def rescales(self) -> bool:
        """Whether a restart at a lopsided gradient measures each variable by its size."""

    def start(self, grad: Tree, norm: jax.Array) -> Course:
        """Steepest descent, with an empty memory."""

    def advance(self, course: Course, move: Move, restart: jax.Array) -> Course:
        """The next course: steepest descent if ``restart``, and downhill in any case."""


def unit(grad: Tree, norm: jax.Array) -> Tree:
    """The gradient scaled to length 1."""
    return trees.scale(trees.reciprocal(norm), grad)


def steepest(
    grad: Tree, norm: jax.Array, precondition: Preconditioner | None, memory: Any
) -> Course:
    """The course along -P grad. The iteration chooses its step."""
    direction, slope = trees.scale(-trees.reciprocal(norm), grad), -norm
    if precondition is not None:
        direction = precondition(direction)
        direction = unit(direction, trees.norm(direction, norm.dtype))
        slope = trees.dot(grad, direction, norm.dtype)
    return Course(direction, slope, jnp.ones_like(norm), memory)


class Pair(NamedTuple):
    """A quasi-Newton pair: s = ratio * direction and y = change, up to a common factor."""

    change: Tree
    curvature: jax.Array  # direction . change
    ratio: jax.Array
    usable: jax.Array


def secant_pair(course: Course, move: Move) -> Pair:
    """The pair (s, y) of the last step, scaled clear of overflow."""
    shrink = trees.reciprocal(jnp.maximum(move.norm, move.old_norm))
    change = trees.scale(shrink, jax.tree.map(jnp.subtract, move.grad, move.old_grad))
    curvature = (move.slope - course.slope) * shrink
    return Pair(
        change, curvature, move.step * shrink, (curvature > 0) & (move.step > 0) & move.informative
    )
