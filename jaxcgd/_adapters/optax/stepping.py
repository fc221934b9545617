"""One update of ``cg_descent``: a direction for this batch, a search, and the method's update.

No ending is final, since the next batch may differ. So there is no test for a stall, and only a
search that fails restarts the method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._adapters.optax.chain import Chain
from jaxcgd._adapters.optax.protocol import UpdateCall, stored_like
from jaxcgd._base import trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.joined import in_form_of, separate
from jaxcgd._base.objective import Evaluation, Objective
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._descent import measuring, search_loop
from jaxcgd._descent.directions import faces
from jaxcgd._descent.directions.base import Method, NewBatch, SearchDirection, takes_quad_steps
from jaxcgd._descent.directions.bfgs import DenseBFGS
from jaxcgd._descent.directions.faces import Position
from jaxcgd._descent.linesearch import machine, noise
from jaxcgd._descent.linesearch.conditions import Trial
from jaxcgd._descent.linesearch.records import Line
from jaxcgd._descent.linesearch.rules import Rules
from jaxcgd._descent.steps import Step, last_step
from jaxcgd._formats.layouts import require_same_layout
from jaxcgd._problem import joining
from jaxcgd._xla.packed_loop import only_if


def take_step(
    method: Method, region: Region, call: UpdateCall, ascent: Tree | None, state: Any
) -> tuple[Tree, Any]:
    """Return the update and the next state. ``ascent`` is what a chain made of the gradient."""
    precision, objective, here = call.rules.precision, call.objective, call.here
    like = jax.eval_shape(method.start, call.params, call.rules.sigma)
    require_same_layout(state.course, like)
    course, before = stored_like(state.course, like), here._replace(jac=state.search.grad)
    x, here, outside = _project_and_evaluate(region, objective, call.params, here)
    if ascent is not None:
        chain = Chain.of(ascent, call.params, call.here.jac, precision)
        objective, here, before = (
            chain.objective(objective),
            *map(chain.apply, (x, x), (here, before)),
        )
        ascent = trees.where(outside, trees.conj(here.jac), ascent)
        course = course._replace(
            slope=jnp.where(chain.moves_frozen(course.direction), 0, course.slope)
        )

    x, box = joining.join_problem(x, region)
    jac, old_jac, ascent = in_form_of(x, (here.jac, before.jac, ascent))
    free = box.free_gradient(x, jac)
    sizes = measuring.in_full(x, free, free, precision)
    first_value = jnp.where(course.slope < 0, state.first_value, call.here.fun)
    first_value = jnp.where(jnp.isfinite(first_value), first_value, 0).astype(precision.dtype)
    stepper = _Stepper(method, call.rules, box, x, here._replace(jac=jac), sizes, first_value)
    # To join the rings of pairs, each update would have to copy them.
    course = in_form_of(x, course.without_rings()).with_rings_of(course)
    current, line = stepper.aim(course, old_jac, state.norm, ascent)
    empty = region.is_empty() if isinstance(region, Box) else False
    step, at = stepper.search(joining.objective_for_joined(objective), current, line, state, empty)
    course, norm = stepper.advance(current, step)

    search = step.search._replace(
        status=jnp.where(empty, jnp.int32(Status.INVALID_BOUNDS), step.search.status),
        trials=step.search.trials + outside.astype(jnp.int32),
    )
    end, at = separate((step.end.x, at if ascent is None else at.aux))
    updates, outcome = call.outcome(search, at, trees.where(empty, call.params, end), state.search)
    if isinstance(region, Box):
        updates = region.map(_keep_inside, call.params, updates)
    return updates, stored_like(state.advance(separate(course), norm, first_value, outcome), state)


class _Stepper(NamedTuple):
    method: Method
    rules: Rules
    region: Region
    x: Tree
    here: Evaluation
    sizes: measuring.GradientSizes  # of its gradient
    first_value: jax.Array  # of the loss

    def aim(
        self, old: SearchDirection, old_jac: Tree, old_norm: Any, ascent: Tree | None
    ) -> tuple[SearchDirection, Line]:
        """Return what to search. The method keeps its memory, unless that leads uphill."""
        region = self.region
        x = self.x
        sizes = self.sizes
        position = Position(self.x, self.here.jac)
        dtype, value = self.rules.precision.dtype, self.here.fun.astype(old.slope.dtype)
        grad, old_grad = (trees.conj(region.free_gradient(x, g)) for g in (position.jac, old_jac))
        # Rounding may have left a variable just off the bound that held it.
        changed: Any = ascent is not None or isinstance(region, Box)
        changed |= trees.count(jax.tree.map(jnp.not_equal, grad, old_grad)) > 0
        if ascent is not None:
            ascent = region.free_gradient(x, ascent)
            ascent = trees.scale(sizes.norm * trees.reciprocal(trees.norm(ascent, dtype)), ascent)
        ascent = grad if ascent is None else ascent

        def confine(new: SearchDirection) -> SearchDirection:
            new = new._replace(slope=trees.dot(grad, new.direction, dtype))
            return faces.confine(region, position, new).without_rings()

        def redirect(current: SearchDirection) -> SearchDirection:
            norm = trees.norm(old_grad, dtype) if old_norm is None else old_norm.astype(dtype)
            batch = NewBatch(grad, old_grad, sizes.norm, norm, ascent)
            return confine(self.method.redirect(current.with_rings_of(old), batch))

        def restart(_: SearchDirection) -> SearchDirection:
            return confine(self.method.start(ascent, sizes.norm)._replace(step=0 * old.step))

        # A memory that has been emptied gives no weight to what its rings hold.
        current, wanted = old.without_rings(), changed & (old.slope < 0)
        current = _change_if(wanted, redirect, current, is_costly=not self.method.conjugate)
        current = _change_if(~(current.slope < 0), restart, current, self._is_dense)
        current = current.with_rings_of(old)
        origin, share = Trial(0 * value, value, current.slope), self.rules.strategy.first_share
        guess = machine.step_without_history(share, sizes.max_x, sizes.max_abs / sizes.norm, origin)
        is_new = ~(current.step > 0)
        guess = faces.short_of_bounds(region, x, current._replace(step=guess), is_new).step
        line = Line(
            value=value,
            slope=current.slope,
            rounding=sizes.resolution * sizes.norm,
            noise_limit=noise.limit(self.rules.precision, self.first_value, value),
            exact=self.method.conjugate,
        )
        return current._replace(step=jnp.where(is_new, guess, current.step)), line

    def search(
        self, objective: Objective, current: SearchDirection, line: Line, state: Any, refuses: Any
    ) -> tuple[Step, Evaluation]:
        """Return the step along the direction, and the evaluation at its end."""
        rules, quad_step = self.rules, None
        known_noise = jnp.asarray(state.search.noise, line.value.dtype)
        search = machine.start(rules, line, current.step, known_noise)
        if takes_quad_steps(self.method, trees.size(self.x)):
            usual = rules.strategy.quad_step_at_first | (state.count > 0)
            search, quad_step = machine.open_for_conjugacy(rules, line, search, usual)
        search = machine.refuse_unless_downhill(
            line._replace(slope=jnp.where(refuses, 0, line.slope)), search
        )
        ray = search_loop.Ray(self.x, self.here, current.direction, self.region)
        search, at, slope = search_loop.run(objective, rules, ray, line, search, quad_step)
        ends = Position(self.x, self.here.jac), Position(ray.point(search), at.jac)
        return Step(*ends, line, search, at.fun.astype(slope.dtype), slope), at

    def advance(self, current: SearchDirection, step: Step) -> tuple[SearchDirection, jax.Array]:
        """Return the next direction, with no NaN in it, and the norm of the new gradient."""
        region, precision = self.region, self.rules.precision
        old, new = (region.free_gradient(*end) for end in step[:2])
        measured = measuring.in_full(step.end.x, new, old, precision)
        last = last_step(self.rules, region, step, measured, self.sizes.norm)
        course = faces.advance(self.method, region, step[:2], current, last, step.search.failed)
        usable = (course.slope < 0) & jnp.isfinite(course.step)
        new = _change_if(~usable, trees.zeros_like, course.without_rings(), self._is_dense)
        return new.with_rings_of(course), jnp.where(usable, last.norm, 0)

    @property
    def _is_dense(self) -> bool:
        return isinstance(self.method, DenseBFGS)


def _change_if(wanted: jax.Array, change: Any, old: SearchDirection, is_costly: bool) -> Any:
    """A branch saves the work that is not wanted, but takes long to compile."""
    if is_costly:
        return only_if(wanted, change, old, old.slope)
    return trees.where(wanted, change(old), old)


def _project_and_evaluate(
    region: Region, objective: Objective, params: Tree, here: Evaluation
) -> tuple[Tree, Evaluation, jax.Array]:
    """Return the nearest point of the box, its evaluation, and whether that is another point."""
    if not isinstance(region, Box):
        return params, here, jnp.bool_(False)
    x = region.project(params)
    outside = (trees.count(jax.tree.map(jnp.not_equal, x, params)) > 0) & ~region.is_empty()
    return (
        x,
        only_if(outside, lambda old: stored_like(objective.evaluate(x), old), here, here.fun),
        outside,
    )


def _keep_inside(low: Any, up: Any, params: jax.Array, update: jax.Array) -> jax.Array:
    """The sum that the caller forms may round past a bound. Then it stops an ulp short."""
    total = params + update
    inwards = jnp.where(total < low, jnp.inf, -jnp.inf).astype(update.dtype)
    past = ((total < low) | (total > up)) & (update != 0)
    return jnp.where(past, jnp.nextafter(update, inwards), update)
