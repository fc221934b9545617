"""Finding the units of the variables, by Ruiz's iteration.

A probe moves each variable by about h_i, with a random sign, and changes the gradient by y. The
product ``|y_i| h_i`` is a variation, in the units of f. Dividing each h_i by the root of its
variation makes all variations alike, and h then equilibrates the Hessian.

A needless scaling does harm: it spreads eigenvalues that were clustered, as a regulariser's
are. So unless the problem is tiny, the first probe is in the caller's units, and those stay
if it shows no need.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import sizes as limits
from jaxcgd._base import trees
from jaxcgd._base.precision import eps
from jaxcgd._base.random import times_random
from jaxcgd._base.reductions import reduce_together
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.curvature.base_point import RETREAT, BasePoint, Probe
from jaxcgd._xla.fusion import in_branch, materialise_scalars

MOST_UNEVEN_PROBES = 12  # before the variations are even. Each halves the logarithm of the error
LEAST_ULPS = 32  # a smaller move is mostly rounding error
ALL_CHANGED = 1 / 8  # a gradient of rounding error changes by this share of itself, or more
GRADIENT_WEIGHT = 2  # as if the minimiser were half a unit away
UNEXPLAINED_RISE = 1e3  # f changed by so many times what the gradients at both ends allow


class Spread(NamedTuple):
    """These limit the scatter of the variations' logarithms, and their peak above the mean."""

    scatter: float
    peak: float

    def holds(self, variance: jax.Array, peak: jax.Array) -> jax.Array:
        """Return whether the variance and the peak are within the limits."""
        return (variance <= self.scatter**2) & (peak <= self.peak)


EVEN = Spread(scatter=1.7, peak=4.6)  # random signs alone give a scatter of 1.1
# The curvature at a start may mislead, so only worse than this is scaled there. A few stiff
# variables are soon learnt, or soften, unless they take all the digits of float32.
TAME = Spread(scatter=4.5, peak=16.0)
MOST_TILT = 1 / 4  # of log |g h| against -log h. It is 0 for true units, and 1 if x has none

BEFORE_AVERAGING = 4  # a few variables may still be far off when the variations look even
CHANCE_SCATTER = 0.5  # in log h after one probe. Smaller departures from the usual size are dropped
MOST_PULL = 3  # of one probe on an average, so that a rare large variation cannot upset it


class Units(NamedTuple):
    """This holds what changes from probe to probe."""

    sizes: Tree  # h, each with the variation that is aimed at
    growth: jax.Array  # the factor on them all that takes each clear of rounding
    even: jax.Array  # probes since the variations were first even
    wild: jax.Array  # the caller's units are far apart, so a tiny gradient need be no error
    suited: jax.Array  # the caller's units will do
    done: jax.Array


class Equilibration(NamedTuple):
    base: BasePoint
    size_of_f: jax.Array
    variation: jax.Array  # to aim at
    noise: jax.Array  # a rise of f that needs no explaining
    at_start: jax.Array
    must_measure: jax.Array | bool  # even if the caller's units seem to do
    even_probes: jax.Array | int

    def begin(self) -> Units:
        base, no = self.base, jnp.bool_(False)
        sizes = jax.tree.map(functools.partial(self._guess, self._error), base.x, base.grad)
        if self._tests_units:
            sizes = jax.tree.map(lambda h: jnp.ones_like(h) * (base.share * base.extent), sizes)
        return Units(sizes, jnp.ones_like(base.fun), even=jnp.int32(0), wild=no, suited=no, done=no)

    def move(self, units: Units, taken: jax.Array) -> Tree:
        """Return the next move, with random signs."""

        def length(x: jax.Array, h: jax.Array) -> jax.Array:
            h = lax.max(units.growth * h, self._least(x))
            return lax.complex(h, h) if jnp.iscomplexobj(x) else h

        return times_random(jax.tree.map(length, self.base.x, units.sizes), taken)

    def observe(self, old: Units, probe: Probe, taken: jax.Array) -> Units:
        """Take in probe number ``taken``. Units that are done stay as they are."""
        base, size, going = self.base, trees.size(self.base.x), ~old.done
        error = select(old.wild, 0, self._error)

        def operands() -> tuple[Tree, ...]:
            return base.x, base.grad, probe.move, probe.change, trees.scale(old.growth, old.sizes)

        mean, variance, peak = in_branch(
            size, going, lambda: self._statistics(error, probe, operands())
        )
        is_even, is_tame = EVEN.holds(variance, peak), TAME.holds(variance, peak)
        first = self._tests_units & (taken == 1)
        suited = first & select(self.at_start, is_tame, is_even) & ~self.must_measure
        even = old.even + (is_even | (old.even > 0)).astype(jnp.int32)
        done = suited | (even >= self.even_probes)
        done |= taken >= MOST_UNEVEN_PROBES + self.even_probes
        usual, believed, wild, even, suited, done = materialise_scalars(
            (jnp.exp(mean), jnp.isfinite(mean), first & ~is_tame, even, suited, done)
        )

        def following(x: Any, g: Any, s: Any, y: Any, h: jax.Array, kept: jax.Array) -> jax.Array:
            variation = self._variation(error, g, s, y, h)[0]
            if self._tests_units:
                variation = _averaged(variation, usual, even)
            # A size that grew further at once would overshoot wherever f is no parabola.
            variation = jnp.maximum(variation, min(LEAST_ULPS * base.precision.point_eps, 1e-4))
            new = select(believed, h / jnp.sqrt(variation), RETREAT * h)
            if self._tests_units:
                new = select(wild, self._guess(0, x, g), new)
            return select(going, new, kept)

        sizes = jax.tree.map(following, *operands(), old.sizes)

        def shortfall() -> jax.Array:
            least = jax.tree.map(self._least, base.x)
            return reduce_together(lambda a, h: [a / h], usual.dtype, least, sizes, maxima=1)[0]

        # Growing would undo a retreat.
        growth = select(believed, jnp.maximum(in_branch(size, ~done, shortfall), 1), 1)
        new = Units(sizes, growth, even, old.wild | wild, suited, done)
        return trees.where(going, new, old._replace(sizes=sizes))

    def are_units(self, units: Units) -> jax.Array:
        """Return whether the sizes describe the variables, and not just this point.

        A change of units multiplies x and h by one factor, and divides the gradient by it. So true
        units explain how the sizes of x differ, or else those of the gradient. A term that is steep
        only here, as between two atoms that overlap, does neither, and soon softens.
        """

        def terms(x: jax.Array, g: jax.Array, h: jax.Array) -> list[jax.Array]:
            unit, size, pull = (_logarithm(abs(a)) for a in (h, x, abs(g) * (h / self.variation)))
            found = []
            for known, other in (x != 0, 2 * size - unit), (g != 0, pull + MOST_TILT * unit):
                a, b = select(known, unit, 0), select(known, other, 0)
                found += [known.astype(h.dtype), a, b, a * b]
            return found

        sums = reduce_together(
            terms, self.variation.dtype, self.base.x, self.base.grad, units.sizes
        )
        by_x, by_gradient = (n * ab >= a * b for n, a, b, ab in (sums[:4], sums[4:]))  # covariances
        return by_x | by_gradient

    def smooth_sizes(self, units: Units) -> Tree:
        """Return the sizes, without the departures from the usual one that are only chance."""
        dtype, count = self.variation.dtype, sum(a.size for a in jax.tree.leaves(units.sizes))
        usual = reduce_together(lambda h: [_logarithm(h) / count], dtype, units.sizes)[0]
        averaged = jnp.maximum(self.even_probes - BEFORE_AVERAGING, 1).astype(dtype)
        variance = CHANCE_SCATTER**2 / averaged

        def size(h: jax.Array) -> jax.Array:
            whole = _logarithm(h) - usual
            return jnp.exp(usual + select(whole * whole > variance, whole - variance / whole, 0))

        return jax.tree.map(size, units.sizes)

    @property
    def _tests_units(self) -> bool:
        return trees.size(self.base.x) > limits.TINY

    @property
    def _error(self) -> jax.Array:
        """Return a gradient that would not change f beyond its rounding, over the whole extent."""
        return LEAST_ULPS * self.base.precision.point_eps * self.size_of_f / self.base.extent

    def _least(self, x: jax.Array) -> jax.Array:
        share = min(LEAST_ULPS * eps(x.dtype), self.base.share)
        return share * lax.abs(trees.cast(x, self.variation.dtype))

    def _guess(self, error: jax.Array | float, x: jax.Array, g: jax.Array) -> jax.Array:
        """Return a size that suits any units: by x, or where that is 0 by the gradient."""
        x, g = lax.abs(trees.cast(x, self.variation.dtype)), lax.abs(g)
        by_gradient = select(g > error, self.size_of_f / g, self.base.extent)
        return self.base.share * select(x > 0, x, by_gradient)

    def _variation(self, error: jax.Array, *leaves: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the variation over the one aimed at, and whether it only serves to limit the size.

        The gradient is itself a product with the Hessian, so it bounds the change from below. That
        guards against chance cancellation, and without curvature it makes the unit the move that
        would use up f. A gradient that is all rounding error, as a bias's before BatchNorm, must
        not get that enormous unit.
        """
        base, dtype = self.base, self.variation.dtype
        g, s, y, h = (lax.abs(trees.cast(a, dtype)) for a in leaves)
        change = select(s > 0, y * (h / s), y) + GRADIENT_WEIGHT * base.share * g
        found, least = change * h / self.variation, lax.square(h / (base.share * base.extent))
        limited = (y >= ALL_CHANGED * g) & (y <= error) & (found < least)
        spent = (y >= ALL_CHANGED * g) & (ALL_CHANGED * y <= g) & (found < jnp.minimum(least, 1))
        found = select(spent, jnp.minimum(least, 1), found)
        return select(limited, least, found) + float(jnp.finfo(dtype).tiny), limited | spent

    def _statistics(self, error: jax.Array, probe: Probe, operands: Any) -> tuple[jax.Array, ...]:
        """Return the logarithms' mean, variance and peak, or NaN if the probe cannot be believed.

        It may have landed on a plateau, where every gradient has changed by its own size.
        """

        def terms(x: Any, g: Any, s: Any, y: Any, h: Any) -> list[jax.Array]:
            variation, limited = self._variation(error, g, s, y, h)
            a, allowed = select(limited, 0, _logarithm(variation)), abs(s) * (abs(g) + abs(y))
            return [(~limited).astype(a.dtype), a, a * a, allowed, select(limited, -jnp.inf, a)]

        count, total, square, allowed, peak = reduce_together(
            terms, error.dtype, *operands, maxima=1
        )
        is_explained = abs(probe.rise) <= UNEXPLAINED_RISE * allowed + self.noise
        believed = is_explained & (allowed < jnp.inf)
        share = 1 / jnp.maximum(count, 1)
        mean = share * select(believed, total, jnp.nan)
        return mean, share * square - mean * mean, peak - mean


def _logarithm(value: jax.Array) -> jax.Array:
    """Estimate a logarithm within 0.04 from a positive float's bits.

    The true one is slow to compile.
    """
    kind = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, jnp.dtype(f"int{kind.bits}")).astype(value.dtype)
    return bits * (math.log(2) / 2**kind.nmant) - math.log(2) * (kind.maxexp - 1.043)


def _averaged(variation: jax.Array, usual: jax.Array, even: jax.Array) -> jax.Array:
    """Once the variations are even, steps shrink. Logarithms would make much of a cancellation."""
    count = (even - BEFORE_AVERAGING).astype(usual.dtype)
    pull = jnp.minimum(variation - usual, MOST_PULL * usual) / (count / 2 + 1)
    return select(count > 0, usual + pull, variation)
