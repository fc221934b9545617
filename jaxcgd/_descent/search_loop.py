"""The loop that feeds a line search from an objective."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import EVERYWHERE, Box, Region
from jaxcgd._base.objective import Evaluation, Objective
from jaxcgd._base.trees import Tree
from jaxcgd._descent import measuring
from jaxcgd._descent.linesearch import machine, noise
from jaxcgd._descent.linesearch.records import Line, Search
from jaxcgd._descent.linesearch.rules import Rules
from jaxcgd._problem.functions import Functions
from jaxcgd._xla.packed_loop import loop_around

_Evaluated: TypeAlias = tuple[Search, Evaluation, jax.Array]  # and the slope


def slope_along(direction: Tree, at: Evaluation, rules: Rules) -> jax.Array:
    """Return the derivative of the objective along ``direction``."""
    return trees.dot(trees.conj(at.jac), direction, rules.precision.dtype)


class Ray(NamedTuple):
    """The points of a ray are ``x + step * direction``, kept in the region."""

    x: Tree
    here: Evaluation
    direction: Tree
    region: Region = EVERYWHERE

    def point(self, search: Search) -> Tree:
        """Return the point at the search's step.

        At step 0 it is ``x``, even if the direction has NaN.
        """
        moved = self.region.project(trees.add_scaled(self.x, search.step, self.direction))
        return trees.where(search.step > 0, moved, self.x)

    def observe(
        self, rules: Rules, line: Line, search: Search, x: Tree, at: Evaluation
    ) -> tuple[Search, jax.Array]:
        """Tell the search about the evaluation at its point ``x``. Returns the slope there, too.

        The slope counts the variables that still move. It is NaN if the others have a gradient
        that could not be followed from there.
        """
        free = at._replace(jac=self.region.free_gradient(x, at.jac))
        slope = slope_along(self.region.drop_blocked(x, self.direction), free, rules)
        value = at.fun.astype(rules.precision.dtype)
        search = machine.observe(rules, line, search, value, slope)
        if isinstance(self.region, Box):
            search = machine.not_before(
                search, self.region.room(self.x, self.direction, value.dtype)
            )
        return search, slope


def run(
    objective: Objective | Functions,
    rules: Rules,
    ray: Ray,
    line: Line,
    search: Search,
    quad_step: jax.Array | None = None,
) -> _Evaluated:
    """Finish ``search``. Returns it with the evaluation and the slope at its step.

    Where ``quad_step`` is true, the first step is evaluated for its value alone.
    """

    def take_quad_step(line: Line, search: Search) -> Search:
        value = objective.value(ray.point(search))
        return machine.observe_quad_step(rules, line, search, value.astype(line.value.dtype))

    def take_trial(line: Line, old: _Evaluated) -> _Evaluated:
        x = ray.point(old[0])
        at = objective.evaluate(x)
        search, slope = ray.observe(rules, line, old[0], x, at)
        return search, at._replace(fun=at.fun.astype(ray.here.fun.dtype)), slope

    if quad_step is not None:
        # A loop of at most one pass: unlike cond, vmap skips it when no member wants it.
        line, search = loop_around(
            line,
            lambda s: quad_step & (s.quad_steps == 0) & ~s.done,
            take_quad_step,
            search,
            line.value,
        )
    start = search, ray.here, line.slope
    return loop_around(line, lambda carry: ~carry[0].done, take_trial, start, line.value)[1]


def line_from(x: Tree, here: Evaluation, direction: Tree, rules: Rules) -> Line:
    """Return the line for a search that has no iteration around it."""
    value = here.fun.astype(rules.precision.dtype)
    return Line(
        value=value,
        slope=slope_along(direction, here, rules),
        rounding=measuring.rounding(x, here.jac, jnp.ones_like(value)),
        noise_limit=noise.LARGEST_SHARE * jnp.abs(value),
    )


def step_without_history(x: Tree, direction: Tree, line: Line, rules: Rules) -> jax.Array:
    """Return a first step along the caller's direction, where no earlier step says anything."""
    max_x, max_direction = (trees.max_abs(v, line.value.dtype) for v in (x, direction))
    share = rules.strategy.first_share
    return machine.step_without_history(share, max_x, max_direction, line.origin)
