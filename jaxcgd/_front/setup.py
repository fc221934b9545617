"""From the caller's arguments to a state, and from one state to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import checks, flattening
from jaxcgd._base.trees import Tree
from jaxcgd._front import implicit
from jaxcgd._front.bounds import as_region
from jaxcgd._front.result import Result
from jaxcgd._solve import loops, pool, resuming
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State, point_of, without_stray_nan
from jaxcgd._tracing import cache, cost, staging
from jaxcgd._tracing.objective import Evaluation, Objective
from jaxcgd._tracing.staging import Problem, Staged
from jaxcgd._xla import manual_axes
from jaxcgd._xla.members import with_batching_rule


class Call(NamedTuple):
    """One call of a front end, with the caller's functions traced.

    Its solves run on constants; ``differentiable`` then supplies the derivatives.
    """

    staged: Staged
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
        staged = staging.stage(
            fun,
            x0,
            checks.as_args(args),
            has_aux,
            options.value_and_grad,
            options.preconditioner,
            as_region(options.bounds, x0),
        )
        start = staged.x if saved is None else saved._replace(x=staged.x)
        options = options._replace(
            method=traced_method(options.method, staged.x),
            value_and_grad=None,
            preconditioner=None,
            bounds=None,
        )
        constants = staged.to_solve, start, options
        if checks.is_traced(constants):
            constants = jax.tree.map(_constant, constants)
        return cls(staged, *constants)

    def first_state(self, history_rows: int) -> State:
        """Evaluate at the start, and begin or resume."""
        return self._run(_first_state, history_rows)

    def solution(self, history_rows: int) -> State:
        """The whole solve."""
        return self._run(_solution, history_rows)

    def advance(self, state: State, iterations: Any) -> State:
        """Take up to this many iterations. A state that is done comes back unchanged."""
        return cache.call(_advance, (), self.problem, state, self.options, iterations)

    def differentiable(self, state: State) -> State:
        """``state``, as a function of whatever the objective reads."""
        inputs = self.staged.to_differentiate, self.staged.x
        if not checks.is_traced(inputs):
            return state
        outputs = state.x, state.jac, state.fun, state.aux, state.success
        x, fun, aux = cache.call(implicit.with_derivatives, (), *inputs, *outputs)
        return state._replace(x=x, fun=fun, aux=aux)

    def _run(self, function: Callable[..., State], history_rows: int) -> State:
        # The unused rows of a history depend on jax_debug_nans, which jit's own key leaves out.
        static = history_rows, bool(history_rows) and jax.debug_nans.value
        return cache.call(function, static, self.problem, self.start, self.options)


def traced_method(method: Any, x: Tree) -> Any:
    """The ``method`` option, with a beta rule of the caller's made into a program."""
    return staging.program_of(method, x, x, x) if callable(method) else method


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _iteration(problem: Problem, start: Tree | State, options: Options) -> Iteration:
    x, value = point_of(start), problem.objective.value
    options = options._replace(preconditioner=problem.preconditioner)
    dtype = jax.eval_shape(value, x).dtype
    return Iteration.of(options, start, dtype, lambda: cost.of_gradient(value, x), problem.region)


def _opened(
    history_rows: int, problem: Problem, start: Tree | State, options: Options
) -> tuple[Iteration, State]:
    x = problem.region.project(point_of(start))
    iteration, at = _iteration(problem, start, options), problem.objective.evaluate(x)
    if isinstance(start, State):
        return iteration, resuming.resume(iteration, start, x, at, history_rows)
    return iteration, iteration.start(x, at, history_rows)


def _first_state(history_rows: int, _: bool, problem: Problem, *inputs: Any) -> State:
    iteration, state = _opened(history_rows, problem, *inputs)
    state = without_stray_nan(loops.settle(iteration, problem.objective, state))
    return manual_axes.vary(state, manual_axes.varying_axes(state.fun))


def _solution(history_rows: int, _: bool, *arguments: Any) -> State:
    leaves, structure = jax.tree.flatten(arguments)
    names = [leaf if isinstance(leaf, str) else None for leaf in leaves]

    def rebuilt(arrays: list[Any]) -> tuple[Problem, Tree | State, Options]:
        remaining = iter(arrays)
        return jax.tree.unflatten(structure, [name or next(remaining) for name in names])

    def build(arrays: list[Any]) -> tuple[Iteration, Objective]:
        problem, start, options = rebuilt(arrays)
        return _iteration(problem, start, options), problem.objective

    def start(arrays: list[Any]) -> State:
        return _opened(history_rows, *rebuilt(arrays))[1]

    def single(arrays: list[Any]) -> State:
        iteration, state = _opened(history_rows, *rebuilt(arrays))
        return loops.solve(iteration, rebuilt(arrays)[0].objective, state)

    # A pool would repeat and reorder effects, and hide the name of vmap's axis.
    pooled = not any(program.code.has_effects for program in cache.programs_in(arguments))
    solve = with_batching_rule(single, lambda batch: pool.solve(batch, build, start))
    arrays = [leaf for leaf in leaves if not isinstance(leaf, str)]
    # On a mesh its gathers would communicate.
    pooled &= not flattening.may_be_sharded(arrays)
    return without_stray_nan((solve if pooled else single)(arrays))


def _advance(problem: Problem, state: State, options: Options, iterations: Any) -> State:
    iteration = _iteration(problem, state, options)
    wanted = jax.eval_shape(iteration.start, state.x, Evaluation(state.fun, state.jac))
    resuming.require_same_layout(state.internal, wanted.internal)
    last = state.nit + jnp.asarray(iterations, jnp.int32)
    return without_stray_nan(loops.solve(iteration, problem.objective, state, last))
