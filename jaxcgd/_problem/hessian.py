"""The Hessian of a small problem, by JAX's own derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, trees
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._linear import matrices
from jaxcgd._tracing.fingerprint import holds
from jaxcgd._tracing.program import Program, inside_jit
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.manual_axes import vary, varying_axes


def of_gradient(gradient: Callable[[Tree], Tree], x: Tree, dtype: Any) -> jax.Array | None:
    """In the order of ``flatten``, a row at a time. None if JAX has no rule for it."""

    def uphill(vector: jax.Array) -> jax.Array:
        return flattening.flatten(trees.conj(gradient(flattening.unflatten(vector, x))), dtype)

    flat = flattening.flatten(x, dtype)
    products = matrices.exact(uphill, flat, symmetric=True, together=1)
    identity = vary(jnp.eye(flat.size, dtype=dtype), varying_axes(flat))
    return products and products(flat, identity, jnp.ones((), dtype))[1]


def suits(program: Any) -> bool:
    """Whether its second derivative is worth taking.

    That of a while loop, as in an adaptive solver, is slow to trace and seldom exists. And effects
    would not happen once for each evaluation that is counted.
    """
    if not isinstance(program, Program) or program.code.has_effects:
        return False
    return not holds(program.code.jaxpr, lambda eqn: eqn.primitive is lax.while_p)


def of_objective(problem: Problem, x: Tree) -> jax.Array | None:
    """None if it has none that ``suits``."""
    if problem.hessian is not None:
        return problem.hessian(x)
    if not suits(problem.for_gradient):
        return None
    dtype = Precision.of(x, problem.value_dtype).dtype
    return of_gradient(lambda x: problem.objective.evaluate(x).jac, x, dtype)


def traced_now(problem: Problem, x: Tree, owner: Any) -> Problem:
    """With its Hessian, if that depends on custom rules, which a compiled solve would outlive."""
    if inside_jit() or problem.for_gradient.covers_derivatives:
        return problem
    hessian = Program.traced(lambda x: of_objective(problem, x), owner, x)
    return dataclasses.replace(problem, hessian=hessian)
