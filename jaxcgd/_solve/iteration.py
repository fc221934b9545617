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
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._directions import auto, faces, methods
from jaxcgd._directions.base import LastStep, Method, SearchDirection, excess
from jaxcgd._directions.bfgs import DenseBFGS
from jaxcgd._directions.faces import Position
from jaxcgd._linesearch import machine, noise
from jaxcgd._linesearch.conditions import Trial
from jaxcgd._linesearch.records import Line, Search
from jaxcgd._linesearch.rules import Rules
from jaxcgd._solve import measuring, search_loop
from jaxcgd._solve.history import History, recorded, resized
from jaxcgd._solve.iterate import Iterate, Origin, Phase, Records, Standing
from jaxcgd._solve.measuring import GradientSizes
from jaxcgd._solve.options import Options
from jaxcgd._solve.stalling import Stalling, is_negligible, is_rough
from jaxcgd._solve.state import State
from jaxcgd._solve.stopping import RETRIES, SEARCH_COST, Error, Stopping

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
    keeps_units: bool = False  # the caller's, even where the method could find others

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
        stopping = Stopping.of(options, size, precision, region)
        return cls(method, rules, stopping, size, first_step, choice is not None, region)

    @property
    def finds_units(self) -> bool:
        """Whether the solve measures the units of its variables."""
        return self.method.rescales and self.size > 0 and not self.keeps_units

    @property
    def surveys(self) -> bool:
        """Whether it ever probes the curvature."""
        return self.finds_units or self.stopping.by_default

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
        return self.method.conjugate and self.size > self.rules.strategy.no_probes_up_to

    def blank(self, x: Tree, aux: Any, history_rows: int = 0) -> Iterate:
        """Before any evaluation. The first is a search that stays at x."""
        zero, count, jac = jnp.zeros((), self.precision.dtype), jnp.int32(0), trees.zeros_like(x)
        heading = self.method.start(jac, zero + 1)._replace(direction=jac, slope=zero, step=zero)
        row = History(count, zero, zero, zero, count)
        history = resized(None, history_rows, row) if history_rows else None
        at = x, zero, jac, trees.zeros_like(aux), jnp.bool_(False), jnp.int32(Status.RUNNING)
        own = jnp.int32(Phase.START), heading, zero, zero, zero, Origin(zero, zero, zero)
        progress = Records(zero, zero, count, count), Standing.clear()
        return Iterate(*at, count, count, count, history, *own, *progress, count, count)

    def start(self, x: Tree, at: Evaluation, history_rows: int = 0) -> Iterate:
        """As ``finish`` of ``blank``, in a smaller program."""
        old, jac = self.blank(x, at.aux, history_rows), self.region.free_gradient(x, at.jac)
        search = self.begin(old)[0]._replace(trials=jnp.int32(1))
        measured = measuring.in_full(x, jac, jac, self.precision)
        heading = self.confined(x, at.jac, self.method.start(trees.conj(jac), measured.norm))
        new = self._moved(old, search, x, at, measured)._replace(heading=heading)
        return self._concluded(old, new, search, measured)

    def free_gradient(self, now: Iterate) -> Tree:
        """The gradient, but zero for the variables that bounds hold."""
        return self.region.free_gradient(now.x, now.jac)

    def confined(self, x: Tree, jac: Tree, heading: SearchDirection) -> SearchDirection:
        """A direction that can be followed from ``x``."""
        if isinstance(self.region, Box):
            return faces.confined(self.region, Position(x, jac), heading)
        return heading

    def stalling(self, now: Iterate) -> Stalling:
        """The rules for a stall."""
        tolerance = None if self.stopping.by_default else self.stopping.tolerance(now)
        return Stalling(self.precision, self.size, tolerance)

    def noise_limit(self, now: Iterate) -> jax.Array:
        """The largest rise in f that may be noise."""
        return noise.LARGEST_SHARE * abs(now.fun) + self._cancelled(now)

    def line(self, now: Iterate) -> Line:
        """The line that the next iteration searches."""
        heading, any_step = now.heading, now.standing.perturbs
        if self.stopping.by_default:
            negligible = Error.at(now, self.precision).negligible
            any_step = now.standing.passed & (-heading.slope * heading.step < negligible)
            any_step &= ~is_rough(now, self.precision)
        return Line(
            value=now.fun,
            slope=heading.slope,
            rounding=now.rounding,
            noise_limit=self.noise_limit(now),
            budget=self.stopping.evaluations_left(now),
            exact=self.method.conjugate,
            any_step=any_step,
        )

    def begin(self, now: Iterate) -> tuple[Search, jax.Array | None]:
        """The search of the next iteration, and whether it opens with a value alone."""
        line, starts = self.line(now), now.phase == Phase.START
        search = machine.start(self.rules, line, now.heading.step, now.noise)
        # A search that has ended only goes back to its step, which is 0 at first.
        search = search._replace(status=select(starts, int(Status.CONVERGED), search.status))
        if not self.takes_values:
            return search, None
        # Retries, perturbations and a very first step that was given are tried as they are.
        strategy, standing = self.rules.strategy, now.standing
        usual = (standing.retries == 0) & ~standing.perturbs & ~standing.passed
        if self.first_step is not None or not strategy.probes_at_first:
            usual &= now.nit > 0
        probe = usual & machine.worth_probing(self.rules, line, search)
        if line.budget is not None:
            probe &= line.budget >= 2 * SEARCH_COST  # the way back to it may need a second step
        factor = jnp.where(usual, jnp.where(probe, *strategy.openings), 1).astype(line.value.dtype)
        step = jnp.minimum(factor * now.heading.step, self.rules.longest_step)
        return search._replace(step=step), probe

    def ray(self, now: Iterate) -> search_loop.Ray:
        """The vectors behind that line."""
        here = Evaluation(now.fun, now.jac, now.aux)
        return search_loop.Ray(now.x, here, now.heading.direction, self.region)

    def finish(self, old: Iterate, search: Search, x: Tree, at: Evaluation, slope: Any) -> Iterate:
        """Take the step of a finished search, whose point, evaluation and slope these are."""
        measured = self._measure(old, search, x, self.region.free_gradient(x, at.jac))
        new, line = self._moved(old, search, x, at, measured), self.line(old)
        stalling, starts = self.stalling(new), old.phase == Phase.START
        new, stalled = stalling.noted(new, line, search)
        retrying = jnp.bool_(False) if self.stopping.by_default else stalled
        gives_up = stalled if self.stopping.by_default else new.standing.retries >= RETRIES
        ended = (search.status == Status.UNBOUNDED) | (search.status == Status.MAX_EVALUATIONS)
        cases = [
            (ended, search.status),
            (gives_up & ~starts, stalling.diagnosis(new, line, search)),
        ]
        heading = self._turned(old, new, line, search, slope, measured, retrying | starts)
        new = new._replace(status=first_that_holds(cases, Status.RUNNING), heading=heading)
        new = new._replace(heading=heading._replace(step=stalling.first_step(new)))
        return self._concluded(old, new, search, measured)

    def judged(self, now: Iterate, max_grad: jax.Array, last_fall: Any, afresh: Any) -> Iterate:
        """Stop, search on, or survey. ``last_fall`` is what the latest step's slope promised."""
        phases: list[tuple[Any, Any]] = []
        if self.finds_units and self.automatic and self.first_step is None:
            phases.append((afresh, Phase.FIRST_UNITS))
        if self.finds_units and not self.stopping.by_default:
            phases.append((now.standing.retries > 0, Phase.NEW_UNITS))
        if self.finds_units and self.method.conjugate:
            doubled = (now.nit >= FIRST_REVIEW) & (now.nit & (now.nit - 1) == 0)
            phases.append((doubled, Phase.REVIEW_UNITS))
        settled = self.stopping.by_default and ~afresh & self._settled(now, max_grad, last_fall)
        return self.stopping.judged(now, max_grad, settled, first_that_holds(phases, Phase.SEARCH))

    def _settled(self, now: Iterate, max_grad: jax.Array, last_fall: Any) -> jax.Array:
        """Whether a check is worth its cost: the steps are negligible, and the gradient small."""
        next_fall = -now.heading.slope * now.heading.step
        cheap = self.learns_hessian and self.size <= sizes.CHEAP_CHECK
        fall = (next_fall / EAGERNESS if cheap else jnp.maximum(next_fall, last_fall)) / 2
        ripe = max_grad <= self.stopping.tolerance(now)
        if self.learns_hessian:  # but beside a large constant in f, every fall is negligible
            ripe |= fall <= self.precision.default_ftol**0.75 * (now.origin.fun - now.fun)
        return ripe & (fall <= Error.at(now, self.precision).negligible)

    def _cancelled(self, now: Iterate) -> jax.Array:
        """The most noise from terms of f that cancel. Only its fall shows how large they are."""
        return self.precision.value_noise * abs(now.origin.fun - now.fun)

    def _measure(self, old: Iterate, search: Search, x: Tree, jac: Tree) -> GradientSizes:
        old_jac = self.free_gradient(old)
        if self.size <= sizes.NO_BRANCHES:
            return measuring.in_full(x, jac, old_jac, self.precision)
        due = (old.nit & (MEASURING_PERIOD - 1) == 1) | (old.phase == Phase.START)
        due |= search.failed | (old.standing.retries > 0)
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
        seen = noise.after_fall(noise.remembered(search), old.fun - fun)
        if self.stopping.by_default:  # f may move in steps that hide what a check has promised
            hidden = lax.min(
                -noise.MARGIN * old.heading.slope * old.heading.step, self._cancelled(old)
            )
            seen = select(search.failed & (old.standing.retries > 0), lax.max(seen, hidden), seen)
        return old._replace(
            x=x,
            fun=fun,
            jac=at.jac,
            aux=at.aux,
            nit=old.nit + (old.phase != Phase.START).astype(jnp.int32),
            nfev=old.nfev + search.trials,
            njev=old.njev + search.trials - search.probes,
            norm=measured.norm,
            resolution=measured.resolution,
            noise=seen,
        )

    def _turned(
        self,
        old: Iterate,
        new: Iterate,
        line: Line,
        search: Search,
        slope: jax.Array,
        measured: GradientSizes,
        restart: jax.Array,
    ) -> SearchDirection:
        """The next direction, and the first step along it."""
        least = noise.least_difference(self.rules, line, search.noise)
        last = LastStep(
            grad=trees.conj(self.free_gradient(new)),
            old_grad=trees.conj(self.free_gradient(old)),
            norm=new.norm,
            old_norm=working_norm(old) if self.stopping.by_default else old.norm,
            overlap=measured.overlap,
            step=search.step,
            slope=slope,
            excess=excess(line.origin, Trial(search.step, new.fun, slope), least),
            resolved=~is_negligible(line, search),
            informative=jnp.logical_not(line.any_step),
        )
        if isinstance(self.region, Box):
            ends = Position(old.x, old.jac), Position(new.x, new.jac)
            return faces.advance(self.method, self.region, ends, old.heading, last, restart)
        return self.method.advance(old.heading, last, restart)

    def _concluded(
        self, old: Iterate, new: Iterate, search: Search, measured: GradientSizes
    ) -> Iterate:
        """Record and judge. The first evaluation also gives the sizes of things, or a fault."""
        starts, step = old.phase == Phase.START, self.first_step
        if step is None:
            step = machine.step_without_history(
                self.rules.strategy.first_shares[not self.method.conjugate],
                measured.max_x,
                measured.max_abs / measured.norm,
                Trial(jnp.zeros_like(new.fun), new.fun, new.heading.slope),
            )
        opened = new._replace(
            heading=new.heading._replace(step=step),
            origin=Origin(new.fun, measured.max_abs, measured.max_x),
            records=Records(new.fun, new.norm, new.nit, jnp.int32(0)),
            standing=Standing.clear(),
        )
        new = trees.where(starts, opened, new)
        if new.history is not None:
            row = History(new.nit, new.fun, measured.max_abs, search.step, new.nfev)
            new = new._replace(history=recorded(new.history, row))
        judged = self.judged(new, measured.max_abs, -old.heading.slope * search.step, starts)

        finite = lax.is_finite(new.fun) & lax.is_finite(new.norm) & lax.is_finite(measured.max_x)
        faults: list[tuple[Any, Any]] = [(starts & ~finite, Status.NONFINITE_START)]
        if isinstance(self.region, Box):
            faults.insert(0, (starts & self.region.is_empty(), Status.INVALID_BOUNDS))
        # Only a preconditioner that is not positive makes the very first line point uphill.
        faults.append(((new.nit == 1) & (old.heading.slope > 0), new.status))
        fault = first_that_holds(faults, Status.RUNNING)
        failed = new._replace(status=fault, phase=jnp.int32(Phase.DONE))
        return trees.where(fault == Status.RUNNING, judged, failed)


def choice_for(
    options: Options, start: Tree | State, cost: Callable[[], float], preconditioned: bool
) -> auto.Choice | None:
    """None if the caller named a method. ``cost()`` is that of a gradient."""
    if not (isinstance(options.method, str) and options.method == "auto"):
        return None
    if isinstance(start, State):
        return auto.of_memory(start.internal.course.memory, preconditioned)
    return auto.choose(start, cost, preconditioned)


def working_norm(now: Iterate) -> jax.Array:
    """What a method's memory is scaled by: |g|, or on the way off a saddle the slope further on."""
    return lax.max(now.norm, -now.heading.slope)
