"""Objectives that are called from Python, on NumPy arrays, under the caller's JAX settings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcgd._api.call import exact_products
from jaxcgd._base import checks
from jaxcgd._base.mistakes import NotTraceable
from jaxcgd._base.objective import checked_output
from jaxcgd._tracing import cache, staging
from jaxcgd._tracing.staging import Problem


class OnArrays(NamedTuple):
    """Both functions take a float64 array, and answer in the precision that they work in."""

    value: Callable[[np.ndarray], np.ndarray]
    value_and_grad: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def python_objective(
    fun: Callable[..., Any], jac: Callable[..., Any], args: tuple[Any, ...]
) -> OnArrays:
    """Wrap any Python code that has its own gradient."""

    def value(x: np.ndarray) -> np.ndarray:
        output = np.asarray(fun(x.copy(), *args))
        if output.size != 1 or output.dtype.kind not in "fiu":
            checked_output(output, has_aux=False)  # raises, naming the mistake
        return output.reshape(())

    def value_and_grad(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        output, grad = value(x), np.atleast_1d(np.array(jac(x.copy(), *args)))
        if grad.shape != x.shape:
            raise ValueError(
                f"jac must return shape {x.shape}, but it returned shape {grad.shape}."
            )
        return output, grad

    return OnArrays(value, value_and_grad)


def jax_objective(fun: Callable[..., Any], x0: np.ndarray, args: tuple[Any, ...]) -> OnArrays:
    """Wrap a JAX function, which is traced once."""
    try:
        with exact_products():
            problem = staging.stage(fun, checks.as_parameters("x0", x0), args).to_solve
    except NotTraceable as error:
        raise TypeError(
            "JAX cannot trace the objective, so it needs its own gradient: pass jac. "
            "jaxcgd takes no finite differences."
        ) from error.__cause__
    problem = jax.device_put(problem)
    value, both = (cache.repeated(f, (), problem) for f in (_value, _value_and_grad))
    return OnArrays(lambda x: np.asarray(value(x)), lambda x: jax.device_get(both(x)))


def _value(problem: Problem, x: jax.Array) -> jax.Array:
    return problem.objective.value(x)


def _value_and_grad(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return problem.objective.evaluate(x)[:2]
