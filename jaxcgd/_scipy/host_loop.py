"""The iteration with Python in place of its loops, so that any code can be the objective."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base.box import Box
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status
from jaxcgd._directions import cost
from jaxcgd._front.bounds import as_region
from jaxcgd._front.call import traced_method
from jaxcgd._linesearch import machine
from jaxcgd._linesearch.records import Search
from jaxcgd._scipy.host_objective import HostObjective
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State, point_of
from jaxcgd._solve.stopping import Request
from jaxcgd._solve.survey import Probes, Survey
from jaxcgd._tracing import cache, staging

PYTHON_COST = 200  # for each unknown: NumPy makes a pass for each operation, and x is copied


def solve(
    objective: HostObjective, x0: np.ndarray, options: Options, watch: Callable[[State], bool]
) -> State:
    """Iterate until done, or until ``watch`` returns True."""
    with jax.enable_x64(True):
        region = as_region(options.bounds, x0)
    if isinstance(region, Box):
        x0 = np.clip(x0, *region)
    first = objective.value_and_grad(x0)
    dtype = np.float32 if all(a.dtype == np.float32 for a in first) else np.float64
    x0 = x0.astype(dtype)
    with jax.enable_x64(True):
        given = options.preconditioner
        options = options._replace(
            method=traced_method(options.method, x0),
            preconditioner=given and staging.program_of(given, x0),
            bounds=as_region(options.bounds, x0),
        )

    def for_caller(x: jax.Array) -> np.ndarray:
        # A bound that was rounded to float32 may lie just outside the caller's.
        wide = np.asarray(x, np.float64)
        return np.clip(wide, *region) if isinstance(region, Box) else wide

    def run(step: Callable[..., Any], *inputs: Any) -> Any:
        # These settings end before the caller's code runs. A search holds NaN by design.
        with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
            return cache.call(step, (), options, *inputs)

    def evaluation(value: np.ndarray, grad: np.ndarray) -> Evaluation:
        return Evaluation(value.astype(dtype), grad.astype(dtype))  # type: ignore[arg-type]

    def settled(state: State) -> State:
        while int(state.status) >= Request.CHECK:
            probes, x = run(_begin_survey, state)
            while not probes.done:
                at = evaluation(*objective.value_and_grad(for_caller(x)))
                probes, x = run(_observe_survey, state, probes, x, at)
            state = run(_finish_survey, state, probes)
        return state

    state = settled(run(_start, x0, evaluation(*first)))
    while int(state.status) == Status.RUNNING:
        search, x, probe = run(_begin, state)
        if probe:
            value = objective.value(for_caller(x)).astype(dtype)
            search, x = run(_observe_probe, state, search, value)
        while not search.done:
            at = evaluation(*objective.value_and_grad(for_caller(x)))
            search, x, slope = run(_observe, state, search, at)
        state = settled(run(_finish, state, search, at, slope))
        if watch(state._replace(x=for_caller(state.x))) and int(state.status) == Status.RUNNING:
            state = state._replace(status=jnp.int32(Status.STOPPED))
    return state._replace(x=for_caller(state.x))


def _iteration(options: Options, start: jax.Array | State) -> Iteration:
    x = point_of(start)
    options = options._replace(preconditioner=staging.as_preconditioner(options.preconditioner))
    iteration = Iteration.of(
        options, start, x.dtype, lambda: cost.HOST_CALL + PYTHON_COST * x.size, options.bounds
    )
    stopping = iteration.stopping
    if not stopping.by_default:
        return iteration
    # The caller's x is float64, and so is the default, whatever the objective works in.
    gtol = jnp.full_like(stopping.gtol, Precision.of((), np.float64).default_gtol)
    return dataclasses.replace(iteration, stopping=stopping._replace(gtol=gtol))


def _start(options: Options, x: jax.Array, at: Evaluation) -> State:
    return _iteration(options, x).start(x, at)


def _begin(options: Options, state: State) -> tuple[Search, jax.Array, jax.Array | None]:
    iteration = _iteration(options, state)
    search, probe = iteration.begin(state)
    return search, iteration.ray(state).point(search), probe


def _observe_probe(
    options: Options, state: State, search: Search, value: Any
) -> tuple[Search, jax.Array]:
    iteration = _iteration(options, state)
    search = machine.observe_probe(iteration.rules, iteration.line(state), search, value)
    return search, iteration.ray(state).point(search)


def _observe(
    options: Options, state: State, search: Search, at: Evaluation
) -> tuple[Search, jax.Array, jax.Array]:
    iteration = _iteration(options, state)
    ray, line = iteration.ray(state), iteration.line(state)
    search, slope = ray.observe(iteration.rules, line, search, ray.point(search), at)
    return search, ray.point(search), slope


def _finish(
    options: Options, state: State, search: Search, at: Evaluation, slope: jax.Array
) -> State:
    return _iteration(options, state).finish(state, search, at, slope)


def _begin_survey(options: Options, state: State) -> tuple[Probes, jax.Array]:
    survey = Survey.of(_iteration(options, state), state)
    probes = survey.begin(state)
    return probes, survey.point(probes)


def _observe_survey(
    options: Options, state: State, probes: Probes, x: jax.Array, at: Evaluation
) -> tuple[Probes, jax.Array]:
    survey = Survey.of(_iteration(options, state), state)
    probes = survey.observe(probes, x, at)
    return probes, survey.point(probes)


def _finish_survey(options: Options, state: State, probes: Probes) -> State:
    return Survey.of(_iteration(options, state), state).finish(state, probes)
