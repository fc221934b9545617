"""The caller's functions as an algorithm has them evaluated: in its program, or each in its own."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcgd._base import sizes, trees
from jaxcgd._base.box import EVERYWHERE
from jaxcgd._base.joined import separate
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._problem import joining, kinks
from jaxcgd._tracing import cache, cost
from jaxcgd._tracing.staging import Problem

CHEAP_HESSIAN = 1e6  # the cost of a Hessian that takes a few milliseconds even as slow code


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GradientSurvey:
    """This holds what the gradient's trace shows, and ``jit`` keeps it with that trace."""

    cost: float  # of a gradient
    has_kinks: bool = True  # it looks only where Newton's method could be chosen


class Functions(NamedTuple):
    """These functions take joined points."""

    value: Callable[[Tree], Any]
    evaluate: Callable[[Tree], Evaluation]
    # (function, x, *data) -> function(the constraints, x, *data), for a function of a module
    constrained: Callable[..., Any]
    survey: Callable[[], GradientSurvey]  # its cost includes the constraints'
    value_dtype: Any  # as the caller's function gives it
    on_host: bool  # Python calls them, and not a program
    # For a function of a module that takes the problem, a point for its shapes, and flat arrays:
    # that function of the arrays alone, and the shapes of its result, from the same trace.
    program: Callable[[Callable[..., Any]], Callable[..., Any]]
    shape_of: Callable[..., Any]
    store_aux: Callable[[Any], Any] = lambda aux: aux  # gives an aux as ``evaluate`` would

    def cost(self) -> float:
        """Return the cost of a gradient, with the constraints'."""
        return self.survey().cost

    @classmethod
    def traced(cls, problem: Problem, x: Tree) -> "Functions":
        """Return the functions for use inside a program.

        Each is traced once, however often it is used.
        """
        objective = joining.objective_for_joined(problem.objective)
        evaluate: Callable[[Tree], Evaluation] = jax.jit(objective.evaluate, inline=True)
        like, fit = separate(x), problem.linearise
        if fit is not None:  # the drivers ask only for the types of an evaluation
            linearise = jax.jit(lambda x: fit(x), inline=True)
            problem = dataclasses.replace(problem, linearise=linearise)
            evaluate = functools.partial(_of_fit, linearise)

        @functools.cache
        def survey() -> GradientSurvey:
            gradient = jax.make_jaxpr(lambda x: evaluate(x).jac)(x)
            has_kinks = trees.size(x) > sizes.WHOLE_HESSIAN or kinks.has_kinks(gradient.jaxpr)
            return GradientSurvey(cost.of_gradient(gradient) + _added_cost(problem, x), has_kinks)

        @functools.cache
        def program(function: Callable[..., Any]) -> Any:
            return jax.jit(functools.partial(function, problem, like), inline=True)

        return cls(
            value=objective.value,
            evaluate=evaluate,
            constrained=lambda function, *data: function(problem.constraints, *data),
            survey=survey,
            value_dtype=problem.value_dtype,
            on_host=False,
            program=program,
            shape_of=lambda function, *arrays: jax.eval_shape(program(function), *arrays),
        )

    @classmethod
    def compiled(cls, problem: Problem, x: Tree, fast_compile: bool | None = None) -> "Functions":
        """Return the functions for a Python loop. Values are in the working dtype.

        A second derivative that ``fast_compile`` is compiled in haste. By default its cost decides.
        """
        whole = dataclasses.replace(problem, precondition=None, region=EVERYWHERE)
        whole, x = jax.device_put((whole, x))  # once for all
        alone = dataclasses.replace(whole, hessian=None, constraints=None)
        constraints = whole.constraints
        plain = functools.cache(lambda function: cache.repeated(function, (), alone))
        on_constraints = functools.cache(lambda function: cache.repeated(function, (), constraints))

        @functools.cache
        def own_survey() -> GradientSurvey:
            return cache.output_shape(plain(_evaluation), x)[1]

        @functools.cache
        def program(function: Callable[..., Any]) -> Any:
            is_cheap = fast_compile
            if is_cheap is None:
                is_cheap = own_survey().cost * trees.size(x) < CHEAP_HESSIAN
            return cache.repeated(_of_leaves, (function,), whole, x, fast_compile=is_cheap)

        return cls(
            value=lambda x: plain(_value)(x),
            evaluate=lambda x: plain(_evaluation)(x)[0],
            constrained=lambda function, *data: on_constraints(function)(*data),
            survey=lambda: dataclasses.replace(
                own_survey(), cost=own_survey().cost + _added_cost(problem, x)
            ),
            value_dtype=problem.value_dtype,
            on_host=True,
            program=program,
            shape_of=lambda function, *arrays: cache.output_shape(program(function), *arrays),
        )


def _added_cost(problem: Problem, x: Tree) -> float:
    if problem.constraints is None:
        return 0
    dtype = problem.constraints.merit_dtype(problem.value_dtype)
    return problem.constraints.cost(x, Precision.of(x, dtype).dtype)


def _of_fit(linearise: Callable[[Tree], Any], x: Tree) -> Evaluation:
    at, aux = linearise(separate(x))
    return Evaluation(at.scale**2 * (at.residuals @ at.residuals), None, aux)


def _of_leaves(function: Callable[..., Any], problem: Problem, x: Tree, *arrays: Any) -> Any:
    return function(problem, separate(x), *arrays)


def _value(problem: Problem, x: Tree) -> jax.Array:
    return _widened(problem, x, Functions.traced(problem, x).value(x))


def _evaluation(problem: Problem, x: Tree) -> tuple[Evaluation, GradientSurvey]:
    functions = Functions.traced(problem, x)
    at = functions.evaluate(x)
    return at._replace(fun=_widened(problem, x, at.fun)), functions.survey()


def _widened(problem: Problem, x: Tree, value: Any) -> jax.Array:
    return value.astype(Precision.of(x, problem.value_dtype).dtype)
