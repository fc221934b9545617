"""Solving with a Hessian, so that every component is right whatever its units.

A small residual norm says nothing of the components that are small in that norm. So the
system is equilibrated, and the answer is refined until each row holds relative to its own
terms: ``|b - H x| <= tolerance (|H| |x| + |b|)``, the test of Oettli and Prager.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.precision import Precision
from jaxcgd._base.random import times_random
from jaxcgd._xla.packed_loop import while_loop

Vector: TypeAlias = list[jax.Array]  # real leaves
Operator: TypeAlias = Callable[[Vector], Vector]

_RANDOM_PRODUCTS = 3  # one random product may cancel in some row; three hardly do
_SPREAD_TO_SCALE = 1e4  # rows this unlike are scaled. Others keep the Euclidean least-norm answer
_SPREAD_WHEN_SCALED = 30  # about what the probes' own scatter leaves
_SCALING_PASSES = 10  # each halves the logarithm of the spread
_REFINEMENTS = 4  # each resolves components smaller by a factor of about eps


def solve(
    hessian: Operator,
    precondition: Operator | None,
    target: Vector,
    wanted: jax.Array,
    precision: Precision,
) -> Vector:
    """Return the solution of ``H x = target``; NaN if it is not ``wanted`` or cannot be trusted."""
    dtype = precision.dtype
    # Zero stays zero, so that a failed member of a batch can be masked out.
    unmoved = trees.total(jnp.abs, dtype, target) == 0
    wanted &= ~unmoved
    scale = [jnp.ones_like(leaf) for leaf in target]
    if precondition is None:
        scale = _equilibrate(hessian, scale, wanted, dtype)
    magnitude = trees.max_abs(_times(scale, target), dtype)
    answer, trusted = _refine(
        _scaled(hessian, scale),
        precondition or (lambda v: v),
        trees.scale(trees.reciprocal(magnitude), _times(scale, target)),
        wanted,
        precision,
    )
    answer = _times(scale, trees.scale(magnitude, answer))
    return trees.where(unmoved, target, _nan_at_a_failed_solve_or_singular_hessian(trusted, answer))


@jax.jit
def _nan_at_a_failed_solve_or_singular_hessian(trusted: jax.Array, answer: Vector) -> Vector:
    return [jnp.where(trusted, leaf, jnp.nan) for leaf in answer]


def _times(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(jnp.multiply, a, b)


def _scaled(hessian: Operator, scale: Vector) -> Operator:
    return lambda v: _times(scale, hessian(_times(scale, v)))


def _row_sizes(hessian: Operator, x: Vector, seed: jax.Array) -> Vector:
    """Return an estimate of ``|H| |x|``."""

    def probe(k: jax.Array, sizes: Vector) -> Vector:
        product = hessian(times_random(x, _RANDOM_PRODUCTS * seed + k))
        return jax.tree.map(lambda a, b: jnp.maximum(a, jnp.abs(b)), sizes, product)

    return lax.fori_loop(jnp.int32(0), jnp.int32(_RANDOM_PRODUCTS), probe, trees.zeros_like(x))


def _equilibrate(hessian: Operator, ones: Vector, wanted: jax.Array, dtype: Any) -> Vector:
    """Return a diagonal S such that the rows of S H S are alike in size (Ruiz's iteration)."""

    def rescale(carry: tuple[Vector, jax.Array, jax.Array]) -> tuple[Vector, jax.Array, jax.Array]:
        scale, passes, _ = carry
        rows = _row_sizes(_scaled(hessian, scale), ones, passes)
        largest = trees.max_abs(rows, dtype)
        rows = [jnp.where(row > 0, row, largest) for row in rows]
        spread = largest * trees.max_abs([1 / row for row in rows], dtype)
        uneven = spread > jnp.where(passes == 0, _SPREAD_TO_SCALE, _SPREAD_WHEN_SCALED)
        # Even rows are brought to size 1 together, which keeps products in range.
        variations = [jnp.where(largest > 0, jnp.where(uneven, row, largest), 1) for row in rows]
        scale = [
            size / jnp.sqrt(variation) for size, variation in zip(scale, variations, strict=True)
        ]
        return scale, passes + 1, uneven

    return while_loop(
        lambda carry: carry[2] & (carry[1] < _SCALING_PASSES),
        rescale,
        (ones, jnp.int32(0), wanted),
        trees.total(jnp.abs, dtype, ones),
    )[0]


class _Refinement(NamedTuple):
    x: Vector
    residual: Vector  # without the rows in which it is only rounding error
    rows: Vector  # |H| |x| + |b|
    rounds: jax.Array
    going: jax.Array
    trusted: jax.Array


def _refine(
    hessian: Operator,
    precondition: Operator,
    target: Vector,
    wanted: jax.Array,
    precision: Precision,
) -> tuple[Vector, jax.Array]:
    """Refine a solution iteratively, and tell whether the answer can be trusted."""
    dtype, eps = precision.dtype, precision.point_eps

    def refine(old: _Refinement) -> _Refinement:
        first = old.rounds == 0
        allowed = [jnp.where(first, 0, eps**0.75 * row) for row in old.rows]
        correction, converged, singular = _linear_cg(
            hessian, precondition, old.residual, allowed, precision
        )
        x = trees.where(first | converged, jax.tree.map(jnp.add, old.x, correction), old.x)
        product = hessian(x)
        terms = _row_sizes(hessian, x, old.rounds)
        rows = [a + jnp.abs(b) for a, b in zip(terms, target, strict=True)]
        residual = jax.tree.map(jnp.subtract, target, product)
        errors = [jnp.abs(r) / jnp.where(m > 0, m, 1) for r, m in zip(residual, rows, strict=True)]

        # Rounding moves x'Hx by eps |x|'|H||x|. If that shows, H is singular along x.
        uncertainty = eps * trees.total(lambda a, b: jnp.abs(a) * b, dtype, x, terms)
        resolved = uncertainty <= eps**0.25 * jnp.abs(trees.dot(x, product, dtype))
        small = trees.norm(residual, dtype) <= _small_share(eps) * trees.norm(target, dtype)
        residual = [jnp.where(e > 8 * eps, r, 0) for r, e in zip(residual, errors, strict=True)]
        # A residual that no longer falls is the rounding error of the products themselves.
        falling = trees.max_abs(residual, dtype) < 0.01 * trees.max_abs(old.residual, dtype)
        holds = trees.max_abs(errors, dtype) <= eps**0.75
        going = ~holds & converged & falling & (old.rounds + 1 < _REFINEMENTS)
        trusted = (
            resolved & small & (converged | singular | (trees.max_abs(errors, dtype) <= eps**0.5))
        )
        return _Refinement(x, residual, rows, old.rounds + 1, going, trusted)

    zeros = trees.zeros_like(target)
    start = _Refinement(
        x=zeros,
        residual=target,
        rows=zeros,
        rounds=jnp.int32(0),
        going=wanted,
        trusted=jnp.bool_(False),
    )
    end = while_loop(lambda at: at.going, refine, start, trees.total(jnp.abs, dtype, target))
    return end.x, end.trusted


def _small_share(eps: float) -> float:
    """Return the share of the target that may be left along the null space."""
    return float(eps ** (1 / 3))


class _Descent(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    square: jax.Array  # of the residual before, in the preconditioner's norm
    steps: jax.Array
    excess: jax.Array
    best: Vector
    least: jax.Array  # the square of its residual
    singular: jax.Array  # a direction had no positive curvature


def _linear_cg(
    hessian: Operator, precondition: Operator, target: Vector, allowed: Vector, precision: Precision
) -> tuple[Vector, jax.Array, jax.Array]:
    """Run conjugate gradients until each row is within ``allowed`` or the norm is at its floor.

    JAX's own solver stops on the norm alone. Where minimisers are not unique, the zero eigenvalues
    are only as small as the gradient, and of either sign, and the residual wanders among them. So
    it also ends, at its least residual, once that is small and H has shown itself singular. The
    flags are for those two endings.
    """
    dtype = precision.dtype
    magnitude = trees.max_abs(target, dtype)
    target, allowed = trees.scale(trees.reciprocal(magnitude), (target, allowed))
    first = trees.dot(target, target, dtype)
    floor = precision.point_eps**1.7 * first
    most = min(1000 + 20 * trees.size(target), 2**30)

    def excess(residual: Vector) -> jax.Array:
        """Return the residual's excess: zero at convergence, and NaN after a breakdown."""
        beyond = trees.total(lambda r, a: jnp.maximum(jnp.abs(r) - a, 0), dtype, residual, allowed)
        return jnp.where(trees.dot(residual, residual, dtype) <= floor, 0, beyond)

    def step(old: _Descent) -> _Descent:
        descent = precondition(old.residual)
        square = trees.dot(old.residual, descent, dtype)
        direction = trees.add_scaled(descent, square / old.square, old.direction)
        product = hessian(direction)
        curvature = trees.dot(direction, product, dtype)
        residual = trees.add_scaled(old.residual, -square / curvature, product)
        x = trees.add_scaled(old.x, square / curvature, direction)
        left = trees.dot(residual, residual, dtype)
        best = trees.where(left < old.least, (x, left), (old.best, old.least))
        counted = old.steps + 1, excess(residual)
        return _Descent(
            x, residual, direction, square, *counted, *best, old.singular | (curvature <= 0)
        )

    def at_null_space(at: _Descent) -> jax.Array:
        return at.singular & (at.least <= _small_share(precision.point_eps) ** 2 * first)

    def going(at: _Descent) -> jax.Array:
        return (at.excess > 0) & (at.steps < most) & ~at_null_space(at)

    zeros = trees.zeros_like(target)
    start = _Descent(
        **dict.fromkeys(["x", "direction", "best"], zeros),
        residual=target,
        square=1 + 0 * first,
        steps=jnp.int32(0),
        excess=excess(target),
        least=first,
        singular=jnp.bool_(False),
    )
    end = while_loop(going, step, start, floor)
    x = trees.where(end.excess == 0, end.x, end.best)
    return trees.scale(magnitude, x), end.excess == 0, at_null_space(end)
