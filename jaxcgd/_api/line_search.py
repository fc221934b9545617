"""``line_search``: the search on its own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._api.call import exact_products
from jaxcgd._base import checks
from jaxcgd._base.checks import Number
from jaxcgd._base.objective import Evaluation, as_value
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status
from jaxcgd._descent import search_loop
from jaxcgd._descent.linesearch import machine
from jaxcgd._descent.linesearch.constants import LineSearch, require_constants
from jaxcgd._descent.linesearch.paper import PAPER
from jaxcgd._descent.linesearch.rules import Rules
from jaxcgd._tracing import cache, staging
from jaxcgd._tracing.staging import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LineSearchResult:
    """This pytree of arrays holds the outcome of :func:`line_search`.

    Attributes:
        step: The multiple of the direction to take. After a failure it is the best step
            seen, which may be 0.
        x: The new point, ``x + step * direction``.
        fun: The value there.
        jac: The gradient there.
        success: Whether the step meets T1 or T2.
        status: Why the search ended, as an integer that :class:`Status` names.
        nfev: Evaluations of the objective.
    """

    step: jax.Array
    x: Any
    fun: jax.Array
    jac: Any
    success: jax.Array
    status: jax.Array
    nfev: jax.Array


def line_search(
    fun: Callable[..., Any],
    x: Any,
    direction: Any,
    args: Any = (),
    *,
    value: Number | None = None,
    grad: Any = None,
    first_step: Number | None = None,
    max_step: Number | None = None,
    linesearch: LineSearch | None = None,
) -> LineSearchResult:
    """Find a step that meets the Wolfe (T1) or approximate Wolfe (T2) conditions.

    This is the paper's search, for writing solvers of your own. It works under ``jit``
    and ``vmap``. Steps are multiples of ``direction``.

    Args:
        fun: The objective ``fun(x, *args)``: a JAX function that returns a real scalar.
        x: The point to search from: any pytree.
        direction: A downhill direction, of the same structure.
        args: Further arguments of ``fun``.
        value: ``fun`` at ``x``. Giving it with ``grad`` saves an evaluation.
        grad: The gradient at ``x``, as ``jax.grad`` gives it.
        first_step: The first step to try. By default it is the minimiser of a parabola
            through one value-only evaluation.
        max_step: The longest step.
        linesearch: The constants of the search.

    Returns:
        The step, with the point, value and gradient that it leads to.

    Example:
        >>> import jaxcgd
        >>> found = jaxcgd.line_search(lambda x: (x - 3) ** 2, 1.0, 4.0)
        >>> print(found.success, found.step.round(2))
        True 0.5
    """
    checks.require_callable("fun", fun)
    checks.require("first_step", first_step, "positive", lambda v: v > 0)
    checks.require("max_step", max_step, "positive", lambda v: v > 0)
    require_constants(linesearch)
    known = None if value is None or grad is None else (value, grad)
    with exact_products():
        staged = staging.stage(fun, checks.as_parameters("x", x), checks.as_args(args))
        inputs = staged.x, direction, known, first_step, max_step, linesearch
        # Forward mode passes through the search itself, and then needs any custom rules.
        if checks.is_traced((staged.to_solve, inputs)):
            return cache.call_with_rules(_search, staged.to_differentiate(), *inputs)
        return cache.call(_search, (), staged.to_solve, *inputs)


def _search(
    problem: Problem,
    x: Any,
    direction: Any,
    known: tuple[Any, Any] | None,
    first_step: Number | None,
    max_step: Number | None,
    constants: LineSearch | None,
) -> LineSearchResult:
    x = jax.tree.map(jnp.asarray, x)
    direction = checks.conform("direction", direction, x)
    objective = problem.objective
    if known is None:
        here = objective.evaluate(x)
    else:
        value = jnp.asarray(known[0], jax.eval_shape(objective.value, x).dtype)
        here = Evaluation(as_value(value), checks.conform("grad", known[1], x))
    precision = Precision.of(x, here.fun.dtype)
    rules = Rules.of(constants, max_step, precision, PAPER)
    line = search_loop.line_from(x, here, direction, rules)
    if first_step is None:
        step = search_loop.step_without_history(x, direction, line, rules)
        quad_step = jnp.bool_(True)
    else:
        step, quad_step = checks.as_scalar("first_step", first_step, precision.dtype), None
    search = machine.refuse_unless_downhill(
        line, machine.start(rules, line, step, jnp.zeros_like(step))
    )
    ray = search_loop.Ray(x, here, direction)
    search, at, _ = search_loop.run(objective, rules, ray, line, search, quad_step)
    return LineSearchResult(
        step=search.step,
        x=ray.point(search),
        fun=at.fun,
        jac=at.jac,
        success=search.status == Status.CONVERGED,
        status=search.status,
        nfev=search.trials + (known is None),
    )
