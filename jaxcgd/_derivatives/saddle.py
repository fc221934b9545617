"""Solving [[H, J'], [J, 0]] (v, u) = (a, b) by products alone, for derivatives.

With A = H + J' rho J, which is positive, v = inv(A) (a + J' rho b - J' u). Conjugate gradients
then find the u for which J v = b. Their matrix J inv(A) J' is near 1 / rho, so few steps are taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.precision import Precision
from jaxcgd._derivatives import linear_solve
from jaxcgd._derivatives.linear_solve import Operator, Vector
from jaxcgd._xla.packed_loop import while_loop

MOST_STEPS = 500


class _Schur(NamedTuple):
    v: Vector
    u: jax.Array
    residual: jax.Array  # J v - b
    direction: jax.Array
    size: jax.Array  # the squared energy norm of the first v, which the residual's is judged by
    steps: jax.Array


def solve(
    rho: jax.Array,
    matrix: Operator,
    precondition: Operator | None,
    target: Vector,
    wanted: jax.Array,
    precision: Precision,
) -> Vector:
    """Solve for vectors whose last leaf is u.

    The answer is NaN if not ``wanted`` or not trusted.
    """
    *a, b = target
    dtype, eps, no_v, no_u = precision.dtype, precision.point_eps, trees.zeros_like(a), 0 * rho
    unmoved = trees.total(jnp.abs, dtype, target) == 0
    inner = precondition and (lambda v: precondition([*v, no_u])[:-1])

    def pulled(u: jax.Array) -> Vector:
        return matrix([*no_v, u])[:-1]

    def augmented(v: Vector) -> Vector:
        *curved, pushed = matrix([*v, no_u])
        return jax.tree.map(jnp.add, curved, pulled(rho * pushed))

    def square(residual: jax.Array) -> jax.Array:
        return jnp.sum(rho * residual * residual)

    def step(old: _Schur) -> _Schur:
        """Take one step.

        The first solves for v at u = 0, so that the linear solver is compiled once.
        """
        first = old.steps == 0
        load = pulled(jnp.where(first, rho * b, old.direction))
        load = trees.where(first, jax.tree.map(jnp.add, load, a), load)
        change = linear_solve.solve(augmented, inner, load, wanted, precision)
        pushed = matrix([*change, no_u])[-1]
        length = square(old.residual) / jnp.sum(old.direction * pushed)
        residual = jnp.where(first, pushed - b, old.residual - length * pushed)
        turn = jnp.where(first, 0, square(residual) / square(old.residual))
        return _Schur(
            v=trees.where(first, change, trees.add_scaled(old.v, -length, change)),
            u=jnp.where(first, 0, old.u + length * old.direction),
            residual=residual,
            direction=rho * residual + turn * old.direction,
            size=jnp.where(first, trees.dot(load, change, dtype), old.size),
            steps=old.steps + 1,
        )

    def within(at: _Schur, share: float) -> jax.Array:
        return square(at.residual) <= share**2 * at.size

    most = min(20 + 2 * rho.size, MOST_STEPS)  # in exact arithmetic, one for each constraint

    def going(at: _Schur) -> jax.Array:
        unfinished = ~within(at, 8 * eps) & (at.steps < most) & jnp.isfinite(square(at.residual))
        return (at.steps == 0) | unfinished

    like = trees.total(jnp.abs, dtype, target)
    start = _Schur(v=no_v, u=no_u, residual=no_u, direction=no_u, size=like, steps=jnp.int32(0))
    end = while_loop(going, step, start, like)
    answer = [jnp.where(within(end, eps**0.5), leaf, jnp.nan) for leaf in [*end.v, end.u]]
    return trees.where(unmoved, target, answer)
