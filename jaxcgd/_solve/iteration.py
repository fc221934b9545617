"""The iteration. It calls no objective: loops feed it evaluations."""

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
from jaxcgd._solve import measuring, recovery, search_loop
from jaxcgd._solve.history import History, recorded, resized
from jaxcgd._solve.measuring import GradientSizes
from jaxcgd._solve.options import Options
from jaxcgd._solve.recovery import Origin, Outcome, Recovery
from jaxcgd._solve.state import Internal, State, format_of, point_of
from jaxcgd._solve.stopping import Request, Stopping

MEASURING_PERIOD = 16  # iterations. The resolution of x drifts slowly, except early on
FIRST_SCALE_CHECK = 32  # CG checks its units after so many iterations, and after each doubling
EAGERNESS = 10  # a cheap check is made once the next step promises so many negligible falls
PROBING_SEARCH_COST = 4  # the way back to a probe may need a second step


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
        start: Tree | State,
        value_dtype: DTypeLike,
        cost: Callable[[], float],
        region: Region,
    ) -> "Iteration":
        """Fill in the defaults for this problem. ``cost()`` is that of a gradient."""
        x = point_of(start)
        precision, size = Precision.of(x, value_dtype), trees.size(x)
        automatic = isinstance(options.method, str) and options.method == "auto"
        if not automatic:
            method = methods.build(options.method, size, options.preconditioner)
        elif isinstance(start, State):
            method = auto.of_memory(start.internal.course.memory, size, options.preconditioner)
        else:
            method = auto.choose(x, cost, options.preconditioner)
        first_step = options.first_step
        if first_step is not None:
            first_step = checks.as_scalar("first_step", first_step, precision.dtype)
        return cls(
            method=method,
            rules=Rules.of(options.linesearch, options.max_step, precision, method.strategy),
            stopping=Stopping.of(options, size, precision, region),
            size=size,
            first_step=first_step,
            automatic=automatic,
            region=region,
        )

    @property
    def surveys_scale(self) -> bool:
        """Whether the solve finds the units of its variables."""
        return self.method.rescales and self.size > 0 and not self.keeps_units

    @property
    def surveys(self) -> bool:
        """Whether a state may come to wait for a survey."""
        return self.surveys_scale or (self.stopping.by_default and self.size > 0)

    @property
    def scales_first(self) -> bool:
        """Whether it does so at the start. A first step of the caller's implies units."""
        return self.automatic and self.surveys_scale and self.first_step is None

    @property
    def checks_early(self) -> bool:
        """Whether a check gives the method the whole Hessian, and so shortens the solve's end."""
        return isinstance(self.method, DenseBFGS) and self.size <= sizes.WHOLE_HESSIAN

    @property
    def precision(self) -> Precision:
        """What the problem's dtypes resolve."""
        return self.rules.precision

    @property
    def probes(self) -> bool:
        """Whether searches may open with a value-only evaluation."""
        return self.method.conjugate and self.size > self.rules.strategy.no_probes_up_to

    def blank(self, x: Tree, aux: Any, history_rows: int = 0) -> State:
        """The state before any evaluation. Its one iteration stays at x, and ends in the start.

        So the loop that makes all other evaluations makes the first too.
        """
        dtype, count = self.precision.dtype, jnp.int32(0)
        zero, jac = jnp.zeros((), dtype), trees.zeros_like(x)
        aux = jax.tree.map(lambda a: jnp.zeros_like(a), aux)
        current = self.method.start(jac, zero + 1)
        current = current._replace(direction=jac, slope=zero, step=zero)
        progress, origin = recovery.start(zero, zero, count), Origin(zero, zero, zero)
        internal = Internal(
            format_of(current.memory), current, zero, zero, zero, origin, progress, count, count
        )
        row = History(count, zero, zero, zero, count)
        history = resized(None, history_rows, row) if history_rows else None
        status, success = jnp.int32(Status.RUNNING), jnp.bool_(False)
        return State(x, zero, jac, aux, success, status, count - 1, count, count, history, internal)

    def start(self, x: Tree, at: Evaluation, history_rows: int = 0) -> State:
        """The state before the first iteration."""
        state = self.blank(x, at.aux, history_rows)
        search = self.begin(state)[0]._replace(trials=jnp.int32(1))
        jac = self.region.free_gradient(x, at.jac)
        measured = measuring.in_full(x, jac, jac, self.precision)
        outcome = Outcome(
            self.line(state), search, at.fun.astype(state.fun.dtype), measured, state.nit + 1
        )
        new = self._recover(self._moved(state, x, at, outcome), outcome)
        current = self.confined(x, at.jac, self.method.start(trees.conj(jac), measured.norm))
        new = new._replace(internal=new.internal._replace(course=current))
        return self._judge(self._opened(self._record(new, outcome), outcome), outcome)

    def free_gradient(self, state: State) -> Tree:
        """The gradient, but zero for the variables that bounds hold."""
        return self.region.free_gradient(state.x, state.jac)

    def confined(self, x: Tree, jac: Tree, current: SearchDirection) -> SearchDirection:
        """A direction that can be followed from ``x``."""
        if isinstance(self.region, Box):
            return faces.confined(self.region, Position(x, jac), current)
        return current

    def judge_start(self, state: State, max_grad: jax.Array, afresh: jax.Array | bool) -> State:
        """Judge a state that is reopened."""
        request = first_that_holds([(afresh & self.scales_first, Request.FIRST_SCALE)], 0)
        return self.stopping.judge(state, max_grad, jnp.zeros_like(max_grad), request)

    def line(self, state: State) -> Line:
        """The line that the next iteration searches."""
        internal = state.internal
        fallen = jnp.abs(internal.origin.fun - state.fun)
        noise_limit = noise.LARGEST_SHARE * (jnp.abs(state.fun) + fallen)
        if self.stopping.by_default:
            # A check's pass does not hold at the top of a cliff.
            passed = internal.progress.setbacks < 0
            noise_limit = select(passed, self.stopping.most_noise(state), noise_limit)
        return Line(
            value=state.fun,
            slope=internal.course.slope,
            rounding=internal.resolution * internal.norm,
            noise_limit=noise_limit,
            budget=self.stopping.evaluations_left(state),
            exact=self.method.conjugate,
            any_step=self._perturbing(state),
        )

    def begin(self, state: State) -> tuple[Search, jax.Array | None]:
        """The search of the next iteration, and whether its first step is a probe."""
        line, internal = self.line(state), state.internal
        search = machine.start(self.rules, line, internal.course.step, internal.noise)
        # A search that has ended only goes back to its step, which is 0 at first.
        search = search._replace(status=select(state.nit < 0, int(Status.CONVERGED), search.status))
        if not self.probes:
            return search, None
        # Retries, perturbations and a very first step that was given are tried as they are.
        strategy, usual = self.rules.strategy, internal.progress.setbacks == 0
        if self.first_step is not None or not strategy.probes_at_first:
            usual &= state.nit > 0
        probe = usual & machine.worth_probing(self.rules, line, search)
        if line.budget is not None:
            probe &= line.budget >= PROBING_SEARCH_COST
        factor = jnp.where(usual, jnp.where(probe, *strategy.openings), 1).astype(line.value.dtype)
        step = jnp.minimum(factor * internal.course.step, self.rules.longest_step)
        return search._replace(step=step), probe

    def ray(self, state: State) -> search_loop.Ray:
        """The vectors behind that line."""
        here = Evaluation(state.fun, state.jac, state.aux)
        return search_loop.Ray(state.x, here, state.internal.course.direction, self.region)

    def finish(
        self, state: State, search: Search, at: Evaluation, slope: jax.Array, x: Tree = None
    ) -> State:
        """Take the step of a finished search, whose evaluation and slope these are.

        Its point ``x`` is formed again unless it is at hand.
        """
        x, fun = self.ray(state).point(search) if x is None else x, at.fun.astype(slope.dtype)
        measured = self._measure(state, search, x, self.region.free_gradient(x, at.jac))
        outcome = Outcome(self.line(state), search, fun, measured, state.nit + 1)
        new = self._moved(state, x, at, outcome)
        new = self._recover(new, outcome)
        new = self._turn(state, new, outcome, slope)
        new = self._record(new, outcome)
        return self._judge(self._opened(new, outcome), outcome)

    def recovery(self, state: State) -> Recovery:
        """The rules for setbacks."""
        tolerance = None if self.stopping.by_default else self.stopping.tolerance(state)
        return Recovery(state.internal.origin, self.precision, self.size, tolerance)

    def _perturbing(self, state: State) -> jax.Array:
        """Whether the next step only draws new rounding errors, so that any will do."""
        current, setbacks = state.internal.course, state.internal.progress.setbacks
        if not self.stopping.by_default:
            return setbacks < 0
        promise = -current.slope * current.step
        return recovery.is_hurried(setbacks) & (promise < self.stopping.negligible_fall(state))

    def _measure(self, state: State, search: Search, x: Tree, jac: Tree) -> GradientSizes:
        old_jac = self.free_gradient(state)
        if self.size <= sizes.NO_BRANCHES:
            return measuring.in_full(x, jac, old_jac, self.precision)
        internal = state.internal
        due = (state.nit & (MEASURING_PERIOD - 1) == 1) | (state.nit < 0)
        due |= search.failed | (internal.progress.setbacks > 0)
        measured = measuring.as_needed(
            x,
            jac,
            old_jac,
            self.precision,
            gtol=self.stopping.tolerance(state),
            old_resolution=internal.resolution,
            wanted_in_full=due,
        )
        if state.history is not None:
            measured = measured._replace(max_abs=trees.max_abs(jac, self.precision.dtype))
        return measured

    def _moved(self, state: State, x: Tree, at: Evaluation, outcome: Outcome) -> State:
        """The new point and its counts. The rest of the state is still the old one's."""
        search, measured, shown = outcome.search, outcome.measured, noise.remembered(outcome.search)
        if self.stopping.by_default:
            # Or a check would take a real fall for the noise of long ago.
            shown = noise.shrunk(shown, state.fun, outcome.fun)
            # Where f did not change at all, the fall that it hid is its rounding.
            hidden = select(outcome.fun == state.fun, -outcome.line.slope * search.step, 0)
            most = self.stopping.first_rounding(state)
            shown = select(hidden > shown, lax.max(shown, lax.min(hidden, most)), shown)
        return state._replace(
            x=x,
            fun=outcome.fun,
            jac=at.jac,
            aux=at.aux,
            nit=outcome.nit,
            nfev=state.nfev + search.trials,
            njev=state.njev + search.trials - search.probes,
            internal=state.internal._replace(
                norm=measured.norm, resolution=measured.resolution, noise=shown
            ),
        )

    def _recover(self, state: State, outcome: Outcome) -> State:
        """Note any setback, and end the solve if the search or its retries have."""
        rules, search = self.recovery(state), outcome.search
        progress, give_up = rules.update(state.internal.progress, outcome)
        first = outcome.nit == 0
        fresh = recovery.start(outcome.fun, outcome.measured.norm, outcome.nit)
        progress, give_up = trees.where(first, fresh, progress), give_up & ~first
        diagnosis = rules.diagnose(outcome)
        ended = (search.status == Status.UNBOUNDED) | (search.status == Status.MAX_EVALUATIONS)
        status = first_that_holds([(ended, search.status), (give_up, diagnosis)], Status.RUNNING)
        return state._replace(status=status, internal=state.internal._replace(progress=progress))

    def _turn(self, old: State, new: State, outcome: Outcome, slope: jax.Array) -> State:
        """Choose the next direction, and the first step along it."""
        line, search, fun, measured, _ = outcome
        least = noise.least_difference(self.rules, line, search.noise)
        last = LastStep(
            grad=trees.conj(self.free_gradient(new)),
            old_grad=trees.conj(self.free_gradient(old)),
            norm=measured.norm,
            old_norm=old.internal.norm,
            overlap=measured.overlap,
            step=search.step,
            slope=slope,
            excess=excess(line.origin, Trial(search.step, fun, slope), least),
            resolved=~recovery.is_negligible(line, search),
            informative=jnp.logical_not(line.any_step),
        )
        progress = new.internal.progress
        current, retrying = (
            old.internal.course,
            self.recovery(new).retrying(progress) | (old.nit < 0),
        )
        if isinstance(self.region, Box):
            ends = Position(old.x, old.jac), Position(new.x, new.jac)
            current = faces.advance(self.method, self.region, ends, current, last, retrying)
        else:
            current = self.method.advance(current, last, retrying)
        if self.stopping.by_default:
            # The way off a saddle begins so flat that the method would guess an enormous step.
            left = (old.internal.progress.setbacks > 0) & (progress.setbacks == 0)
            step = select(left, lax.min(current.step, search.step), current.step)
            current = current._replace(step=step)
        else:
            step = self.recovery(new).next_step(
                progress, current, measured.resolution, measured.norm
            )
            current = current._replace(step=step)
        return new._replace(internal=new.internal._replace(course=current))

    def _record(self, state: State, outcome: Outcome) -> State:
        if state.history is None:
            return state
        max_grad, step = outcome.measured.max_abs, outcome.search.step
        row = History(state.nit, state.fun, max_grad, step, state.nfev)
        return state._replace(history=recorded(state.history, row))

    def _opened(self, state: State, outcome: Outcome) -> State:
        """After the very first evaluation: the sizes of things, a first step, and any fault."""
        internal, measured, fun = state.internal, outcome.measured, outcome.fun
        first, step = state.nit == 0, self.first_step
        if step is None:
            step = machine.step_without_history(
                self.rules.strategy.first_shares[not self.method.conjugate],
                measured.max_x,
                measured.max_abs / measured.norm,
                Trial(jnp.zeros_like(fun), fun, internal.course.slope),
            )
        finite = jnp.isfinite(fun) & jnp.isfinite(measured.norm) & jnp.isfinite(measured.max_x)
        faults = [(first & ~finite, Status.NONFINITE_START)]
        if isinstance(self.region, Box):
            faults.insert(0, (first & self.region.is_empty(), Status.INVALID_BOUNDS))
        origin = Origin(fun, measured.max_abs, measured.max_x)
        internal = internal._replace(
            origin=trees.where(first, origin, internal.origin),
            course=internal.course._replace(step=select(first, step, internal.course.step)),
        )
        return state._replace(status=first_that_holds(faults, state.status), internal=internal)

    def _judge(self, state: State, outcome: Outcome) -> State:
        """Stop, go on, or ask for a survey."""
        current, nit, setbacks = state.internal.course, state.nit, state.internal.progress.setbacks
        last, following = outcome.line.slope * outcome.search.step, current.slope * current.step
        if self.checks_early and self.size <= sizes.CHEAP_CHECK:
            last = following = following / EAGERNESS
        decrease = select(nit == 0, 0, -lax.min(last, following) / 2)
        requests: list[tuple[Any, Any]] = []
        if self.scales_first:
            requests.append((nit == 0, Request.FIRST_SCALE))
        if self.surveys_scale and not self.stopping.by_default:
            requests.append((setbacks > 0, Request.RESCALE))
        if self.surveys_scale and self.method.conjugate:
            doubled = (nit >= FIRST_SCALE_CHECK) & (nit & (nit - 1) == 0)
            requests.append((doubled, Request.CHECK_SCALE))
        request, early = first_that_holds(requests, 0), self.checks_early & (nit > 0)
        judged = self.stopping.judge(state, outcome.measured.max_abs, decrease, request, early)
        if not self.size:
            judged = state._replace(status=jnp.int32(Status.CONVERGED), success=jnp.bool_(True))
        faulty = (state.status == Status.NONFINITE_START) | (state.status == Status.INVALID_BOUNDS)
        # Only a preconditioner that is not positive makes the very first line point uphill.
        faulty |= (nit == 1) & (outcome.line.slope > 0) & state.done
        return trees.where(faulty, state, judged)
