"""From the caller's arguments to a state, and from one state to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxcgd._base import checks
from jaxcgd._base.trees import Tree
from jaxcgd._constraints.state import has_constraints
from jaxcgd._derivatives import implicit
from jaxcgd._front import constrained, lagrangian, programs
from jaxcgd._front.bounds import as_region
from jaxcgd._front.constraints import Constraints
from jaxcgd._front.host_rounds import HostRounds
from jaxcgd._front.plain_call import PlainSolve, is_plain
from jaxcgd._front.result import Result
from jaxcgd._front.watching import Advance
from jaxcgd._solve import resuming
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State
from jaxcgd._tracing import cache, staging
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla import devices, manual_axes


class Call(NamedTuple):
    """One call of a front end, with the caller's functions traced.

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
            resuming.require_known_format(saved)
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
        start = staged.x if saved is None else saved._replace(x=staged.x)
        options = options._replace(
            method=traced_method(options.method, staged.x),
            value_and_grad=None,
            preconditioner=None,
            bounds=None,
        )
        constants = dataclasses.replace(staged.to_solve, constraints=traced), start, options
        if not checks.is_traced(constants):
            start, problem = devices.together((start, constants[0]))
            return cls(None, problem, start, options)
        with_rules = dataclasses.replace(staged.to_differentiate(), constraints=traced)
        return cls((with_rules, staged.x), *jax.tree.map(_constant, constants))

    def first_state(self, history_rows: int) -> State:
        """Evaluate at the start, and begin or resume."""
        if self._is_plain:
            return PlainSolve(*self[1:], history_rows).advance(0)
        return self._run(programs.first_state, history_rows)

    def solution(self, history_rows: int) -> State:
        """The whole solve."""
        if self.problem.constraints is not None:
            if self._is_plain:
                return HostRounds.plain(*self[1:], history_rows).advance()
            return self._run(constrained.solution, history_rows)
        if self._is_plain:
            return PlainSolve(*self[1:], history_rows).advance()
        return self._run(programs.solution, history_rows)

    def next_state(self) -> State:
        """One iteration on from the start, which is a state. One that is done stays as it is."""
        if self._is_plain:
            return PlainSolve(*self[1:], None).advance(1)
        return cache.call(programs.advance, (), *self[1:], 1)

    def in_parts(self, history_rows: int, in_step: bool) -> tuple[Advance, State, Any]:
        """A function that takes a solve on by so many iterations, and what it starts from.

        Unless its members must keep ``in_step``, a batch finishes some of them instead.
        """
        if self._is_plain and self.problem.constraints is not None:
            rounds = HostRounds.plain(*self[1:], history_rows)
            return lambda _, __, n: (rounds.advance(int(n)), None), rounds.advance(0), None
        if self._is_plain:
            solve = PlainSolve(*self[1:], history_rows)
            return (
                lambda _, __, n: (solve.advance(int(n), not in_step), None),
                solve.advance(0),
                None,
            )
        if self.problem.constraints is not None:
            advance = functools.partial(
                cache.call, constrained.advance, (), self.problem, self.options
            )
            state, outer = self._run(constrained.first_state, history_rows)
            return advance, state, outer
        program = programs.advance if in_step else programs.advance_in_any_order

        def advance_state(state: State, _: None, iterations: Any) -> tuple[State, None]:
            return cache.call(program, (), self.problem, state, self.options, iterations), None

        return advance_state, self.first_state(history_rows), None

    def differentiable(self, state: State) -> State:
        """``state``, as a function of whatever the objective reads."""
        if self.with_rules is None or not checks.is_traced(self.with_rules):
            return state
        if self.problem.constraints is not None:
            return cache.call_with_rules(lagrangian.with_derivatives, *self.with_rules, state)
        inputs = *self.with_rules, state.x, state.jac, state.fun, state.aux, state.success
        x, fun, aux = cache.call_with_rules(implicit.with_derivatives, *inputs)
        return state._replace(x=x, fun=fun, aux=aux)

    @property
    def _is_plain(self) -> bool:
        return is_plain(*self[1:])

    def _run(self, function: Callable[..., Any], history_rows: int) -> Any:
        # The unused rows of a history depend on jax_debug_nans, which jit's own key leaves out.
        static = history_rows, bool(history_rows) and jax.debug_nans.value
        return cache.call(function, static, self.problem, self.start, self.options)


def traced_method(method: Any, x: Tree) -> Any:
    """The ``method`` option, with a beta rule of the caller's made into a program."""
    return staging.program_of(method, x, x, x) if callable(method) else method


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
