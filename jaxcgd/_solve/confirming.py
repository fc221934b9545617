"""Whether a point is a minimiser in each variable, whatever the units.

Moving variable i downhill by ``fall / |g_i|`` would lower f by only ``fall``. If that changes
g_i by about its own size, the variable has no more than that to gain. The same goes for a
move within the tolerance on x. All variables move at once, and those that have passed make
way for the rest. One that meets its bound before it has gained ``fall`` passes at once.
A probe along which f is concave passes nobody: beside a maximum, gradients change by growing.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.precision import default_xtol
from jaxcgd._base.trees import Tree
from jaxcgd._solve.probing import RETREAT, Point, Probes, Response, count, is_zero, logarithm

PROBES = 8  # a variable that has not passed by then has failed
# These are logarithms.
FIRST_PROBE = math.log(10)  # times the move that would suit a variable whose size is its unit
AIM = math.log(4)  # the energy of a probe, in falls: enough to pass with room
LINEAR = math.log(1e4)  # a probe with more than so many times that may have left the quadratic
ENOUGH = math.log(0.5)  # the change in a gradient, relative to it, that passes
NO_MOVE = -1e4  # too small for any dtype, yet not the minus infinity that marks a pass


class Confirmation(NamedTuple):
    """In its probes, a size of 0 marks a variable that has passed."""

    point: Point
    fall: jax.Array  # its logarithm

    def first_sizes(self) -> Tree:
        """A guess that is the same in any units."""
        share = FIRST_PROBE + math.log(self.point.precision.default_ftol) / 2

        def size(x: jax.Array, g: jax.Array) -> jax.Array:
            guess = jnp.minimum(jnp.where(is_zero(x), jnp.inf, share + x), self.fall - g)
            return jnp.where(is_zero(g), -jnp.inf, jnp.maximum(guess, NO_MOVE))

        def unless_cornered(low: Any, up: Any, x: Any, g: Any, h: jax.Array) -> jax.Array:
            gain = logarithm(g) + logarithm(jnp.where(g > 0, x - low, up - x))
            return jnp.where(gain <= self.fall, -jnp.inf, h)

        point, sizes = self.point, self.point.map(size)
        if point.box is None:
            return sizes
        return point.box.map(unless_cornered, point.x, point.jac, sizes)

    def moved(self, sizes: Tree, factors: Tree) -> Tree:
        """Downhill, where a vanishing curvature cannot overflow.

        Every variable moves by its tolerance at least, which may explain another's gradient.
        """
        return self.point.moved(sizes, default_xtol, jax.tree.map(jnp.abs, factors))

    def observe(self, probes: Probes, response: Response) -> Probes:
        """Take in the changes in the gradient."""
        changes, concave = response
        aim, finite = AIM + self.fall, count(jnp.isnan, changes) == 0
        energies = jax.tree.map(
            lambda y, h, least: jnp.where(h > jnp.maximum(least, NO_MOVE), y + h, -jnp.inf),
            changes,
            probes.sizes,
            self.point.shares_of_x(default_xtol),
        )
        energy = trees.largest(energies, jnp.float32)
        # Within the quadratic model, a probe that was too large can be scaled back.
        excess = jnp.where(energy <= aim, 0, energy - aim)
        discount = jnp.where(finite & ~concave & (excess <= LINEAR), excess / 2, jnp.inf)

        def size(x: jax.Array, g: jax.Array, y: jax.Array, h: jax.Array) -> jax.Array:
            suited = jnp.where(is_zero(y), jnp.inf, (h + aim - y) / 2)
            following = jnp.where(finite, jnp.minimum(suited, self.fall - g), h - RETREAT)
            passed = is_zero(h) | (y - discount >= g + ENOUGH)
            return jnp.where(passed, -jnp.inf, jnp.maximum(following, NO_MOVE))

        sizes = self.point.map(size, changes, probes.sizes)
        passed = count(lambda h: ~is_zero(h), sizes) == 0
        return probes._replace(sizes=sizes, passed=passed, done=passed | (probes.taken >= PROBES))
