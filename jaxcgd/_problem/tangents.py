"""The constraints' values, their dense Jacobian and their part of the Lagrangian's Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening, trees
from jaxcgd._base.trees import Tree
from jaxcgd._problem import hessian, matrices
from jaxcgd._problem.constraints import Constraints


class Tangents(NamedTuple):
    """These are the constraints to first order."""

    values: jax.Array
    rows: jax.Array  # one for each

    @classmethod
    def of(cls, constraints: Constraints, values: jax.Array, rows: jax.Array) -> "Tangents":
        """A slack constraint needs no derivative, as ``norm(x) <= 1`` has none at 0."""
        _, lower, upper = constraints.limits(values.dtype)
        is_slack = (lower < values) & (values < upper)
        return cls(values, jnp.where(is_slack[:, None] & ~jnp.isfinite(rows), 0, rows))


def pressure(constraints: Constraints, x: Tree, multipliers: jax.Array) -> tuple[jax.Array, ...]:
    """Return the constraints' part of the Lagrangian's gradient, and their values."""
    values, pull = constraints.limits(multipliers.dtype).pressing(x)
    return flattening.flatten(trees.conj(pull(multipliers)), multipliers.dtype), values


def by_rows(constraints: Constraints, x: Tree, multipliers: jax.Array) -> Tangents:
    """Return the tangents by reverse mode, which every constraint has."""
    values = pressure(constraints, x, multipliers)[1]
    rows = matrices.for_unit_vectors(lambda y: pressure(constraints, x, y)[0], values)
    return Tangents.of(constraints, values, rows)


def with_curvature(
    constraints: Constraints, x: Tree, multipliers: jax.Array, units: jax.Array
) -> tuple[Tangents, jax.Array] | None:
    """Return the tangents and the Hessian's part in these units, or None if JAX has no Hessian.

    A rule that only the first derivative has been traced with must not be used again.
    """
    if any(part.pull is not None or not hessian.suits(part.fun) for part in constraints.parts):
        return None

    def both(vector: jax.Array) -> tuple[jax.Array, None]:
        point = flattening.unflatten(vector, x)
        return jnp.concatenate(pressure(constraints, point, multipliers)), None

    found = matrices.if_differentiable(
        lambda at: matrices.jacobian_rows(both, at, units, False),
        flattening.flatten(x, units.dtype),
    )
    if found is None:
        return None
    (_, values), (curvature, rows) = (jnp.split(a, [len(units)], -1) for a in found[:2])
    curvature = jnp.where(jnp.isfinite(curvature), curvature * units[None, :], 0)
    return Tangents.of(constraints, values, rows.T), curvature
