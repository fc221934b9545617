"""Finding the units of the variables from differences of gradients.

A probe moves each variable by about h_i, with a random sign, and changes the gradient by y.
The product ``|y_i| h_i`` is an energy, in the units of f. Ruiz's iteration makes all energies
alike, and h is then the scaling that equilibrates the Hessian.

A needless scaling does harm: it spreads eigenvalues that were clustered, as a regulariser's
are. So unless the problem is tiny, the first probe is in the caller's units, and those stay
if it shows no need.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import sizes as limits
from jaxcgd._base import trees
from jaxcgd._base.precision import eps
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import SearchDirection, least_scale, unit_scale
from jaxcgd._solve.probing import (
    RETREAT,
    Point,
    Probes,
    Response,
    count,
    exponential,
    is_zero,
    logarithm,
)
from jaxcgd._xla.fusion import apart

PROBES = 12  # before the energies are even. Each halves the logarithm of the error
LEAST_ULPS = 32  # a smaller move, or change in the gradient, is mostly rounding error
ALL_CHANGED = 2.0  # the logarithm of how much less than its size a gradient of noise may change

# Bounds on the scatter of the energies' logarithms, and on their peak above the mean.
EVEN = 1.7, 4.6  # random signs alone give a scatter of 1.1
# The curvature at a start may mislead, so only worse than this is scaled there. A few stiff
# variables are soon learnt, or soften, unless they take all the digits of float32.
TAME = 4.5, 16.0

QUASI_NEWTON_PROBES = 8  # even ones. A tiny problem learns its whole matrix in fewer steps
CG_PROBES = 12, 64  # at least and at most
CG_SHARE = 16  # within that range, one for so many iterations
BEFORE_AVERAGING = 4  # a few variables may still be far off when the energies look even
NOISE = 0.5  # in log h after one probe. Smaller departures from the usual size are dropped
MOST_PULL = 3  # of one probe on an average, so that a rare large energy cannot upset it


class Energies(NamedTuple):
    """Statistics of the logarithms of one probe's energies, relative to the one aimed at."""

    mean: jax.Array
    scatter: jax.Array
    peak: jax.Array  # above the mean

    def within(self, bounds: tuple[float, float]) -> jax.Array:
        """False if the probe was not finite."""
        return (self.scatter <= bounds[0]) & (self.peak <= bounds[1])


def even_probes(size: int, conjugate: bool, nit: jax.Array) -> jax.Array:
    """How many to take. CG cannot mend a rough scale, and a long solve can pay for a fine one."""
    if conjugate:
        return jnp.clip(nit // CG_SHARE, *CG_PROBES)
    return jnp.full_like(nit, 1 if size <= limits.ALWAYS_SCALED else QUASI_NEWTON_PROBES)


class Scaling(NamedTuple):
    """In its probes, a size of 0 marks a variable whose unit is not known yet."""

    point: Point
    size_of_f: jax.Array  # its logarithm
    at_start: jax.Array
    even_probes: jax.Array

    def first_sizes(self) -> Tree:
        """The probe in the caller's units."""
        if not self._tests_units:
            return self._guessed_sizes()
        x, jac, precision = self.point[:3]
        max_x, max_grad = (logarithm(trees.max_abs(tree, precision.dtype)) for tree in (x, jac))
        size = self._share + jnp.where(is_zero(max_x), self.size_of_f - max_grad, max_x)
        return trees.scale(size, unit_scale(x, jnp.float32))

    def moved(self, sizes: Tree, factors: Tree) -> Tree:
        """With random signs."""
        return self.point.moved(sizes, self._least_share, factors)

    def observe(self, probes: Probes, response: Response) -> Probes:
        """Take in the changes in the gradient."""
        changes = response.changes
        energies = self._energies(changes, probes.sizes)
        first = self._tests_units & (probes.taken == 1)
        if self._tests_units:
            energies = self._without_idle(energies, changes, first & self.at_start)
        found = _statistics(energies)
        is_even, is_tame = found.within(EVEN), found.within(TAME)
        passed = first & jnp.where(self.at_start, is_tame, is_even)
        even = probes.even + (is_even | (probes.even > 0)).astype(jnp.int32)

        def following() -> tuple[Tree, jax.Array]:
            sizes, growth = self._next_sizes(changes, probes.sizes, found, even)
            if not self._tests_units:
                return sizes, growth
            return trees.where(first & ~is_tame, self._guessed_sizes(), sizes), growth

        sizes, growth = apart(trees.size(changes), ~passed, following)
        done = passed | (even >= self.even_probes) | (probes.taken >= PROBES + self.even_probes)
        return Probes(sizes, probes.taken, even, growth, passed, done)

    def scale(self, sizes: Tree) -> Tree:
        """The sizes as a scale whose largest entry is 1. Unknown ones get the usual value."""
        usual = _mean(sizes)
        noise = NOISE / jnp.sqrt(
            jnp.maximum(self.even_probes - BEFORE_AVERAGING, 1).astype(jnp.float32)
        )

        def departure(h: jax.Array) -> jax.Array:
            whole = jnp.where(is_zero(h), 0, h - usual)
            return jnp.where(jnp.abs(whole) > noise, whole - noise * noise / whole, 0)

        departures = jax.tree.map(departure, sizes)
        largest, least = (
            trees.largest(departures, jnp.float32),
            least_scale(self.point.precision.dtype),
        )
        return jax.tree.map(lambda a: jnp.clip(jnp.exp(a - largest), least, 1), departures)

    def newton_step(self, probes: Probes, along: SearchDirection) -> jax.Array:
        """The step to the minimum, were the Hessian the diagonal that the probes found."""
        shift = (logarithm(along.slope) - self._aim) / 2 - probes.growth

        def term(d: jax.Array, h: jax.Array) -> jax.Array:
            return jnp.where(is_zero(h), 0, exponential(2 * (logarithm(d) - h - shift), dtype))

        dtype = along.slope.dtype
        return 1 / trees.total(jnp.abs, dtype, jax.tree.map(term, along.direction, probes.sizes))

    @property
    def _tests_units(self) -> bool:
        return trees.size(self.point.x) > limits.ALWAYS_SCALED

    @property
    def _share(self) -> float:
        """A probe's share of a unit: small for the model's sake, and large for rounding's."""
        return math.log(self.point.precision.point_eps) / 3

    @property
    def _aim(self) -> jax.Array:
        return 2 * self._share + self.size_of_f

    def _least_share(self, dtype: Any) -> float:
        return min(LEAST_ULPS * eps(dtype), math.exp(self._share))

    def _largest_size(self, x: jax.Array, g: jax.Array) -> jax.Array:
        """Without curvature, the unit is the move that would use up all of f."""
        return jnp.maximum(self.size_of_f - g, self._share + x)

    def _guessed_sizes(self) -> Tree:
        """A probe that is the same in any units: by x, or where that is 0 by the gradient."""

        def size(x: jax.Array, g: jax.Array) -> jax.Array:
            return self._share + jnp.where(is_zero(x) & ~is_zero(g), self.size_of_f - g, x)

        return self.point.map(size)

    def _energies(self, changes: Tree, sizes: Tree) -> Tree:
        """Relative to the one aimed at. A variable without curvature counts as on target."""
        least = math.log(LEAST_ULPS * self.point.precision.point_eps)

        def energy(x: jax.Array, g: jax.Array, y: jax.Array, h: jax.Array) -> jax.Array:
            found = jnp.maximum(y, least + g) + h - self._aim
            straight = (h >= self._largest_size(x, g) - math.log(2)) & (found < 0)
            return jnp.where(straight, 0, found)

        return self.point.map(energy, changes, sizes)

    def _without_idle(self, energies: Tree, changes: Tree, applies: jax.Array) -> Tree:
        """Leave out variables whose gradient is all rounding error, as a bias's before BatchNorm.

        They would seem to need an enormous unit. One that does need it gets it at a setback.
        """
        _, jac, precision = self.point[:3]
        max_grad = logarithm(trees.max_abs(jac, precision.dtype))
        error = math.log(LEAST_ULPS * precision.point_eps) + max_grad

        def energy(x: jax.Array, g: jax.Array, y: jax.Array, e: jax.Array) -> jax.Array:
            return jnp.where(applies & (y <= error) & (y >= g - ALL_CHANGED), -jnp.inf, e)

        return self.point.map(energy, changes, energies)

    def _next_sizes(
        self, changes: Tree, sizes: Tree, found: Energies, even: jax.Array
    ) -> tuple[Tree, jax.Array]:
        """One step of Ruiz's iteration. Once the energies are even, steps shrink to average."""
        averaged = jnp.maximum(even - BEFORE_AVERAGING, 0).astype(jnp.float32)

        def size(
            x: jax.Array, g: jax.Array, y: jax.Array, h: jax.Array, e: jax.Array, least: jax.Array
        ) -> jax.Array:
            departure = jnp.where(is_zero(e), 0, e - found.mean)
            # An average of logarithms would be at the mercy of chance cancellations.
            pull = jnp.minimum(jnp.expm1(departure), MOST_PULL) / (averaged + 2)
            new = h - found.mean / 2 - jnp.where(averaged > 0, pull, departure / 2)
            # A variable that did not move learns its unit from its coupling to the others.
            new = jnp.where(is_zero(h) & ~is_zero(y), self._aim - y, new)
            new = jnp.minimum(new, self._largest_size(x, g))
            retreat = jnp.where(is_zero(h), h, jnp.maximum(h - RETREAT, least))
            return jnp.where(jnp.isnan(found.mean), retreat, new)

        floors = self.point.shares_of_x(self._least_share)
        sizes = self.point.map(size, changes, sizes, self._energies(changes, sizes), floors)
        # All grow together until each is clear of rounding, so that they stay in proportion.
        shortfalls = jax.tree.map(
            lambda h, least: jnp.where(is_zero(h), 0, least - h),
            sizes,
            floors,
        )
        growth = jnp.maximum(trees.largest(shortfalls, jnp.float32), 0)
        return jax.tree.map(lambda h: h + growth, sizes), growth


def _mean(logarithms: Tree, power: int = 1) -> jax.Array:
    """Of those that are not of 0."""
    total = trees.total(lambda a: jnp.where(is_zero(a), 0, a) ** power, jnp.float32, logarithms)
    return total / jnp.maximum(count(lambda a: ~is_zero(a), logarithms), 1)


def _statistics(energies: Tree) -> Energies:
    mean = _mean(energies)
    scatter = jnp.sqrt(jnp.abs(_mean(energies, power=2) - mean * mean))
    return Energies(mean, scatter, trees.largest(energies, jnp.float32) - mean)
