"""Derivatives of a constrained solution: x and the multipliers make the Lagrangian stationary."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxcgd._base import flattening, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.objective import Evaluation, Objective
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._derivatives import implicit, saddle
from jaxcgd._formats.layouts import State
from jaxcgd._tracing.staging import Problem


def with_derivatives(problem: Problem, x0: Tree, state: State) -> State:
    """Make ``x``, ``fun``, ``aux`` and the multipliers differentiable in ``problem``."""
    own: Any = state.internal
    y = -flattening.flatten(own.multipliers, state.fun.dtype)
    lagrangian = _Lagrangian(problem, jnp.sign(y))
    jac = state.jac
    if isinstance(problem.region, Box):
        fixed = jax.lax.stop_gradient(lagrangian)
        jac = jax.tree.map(jnp.add, jac, jax.grad(fixed.pressure)(state.x, y))
    inputs = (state.x, y), (jac, jnp.zeros_like(y)), state.fun, state.aux, state.success
    # The penalty that the solve ended with is stiff enough to make f's curvature positive.
    solver = Partial(saddle.solve, own.weights)
    (x, y), fun, aux = implicit.with_derivatives(lagrangian, x0, *inputs, solver)  # type: ignore[arg-type]
    own = own._replace(multipliers=problem.constraints.as_trees(0 - y))
    return state._replace(x=x, fun=fun, aux=aux, internal=own)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Lagrangian:
    """This stands for a ``Problem`` in (x, y), where only the constraints that hold x count."""

    problem: Problem
    sides: jax.Array  # 1 on an upper limit, -1 on a lower, and 0 if the multiplier is 0

    def pressure(self, x: Tree, y: jax.Array) -> jax.Array:
        """Return what the constraints add to f."""
        constraints = self.problem.constraints
        limits, outputs = constraints.limits(y.dtype), [p.fun(x) for p in constraints.parts]
        held = (self.sides != 0) | (limits.lower == limits.upper)
        limit = jnp.where(self.sides > 0, limits.upper, limits.lower)
        return jnp.sum(y * jnp.where(held, flattening.flatten(outputs, y.dtype) - limit, 0))

    @property
    def objective(self) -> Objective:
        own = self.problem.objective

        def value_and_aux(both: Any) -> tuple[jax.Array, Any]:
            value, aux = own.value_and_aux(both[0])
            return value + self.pressure(*both).astype(value.dtype), aux

        def evaluate(both: Any) -> Evaluation:
            at = own.evaluate(both[0])
            added, (in_x, in_y) = jax.value_and_grad(self.pressure, (0, 1))(*both)
            jac = jax.tree.map(jnp.add, at.jac, in_x)
            return Evaluation(at.fun + added.astype(at.fun.dtype), (jac, in_y), at.aux)

        return Objective(value_and_aux, evaluate)

    @property
    def region(self) -> Region:
        region, far = self.problem.region, jnp.array(jnp.inf, self.sides.dtype)
        return Box((region.lower, -far), (region.upper, far)) if isinstance(region, Box) else region

    @property
    def preconditioner(self) -> Preconditioner | None:
        own = self.problem.preconditioner
        return own and (lambda both: (own(both[0]), trees.zeros_like(both[1])))
