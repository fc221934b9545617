"""The algorithm that a call gets."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks, sizes, trees
from jaxcgd._base.box import Box, flat_limits
from jaxcgd._base.joined import for_joined
from jaxcgd._base.precision import Precision, eps
from jaxcgd._base.trees import Tree
from jaxcgd._descent.constraints.augmented_lagrangian import AugmentedLagrangian, inner_options
from jaxcgd._descent.directions.auto import Choice
from jaxcgd._descent.iteration import Iteration, choice_for
from jaxcgd._descent.loop import DescentLoop
from jaxcgd._descent.options import Options
from jaxcgd._descent.stopping import default_maxiter
from jaxcgd._drivers.algorithm import Algorithm, Plan
from jaxcgd._formats.layouts import State, is_newton, point_of, point_to_resume, without_start
from jaxcgd._newton.arrow import Sets
from jaxcgd._newton.evaluation import has_hessian
from jaxcgd._newton.loop import NewtonLoop, NumpyRun, on_host
from jaxcgd._newton.namespace import NUMPY, TRACED, Namespace
from jaxcgd._newton.state import Settings
from jaxcgd._newton.takeover import Takeover
from jaxcgd._problem.functions import Functions
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla import devices

# Beyond this cost of a Hessian, the passes take longer than the descent takes to compile.
DEAREST_HESSIAN = 1e8


@dataclasses.dataclass(frozen=True)
class Minimising:
    history_rows: int = 0
    debug_nans: bool = False  # unused rows depend on it, and jit's own key leaves it out
    for_scipy: bool = False  # whose x is float64, as is its default tolerance, whatever JAX has

    def __call__(
        self, functions: Functions, problem: Problem, start: Tree | State, options: Options
    ) -> Plan:
        """Return Newton's loop where that is asked for or is better, and otherwise a descent."""
        # SciPy's callers have no Hessian, and differences pay only with constraints.
        allowed = not self.for_scipy or problem.constraints is not None
        allowed = allowed and _may_take_newton(problem, start, options)
        newton = allowed and self._newton(functions, problem, start, options)
        return newton or self._descent(functions, problem, start, options)

    def in_numpy(self, problem: Problem, start: Any, options: Options, reopens: bool) -> Any:
        """Return the run of a plan that needs no program of its own, or else None."""
        if not _may_take_newton(problem, start, options):
            return None
        functions = Functions.compiled(problem, point_of(start))
        plan = self._newton(functions, problem, start, options)
        return plan and plan.in_numpy(functions, problem, start, options, reopens)

    def _rows(self, start: Tree | State) -> int:
        """A state keeps its history unless another is asked for."""
        kept = start.history if isinstance(start, State) else None
        return self.history_rows or (0 if kept is None else len(kept.fun))

    def _newton(
        self, functions: Functions, problem: Problem, start: Any, options: Options
    ) -> "NewtonPlan | None":
        x, limits = point_of(start), problem.constraints
        dtype = limits.merit_dtype(functions.value_dtype) if limits else functions.value_dtype
        precision, size = Precision.of(x, dtype), trees.size(x)
        must = options.method == "newton" or isinstance(start, State)
        if not must:
            survey = functions.survey()
            is_dear = survey.cost * size > DEAREST_HESSIAN and limits is None
            if survey.has_kinks or is_dear or precision.eps > eps(np.float32):
                return None
        exact = has_hessian(functions, size, precision.dtype, limits.size if limits else 0)
        suits = exact or must or limits is not None
        return NewtonPlan(precision, self._rows(start), not exact) if suits else None

    def _descent(
        self, functions: Functions, problem: Problem, start: Any, options: Options
    ) -> Plan:
        limits, x, size = problem.constraints, point_of(start), trees.size(point_of(start))
        judges, small = not options.has_tolerance and size > 0, 0 < size <= sizes.WHOLE_HESSIAN
        choice = choice_for(options, start, functions.cost, problem.precondition is not None)
        # A state keeps its layout, so that it can be the carry of a loop.
        stores_start = small and choice is not None
        if isinstance(start, State):
            stores_start = without_start(start)[1] is not None
        value_dtype = limits.merit_dtype(functions.value_dtype) if limits else functions.value_dtype
        takes_over = judges and small and limits is None
        exact = takes_over and has_hessian(functions, size, Precision.of(x, value_dtype).dtype)
        return DescentPlan(
            value_dtype=value_dtype,
            choice=choice,
            history_rows=self._rows(start),
            constrained=limits is not None,
            for_scipy=self.for_scipy,
            has_hessian=exact,
            stores_start=stores_start,
        )


def may_need_hessian(problem: Problem, start: Tree | State, options: Options) -> bool:
    """Return whether Newton's loop may run the solve, or take over at its end."""
    takes_over = (
        not options.has_tolerance and 0 < trees.size(point_of(start)) <= sizes.WHOLE_HESSIAN
    )
    return _may_take_newton(problem, start, options) or takes_over


def _may_take_newton(problem: Problem, start: Tree | State, options: Options) -> bool:
    """Return whether the call allows Newton's method.

    Raise if it is required, and something rules it out.
    """
    name = options.method if isinstance(options.method, str) else None
    size = trees.size(point_of(start))
    stored = is_newton(start)
    given = {
        "linesearch": options.linesearch,
        "first_step": options.first_step,
        "preconditioner": problem.precondition,
        "value_and_grad": problem.own_gradient or None,
    }
    obstacles = [option for option, value in given.items() if value is not None]
    if name != "newton" and not stored:
        is_new = not isinstance(start, State)
        most = sizes.NEWTON
        if problem.constraints is not None:
            most = min(sizes.WHOLE_HESSIAN, sizes.WHOLE_JACOBIAN // problem.constraints.size)
        return name == "auto" and is_new and 0 < size <= most and not obstacles
    if isinstance(start, State) and not (stored and name in ("auto", "newton")):
        raise ValueError(
            "This state comes from another method. Pass the method that made it, or start afresh "
            "from state.x."
        )
    if obstacles:
        whose = "This state is of Newton's method, which" if stored else "method='newton'"
        cure = "Start afresh from state.x." if stored else "Leave the method to 'auto'."
        raise ValueError(f"{whose} takes no {obstacles[0]}. {cure}")
    if not 0 < size <= sizes.DENSE:
        raise ValueError(
            f"method='newton' takes 1 to {sizes.DENSE:,} unknowns, and x0 has {size:,}. Leave the "
            "method to 'auto'."
        )
    return True


@dataclasses.dataclass(frozen=True)
class DescentPlan:
    value_dtype: Any  # the merit's
    choice: Choice | None
    history_rows: int
    constrained: bool
    for_scipy: bool
    has_hessian: bool
    stores_start: bool

    def inner(self, problem: Problem, options: Options, x: Tree) -> DescentLoop:
        """Return the descent, for joined points."""
        method, precondition = options.method, problem.preconditioner
        options = (inner_options(options) if self.constrained else options)._replace(
            method=for_joined(method) if callable(method) else method,
            preconditioner=precondition and for_joined(precondition),
        )
        iteration = Iteration.of(options, x, self.value_dtype, self.choice, problem.region)
        stopping = iteration.stopping
        if self.for_scipy and not options.has_tolerance:
            gtol = jnp.full_like(stopping.gtol, Precision.of((), np.float64).default_gtol)
            stopping = dataclasses.replace(stopping, gtol=gtol)
        # Where no Hessian can confirm a success, a solve afresh must.
        retries = stopping.checks and not (self.constrained or self.has_hessian)
        iteration = dataclasses.replace(iteration, stopping=stopping, retries=retries)
        return DescentLoop(iteration, self.history_rows, self.constrained and options.has_tolerance)

    def algorithm(self, problem: Problem, options: Options, x: Tree) -> Algorithm:
        """Return the descent with the loop around it that the problem needs."""
        inner = self.inner(problem, options, x)
        if self.constrained:
            return AugmentedLagrangian(inner, problem.constraints, options)
        if 0 < inner.iteration.size <= sizes.WHOLE_HESSIAN:
            return Takeover(inner, self.has_hessian, self.stores_start)
        return Algorithm(inner)


@dataclasses.dataclass(frozen=True)
class NewtonPlan:
    precision: Precision
    history_rows: int = 0
    by_differences: bool = False
    residual_count: Any = None  # of a fit
    sets: Sets | None = None  # of a global fit

    def inner(
        self, problem: Problem, options: Options, x: Tree, xp: Namespace = TRACED
    ) -> NewtonLoop:
        """Return the loop, in that namespace."""
        dtype, library, region = self.precision.dtype, xp.library, problem.region

        def number(name: str, default: Any = None) -> Any:
            value = default if getattr(options, name) is None else getattr(options, name)
            return None if value is None else checks.as_scalar(name, value, dtype, library)

        maxiter = default_maxiter(trees.size(x)) if options.maxiter is None else options.maxiter
        aim = self.precision.default_gtol if self.residual_count is None else np.inf
        settings = Settings(
            precision=self.precision,
            bounds=flat_limits(region, x, dtype, library) if isinstance(region, Box) else None,
            gtol=number("gtol", 0 if options.has_tolerance else aim),
            grtol=number("grtol"),
            maxiter=checks.as_count("maxiter", maxiter, library),
            maxfev=None
            if options.maxfev is None
            else checks.as_count("maxfev", options.maxfev, library),
            max_step=number("max_step"),
            gradient_decides=options.has_tolerance,
            residual_count=None
            if self.residual_count is None
            else library.asarray(self.residual_count, dtype)[()],
            by_differences=self.by_differences,
            sets=self.sets,
        )
        if (constraints := problem.constraints) is not None:
            ctol = constraints.ctol
            settings = dataclasses.replace(
                settings,
                limits=tuple(constraints.limits(dtype, library)[1:]),
                ctol=None if ctol is None else checks.as_scalar("ctol", ctol, dtype, library),
            )
        return NewtonLoop(xp, settings, x, self.history_rows, constraints)

    def algorithm(self, problem: Problem, options: Options, x: Tree) -> Algorithm:
        """Return the loop alone."""
        return Algorithm(self.inner(problem, options, x))

    def in_numpy(
        self, functions: Functions, problem: Problem, start: Any, options: Options, reopens: bool
    ) -> NumpyRun:
        """Return the solve that NumPy runs outside ``jit``."""
        home = devices.home_of((problem, start))
        with on_host():
            aux = start.aux if isinstance(start, State) else None
            start = start._replace(aux=None) if isinstance(start, State) else start
            limits = problem.constraints and problem.constraints.without_functions()
            inputs = start, problem.region, limits, options
            start, region, limits, options = jax.device_get(inputs)
            start = start._replace(aux=aux) if isinstance(start, State) else start
            problem = dataclasses.replace(problem, region=region, constraints=limits)
            loop = self.inner(problem, options, point_to_resume(start), NUMPY)
            return NumpyRun(loop, functions, start, reopens, home)


@dataclasses.dataclass(frozen=True)
class Fitting:
    plan: NewtonPlan
    fast_compile: bool  # its Jacobian is so small that it is compiled in haste

    def __call__(self, functions: Functions, problem: Problem, start: Tree, options: Any) -> Plan:
        """Return the one plan."""
        return self.plan

    def in_numpy(self, problem: Problem, start: Tree, options: Options, reopens: bool) -> NumpyRun:
        """Return the fit that NumPy runs outside ``jit``."""
        functions = Functions.compiled(problem, start, self.fast_compile)
        return self.plan.in_numpy(functions, problem, start, options, reopens)
