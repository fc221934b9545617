"""The Hessian of a small problem, by JAX's own derivatives."""

import dataclasses
from typing import Any

import jax
from jax import lax

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._problem import matrices
from jaxcgd._tracing.fingerprint import holds, holds_reverse_rules
from jaxcgd._tracing.program import Program, inside_jit
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.devices import runs_on_cpu
from jaxcgd._xla.memory import bytes_of

SMALL_BODY = 256  # bytes of results in one pass of a loop, as in a filter of a time series


def suits(program: Any) -> bool:
    """Return whether the program's second derivative is worth taking.

    That of a while loop, as in an adaptive solver, is slow to trace and seldom exists. And effects
    would not happen once for each evaluation that is counted.
    """
    if not isinstance(program, Program) or program.code.has_effects:
        return False
    return not holds(program.code.jaxpr, lambda eqn: eqn.primitive is lax.while_p)


def of_objective(
    problem: Problem, x: Tree, units: jax.Array
) -> tuple[Evaluation, jax.Array] | None:
    """Return the evaluation and the Hessian's rows, each times its unit, if it ``suits``."""
    if problem.hessian is not None:
        return problem.hessian(x, units)
    if not suits(problem.for_gradient):
        return None

    def uphill(vector: jax.Array) -> tuple[jax.Array, Evaluation]:
        at = problem.objective.evaluate(flattening.unflatten(vector, x))
        return flattening.flatten(trees.conj(at.jac), units.dtype), at

    flat, jaxpr = flattening.flatten(x, units.dtype), problem.for_gradient.code.jaxpr
    backwards = holds_reverse_rules(jaxpr)
    in_turn = runs_on_cpu() and flat.size <= sizes.NEWTON and holds(jaxpr, _is_quicker_in_turn)

    def rows_at(vector: jax.Array) -> tuple[jax.Array, jax.Array, Evaluation]:
        if in_turn and not backwards:
            return matrices.rows_in_turn(uphill, vector, units)
        return matrices.jacobian_rows(uphill, vector, units, backwards)

    found = matrices.if_differentiable(rows_at, flat)
    return found and (found[2], found[1])


def _is_quicker_in_turn(eqn: Any) -> bool:
    """Return whether a CPU does better with one tangent at a time.

    XLA would take a sine afresh for each tangent. And it runs a small loop as one kernel, which
    all the tangents at once would make too large.
    """
    if eqn.primitive is not lax.scan_p:
        return eqn.primitive in (lax.sin_p, lax.cos_p)
    results = [var.aval for step in eqn.params["jaxpr"].eqns for var in step.outvars]
    return bytes_of(results) <= SMALL_BODY


def traced_now(problem: Problem, x: Tree, owner: Any) -> Problem:
    """Add the Hessian if it depends on custom rules, which a compiled solve would outlive."""
    if inside_jit() or problem.for_gradient.covers_derivatives:
        return problem
    units = jax.ShapeDtypeStruct((trees.size(x),), Precision.of(x, problem.value_dtype).dtype)
    hessian = Program.traced(lambda *inputs: of_objective(problem, *inputs), owner, x, units)
    return dataclasses.replace(problem, hessian=hessian)
