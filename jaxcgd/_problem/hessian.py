"""The Hessian of a small problem, by JAX's own derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._linear import matrices
from jaxcgd._problem import joining
from jaxcgd._tracing.fingerprint import holds, holds_reverse_rules
from jaxcgd._tracing.program import Program, inside_jit
from jaxcgd._tracing.staging import Problem


def of_gradient(
    gradient: Callable[[Tree], tuple[Tree, Any]], x: Tree, units: jax.Array, backwards: bool
) -> tuple[Any, jax.Array] | None:
    """Return the second result of ``gradient``, and the Hessian's rows, each times its unit.

    The order is that of ``flatten``. See ``jacobian_rows`` for ``backwards``.
    Without a rule in JAX, the result is None.
    """

    def uphill(vector: jax.Array) -> tuple[jax.Array, Any]:
        jac, more = gradient(flattening.unflatten(vector, x))
        return flattening.flatten(trees.conj(jac), units.dtype), more

    def rows(vector: jax.Array) -> tuple[Any, jax.Array]:
        _, found, more = matrices.jacobian_rows(uphill, vector, units, backwards)
        return more, found

    once, flat = jax.jit(rows, inline=True), flattening.flatten(x, units.dtype)
    return once(flat) if matrices.traces(once, flat) else None


def suits(program: Any) -> bool:
    """Return whether its second derivative is worth taking.

    That of a while loop, as in an adaptive solver, is slow to trace and seldom exists. And effects
    would not happen once for each evaluation that is counted.
    """
    if not isinstance(program, Program) or program.code.has_effects:
        return False
    return not holds(program.code.jaxpr, lambda eqn: eqn.primitive is lax.while_p)


def of_objective(
    problem: Problem, x: Tree, units: jax.Array
) -> tuple[Evaluation, jax.Array] | None:
    """Return the evaluation at x and those rows, or None if it has no Hessian that ``suits``."""
    if problem.hessian is not None:
        return problem.hessian(x, units)
    if not suits(problem.for_gradient):
        return None

    def gradient(x: Tree) -> tuple[Tree, Evaluation]:
        at = problem.objective.evaluate(x)
        return at.jac, at

    return of_gradient(gradient, x, units, holds_reverse_rules(problem.for_gradient.code.jaxpr))


def traced_now(problem: Problem, x: Tree, owner: Any) -> Problem:
    """Add the Hessian if it depends on custom rules, which a compiled solve would outlive."""
    if inside_jit() or problem.for_gradient.covers_derivatives:
        return problem
    units = jax.ShapeDtypeStruct((trees.size(x),), Precision.of(x, problem.value_dtype).dtype)
    hessian = Program.traced(lambda *inputs: of_objective(problem, *inputs), owner, x, units)
    return dataclasses.replace(problem, hessian=hessian)


def plain(problem: Problem, like: Tree, x: Tree) -> jax.Array | None:
    """Return the Hessian itself, at a point that may be joined."""
    ones = jnp.ones(trees.size(x), Precision.of(x, problem.value_dtype).dtype)
    found = of_objective(problem, joining.separated(x), ones)
    return found and found[1]
