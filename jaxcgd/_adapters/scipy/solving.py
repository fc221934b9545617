"""The host loop on SciPy's terms: float64 NumPy arrays, and any code as the objective."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcgd._adapters.scipy.constraints import HostConstraint, Tangent
from jaxcgd._adapters.scipy.functions import OnArrays
from jaxcgd._api.call import traced_method
from jaxcgd._api.plans import Minimising, NewtonPlan
from jaxcgd._base.box import Box
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status
from jaxcgd._descent.options import Options
from jaxcgd._drivers.host_loop import HostLoop
from jaxcgd._formats.layouts import State
from jaxcgd._problem.bounds import as_region
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.functions import Functions, GradientSurvey
from jaxcgd._tracing import cache, cost, staging

PYTHON_COST = 200  # for each unknown: NumPy makes a pass for each operation, and x is copied


def solve(
    objective: OnArrays,
    x0: np.ndarray,
    options: Options,
    constraints: list[HostConstraint],
    ctol: Any,
    watch: Callable[[State], bool] | None,
) -> State:
    """Iterate until done, or until ``watch`` returns True."""
    with jax.enable_x64(True):
        region = as_region(options.bounds, x0)

    def for_caller(x: Any) -> np.ndarray:
        # A bound that was rounded to float32 may lie just outside the caller's.
        wide = np.asarray(x, np.float64)
        return np.clip(wide, *region) if isinstance(region, Box) else wide

    callers_errors: Any = np.geterr()
    first = [objective.value_and_grad(for_caller(x0))]
    dtype = np.float32 if all(a.dtype == np.float32 for a in first[0]) else np.float64

    def evaluate(x: jax.Array) -> Evaluation:
        with np.errstate(**callers_errors):
            value, grad = first.pop() if first else objective.value_and_grad(for_caller(x))
        return Evaluation(value.astype(dtype), grad.astype(dtype))  # type: ignore[arg-type]

    x0 = x0.astype(dtype)
    with jax.enable_x64(True):
        precondition = options.preconditioner and staging.program_of(options.preconditioner, x0)
        problem = staging.Problem(precondition=precondition, region=as_region(options.bounds, x0))
        method = traced_method(options.method, x0)
    options = options._replace(method=method, preconditioner=None, bounds=None)

    @functools.lru_cache(2)
    def tangents_at(point: bytes) -> list[Tangent]:
        x = np.frombuffer(point, dtype)
        found = [constraint.tangent(for_caller(x)) for constraint in constraints]
        return [dataclasses.replace(t, x=x, entries=t.entries.astype(dtype)) for t in found]

    def tangents(x: Any) -> list[Tangent]:
        return tangents_at(np.asarray(x, dtype).tobytes())

    def constrained(function: Callable[..., Any], x: Any, *data: Any) -> Any:
        near = problem.constraints.with_functions(tangents(x))
        with _in_float64():
            return cache.repeated(function, ())(near, x, *data)

    pairs = list(zip(constraints, tangents(for_caller(x0)), strict=True))
    with jax.enable_x64(True):
        limits = Constraints([constraint.traced(first) for constraint, first in pairs], ctol)
    problem = dataclasses.replace(problem, constraints=limits if limits.size else None)
    functions = Functions(
        value=lambda x: objective.value(for_caller(x)).astype(dtype),
        evaluate=evaluate,
        constrained=constrained,
        survey=lambda: GradientSurvey(cost.HOST_CALL + PYTHON_COST * x0.size, has_kinks=False),
        on_host=True,
        value_dtype=dtype,
        program=lambda function: lambda *arrays: None,  # the caller's functions have no Hessian
        shape_of=lambda function, *arrays: None,
    )
    planner = Minimising(for_scipy=True)
    with _in_float64():
        plan = planner(functions, problem, x0, options)
    if isinstance(plan, NewtonPlan):
        advance = plan.in_numpy(functions, problem, x0, options, True).advance_on_host
    else:
        advance = HostLoop(planner, problem, x0, options, True, functions, _in_float64).advance

    def after(iterations: float) -> State:
        state = advance(iterations)
        return state._replace(x=for_caller(state.x))

    state = after(0 if watch else math.inf)
    while watch and int(state.status) == Status.RUNNING:
        before, state = state.nit, after(1)
        if state.nit > before and watch(state) and int(state.status) == Status.RUNNING:
            state = state._replace(status=np.int32(Status.STOPPED))  # type: ignore[arg-type]
    return state


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """These settings end before the caller's code runs. A search holds NaN by design."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield
