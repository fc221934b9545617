"""Any method in a box: it works on the face of the free variables.

A search follows the bent path P(x + a d). The method is then told of the step of the variables
that did not stop, and its next direction loses what it may not use.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.trees import Tree
from jaxcgd._descent.directions.base import LastStep, Method, SearchDirection
from jaxcgd._xla.fusion import in_branch

SHORTEST_FIRST = 0.02  # of the usual first step, where a bound is near


class Position(NamedTuple):
    """This is a point of the box, with its plain gradient."""

    x: Tree
    jac: Tree


def confine(box: Region, at: Position, current: SearchDirection) -> SearchDirection:
    """Leave out the variables that are held or would leave the box. Neither was lowering f."""
    if not isinstance(box, Box):
        return current
    grad = box.free_gradient(*at)
    direction = jax.tree.map(
        lambda d, g, touches: jnp.where(touches & (g == 0), 0, d),
        box.drop_blocked(at.x, current.direction),
        grad,
        box.touches(at.x),
    )
    slope = trees.dot(grad, direction, current.slope.dtype)
    return current._replace(direction=direction, slope=slope)


def short_of_bounds(box: Region, x: Tree, current: SearchDirection, wanted: Any) -> SearchDirection:
    """Shorten a first step, since one that is far too long may still lower f once it is clipped."""
    if not isinstance(box, Box):
        return current
    step = current.step
    room = in_branch(trees.size(x), wanted, lambda: box.room(x, current.direction, step.dtype))
    return current._replace(step=jnp.clip(room / 2, SHORTEST_FIRST * step, step))


def advance(
    method: Method,
    box: Region,
    ends: tuple[Position, Position],
    current: SearchDirection,
    last: LastStep,
    restart: jax.Array,
) -> SearchDirection:
    """Return the method's next direction.

    The gradients in ``last`` are those of the free variables.
    """
    if not isinstance(box, Box):
        return method.advance(current, last, restart)
    (old, new), dtype = ends, last.norm.dtype
    moving = box.drop_blocked(new.x, current.direction)
    slope = trees.dot(last.old_grad, moving, dtype)
    if not method.conjugate:
        # The gradient of a variable that stayed on its bound says nothing about the face.
        def change(d: jax.Array, touches: jax.Array, g: jax.Array, h: jax.Array) -> jax.Array:
            return jnp.where(((d != 0) | ~touches) & jnp.isfinite(g - h), g - h, 0)

        changes = jax.tree.map(change, moving, box.touches(new.x), new.jac, old.jac)
        stopped = jax.tree.map(jnp.not_equal, moving, current.direction)
        last = last._replace(
            old_grad=jax.tree.map(jnp.subtract, last.grad, changes),
            slope=slope + trees.dot(changes, moving, dtype),
            excess=jnp.where(trees.count(stopped) > 0, 0, last.excess),
            stopped=stopped,
        )
    current = method.advance(current._replace(direction=moving, slope=slope), last, restart)
    return confine(box, new, current)
