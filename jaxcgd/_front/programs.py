"""What a call compiles: functions of a traced problem, a start and options."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening
from jaxcgd._base.objective import Evaluation, Objective
from jaxcgd._base.trees import Tree
from jaxcgd._directions import cost
from jaxcgd._front import joining
from jaxcgd._solve import loops, pool, resuming
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State, point_of, without_stray_nan
from jaxcgd._tracing import cache
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla import manual_axes
from jaxcgd._xla.members import Batch, with_batching_rule

_STEPS = loops.advanced, loops.surveyed
SHARES = 20  # a batch with a progress bar is solved in so many parts


def opened(history_rows: int, _: bool, *inputs: Any) -> State:
    """The state at the start. It may wait for a survey."""
    return _varying(_returned(_opened(history_rows, *_joined(*inputs))[1]))


def first_state(history_rows: int, _: bool, *inputs: Any) -> State:
    """The state before the first iteration."""
    problem, *rest = _joined(*inputs)
    iteration, state = _opened(history_rows, problem, *rest)
    return _varying(_returned(loops.settle(_steps(iteration, problem), state)))


def solution(history_rows: int, _: bool, *inputs: Any) -> State:
    """The last state. Under ``vmap`` a pool runs the members."""
    arrays, form = cache.split(_joined(*inputs))
    task = _task(functools.partial(_begun, history_rows), form, arrays)
    if not _may_pool(inputs):
        return _returned(task.whole(arrays))
    return _returned(with_batching_rule(task.whole, lambda batch: pool.solve(batch, task))(arrays))


def advance(*inputs: Any) -> State:
    """The state after up to so many iterations."""
    return _returned(_advanced(*_joined(*inputs)))


def advance_in_any_order(*inputs: Any) -> State:
    """As ``advance``, except that a batch which a pool serves finishes its next members."""
    if not _may_pool(inputs):
        return advance(*inputs)

    def as_it_stands(problem: Problem, state: State, options: Options, _: Any) -> Any:
        return state

    arrays, form = cache.split(_joined(*inputs))
    task = _task(as_it_stands, form, arrays)  # now: these tracers are dead by the time of the rule

    def single(arrays: list[Any]) -> State:
        return _advanced(*form.join(arrays))

    def several(batch: Batch) -> State:
        if not pool.serves(batch):
            return batch.side_by_side(single)
        return pool.solve_next(SHARES, batch, task)

    return _returned(with_batching_rule(single, several)(arrays))


def _joined(problem: Problem, start: Tree | State, *others: Any) -> tuple[Any, ...]:
    start, region = joining.joined(start, problem.region)
    return dataclasses.replace(problem, region=region), start, *others


def _objective(problem: Problem) -> Objective:
    return joining.objective_for_joined(problem.objective)


def _iteration(problem: Problem, start: Tree | State, options: Options) -> Iteration:
    method, precondition = options.method, problem.preconditioner
    options = options._replace(
        method=joining.for_joined(method) if callable(method) else method,
        preconditioner=precondition and joining.for_joined(precondition),
    )
    x, objective = joining.separated(point_of(start)), problem.objective
    dtype = problem.value_dtype
    return Iteration.of(
        options, start, dtype, lambda: cost.of_gradient(objective.evaluate, x), problem.region
    )


def _opened(
    history_rows: int, problem: Problem, start: Tree | State, options: Options
) -> tuple[Iteration, State]:
    x = problem.region.project(flattening.on_mesh(point_of(start)))
    iteration, at = _iteration(problem, start, options), _objective(problem).evaluate(x)
    if isinstance(start, State):
        return iteration, resuming.resume(iteration, start, x, at, history_rows)
    return iteration, iteration.start(x, at, history_rows)


def _begun(history_rows: int, problem: Problem, start: Tree | State, options: Options) -> State:
    """As ``_opened``, but a new solve leaves its first evaluation to its loop."""
    if isinstance(start, State):
        return _opened(history_rows, problem, start, options)[1]
    x, iteration = (
        problem.region.project(flattening.on_mesh(start)),
        _iteration(problem, start, options),
    )
    value, aux = jax.eval_shape(_objective(problem).value_and_aux, x)
    state = iteration.blank(x, aux, history_rows)
    return manual_axes.vary(state, manual_axes.varying_axes(value))


def _advanced(problem: Problem, state: State, options: Options, iterations: Any) -> State:
    iteration = _iteration(problem, state, options)
    wanted = jax.eval_shape(iteration.start, state.x, Evaluation(state.fun, state.jac))
    resuming.require_same_layout(state.internal, wanted.internal)
    last = state.nit + jnp.asarray(iterations, jnp.int32)
    return loops.solve(_steps(iteration, problem), state, last)


def _returned(state: State) -> State:
    return joining.separated(without_stray_nan(state))


def _varying(state: State) -> State:
    return manual_axes.vary(state, manual_axes.varying_axes(state.fun))


def _may_pool(inputs: Any) -> bool:
    """A pool would repeat and reorder effects, and hide the name of vmap's axis."""
    return not any(program.code.has_effects for program in cache.programs_in(inputs))


def _steps(iteration: Iteration, problem: Problem) -> loops.Steps:
    bound: Any = (functools.partial(f, iteration, _objective(problem)) for f in _STEPS)
    return loops.Steps(iteration, *bound)


def _task(begin: Callable[..., State], form: cache.Form, like: list[Any]) -> pool.Task:
    """The solve as functions of the arrays that fill ``form``."""

    def iteration(arrays: list[Any]) -> Iteration:
        return _iteration(*form.join(arrays)[:3])

    def kept(step: Callable[..., Any]) -> Callable[..., Any]:
        """jit keeps the trace, which a batch needs several times."""
        return jax.jit(lambda a, old: step(iteration(a), _objective(form.join(a)[0]), old))

    traced = [kept(step) for step in _STEPS]
    return pool.Task(
        lambda a: loops.Steps(iteration(a), *(functools.partial(step, a) for step in traced)),
        jax.jit(lambda a: begin(*form.join(a))),
        iteration(like).surveys,
    )
