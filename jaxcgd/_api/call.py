"""From the caller's arguments to a problem, and from its solution to derivatives."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxcgd._api.plans import Minimising, may_need_hessian
from jaxcgd._api.result import Result
from jaxcgd._base import checks, flattening
from jaxcgd._base.trees import Tree
from jaxcgd._derivatives import implicit, lagrangian
from jaxcgd._descent.options import Options
from jaxcgd._drivers.running import Run
from jaxcgd._formats.layouts import (
    State,
    has_constraints,
    is_stationary,
    require_as_many_constraints,
    require_known_format,
)
from jaxcgd._problem import hessian
from jaxcgd._problem.bounds import as_region
from jaxcgd._problem.constraints import Constraints
from jaxcgd._tracing import cache, staging
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla import devices, manual_axes


class Call(NamedTuple):
    """This is one call of a front end, with the caller's functions traced.

    Its solves run on constants; ``differentiable`` then supplies the derivatives.
    """

    with_rules: tuple[Problem, Tree] | None  # and its start, if anything is traced
    problem: Problem
    start: Tree | State
    options: Options

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        start: Tree | State,
        args: Any,
        has_aux: bool,
        options: Options,
        constraints: Any = None,
        ctol: Any = None,
    ) -> "Call":
        """Trace at a point, or at the point of a state."""
        if isinstance(start, Result):
            raise TypeError(
                "x0 is a Result. Pass result.state to resume, or result.x to start afresh."
            )
        saved = start if isinstance(start, State) else None
        if saved is not None:
            require_known_format(saved)
        x0 = checks.as_parameters("x0", start if saved is None else saved.x)
        given = options.value_and_grad, options.preconditioner, as_region(options.bounds, x0)
        staged = staging.stage(fun, x0, checks.as_args(args), has_aux, *given)
        traced = Constraints.of(constraints, ctol, staged.x)
        if traced is not None and traced.varying_axes:  # see staging.stage
            x0 = manual_axes.vary(staged.x, traced.varying_axes)
            staged = staging.stage(fun, x0, checks.as_args(args), has_aux, *given)
            traced = Constraints.of(constraints, ctol, staged.x)
        if traced is None and has_constraints(saved):
            raise ValueError(
                "This state comes from a solve with constraints. Pass them to jaxcgd.minimize "
                "again, or start afresh from state.x."
            )
        if traced is not None and not has_constraints(saved):
            saved = None
        if traced is not None and saved is not None:
            require_as_many_constraints(saved, traced.size)
        start = staged.x if saved is None else saved._replace(x=staged.x)
        options = options._replace(
            method=traced_method(options.method, staged.x),
            value_and_grad=None,
            preconditioner=None,
            bounds=None,
        )
        problem = dataclasses.replace(staged.to_solve, constraints=traced)
        if may_need_hessian(problem, start, options):
            problem = hessian.traced_now(problem, staged.x, fun)
        if not checks.is_traced((problem, start, options)):
            start, problem = as_constants((start, problem))
            return cls(None, problem, start, options)
        with_rules = dataclasses.replace(staged.to_differentiate(), constraints=traced)
        return cls((with_rules, staged.x), *as_constants((problem, start, options)))

    def run(self, history_rows: int = 0) -> Run:
        """Return the solve of this call."""
        planner = Minimising(history_rows, bool(history_rows) and jax.debug_nans.value)
        return Run(planner, self.problem, self.start, self.options)

    def differentiable(self, state: State) -> State:
        """Return ``state``, as a function of whatever the objective reads."""
        if self.with_rules is None or not checks.is_traced(self.with_rules):
            return state
        if self.problem.constraints is not None:
            state = flattening.on_mesh(state)
            return cache.call_with_rules(lagrangian.with_derivatives, *self.with_rules, state)
        inputs = *self.with_rules, state.x, state.jac, state.fun, state.aux, is_stationary(state)
        x, fun, aux = cache.call_with_rules(implicit.with_derivatives, *inputs)
        return state._replace(x=x, fun=fun, aux=aux)


def exact_products() -> AbstractContextManager[Any]:
    """Ask for exact matrix products, unless the caller has chosen: a GPU would round to 10 bits."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def traced_method(method: Any, x: Tree) -> Any:
    """Return the ``method`` option, with a beta rule of the caller's made into a program."""
    return staging.program_of(method, x, x, x) if callable(method) else method


def as_constants(tree: Any) -> Any:
    """Make a solve's inputs constants: without derivatives if traced, or else on one device."""
    if not checks.is_traced(tree):
        return devices.together(tree)
    return jax.tree.map(
        lambda a: lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a, tree
    )
