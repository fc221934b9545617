"""The caller's functions as an algorithm has them evaluated: in its program, or each in its own."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcgd._base import trees
from jaxcgd._base.box import EVERYWHERE
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._directions import cost
from jaxcgd._problem import hessian as hessians
from jaxcgd._problem import joining
from jaxcgd._tracing import cache
from jaxcgd._tracing.staging import Problem

BRIEF = 1e6  # the cost of a Hessian that takes a few milliseconds even as slow code


class Functions(NamedTuple):
    """They take joined points."""

    value: Callable[[Tree], Any]
    evaluate: Callable[[Tree], Evaluation]
    # (function, x, *data) -> function(the constraints, x, *data), for a function of a module
    constrained: Callable[..., Any]
    cost: Callable[[], float]  # of a gradient, with the constraints'
    value_dtype: Any  # as the caller's function gives it
    has_hessian: Callable[[], bool] = lambda: False  # it only traces
    hessian: Callable[[Tree], Any] = lambda x: None  # the objective's, as one matrix

    @classmethod
    def traced(cls, problem: Problem, x: Tree) -> "Functions":
        """For use inside a program. The gradient is traced once, however often it is used."""
        objective = joining.objective_for_joined(problem.objective)
        evaluate = jax.jit(objective.evaluate, inline=True)
        hessian = jax.jit(functools.partial(_hessian, problem), inline=True)
        return cls(
            objective.value,
            evaluate,
            lambda function, *data: function(problem.constraints, *data),
            functools.cache(lambda: cost.of_gradient(evaluate, x) + _added_cost(problem, x)),
            problem.value_dtype,
            lambda: jax.eval_shape(hessian, x) is not None,
            hessian,
        )

    @classmethod
    def compiled(cls, problem: Problem, x: Tree) -> "Functions":
        """For a Python loop. Values are in the working dtype, and the cost is known after one."""
        alone = dataclasses.replace(problem, precondition=None, region=EVERYWHERE, constraints=None)
        whole = jax.device_put(alone)  # once for all its programs
        alone = dataclasses.replace(whole, hessian=None)
        both, known = cache.repeated(_evaluation, (), alone), _Cost(math.inf)

        def evaluate(x: Tree) -> Evaluation:
            nonlocal known
            at, known = both(x)
            return at

        @functools.cache
        def hessian() -> "functools.partial[Any]":
            each = cache.output_shape(both, x)[1].value
            return cache.repeated(_hessian, (), whole, hasty=each * trees.size(x) < BRIEF)

        constraints = jax.device_put(problem.constraints)
        program = functools.cache(lambda f: cache.repeated(f, (), constraints))
        return cls(
            cache.repeated(_value, (), alone),
            evaluate,
            lambda function, *data: program(function)(*data),
            lambda: known.value + _added_cost(problem, x),
            problem.value_dtype,
            lambda: cache.output_shape(hessian(), x) is not None,
            lambda x: hessian()(x),
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Cost:
    """A fact about a trace, which ``jit`` keeps with it."""

    value: float


def _added_cost(problem: Problem, x: Tree) -> float:
    if problem.constraints is None:
        return 0
    dtype = problem.constraints.merit_dtype(problem.value_dtype)
    return problem.constraints.cost(x, Precision.of(x, dtype).dtype)


def _hessian(problem: Problem, x: Tree) -> jax.Array | None:
    return hessians.of_objective(problem, joining.separated(x))


def _value(problem: Problem, x: Tree) -> jax.Array:
    return _widened(problem, x, Functions.traced(problem, x).value(x))


def _evaluation(problem: Problem, x: Tree) -> tuple[Evaluation, _Cost]:
    functions = Functions.traced(problem, x)
    at = functions.evaluate(x)
    return at._replace(fun=_widened(problem, x, at.fun)), _Cost(functions.cost())


def _widened(problem: Problem, x: Tree, value: Any) -> jax.Array:
    return value.astype(Precision.of(x, problem.value_dtype).dtype)
