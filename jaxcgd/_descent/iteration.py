"""One iteration: the line to search, and what follows from its step. It calls no objective."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxcgd._base import checks, sizes, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.reductions import reduce_together
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent import measuring, retrying, search_loop, stalling
from jaxcgd._descent.by_curvature import ByCurvature, Error
from jaxcgd._descent.by_gradient import ByGradient
from jaxcgd._descent.directions import auto, faces, methods
from jaxcgd._descent.directions.base import Method, SearchDirection, takes_quad_steps
from jaxcgd._descent.directions.bfgs import DenseBFGS
from jaxcgd._descent.directions.faces import Position
from jaxcgd._descent.iterate import Evidence, Iterate, Phase, Records
from jaxcgd._descent.linesearch import machine, noise
from jaxcgd._descent.linesearch.conditions import Trial
from jaxcgd._descent.linesearch.records import Line, Search
from jaxcgd._descent.linesearch.rules import Rules
from jaxcgd._descent.measuring import GradientSizes
from jaxcgd._descent.options import Options
from jaxcgd._descent.steps import Step, last_step
from jaxcgd._descent.stopping import Stopping
from jaxcgd._formats.history import History, record_row, recount, resize
from jaxcgd._formats.layouts import Origin, State

MEASURING_PERIOD = 16  # iterations. The resolution of x drifts slowly, except early on
FIRST_REVIEW = 32  # CG reviews its units after so many iterations, and after each doubling
# A cheap check is made once the next step promises so many negligible falls.
FALLS_BEFORE_CHECK = 10


@dataclasses.dataclass(frozen=True)
class Iteration:
    """This is one method with its stopping rules, for parameters of one shape."""

    method: Method
    rules: Rules
    stopping: Stopping
    size: int
    first_step: jax.Array | None
    automatic: bool  # whether `auto` chose the method
    region: Region
    retries: bool = False  # a success is confirmed by solving afresh from there

    @classmethod
    def of(
        cls,
        options: Options,
        x: Tree,
        value_dtype: DTypeLike,
        choice: auto.Choice | None,
        region: Region,
    ) -> "Iteration":
        """Fill in the defaults for this problem. ``choice`` is from ``choice_for``."""
        precision, size = Precision.of(x, value_dtype), trees.size(x)
        if choice is None:
            method = methods.build(options.method, size, options.preconditioner)
        else:
            method = auto.build(choice, size, options.preconditioner)
        first_step = options.first_step
        if first_step is not None:
            first_step = checks.as_scalar("first_step", first_step, precision.dtype)
        rules = Rules.of(options.linesearch, options.max_step, precision, method.strategy)
        policy = ByGradient if options.has_tolerance or not size else ByCurvature
        stopping = policy.of(options, size, precision, region)
        return cls(method, rules, stopping, size, first_step, choice is not None, region)

    @property
    def finds_units(self) -> bool:
        """Return whether the solve measures the units of its variables."""
        return self.method.rescales and self.size > 0

    @property
    def takes_probes(self) -> bool:
        """Return whether the solve ever probes the curvature."""
        return self.finds_units or self.stopping.checks

    @property
    def learns_hessian(self) -> bool:
        """Return whether a check gives the method the whole Hessian, to end sooner."""
        return isinstance(self.method, DenseBFGS) and self.size <= sizes.WHOLE_HESSIAN

    @property
    def precision(self) -> Precision:
        return self.rules.precision

    @property
    def takes_values(self) -> bool:
        """Return whether searches may open with a value alone."""
        return takes_quad_steps(self.method, self.size)

    def blank(self, x: Tree, aux: Any, history_rows: int = 0) -> Iterate:
        """Return the iterate before any evaluation. The first is a search that stays at x."""
        zero, count, jac = jnp.zeros((), self.precision.dtype), jnp.int32(0), trees.zeros_like(x)
        descent = self.method.start(jac, zero + 1)._replace(direction=jac, slope=zero, step=zero)
        history = resize(None, history_rows, zero.dtype) if history_rows else None
        return Iterate(
            x=x,
            jac=jac,
            aux=trees.zeros_like(aux),
            success=jnp.bool_(False),
            status=jnp.int32(Status.RUNNING),
            history=history,
            phase=jnp.int32(Phase.START),
            descent=descent,
            origin=Origin(zero, zero, zero),
            records=Records(zero, zero, count, count),
            evidence=Evidence.clear(),
            nonconvex=jnp.bool_(False),
            **dict.fromkeys(["fun", "norm", "resolution", "noise", "fall_before_retry"], zero),
            **dict.fromkeys(["nit", "nfev", "njev", "first_nit", "first_nfev"], count),
        )

    def start(self, x: Tree, at: Evaluation, history_rows: int = 0) -> Iterate:
        """Act as ``finish`` of ``blank``, in a smaller program."""
        old, jac = self.blank(x, at.aux, history_rows), self.region.free_gradient(x, at.jac)
        search = self.begin(old)[0]._replace(trials=jnp.int32(1))
        measured = measuring.in_full(x, jac, jac, self.precision)
        descent = faces.confine(
            self.region, Position(x, at.jac), self.method.start(trees.conj(jac), measured.norm)
        )
        new = self._move_to(old, search, x, at, measured)._replace(descent=descent)
        return self._record_and_check(old, new, search, measured)

    def free_gradient(self, iterate: Iterate) -> Tree:
        """Return the gradient, but zero for the variables that bounds hold."""
        return self.region.free_gradient(iterate.x, iterate.jac)

    def short_of_bounds(self, x: Tree, descent: SearchDirection, first: Any) -> SearchDirection:
        """Shorten a first step that is near a bound, unless the caller gave its length."""
        if self.first_step is not None:
            return descent
        return faces.short_of_bounds(self.region, x, descent, first)

    def noise_limit(self, iterate: Iterate) -> jax.Array:
        """Return the largest rise in f that may be noise."""
        return noise.limit(self.precision, iterate.origin.fun, iterate.fun)

    def line(self, iterate: Iterate) -> Line:
        """Return the line that the next iteration searches."""
        return Line(
            value=iterate.fun,
            slope=iterate.descent.slope,
            rounding=iterate.rounding,
            noise_limit=self.noise_limit(iterate),
            budget=self.stopping.evaluations_left(iterate),
            exact=self.method.conjugate,
            any_step=self.stopping.takes_any_step(iterate),
        )

    def begin(self, iterate: Iterate) -> tuple[Search, jax.Array | None]:
        """Return the search of the next iteration, and whether it opens with a value alone."""
        line, starts = self.line(iterate), iterate.phase == Phase.START
        search = machine.start(self.rules, line, iterate.descent.step, iterate.noise)
        # A search that has ended only goes back to its step, which is 0 at first.
        search = search._replace(status=select(starts, int(Status.CONVERGED), search.status))
        if not self.takes_values:
            return search, None
        # Retries, perturbations and a very first step that was given are tried as they are.
        evidence = iterate.evidence
        usual = (evidence.retries == 0) & ~evidence.perturbs & ~evidence.passed
        if self.first_step is not None or not self.rules.strategy.quad_step_at_first:
            usual &= iterate.nit > 0
        return machine.open_for_conjugacy(self.rules, line, search, usual)

    def ray(self, iterate: Iterate) -> search_loop.Ray:
        """Return the vectors behind that line."""
        here = Evaluation(iterate.fun, iterate.jac, iterate.aux)
        return search_loop.Ray(iterate.x, here, iterate.descent.direction, self.region)

    def finish(self, old: Iterate, search: Search, x: Tree, at: Evaluation, slope: Any) -> Iterate:
        """Take the step of a finished search, whose point, evaluation and slope these are."""
        measured = self._measure(old, search, x, self.region.free_gradient(x, at.jac))
        line, starts = self.line(old), ~old.started
        noted = self.stopping.record_search(
            old, self._move_to(old, search, x, at, measured), line, search
        )
        new = noted.iterate
        if self.stopping.checks and self.size <= sizes.WHOLE_HESSIAN:
            new = new._replace(
                nonconvex=old.nonconvex | (~starts & self._shows_concavity(old, new))
            )
        ended = (search.status == Status.UNBOUNDED) | (search.status == Status.MAX_EVALUATIONS)
        stall = stalling.diagnosis(new, noted.search_failed, self.precision)
        cases = [(ended, search.status), (noted.gives_up & ~starts, stall)]
        step = Step(Position(old.x, old.jac), Position(x, at.jac), line, search, new.fun, slope)
        last = last_step(self.rules, self.region, step, measured, self.stopping.memory_norm(old))
        descent = faces.advance(
            self.method, self.region, step[:2], old.descent, last, noted.retries | starts
        )
        new = new._replace(status=first_that_holds(cases, Status.RUNNING), descent=descent)
        new = new._replace(descent=descent._replace(step=self.stopping.first_step(new)))
        return self._record_and_check(old, new, search, measured)

    def check_termination(
        self, iterate: Iterate, max_grad: jax.Array, last_fall: Any, afresh: Any
    ) -> Iterate:
        """Decide to stop, search on, or probe.

        ``last_fall`` is what the latest step's slope promised.
        """
        phases: list[tuple[Any, Any]] = []
        if self.finds_units and self.automatic and self.first_step is None:
            phases.append((afresh, Phase.FIRST_UNITS))
        if self.finds_units and not self.stopping.checks:
            phases.append((iterate.evidence.retries > 0, Phase.NEW_UNITS))
        if self.finds_units and self.method.conjugate:
            doubled = (iterate.nit >= FIRST_REVIEW) & (iterate.nit & (iterate.nit - 1) == 0)
            phases.append((doubled, Phase.REVIEW_UNITS))

        def settled() -> jax.Array:
            return ~afresh & self._has_settled(iterate, max_grad, last_fall)

        return self.stopping.check_termination(
            iterate, max_grad, settled, first_that_holds(phases, Phase.SEARCH)
        )

    def retry_if_due(self, iterate: Iterate, max_grad: jax.Array) -> Iterate:
        """Start afresh from a success, if this solve does so."""
        return retrying.retry_if_due(self.stopping, iterate, max_grad) if self.retries else iterate

    def _has_settled(self, iterate: Iterate, max_grad: jax.Array, last_fall: Any) -> jax.Array:
        """Tell whether a check is worth its cost: steps are negligible, and the gradient small."""
        next_fall = -iterate.descent.slope * iterate.descent.step
        cheap = self.learns_hessian and self.size <= sizes.TINY
        fall = (next_fall / FALLS_BEFORE_CHECK if cheap else jnp.maximum(next_fall, last_fall)) / 2
        ripe = max_grad <= self.stopping.tolerance(iterate)
        if self.learns_hessian:  # but beside a large constant in f, every fall is negligible
            ripe |= fall <= self.precision.default_ftol**0.75 * (iterate.origin.fun - iterate.fun)
        return ripe & (fall <= Error.at(iterate, self.precision).negligible)

    def _shows_concavity(self, old: Iterate, new: Iterate) -> jax.Array:
        """Return whether f at one end of a step lies clearly below the tangent at the other."""

        def terms(x: Any, old_x: Any, g: Any, old_g: Any) -> list[jax.Array]:
            return [jnp.where(x != old_x, trees.real_product(a, x - old_x), 0) for a in (old_g, g)]

        vectors = new.x, old.x, *trees.conj((new.jac, old.jac))
        first, last = reduce_together(terms, self.precision.dtype, *vectors)
        rise = new.fun - old.fun
        error = noise.least_difference(self.rules, self.line(old), new.noise)
        error += noise.LARGEST_SHARE * abs(rise) + old.cancelled(self.precision)
        return (rise < first - error) | (rise > last + error)

    def _measure(self, old: Iterate, search: Search, x: Tree, jac: Tree) -> GradientSizes:
        old_jac = self.free_gradient(old)
        if self.size <= sizes.NO_BRANCHES:
            return measuring.in_full(x, jac, old_jac, self.precision)
        due = (old.nit & (MEASURING_PERIOD - 1) == 1) | (old.phase == Phase.START)
        due |= search.failed | (old.evidence.retries > 0)
        gtol = self.stopping.tolerance(old)
        measured = measuring.as_needed(x, jac, old_jac, self.precision, gtol, old.resolution, due)
        if old.history is not None:
            measured = measured._replace(max_abs=trees.max_abs(jac, self.precision.dtype))
        return measured

    def _move_to(
        self, old: Iterate, search: Search, x: Tree, at: Evaluation, measured: GradientSizes
    ) -> Iterate:
        """Move to the new point and count its evaluations. The rest is still the old point's."""
        fun = at.fun.astype(old.fun.dtype)
        return old._replace(
            x=x,
            fun=fun,
            jac=at.jac,
            aux=at.aux,
            nit=old.nit + old.started.astype(jnp.int32),
            nfev=old.nfev + search.trials,
            njev=old.njev + search.trials - search.quad_steps,
            norm=measured.norm,
            resolution=measured.resolution,
            noise=noise.after_fall(noise.noise_to_remember(search), old.fun - fun),
        )

    def _record_and_check(
        self, old: Iterate, new: Iterate, search: Search, measured: GradientSizes
    ) -> Iterate:
        """Record and judge. The first evaluation also gives the sizes of things, or a fault."""
        starts, step = old.phase == Phase.START, self.first_step
        is_first = old.fall_before_retry == 0
        if step is None:
            step = machine.step_without_history(
                self.rules.strategy.first_share,
                measured.max_x,
                measured.max_abs / measured.norm,
                Trial(jnp.zeros_like(new.fun), new.fun, new.descent.slope),
            )
        opened = new._replace(
            descent=self.short_of_bounds(new.x, new.descent._replace(step=step), starts),
            origin=Origin(
                new.fun, measured.max_abs, select(is_first, measured.max_x, old.origin.max_x)
            ),
            records=Records(new.fun, new.norm, new.nit, jnp.int32(0)),
            evidence=Evidence.clear(),
        )
        new = trees.where(starts, opened, new)
        if new.history is not None:
            row = History(new.nit, new.fun, measured.max_abs, search.step, new.nfev)
            # The first evaluation of a retry joins the row that is there.
            history = trees.where(
                starts & ~is_first,
                recount(new.history, new.nit, new.nfev),
                record_row(new.history, row),
            )
            new = new._replace(history=history)
        afresh = starts | self.stopping.has_leapt(old)
        judged = self.check_termination(
            new, measured.max_abs, -old.descent.slope * search.step, afresh
        )

        finite = lax.is_finite(new.fun) & lax.is_finite(new.norm) & lax.is_finite(measured.max_x)
        faults: list[tuple[Any, Any]] = [(starts & ~finite, Status.NONFINITE_START)]
        if isinstance(self.region, Box):
            faults.insert(0, (starts & self.region.is_empty(), Status.INVALID_BOUNDS))
        # Only a preconditioner that is not positive makes the very first line point uphill.
        faults.append(((new.nit == 1) & (old.descent.slope > 0), new.status))
        fault = first_that_holds(faults, Status.RUNNING)
        failed = new._replace(status=fault, phase=jnp.int32(Phase.DONE))
        return self.retry_if_due(
            trees.where(fault == Status.RUNNING, judged, failed), measured.max_abs
        )


def choice_for(
    options: Options, start: Tree | State, cost: Callable[[], float], preconditioned: bool
) -> auto.Choice | None:
    """Return ``auto``'s choice, or None if the caller named a method.

    ``cost()`` is a gradient's.
    """
    if not (isinstance(options.method, str) and options.method == "auto"):
        return None
    if isinstance(start, State):
        return auto.of_memory(start.internal.course.memory, preconditioned)
    return auto.choose(start, cost, preconditioned)
