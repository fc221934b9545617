"""The problem near one point, to second order, and the step that this gives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._active_set.quadratic import Guess, Quadratic, Solution
from jaxcgd._base import flattening, trees
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._constraints.penalty import Sample
from jaxcgd._constraints.scales import inverse
from jaxcgd._linear import matrices
from jaxcgd._linear.matrices import dot
from jaxcgd._problem import hessian as hessians
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.functions import Functions
from jaxcgd._xla.manual_axes import vary, varying_axes

BEND = 3  # default gtols, since the multipliers are no better
SHORTEST = 0.1  # of the longest length
PASSES = 6  # of Ruiz's iteration


class Tangents(NamedTuple):
    """At one point."""

    x: Tree
    sample: Sample
    jacobian: jax.Array  # what is not finite counts as 0

    def vector(self, tree: Tree) -> jax.Array:
        """In the working dtype."""
        return flattening.flatten(tree, self.jacobian.dtype)

    def lagrangian_gradient(self, multipliers: jax.Array) -> jax.Array:
        """For these of the constraints."""
        return self.grad + dot(multipliers, self.jacobian)

    def imbalance(self, multipliers: jax.Array) -> jax.Array:
        """The size of that gradient in each variable, for those of the bounds and constraints."""
        of_bounds, of_constraints = jnp.split(multipliers, [self.jacobian.shape[1]])
        return abs(self.lagrangian_gradient(of_constraints) + of_bounds)

    @property
    def grad(self) -> jax.Array:
        """The objective's."""
        return self.vector(trees.conj(self.sample.own.jac))


class TangentsAt(NamedTuple):
    """Asks for them."""

    x: Tree

    def answer(self, functions: Functions) -> Tangents:
        """With one evaluation of the objective."""
        own = functions.evaluate(self.x)
        values, jacobian = functions.constrained(_tangents, self.x, own.fun)
        return Tangents(self.x, Sample(own, values), jacobian)


class LagrangianHessianAt(NamedTuple):
    """Asks for it."""

    x: Tree
    multipliers: jax.Array

    def answer(self, functions: Functions) -> tuple[Any, Any]:
        """The objective's part and the constraints'. Either is None if JAX cannot give it."""
        return functions.program(hessians.plain)(self.x), functions.constrained(_curvature, *self)


def has_curvature(functions: Functions, x: Tree, multipliers: Any) -> bool:
    """Whether JAX can give the constraints' part. It only traces."""
    return (
        jax.eval_shape(functools.partial(functions.constrained, _curvature), x, multipliers)
        is not None
    )


def _tangents(constraints: Constraints, x: Tree, fun: jax.Array) -> tuple[jax.Array, jax.Array]:
    dtype = jnp.promote_types(Precision.of(x, constraints.merit_dtype(fun.dtype)).dtype, fun.dtype)
    values, pull = constraints.limits(dtype).pressing(x)

    def row(weights: jax.Array) -> jax.Array:
        return flattening.flatten(trees.conj(pull(weights)), dtype)

    def column(move: jax.Array) -> jax.Array:
        return jax.vjp(row, jnp.ones_like(values))[1](move)[0]

    def each(product: matrices.Function, count: int) -> jax.Array:
        places = lax.iota(jnp.int32, count)
        return lax.map(lambda k: product(vary((places == k).astype(dtype), axes)), places)

    flat, axes = flattening.flatten(x, dtype), varying_axes(values)
    by_columns = values.size > flat.size and matrices.traces(column, flat)
    jacobian = each(column, flat.size).T if by_columns else each(row, values.size)
    return values, jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def _curvature(constraints: Constraints, x: Tree, multipliers: jax.Array) -> jax.Array | None:
    """A rule that only the first derivative has been traced with must not be used again."""
    if any(part.pull is not None or not hessians.suits(part.fun) for part in constraints.parts):
        return None
    limits = constraints.limits(multipliers.dtype)
    ones = jnp.ones(trees.size(x), multipliers.dtype)
    found = hessians.of_gradient(
        lambda x: (limits.pressing(x)[1](multipliers), None), x, ones, True
    )
    return found and found[1]


class LagrangianModel(NamedTuple):
    """Its limits are the bounds, and then the constraints'."""

    at: Tangents
    hessian: jax.Array
    lower: jax.Array
    upper: jax.Array
    lengths: jax.Array
    precision: Precision
    units: Any = None  # see balanced

    @property
    def values(self) -> jax.Array:
        """Of x and the constraints."""
        return jnp.concatenate([self.at.vector(self.at.x), self.at.sample.values])

    def solution(self, guess: Guess, once: jax.Array) -> Solution:
        """That of the quadratic program, which is solved in balanced units."""
        units, values = self.units, self.values
        rows = jnp.concatenate([jnp.diag(units), self.at.jacobian * units[None, :]])
        peaks = abs(rows).max(axis=1)
        shrink = inverse(peaks * jnp.linalg.norm(rows * inverse(peaks)[:, None], axis=1))
        rows, size = rows * shrink[:, None], jnp.where(shrink > 0, shrink, 1)
        rounding = dot(abs(rows), abs(values[: units.size]) / units) + abs(values) * shrink
        program = Quadratic(
            hessian=units[:, None] * self.hessian * units[None, :],
            grad=units * self.at.grad,
            rows=rows.at[: units.size].set(jnp.eye(units.size, dtype=units.dtype)),
            lower=(self.lower - values) * size,
            upper=(self.upper - values) * size,
            slack=self.precision.eps * rounding,
            lengths=self.lengths / units,
            eps=self.precision.eps,
            bend=BEND * self.precision.default_gtol,
        )
        found = program.solution(guess._replace(multipliers=guess.multipliers / size), once)
        return found._replace(
            guess=found.guess._replace(multipliers=found.guess.multipliers * size),
            newton=found.newton._replace(step=units * found.newton.step),
            fitted=found.fitted * size,
            escape=units * found.escape,
        )

    def balanced(self) -> "LagrangianModel":
        """With the units that balance its matrices. In those, no length is tiny by chance."""
        hessian, jacobian = abs(self.hessian), abs(self.at.jacobian)

        def improved(_: Any, units: jax.Array) -> jax.Array:
            def peaks(matrix: jax.Array, axis: int | None) -> jax.Array:
                return (matrix * inverse(matrix.max(axis, keepdims=True))).max(axis=0)

            of_rows = peaks(jacobian * units[None, :], 1)
            both = lax.max(of_rows, peaks(units[:, None] * hessian * units[None, :], None))
            return units * jnp.where(both > 0, lax.rsqrt(both), 1)

        units = lax.fori_loop(0, PASSES, improved, self.lengths)
        least = SHORTEST * jnp.max(self.lengths / units) * units
        return self._replace(units=units, lengths=jnp.maximum(self.lengths, least))
