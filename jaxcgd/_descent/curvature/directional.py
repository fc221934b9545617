"""The curvature along one direction, from a probe of the right length.

A probe's variation is the change in f that its slope at either end would make over its length. At a
minimiser that is s'Hs, the second variation of f. Aiming at a variation makes every test free of
units: the probe is long enough to rise clear of rounding, and no longer. Each probe is first
classified, and then either taken or made again.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.reductions import reduce_together
from jaxcgd._base.status import first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.curvature.base_point import RETREAT, BasePoint, Probe
from jaxcgd._xla.fusion import materialise_scalars

VISIBLE_FALLS = 100  # real falls: a variation that f itself must show
LOW_SHARE, HIGH_MULTIPLE = 0.1, 30  # of the variation aimed at: a probe between these is taken
MOST_PROBES = 12  # on each side
SLIGHT_SHARE = 0.02  # a smaller share of a probe's variation counts as none
MOST_JUMP = 1e-3  # of f: a larger change is no noise
FAR_REACH = 0.1  # of x: beyond this, slopes are believed only if f bears them out


class Kind(enum.IntEnum):
    """This says what a probe has turned out to be.

    The first three end the search for its length.
    """

    CURVED = 0  # its slopes give the curvature
    FLAT = 1  # it went far, and f did not follow its slopes
    FELL = 2  # f really fell: off a saddle or a plateau, or along a valley
    TOO_SHORT = 3
    TOO_LONG = 4
    OUTSIDE = 5  # the domain


class Length(NamedTuple):
    """This is the search for a probe's length, as a multiple of its direction.

    Negative is backwards.
    """

    value: jax.Array
    too_short: jax.Array
    too_long: jax.Array
    tries: jax.Array

    @classmethod
    def first(cls, value: jax.Array) -> "Length":
        return cls(value, jnp.zeros_like(value), jnp.full_like(value, jnp.inf), jnp.int32(0))


class ProbeSums(NamedTuple):
    """This is the sums over a probe s, which changed the gradient by y."""

    fall: jax.Array  # -g . s
    curvature: jax.Array  # s . y
    rise: jax.Array  # of f
    variation: jax.Array
    wanted: jax.Array  # the variation to aim at
    rounding_variation: jax.Array  # the variation that rounding error alone could give
    reach: jax.Array  # see Probe.reaches

    @property
    def spans_x(self) -> jax.Array:
        """Return whether the probe is about as long as x is large."""
        return self.reach > 1 / 2

    @property
    def predicted_rise(self) -> jax.Array:
        """Return the rise of a parabola with the slopes at both ends."""
        return self.curvature / 2 - self.fall

    @classmethod
    def of(cls, probe: Probe, real_fall: jax.Array, stiffness: Tree) -> "ProbeSums":
        """Form the sums.

        ``stiffness`` is about the root of the Hessian's diagonal, where that is known.
        """
        base, rise = probe.base, probe.rise
        error = base.precision.point_eps * lax.sqrt(abs(base.fun))  # of g, for a stiffness of 1

        def terms(x: Tree, g: Tree, s: Tree, y: Tree, k: Tree, far: Tree) -> list[jax.Array]:
            products = [-trees.real_product(g, s), trees.real_product(s, y)]
            x, s, y, k = map(lax.abs, (x, s, y, k))
            by_rounding = (LOW_SHARE * base.least_share * y + 10 * error * k) * s
            return [*products, y * x, by_rounding, far.real]

        vectors = base.x, base.grad, probe.move, probe.change, stiffness, probe.reaches
        fall, curvature, on_x, rounding_variation, reach = reduce_together(
            terms, rise.dtype, *vectors, maxima=1
        )
        floor = base.least_share * on_x  # clear of x's rounding
        variation = lax.max(abs(fall), abs(curvature - fall))
        # Between two plateaus there may be a step that no slope shows.
        stepped = abs(rise) > MOST_JUMP * abs(base.fun) + floor + VISIBLE_FALLS * real_fall
        variation = select(stepped, lax.max(variation, abs(rise)), variation)
        # A short probe measures best, but it must dwarf the slope here, and f must judge a far one.
        promise = select((curvature > 0) & (reach < FAR_REACH), fall * (fall / curvature), jnp.inf)
        dwarfing = promise / (SLIGHT_SHARE * LOW_SHARE / 2)
        wanted = jnp.clip(dwarfing, LOW_SHARE * real_fall, VISIBLE_FALLS * real_fall)
        # Where f is exactly 0 it has no size, so a length stands in.
        by_length = variation * jnp.minimum(lax.square(base.share / reach), 1)
        wanted = select(base.fun == 0, lax.max(wanted, by_length), wanted)
        return cls(fall, curvature, rise, variation, wanted + floor, rounding_variation, reach)


class Curvature(NamedTuple):
    """This holds what a probe says about its line."""

    kind: jax.Array
    taken: jax.Array  # if not, it is made again
    far: jax.Array
    pivot: jax.Array  # its curvature, kept above 0; infinite if it left the domain
    fall: jax.Array  # -g . s, or the fall of f itself; 0 if it is flat
    steepness: jax.Array  # the slope here over the greater of that and the far one, squared


class Findings(NamedTuple):
    """This holds what the probes along conjugate directions add up to."""

    promise: jax.Array  # -g . z for the step z that they propose
    steepness: jax.Array
    fell: jax.Array
    fell_far: jax.Array
    some_flat: jax.Array
    some_curved: jax.Array

    @classmethod
    def none(cls, like: jax.Array) -> "Findings":
        zero, no = jnp.zeros_like(like), jnp.bool_(False)
        return cls(promise=zero, steepness=zero, fell=no, fell_far=no, some_flat=no, some_curved=no)

    @property
    def stationary(self) -> jax.Array:
        """Return whether the slope here is small beside the slope at every probe."""
        return (self.steepness <= SLIGHT_SHARE) & ~self.fell

    def include(self, line: Curvature) -> "Findings":
        """Add a probe to the findings, unless it is to be made again."""
        fell, flat = line.kind == Kind.FELL, line.kind == Kind.FLAT
        promise = self.promise + line.fall * (line.fall / line.pivot)
        flatness = self.some_flat | flat, self.some_curved | ~flat
        steepness = lax.max(self.steepness, line.steepness)
        new = Findings(promise, steepness, fell, fell & line.far, *flatness)
        # A plateau may end on the other side.
        return trees.where(line.taken, new, self)._replace(some_flat=new.some_flat)


def take_or_resize(
    base: BasePoint, length: Length, kind: jax.Array, probe: ProbeSums
) -> tuple[Length, Curvature]:
    """Act on a probe's kind. Unless it is taken, the length is the one to try next."""
    cornered = (kind == Kind.TOO_SHORT) & (length.too_long < 2 * abs(length.value))
    ended = (kind <= Kind.FELL) | cornered | (length.tries >= MOST_PROBES - 1)
    # If f stays level over the size of x, a wall beyond says nothing of this point.
    kind = select(ended & (kind == Kind.TOO_SHORT) & probe.spans_x, int(Kind.FLAT), kind)
    pivot, fall, steepness = _terms(kind, probe, is_walled=length.too_long < jnp.inf)
    # A plateau may end on either side, and at the edge of the domain the other side has room.
    # But the other side cannot excuse a slope on this one.
    is_level = (steepness <= SLIGHT_SHARE) | (kind == Kind.OUTSIDE)
    turns = ended & is_level & (kind != Kind.CURVED) & (kind != Kind.FELL)
    turns |= (kind == Kind.OUTSIDE) & (length.too_short == 0)
    turns &= length.value > 0
    line = Curvature(kind, ended & ~turns, probe.reach > FAR_REACH, pivot, fall, steepness)
    following = _next_length(base, length, kind, probe)
    return trees.where(turns, Length.first(-length.value), following), line


def classify(base: BasePoint, real_fall: jax.Array, probe: ProbeSums) -> jax.Array:
    """Return the probe's ``Kind``."""
    short = probe.variation < LOW_SHARE * probe.wanted
    # Far enough out, rounding error or a trace of another direction has any variation.
    is_visible = ~short & (probe.variation > LOW_SHARE * VISIBLE_FALLS * real_fall)
    f_ignores_slopes = is_visible & (abs(probe.rise) < SLIGHT_SHARE * probe.variation)
    went_far_in_vain = probe.spans_x & (
        f_ignores_slopes | (probe.variation <= probe.rounding_variation)
    )
    # With little curvature beside the slope, f may have ignored it only for lack of digits.
    needs_length = short | (f_ignores_slopes & (probe.curvature < 8 * abs(probe.fall)))
    cases = [
        (~lax.is_finite(probe.variation + probe.rise), Kind.OUTSIDE),
        (went_far_in_vain, Kind.FLAT),
        (_has_fallen(base, real_fall, probe), Kind.FELL),
        (needs_length, Kind.TOO_SHORT),
        (probe.variation > HIGH_MULTIPLE * probe.wanted, Kind.TOO_LONG),
        (_is_false_curvature(probe), Kind.FLAT),
    ]
    return materialise_scalars(first_that_holds(cases, Kind.CURVED))


def _has_fallen(base: BasePoint, real_fall: jax.Array, probe: ProbeSums) -> jax.Array:
    """Return whether f really fell, in a way that Newton's step on a parabola would not better."""
    rise, variation, predicted = probe.rise, probe.variation, probe.predicted_rise
    is_real = rise < -real_fall - SLIGHT_SHARE * probe.wanted
    is_concave = probe.curvature < -SLIGHT_SHARE * variation
    is_no_parabola = is_concave | (abs(rise - predicted) > LOW_SHARE * variation)
    # A slight fall is noise if the slopes point uphill, or account for under a third of it.
    is_no_noise = ((predicted < 0) & (rise > -3 * variation)) | (rise < -MOST_JUMP * abs(base.fun))
    return is_real & is_no_parabola & is_no_noise


def _is_false_curvature(probe: ProbeSums) -> jax.Array:
    """Return whether a far probe's slopes show a curvature that f does not bear out.

    If the slope here makes up much of its variation, that may only be a kink, unless it went very
    far.
    """
    predicted = probe.predicted_rise
    unconfirmed = ~(abs(probe.rise - predicted) < LOW_SHARE * abs(predicted))
    mostly_curvature = probe.curvature > 3 * abs(probe.fall)
    return (probe.reach > FAR_REACH) & unconfirmed & ((probe.reach > 2) | mostly_curvature)


def _terms(kind: jax.Array, probe: ProbeSums, is_walled: jax.Array) -> tuple[jax.Array, ...]:
    """A probe that is taken only for want of tries counts as curved."""
    fall, curvature, rise, variation, wanted, _, reach = probe
    flat, fell, outside = kind == Kind.FLAT, kind == Kind.FELL, kind == Kind.OUTSIDE
    variation = lax.max(variation, LOW_SHARE * wanted)
    pivot = select(fell, -rise, lax.max(abs(curvature), SLIGHT_SHARE * variation))
    pivot = select(flat, lax.max(wanted, variation) * jnp.maximum(reach * reach, 1), pivot)
    # A probe that a wall has kept short must show a greater slope all the same, and so must move.
    share = fall / select(is_walled, probe.variation, variation)
    steepness = select(flat | (fall == 0), 0, share * share)
    steepness = select(is_walled & (reach == 0), jnp.inf, steepness)
    fall = select(fell, -rise, select(flat | outside, 0, fall))
    return materialise_scalars(
        (select(outside, jnp.inf, pivot), fall, select(outside, jnp.inf, steepness))
    )


def _next_length(base: BasePoint, old: Length, kind: jax.Array, probe: ProbeSums) -> Length:
    """Choose the next length by the parabola, or halfway in the logarithm once it is bracketed."""
    fall, curvature, _, variation, wanted, _, reach = probe
    size, short = abs(old.value), kind == Kind.TOO_SHORT
    too_short = select(short, size, old.too_short)
    too_long = select(kind >= Kind.TOO_LONG, size, old.too_long)
    bend, most = lax.max(abs(curvature), variation - abs(fall)), base.precision.point_eps**-0.5
    factor = lax.min(wanted / abs(fall), lax.sqrt(wanted / bend))
    factor = select(short, jnp.maximum(factor, 3), jnp.minimum(factor, 1 / 3))
    factor = lax.min(factor, select(reach < 1 / 2, jnp.minimum(1 / reach, most), most))
    between = too_short * select(old.tries < MOST_PROBES - 2, lax.sqrt(too_long / too_short), 1)
    new = select(kind == Kind.OUTSIDE, RETREAT, factor) * size
    new = materialise_scalars(select((too_short > 0) & (too_long < jnp.inf), between, new))
    return Length(select(old.value < 0, -new, new), too_short, too_long, old.tries + 1)
