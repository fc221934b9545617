"""Probing the curvature around a point, to confirm a stop or to find the variables' units.

Like the line search it calls no objective: it asks for points, and is told their gradients.
Differences of gradients serve every objective, with or without a second derivative.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Box
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.probes import times_random
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import Rescaling, SearchDirection, unit_scale
from jaxcgd._directions.scaled_conjugate import ScaledConjugateGradient
from jaxcgd._solve import stopping
from jaxcgd._solve.confirming import Confirmation
from jaxcgd._solve.history import recounted
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.probing import Point, Probes, logarithm
from jaxcgd._solve.scaling import Scaling, even_probes
from jaxcgd._solve.state import State
from jaxcgd._solve.stopping import Request
from jaxcgd._xla.fusion import apart, choose

T = TypeVar("T")

# An unscaled retry is weak evidence of working precision, so only this share of the usual fall
# may then be left.
AFTER_UNSCALED_RETRY = 1e-3


@dataclasses.dataclass(frozen=True)
class Survey:
    """The survey that ``state`` waits for."""

    iteration: Iteration
    state: State
    request: jax.Array
    gradient_is_small: jax.Array
    confirmation: Confirmation
    scaling: Scaling

    @classmethod
    def of(cls, iteration: Iteration, state: State) -> "Survey":
        """One loop serves both kinds, so that the objective is compiled once for them."""
        rules, precision, internal = iteration.stopping, iteration.precision, state.internal
        point, (request, _) = Point(state.x, state.jac, precision), stopping.split(state.status)
        if isinstance(iteration.region, Box):
            point = Point.in_box(*point[:3], iteration.region, request == Request.CONFIRM)
        small = trees.max_abs(iteration.free_gradient(state), precision.dtype) <= rules.tolerance(
            state
        )
        fall = rules.negligible_fall(state)
        if not iteration.surveys_scale:
            fall = jnp.where(small, fall, AFTER_UNSCALED_RETRY * fall)
        along_x = internal.resolution * internal.norm / precision.point_eps  # the sum of |g x|
        size_of_f = jnp.where(
            state.fun != 0, jnp.abs(state.fun), jnp.where(along_x > 0, along_x, 1)
        )
        return cls(
            iteration,
            state,
            request,
            small,
            Confirmation(point, logarithm(fall)),
            Scaling(
                point,
                logarithm(size_of_f),
                request == Request.FIRST_SCALE,
                even_probes(iteration.size, iteration.method.conjugate, state.nit),
            ),
        )

    def begin(self) -> Probes:
        """The first probe. It is done already if the state waits for none."""
        zero, sizes = jnp.int32(0), self._of_its_kind(lambda kind: kind.first_sizes())
        return Probes(
            sizes,
            zero,
            zero,
            jnp.zeros_like(self.state.fun, jnp.float32),
            jnp.bool_(False),
            self._must_end(zero),
        )

    def point(self, probes: Probes) -> Tree:
        """The point that it asks for."""
        return self._of_its_kind(lambda kind: kind.moved(probes.sizes, self._factors(probes)))

    def observe(self, probes: Probes, x: Tree, at: Evaluation) -> Probes:
        """Take in the evaluation at that point ``x``."""
        counted, line = probes._replace(taken=probes.taken + 1), self.iteration.line(self.state)
        noise = line.noise_limit + self.state.internal.noise + line.rounding
        rise = jnp.abs(at.fun.astype(noise.dtype) - line.value) - noise
        factors = self._factors(probes)
        response = self.scaling.point.response(self.request != 0, x, at.jac, rise, factors)
        seen = self._of_its_kind(lambda kind: kind.observe(counted, response))
        return seen._replace(done=seen.done | self._must_end(seen.taken))

    def finish(self, probes: Probes) -> State:
        """The state with the survey's outcome. A refused confirmation may ask for a rescaling."""
        old, rules = self.state, self.iteration.stopping
        nfev, (_, status) = old.nfev + probes.taken, stopping.split(old.status)
        history = recounted(old.history, old.nit, nfev)
        state = old._replace(
            status=status, nfev=nfev, njev=old.njev + probes.taken, history=history
        )
        state = state._replace(status=rules.within_budgets(state))
        if self.iteration.surveys_scale:
            current = choose(
                self.iteration.size,
                self._may_restart(probes),
                lambda: self._direction(probes),
                lambda: old.internal.course,
            )
            state = state._replace(internal=state.internal._replace(course=current))
        return self._confirmed(state, probes) if rules.by_default else state

    def _of_its_kind(self, step: Callable[[Confirmation | Scaling], T]) -> T:
        size, confirms = self.iteration.size, self.request == Request.CONFIRM
        if self.iteration.surveys_scale and self.iteration.stopping.by_default:
            return choose(
                size, confirms, lambda: step(self.confirmation), lambda: step(self.scaling)
            )
        kind = self.scaling if self.iteration.surveys_scale else self.confirmation
        return apart(size, self.request != 0, lambda: step(kind))

    def _must_end(self, taken: jax.Array) -> jax.Array:
        left = self.iteration.stopping.evaluations_left(self.state)
        return (self.request == 0) | (left is not None and taken >= left)

    def _factors(self, probes: Probes) -> Tree:
        return times_random(unit_scale(self.state.x, jnp.float32), probes.taken)

    def _may_restart(self, probes: Probes) -> jax.Array:
        """Mostly the caller's units pass, and are in use already."""
        scaled = getattr(self.state.internal.course.memory, "scaled", False)
        changes = ~probes.passed | scaled | (self.request == Request.RESCALE)
        return (self.request > Request.CONFIRM) & changes

    def _direction(self, probes: Probes) -> SearchDirection:
        """Restart in the units that were found, if the request and the method call for that."""
        state, method = self.state, cast(Rescaling, self.iteration.method)
        internal, old = state.internal, state.internal.course
        found = self.scaling.scale(probes.sizes)
        usable = (probes.taken > 0) & ~probes.passed
        usable &= jnp.isfinite(trees.total(jnp.abs, jnp.float32, found))
        found = scale = trees.where(usable, found, unit_scale(found, jnp.float32))
        restarts = usable | (self.request == Request.RESCALE)
        if isinstance(method, ScaledConjugateGradient):
            routine = self.request == Request.CHECK_SCALE
            trusted, differs = method.review(old, found)
            usable &= trusted | ~routine
            restarts = jnp.where(routine, differs, restarts)
            scale = trees.where(usable, found, unit_scale(found, jnp.float32))

        grad = trees.conj(self.iteration.free_gradient(state))
        new = method.rescaled(old, grad, internal.norm, scale)
        newton = self.scaling.newton_step(probes, new)
        new = new._replace(
            step=jnp.where(usable & (newton > 0) & (newton < jnp.inf), newton, old.step)
        )
        recovery = self.iteration.recovery(state)
        step = recovery.next_step(internal.progress, new, internal.resolution, internal.norm)
        new = trees.where(restarts, new._replace(step=step), old)
        if isinstance(method, ScaledConjugateGradient):
            return method.noting(new, found, routine)
        return new

    def _confirmed(self, state: State, probes: Probes) -> State:
        asked, small = self.request == Request.CONFIRM, self.gradient_is_small
        passed = probes.passed
        rescales = self.iteration.surveys_scale
        if rescales:
            # A gradient that is all noise can pass no probe, but it stops a scaled retry too.
            passed |= small & state.success
        cases = [
            (asked & passed & small, Status.CONVERGED),
            (asked & ~passed & ~state.done & rescales, state.status + Request.RESCALE),
        ]
        success = jnp.where(asked, passed, state.success)
        return state._replace(status=first_that_holds(cases, state.status), success=success)
