"""The sizes of the variables, the constraints and f near one point, so that no rule has units."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.reductions import reduce_together
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.constraints.jacobian import Norms, magnitudes, norms_at
from jaxcgd._descent.constraints.penalty import Sample
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.functions import Functions
from jaxcgd._problem.limits import Limits
from jaxcgd._problem.multiplier_rates import SCALE_MEMORY
from jaxcgd._problem.tolerance import Tolerance
from jaxcgd._xla.fusion import materialise_scalars
from jaxcgd._xla.packed_loop import while_loop

SINKHORN_PASSES = 4  # each evens out the Jacobian's rows, and then its columns
# A large problem keeps the caller's units if the logarithms of its columns scatter less than this.
TAME_SCATTER = 2.3
MOST_GROWTH = 1e3  # of a length over its variable: a column may be nearly 0 by chance


class Scales(NamedTuple):
    """All are real, and in the working dtype."""

    lengths: Tree  # h: a large move of each variable
    sizes: jax.Array  # what such a move does to each constraint, with its gap from its limit
    terms: jax.Array  # what a move by x itself does, which sets its rounding
    free_terms: jax.Array  # likewise, without the variables that are on a bound

    def tolerance(
        self, precision: Precision, values: jax.Array, multipliers: jax.Array, fun_scale: jax.Array
    ) -> Tolerance:
        """Return the default tolerance of constraints with these values."""
        scales = self.sizes, self.terms, self.free_terms
        return Tolerance.of(precision, *scales, values, multipliers, fun_scale)


class ScalesAt(NamedTuple):
    """This asks for the constraints' values at x, and for the scales if they are ``stale``."""

    x: Tree
    before: Tree
    own: Evaluation
    region: Region
    old: Scales
    stale: jax.Array

    def answer(self, functions: Functions) -> tuple[jax.Array, Scales]:
        return functions.constrained(_answer, self.x, self)


def _answer(constraints: Constraints, x: Tree, asked: ScalesAt) -> tuple[jax.Array, Scales]:
    asked = flattening.on_mesh(asked)
    limits = constraints.limits(asked.old.sizes.dtype)
    sample = Sample(asked.own, limits.values(x))
    measure = functools.partial(_measure_scales, limits, asked.region, x, asked.before, sample)
    return sample.values, jax.lax.cond(asked.stale, measure, lambda: asked.old)


def _measure_scales(
    limits: Limits, region: Region, x: Tree, before: Tree, sample: Sample
) -> Scales:
    """A length is |x|, unless the derivatives say that a variable is small only by chance."""
    dtype, norms = sample.values.dtype, norms_at(limits, x)
    here, slopes = magnitudes((x, sample.own.jac), dtype)
    seen = jax.tree.map(
        lambda a, b: jnp.maximum(a, SCALE_MEMORY * b), here, magnitudes(before, dtype)
    )
    widths = jax.tree.map(lambda a: jnp.full_like(a, jnp.inf), here)
    if isinstance(region, Box):
        widths = region.map(lambda low, up, a: jnp.zeros_like(a) + (up - low), here)
        widths = trees.cast_like(widths, here)
    units, tame = _units(norms, slopes, jax.tree.map(lambda w: (w > 0).astype(dtype), widths))

    # How many units make a large move: by x, or at 0 by the values. It is at least halfway, in
    # the logarithm, to the move that would end a violation.
    reach, gaps = inverse(norms.of_rows(units)), limits.gaps(sample.values)
    by_fun = abs(sample.own.fun) * inverse(typical_variations(units, slopes)[0])
    count = _usual(jax.tree.map(lambda a, u: a * inverse(u), seen, units), dtype)
    count = select(count > 0, count, _usual([gaps * reach, by_fun], dtype))
    count = select(count > 0, count, 1)
    needed = _usual(limits.violations(sample.values) * reach, dtype)
    count = materialise_scalars(jnp.maximum(count, jnp.sqrt(count) * jnp.sqrt(needed)))

    def length(size: jax.Array, unit: jax.Array, width: jax.Array) -> jax.Array:
        most = jnp.where((size > 0) & ~tame, jnp.minimum(MOST_GROWTH * size, width), width)
        return jnp.maximum(size, jnp.minimum(count * unit, most))

    lengths = jax.tree.map(length, seen, units, widths)
    found = jnp.hypot(norms.of_rows(lengths), gaps)
    terms = free_terms = norms.of_rows(here)
    if isinstance(region, Box):
        free_terms = norms.of_rows(
            jax.tree.map(lambda a, on: jnp.where(on, 0, a), here, region.touches(x))
        )
    return Scales(lengths, jnp.where(found > 0, found, 1), terms, free_terms)


def typical_variations(lengths: Tree, *gradients: Tree) -> tuple[jax.Array, ...]:
    """Return for each gradient the root mean square change of f over a variable's length."""
    dtype = jax.tree.leaves(lengths)[0].dtype

    def variations(length: jax.Array, *slopes: jax.Array) -> list[jax.Array]:
        return [length * magnitudes(slope, dtype) for slope in slopes]

    peaks = reduce_together(variations, dtype, lengths, *gradients, maxima=len(gradients))

    def squares(*leaves: jax.Array) -> list[jax.Array]:
        return [jnp.square(a * inverse(b)) for a, b in zip(variations(*leaves), peaks, strict=True)]

    sums = reduce_together(squares, dtype, lengths, *gradients)
    return tuple(a * jnp.sqrt(b / trees.size(lengths)) for a, b in zip(peaks, sums, strict=True))


def largest(*vectors: jax.Array) -> tuple[jax.Array, ...]:
    """Return the greatest element of each, in one pass."""
    return reduce_together(lambda *a: a, vectors[0].dtype, *vectors, maxima=len(vectors))


def inverse(size: jax.Array) -> jax.Array:
    """Return the reciprocal, or zero for zero."""
    return jnp.where(size > float(jnp.finfo(size.dtype).tiny), 1 / size, 0)


def _units(norms: Norms, slopes: Tree, movable: Tree) -> tuple[Tree, jax.Array]:
    """Return the units in which the gradients of f and the constraints have even columns, or 0."""
    dtype = jax.tree.leaves(slopes)[0].dtype

    def balance(carry: tuple[Tree, jax.Array, jax.Array]) -> tuple[Tree, jax.Array, jax.Array]:
        units, passes, _ = carry
        share = inverse(typical_variations(units, slopes)[0] * trees.size(slopes) ** 0.5)
        columns = norms.of_columns(inverse(norms.of_rows(units)))
        new = jax.tree.map(
            lambda c, g, free: free * inverse(jnp.hypot(c, share * g)), columns, slopes, movable
        )
        # In a large sparse Jacobian, needless passes would only drift.
        tame = jnp.bool_(False)
        if trees.size(slopes) > sizes.WHOLE_HESSIAN:
            tame = (passes == 0) & (_logarithms(new, dtype)[1] < TAME_SCATTER**2)
        new = trees.scale(trees.reciprocal(trees.max_abs(new, dtype)), new)
        return trees.where(tame, units, new), passes + 1, tame

    start = movable, jnp.int32(0), jnp.bool_(False)
    like = trees.max_abs(slopes, dtype)
    units, _, tame = while_loop(lambda c: (c[1] < SINKHORN_PASSES) & ~c[2], balance, start, like)
    return units, tame


def _usual(tree: Tree, dtype: Any) -> jax.Array:
    """Return the geometric mean of what is positive; 0 if nothing is."""
    mean = _logarithms(tree, dtype)[0]
    return select(jnp.isfinite(mean), jnp.exp(mean), 0)


def _logarithms(tree: Tree, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """Return the mean and variance of the logarithms of what is positive."""

    def terms(a: jax.Array) -> tuple[jax.Array, ...]:
        counts = (a > 0) & (a < jnp.inf)
        logarithm = jnp.log(jnp.where(counts, a, 1))
        return counts.astype(dtype), logarithm, logarithm * logarithm

    count, total, square = reduce_together(terms, dtype, tree)
    return total / count, square / count - jnp.square(total / count)
