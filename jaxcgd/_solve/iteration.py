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
from jaxcgd._base.reductions import reduced
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._directions import auto, faces, methods
from jaxcgd._directions.base import Method, SearchDirection, takes_quad_steps
from jaxcgd._directions.bfgs import DenseBFGS
from jaxcgd._directions.faces import Position
from jaxcgd._formats.history import History, recorded, recounted, resized
from jaxcgd._formats.layouts import Origin, State
from jaxcgd._linesearch import machine, noise
from jaxcgd._linesearch.conditions import Trial
from jaxcgd._linesearch.records import Line, Search
from jaxcgd._linesearch.rules import Rules
from jaxcgd._solve import measuring, search_loop, stalling
from jaxcgd._solve.by_curvature import ByCurvature, Error
from jaxcgd._solve.by_gradient import ByGradient
from jaxcgd._solve.iterate import Evidence, Iterate, Phase, Records
from jaxcgd._solve.measuring import GradientSizes
from jaxcgd._solve.options import Options
from jaxcgd._solve.steps import Step, last_step
from jaxcgd._solve.stopping import Stopping, successful

MEASURING_PERIOD = 16  # iterations. The resolution of x drifts slowly, except early on
FIRST_REVIEW = 32  # CG reviews its units after so many iterations, and after each doubling
EAGERNESS = 10  # a cheap check is made once the next step promises so many negligible falls


@dataclasses.dataclass(frozen=True)
class Iteration:
    """One method with its stopping rules, for parameters of one shape."""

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
        """Whether the solve measures the units of its variables."""
        return self.method.rescales and self.size > 0

    @property
    def takes_probes(self) -> bool:
        """Whether it ever probes the curvature."""
        return self.finds_units or self.stopping.checks

    @property
    def learns_hessian(self) -> bool:
        """Whether a check gives the method the whole Hessian, and so shortens the solve's end."""
        return isinstance(self.method, DenseBFGS) and self.size <= sizes.WHOLE_HESSIAN

    @property
    def precision(self) -> Precision:
        """What the problem's dtypes resolve."""
        return self.rules.precision

    @property
    def takes_values(self) -> bool:
        """Whether searches may open with a value alone."""
        return takes_quad_steps(self.method, self.size)

    def blank(self, x: Tree, aux: Any, history_rows: int = 0) -> Iterate:
        """Before any evaluation. The first is a search that stays at x."""
        zero, count, jac = jnp.zeros((), self.precision.dtype), jnp.int32(0), trees.zeros_like(x)
        descent = self.method.start(jac, zero + 1)._replace(direction=jac, slope=zero, step=zero)
        row = History(count, zero, zero, zero, count)
        history = resized(None, history_rows, row) if history_rows else None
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
        """As ``finish`` of ``blank``, in a smaller program."""
        old, jac = self.blank(x, at.aux, history_rows), self.region.free_gradient(x, at.jac)
        search = self.begin(old)[0]._replace(trials=jnp.int32(1))
        measured = measuring.in_full(x, jac, jac, self.precision)
        descent = faces.confined(
            self.region, Position(x, at.jac), self.method.start(trees.conj(jac), measured.norm)
        )
        new = self._moved(old, search, x, at, measured)._replace(descent=descent)
        return self._concluded(old, new, search, measured)

    def free_gradient(self, now: Iterate) -> Tree:
        """The gradient, but zero for the variables that bounds hold."""
        return self.region.free_gradient(now.x, now.jac)

    def short_of_bounds(self, x: Tree, descent: SearchDirection, first: Any) -> SearchDirection:
        """Shorten a first step that is near a bound, unless the caller gave its length."""
        if self.first_step is not None:
            return descent
        return faces.short_of_bounds(self.region, x, descent, first)

    def noise_limit(self, now: Iterate) -> jax.Array:
        """The largest rise in f that may be noise."""
        return noise.LARGEST_SHARE * abs(now.fun) + now.cancelled(self.precision)

    def line(self, now: Iterate) -> Line:
        """The line that the next iteration searches."""
        return Line(
            value=now.fun,
            slope=now.descent.slope,
            rounding=now.rounding,
            noise_limit=self.noise_limit(now),
            budget=self.stopping.evaluations_left(now),
            exact=self.method.conjugate,
            any_step=self.stopping.takes_any_step(now),
        )

    def begin(self, now: Iterate) -> tuple[Search, jax.Array | None]:
        """The search of the next iteration, and whether it opens with a value alone."""
        line, starts = self.line(now), now.phase == Phase.START
        search = machine.start(self.rules, line, now.descent.step, now.noise)
        # A search that has ended only goes back to its step, which is 0 at first.
        search = search._replace(status=select(starts, int(Status.CONVERGED), search.status))
        if not self.takes_values:
            return search, None
        # Retries, perturbations and a very first step that was given are tried as they are.
        evidence = now.evidence
        usual = (evidence.retries == 0) & ~evidence.perturbs & ~evidence.passed
        if self.first_step is not None or not self.rules.strategy.quad_step_at_first:
            usual &= now.nit > 0
        return machine.open_for_conjugacy(self.rules, line, search, usual)

    def ray(self, now: Iterate) -> search_loop.Ray:
        """The vectors behind that line."""
        here = Evaluation(now.fun, now.jac, now.aux)
        return search_loop.Ray(now.x, here, now.descent.direction, self.region)

    def finish(self, old: Iterate, search: Search, x: Tree, at: Evaluation, slope: Any) -> Iterate:
        """Take the step of a finished search, whose point, evaluation and slope these are."""
        measured = self._measure(old, search, x, self.region.free_gradient(x, at.jac))
        line, starts = self.line(old), ~old.started
        noted = self.stopping.noted(old, self._moved(old, search, x, at, measured), line, search)
        new = noted.now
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
        return self._concluded(old, new, search, measured)

    def judged(self, now: Iterate, max_grad: jax.Array, last_fall: Any, afresh: Any) -> Iterate:
        """Stop, search on, or probe. ``last_fall`` is what the latest step's slope promised."""
        phases: list[tuple[Any, Any]] = []
        if self.finds_units and self.automatic and self.first_step is None:
            phases.append((afresh, Phase.FIRST_UNITS))
        if self.finds_units and not self.stopping.checks:
            phases.append((now.evidence.retries > 0, Phase.NEW_UNITS))
        if self.finds_units and self.method.conjugate:
            doubled = (now.nit >= FIRST_REVIEW) & (now.nit & (now.nit - 1) == 0)
            phases.append((doubled, Phase.REVIEW_UNITS))

        def settled() -> jax.Array:
            return ~afresh & self._settled(now, max_grad, last_fall)

        return self.stopping.judged(now, max_grad, settled, first_that_holds(phases, Phase.SEARCH))

    def is_really_below(self, now: Iterate, stop: jax.Array, fall: jax.Array) -> jax.Array:
        """Return whether a new try has bettered the value at a stop, which had fallen so far."""
        precision = self.precision
        # Where the terms of f cancel, a try that knows nothing of them may fail on a lucky value.
        noise = now.rounding + select(now.success, 0, precision.value_noise * abs(fall))
        return now.fun < stop - (precision.gain_share * abs(stop) + noise + precision.underflow)

    def retry_if_due(self, now: Iterate, max_grad: jax.Array) -> Iterate:
        """Start afresh from a success, with nothing remembered, until that gains nothing.

        A retry that comes to rest without gaining leaves the success standing, with no new check.
        """
        if not self.retries:
            return now
        gained = self.is_really_below(now, now.origin.fun, now.fall_before_retry)
        rests = now.done & (now.has_stalled | (now.status == Status.MAX_ITERATIONS))
        if self.size > sizes.WHOLE_HESSIAN:  # a smaller problem's check also finds what is flat
            rests |= now.phase == Phase.CHECK
        stands, again = rests & (now.fall_before_retry > 0) & ~gained, now.success & gained
        ends = stands | now.success & ~again
        now = successful(now, stands, max_grad <= self.stopping.tolerance(now))
        cases = [(again, Status.RUNNING)]
        if (left := self.stopping.evaluations_left(now)) is not None:
            cases.insert(0, (again & (left < 1), Status.MAX_EVALUATIONS))
        status = first_that_holds(cases, now.status)
        restarts = again & (status == Status.RUNNING)
        return now._replace(
            status=status,
            success=ends,
            phase=select(restarts, int(Phase.START), now.phase),
            descent=now.descent._replace(step=select(restarts, 0, now.descent.step)),
            noise=select(restarts, 0, now.noise),
            fall_before_retry=now.fall_before_retry + select(restarts, now.origin.fun - now.fun, 0),
        )

    def _settled(self, now: Iterate, max_grad: jax.Array, last_fall: Any) -> jax.Array:
        """Whether a check is worth its cost: the steps are negligible, and the gradient small."""
        next_fall = -now.descent.slope * now.descent.step
        cheap = self.learns_hessian and self.size <= sizes.CHEAP_CHECK
        fall = (next_fall / EAGERNESS if cheap else jnp.maximum(next_fall, last_fall)) / 2
        ripe = max_grad <= self.stopping.tolerance(now)
        if self.learns_hessian:  # but beside a large constant in f, every fall is negligible
            ripe |= fall <= self.precision.default_ftol**0.75 * (now.origin.fun - now.fun)
        return ripe & (fall <= Error.at(now, self.precision).negligible)

    def _shows_concavity(self, old: Iterate, new: Iterate) -> jax.Array:
        """Return whether f at one end of a step lies clearly below the tangent at the other."""

        def terms(x: Any, old_x: Any, g: Any, old_g: Any) -> list[jax.Array]:
            return [jnp.where(x != old_x, trees.real_product(a, x - old_x), 0) for a in (old_g, g)]

        vectors = new.x, old.x, *trees.conj((new.jac, old.jac))
        first, last = reduced(terms, self.precision.dtype, *vectors)
        rise, error = (
            new.fun - old.fun,
            noise.least_difference(self.rules, self.line(old), new.noise),
        )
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

    def _moved(
        self, old: Iterate, search: Search, x: Tree, at: Evaluation, measured: GradientSizes
    ) -> Iterate:
        """The new point and its counts. The rest is still the old one's."""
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
            noise=noise.after_fall(noise.remembered(search), old.fun - fun),
        )

    def _concluded(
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
                recounted(new.history, new.nit, new.nfev),
                recorded(new.history, row),
            )
            new = new._replace(history=history)
        afresh = starts | self.stopping.has_leapt(old)
        judged = self.judged(new, measured.max_abs, -old.descent.slope * search.step, afresh)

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
    """None if the caller named a method. ``cost()`` is that of a gradient."""
    if not (isinstance(options.method, str) and options.method == "auto"):
        return None
    if isinstance(start, State):
        return auto.of_memory(start.internal.course.memory, preconditioned)
    return auto.choose(start, cost, preconditioned)
