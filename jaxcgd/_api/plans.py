"""The algorithm that a call gets."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._active_set.finish import WithFinish
from jaxcgd._active_set.local_model import has_curvature
from jaxcgd._base import sizes, trees
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._constraints.augmented_lagrangian import AugmentedLagrangian, inner_options
from jaxcgd._directions.auto import Choice
from jaxcgd._drivers.algorithm import Algorithm, Plan
from jaxcgd._formats.layouts import State, point_of, without_start
from jaxcgd._least_squares.marquardt import Marquardt
from jaxcgd._problem import joining
from jaxcgd._problem.functions import Functions
from jaxcgd._review.review import Review
from jaxcgd._solve.descent import DescentLoop
from jaxcgd._solve.iteration import Iteration, choice_for
from jaxcgd._solve.options import Options
from jaxcgd._tracing.staging import Problem


@dataclasses.dataclass(frozen=True)
class Minimising:
    """A ``Planner``."""

    history_rows: int = 0
    debug_nans: bool = False  # unused rows depend on it, and jit's own key leaves it out
    for_scipy: bool = False  # whose x is float64, as is its default tolerance, whatever JAX has

    def __call__(
        self, functions: Functions, problem: Problem, start: Tree | State, options: Options
    ) -> Plan:
        """A state keeps its history unless another is asked for."""
        kept, limits = start.history if isinstance(start, State) else None, problem.constraints
        x, size = point_of(start), trees.size(point_of(start))
        judges, small = not options.has_tolerance and size > 0, 0 < size <= sizes.WHOLE_HESSIAN
        choice = choice_for(options, start, functions.cost, problem.precondition is not None)
        # A state keeps its layout, so that it can be the carry of a loop.
        stores_start = small and choice is not None
        if isinstance(start, State):
            stores_start = without_start(start)[1] is not None
        value_dtype, finishes = functions.value_dtype, False
        has_hessian = judges and small and functions.has_hessian()
        if limits is not None:
            value_dtype = limits.merit_dtype(value_dtype)
            finishes = judges and small and size * limits.size <= sizes.WHOLE_JACOBIAN
            multipliers = jax.ShapeDtypeStruct((limits.size,), Precision.of(x, value_dtype).dtype)
            has_hessian = has_hessian and finishes and has_curvature(functions, x, multipliers)
        return DescentPlan(
            value_dtype=value_dtype,
            choice=choice,
            history_rows=self.history_rows or (0 if kept is None else len(kept.fun)),
            constrained=limits is not None,
            finishes=finishes,
            for_scipy=self.for_scipy,
            has_hessian=has_hessian,
            stores_start=stores_start,
        )


@dataclasses.dataclass(frozen=True)
class DescentPlan:
    """See ``Plan``."""

    value_dtype: Any  # the merit's
    choice: Choice | None
    history_rows: int
    constrained: bool
    finishes: bool  # by Newton's steps on the active set
    for_scipy: bool
    has_hessian: bool
    stores_start: bool

    def inner(self, problem: Problem, options: Options, x: Tree) -> DescentLoop:
        """For joined points."""
        method, precondition = options.method, problem.preconditioner
        options = (inner_options(options) if self.constrained else options)._replace(
            method=joining.for_joined(method) if callable(method) else method,
            preconditioner=precondition and joining.for_joined(precondition),
        )
        iteration = Iteration.of(options, x, self.value_dtype, self.choice, problem.region)
        if self.for_scipy and not options.has_tolerance:
            gtol = jnp.full_like(iteration.stopping.gtol, Precision.of((), np.float64).default_gtol)
            stopping = dataclasses.replace(iteration.stopping, gtol=gtol)
            iteration = dataclasses.replace(iteration, stopping=stopping)
        return DescentLoop(iteration, self.history_rows)

    def algorithm(self, problem: Problem, options: Options, x: Tree) -> Algorithm:
        """With the loop around it that the problem needs."""
        inner = self.inner(problem, options, x)
        if self.finishes:
            return WithFinish(inner, problem.constraints, options, self.has_hessian)
        if self.constrained:
            return AugmentedLagrangian(inner, problem.constraints, options)
        size, judges = inner.iteration.size, inner.iteration.stopping.checks
        return Review(inner, size, judges, self.has_hessian, self.stores_start)


def fitting(functions: Functions, problem: Problem, start: Tree, maxfev: Any) -> Plan:
    """The ``Planner`` of ``least_squares``."""
    return FitPlan(problem.hessian is not None and functions.has_hessian())


@dataclasses.dataclass(frozen=True)
class FitPlan:
    """See ``Plan``. Its options are ``maxfev`` alone."""

    has_hessian: bool

    def inner(self, problem: Problem, options: Any, x: Tree) -> Marquardt:
        """For joined points."""
        return Marquardt(problem.precision, problem.region, options, self.has_hessian)

    def algorithm(self, problem: Problem, options: Any, x: Tree) -> Algorithm:
        """With a second opinion."""
        return Review(self.inner(problem, options, x), trees.size(x), True, self.has_hessian, False)
