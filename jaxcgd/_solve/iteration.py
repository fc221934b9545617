"""The iteration. It calls no objective: loops feed it evaluations."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxcgd._base import checks, trees
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree
from jaxcgd._directions import methods
from jaxcgd._directions.base import Method, Move, excess
from jaxcgd._linesearch import first_step, machine
from jaxcgd._linesearch.conditions import Trial
from jaxcgd._linesearch.records import NOISE_SHARE, Line, Rules, Search
from jaxcgd._solve import measuring, recovery, search_loop
from jaxcgd._solve.history import History, recorded, resized
from jaxcgd._solve.measuring import Gauge
from jaxcgd._solve.options import Options
from jaxcgd._solve.recovery import Origin
from jaxcgd._solve.state import FORMAT, Internal, State
from jaxcgd._tracing.objective import Evaluation

# Up to this many unknowns a pass over a vector costs less than a branch around it.
SMALL = 200
# Up to this many, a probe takes the gradient too, so that one flat loop can run the solve.
_PROBES_ABOVE = 20


@dataclasses.dataclass(frozen=True)
class Iteration:
    """One method with its stopping rules, for parameters of one shape."""

    method: Method
    rules: Rules
    size: int
    gtol: jax.Array
    grtol: jax.Array
    maxiter: jax.Array
    maxfev: jax.Array | None
    first_step: jax.Array | None
    default_tolerance: bool

    @classmethod
    def of(cls, options: Options, x: Tree, value_dtype: DTypeLike) -> "Iteration":
        """Fill in the defaults for this problem."""
        precision = Precision.of(x, value_dtype)
        size = trees.size(x)

        def scalar(name: str, default: float) -> jax.Array:
            value = getattr(options, name)
            return checks.as_scalar(name, default if value is None else value, precision.dtype)

        method = methods.build(options.method, size, options.preconditioner)
        default_tolerance = options.gtol is None and options.grtol is None
        maxiter = 5000 + 200 * size if options.maxiter is None else options.maxiter
        return cls(
            method=method,
            rules=Rules.of(options.linesearch, options.max_step, precision, method.tuned),
            size=size,
            gtol=scalar("gtol", precision.default_gtol if default_tolerance else 0),
            grtol=scalar("grtol", 0),
            maxiter=checks.as_count("maxiter", maxiter),
            maxfev=None if options.maxfev is None else checks.as_count("maxfev", options.maxfev),
            first_step=None if options.first_step is None else scalar("first_step", 1),
            default_tolerance=default_tolerance,
        )

    @property
    def precision(self) -> Precision:
        """What the problem's dtypes resolve."""
        return self.rules.precision

    @property
    def probes(self) -> bool:
        """Whether searches may open with a value-only evaluation."""
        return self.method.conjugate and (self.size > _PROBES_ABOVE or not self.method.tuned)

    def start(self, x: Tree, at: Evaluation, history_rows: int = 0) -> State:
        """The state before the first iteration."""
        fun = at.fun.astype(self.precision.dtype)
        gauge = measuring.in_full(x, at.jac, at.jac, self.precision)
        origin = Origin(fun, gauge.max_abs, trees.max_abs(x, fun.dtype))
        course = self.method.start(trees.conj(at.jac), gauge.norm)
        step = self.first_step
        if step is None:
            step = first_step.without_history(
                origin.max_x,
                gauge.max_abs / gauge.norm,
                Trial(jnp.zeros_like(fun), fun, course.slope),
                self.method.tuned,
                self.method.conjugate,
            )
        zero, one = jnp.int32(0), jnp.int32(1)
        internal = Internal(
            format=jnp.int32(FORMAT),
            course=course._replace(step=step),
            norm=gauge.norm,
            resolution=gauge.resolution,
            noise=jnp.zeros_like(fun),
            origin=origin,
            progress=recovery.start(fun, gauge.norm, zero),
            first_nit=zero,
            first_nfev=zero,
        )
        spoiled = trees.total(lambda a: (~jnp.isfinite(a)).astype(fun.dtype), fun.dtype, x)
        finite = jnp.isfinite(fun) & jnp.isfinite(gauge.norm) & (spoiled == 0)
        status = first_that_holds([(~finite, Status.NONFINITE_START)], Status.RUNNING)
        state = State(
            x, fun, at.jac, at.aux, jnp.bool_(False), status, zero, one, one, None, internal
        )
        if history_rows:
            row = History(zero, fun, gauge.max_abs, jnp.zeros_like(fun), one)
            state = state._replace(history=recorded(resized(None, history_rows, row), row))
        return trees.where(finite, self.judge(state, gauge.max_abs), state)

    def line(self, state: State) -> Line:
        """The line that the next iteration searches."""
        internal = state.internal
        fallen = jnp.abs(internal.origin.fun - state.fun)
        return Line(
            value=state.fun,
            slope=internal.course.slope,
            rounding=internal.resolution * internal.norm,
            noise_limit=NOISE_SHARE * (jnp.abs(state.fun) + fallen),
            budget=self._evaluations_left(state),
            exact=self.method.conjugate,
            blind=internal.progress.shaking,
        )

    def begin(self, state: State) -> tuple[Search, jax.Array | None]:
        """The search of the next iteration, and whether its first step is a probe."""
        line, internal = self.line(state), state.internal
        search = machine.start(self.rules, line, internal.course.step, internal.noise)
        if not self.probes:
            return search, None
        # Retries, shakes and the caller's or the paper's very first step are tried as they are.
        usual = internal.progress.setbacks == 0
        if self.first_step is not None or not self.method.tuned:
            usual &= state.nit > 0
        probe = usual & machine.worth_probing(self.rules, line, search)
        if line.budget is not None:
            probe &= line.budget >= 4
        if self.method.tuned:
            return search, probe
        # Algorithm 851: probe at a tenth of the last step, or else try twice that step.
        factor = jnp.where(probe, 0.1, jnp.where(usual, 2.0, 1.0)).astype(line.value.dtype)
        return machine.start(self.rules, line, factor * internal.course.step, internal.noise), probe

    def point(self, state: State, search: Search) -> Tree:
        """The point that the search asks for, or that it ended at."""
        return search_loop.point(state.x, search, state.internal.course.direction)

    def finish(self, state: State, search: Search, at: Evaluation, slope: jax.Array) -> State:
        """Take the step of a finished search, whose evaluation and slope these are."""
        old, line = state.internal, self.line(state)
        x, fun, nit = self.point(state, search), at.fun.astype(slope.dtype), state.nit + 1
        gauge = self._gauge(state, search, x, at.jac)
        tolerance = None if self.default_tolerance else self._tolerance(state)
        extent = recovery.extent(old.origin, gauge, self.precision)
        strode = search.step > self.precision.point_eps**0.5 * extent
        progress, give_up = recovery.update(
            old.progress, line, search, fun, gauge.norm, strode, nit, self.size, tolerance
        )
        diagnosis, stationary = recovery.diagnose(
            old.origin, line, search, gauge, self.precision, self.method.rescales
        )

        noise = machine.value_noise(self.rules, line, search.noise)
        move = Move(
            grad=trees.conj(at.jac),
            old_grad=trees.conj(state.jac),
            norm=gauge.norm,
            old_norm=old.norm,
            overlap=gauge.overlap,
            step=search.step,
            slope=slope,
            excess=excess(line.origin, Trial(search.step, fun, slope), noise),
            x=x,
            lopsided=gauge.lopsided,
            informative=~old.progress.shaking,
        )
        course = self.method.advance(old.course, move, progress.retrying)
        course = course._replace(
            step=recovery.next_step(progress, course, gauge, extent, self.precision)
        )

        nfev = state.nfev + search.trials
        history = state.history
        if history is not None:
            history = recorded(history, History(nit, fun, gauge.max_abs, search.step, nfev))
        ended = (search.status == Status.UNBOUNDED) | (search.status == Status.MAX_EVALUATIONS)
        status = first_that_holds([(ended, search.status), (give_up, diagnosis)], Status.RUNNING)
        state = State(
            x=x,
            fun=fun,
            jac=at.jac,
            aux=at.aux,
            success=(status == Status.PRECISION_LIMIT) & stationary & self.default_tolerance,
            status=status,
            nit=nit,
            nfev=nfev,
            njev=state.njev + search.trials - search.probes,
            history=history,
            internal=old._replace(
                course=course,
                norm=gauge.norm,
                resolution=gauge.resolution,
                noise=machine.remembered_noise(search),
                progress=progress,
            ),
        )
        return self.judge(state, gauge.max_abs)

    def judge(self, state: State, max_grad: jax.Array) -> State:
        """Apply the gradient test, which overrules any other end, and then the budgets."""
        converged = max_grad <= self._tolerance(state)
        cases: list[tuple[Any, Any]] = [
            (converged, Status.CONVERGED),
            (state.done, state.status),
            (state.nit - state.internal.first_nit >= self.maxiter, Status.MAX_ITERATIONS),
        ]
        left = self._evaluations_left(state)
        if left is not None:
            # A search needs a trial and the way back from it.
            cases.append((left < 2, Status.MAX_EVALUATIONS))
        return state._replace(
            status=first_that_holds(cases, Status.RUNNING), success=state.success | converged
        )

    def _tolerance(self, state: State) -> jax.Array:
        return jnp.maximum(self.gtol, self.grtol * state.internal.origin.max_grad)

    def _evaluations_left(self, state: State) -> jax.Array | None:
        if self.maxfev is None:
            return None
        return self.maxfev - (state.nfev - state.internal.first_nfev)

    def _gauge(self, state: State, search: Search, x: Tree, jac: Tree) -> Gauge:
        if self.size <= SMALL:
            return measuring.in_full(x, jac, state.jac, self.precision)
        internal = state.internal
        # The resolution of x drifts slowly, except early on.
        due = (state.nit % 16 == 1) | search.failed | internal.progress.retrying
        gauge = measuring.as_needed(
            x, jac, state.jac, self.precision, self._tolerance(state), internal.resolution, due
        )
        if state.history is not None:
            gauge = gauge._replace(max_abs=trees.max_abs(jac, self.precision.dtype))
        return gauge
