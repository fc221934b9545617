"""The curvature along one direction, from a probe of the right length.

A probe's energy is the change in f that its slope at either end would make over its length. Aiming
at one energy makes every test free of units: the probe is long enough to rise clear of rounding,
and no longer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.reductions import reduced
from jaxcgd._base.trees import Tree, select
from jaxcgd._curvature.base_point import BasePoint, Probe
from jaxcgd._xla.fusion import apart, once

# The search for a length.
BAND = 0.1, 1e3  # of the energy aimed at: a probe within it is taken
AFTER_SHORT = 30  # in place of that ceiling, once a probe was too short
TRIES = 8
RETREAT = 1e-3  # the factor on a probe that left the domain

# Beyond the base point's extent.
AGREEMENT = 0.1  # between the change in f and what its slopes predict
OWN_SHARE = 0.3, 100  # of the energy, in the variables that went so far

ROUGHLY = 3  # a fall beyond so many times the predicted one is noise
STATIONARY = 0.02  # the most steepness at a minimiser: Newton's step then promises no real fall
LEAST_PIVOT = 1e-2  # of the energy. A straighter line is given this curvature
LEAST_COUPLING = 0.03  # of max|y| max|s|: a flat line's pivot, which bounds its multipliers
LEVELLED = 1e-2  # a slope that keeps only this share has run out onto a plateau


class Aim(NamedTuple):
    """How large a probe should be."""

    energy: jax.Array
    least_share: jax.Array  # of x, which it should move in any case
    roughness: jax.Array  # the most that f may change beyond what its slopes explain
    real_fall: jax.Array  # the least that refutes a stop


class Length(NamedTuple):
    """The search for a probe's length, as a multiple of its direction. Negative is backwards."""

    value: jax.Array
    too_short: jax.Array
    too_long: jax.Array
    tries: jax.Array

    @classmethod
    def first(cls, value: jax.Array) -> "Length":
        """Nothing is known yet."""
        return cls(value, jnp.zeros_like(value), jnp.full_like(value, jnp.inf), jnp.int32(0))


class Curvature(NamedTuple):
    """What a probe s, which changed the gradient by y, says about its line."""

    taken: jax.Array  # if not, the probe is made again at another length
    flat: jax.Array
    concave: jax.Array
    shrink: jax.Array  # the factor on s and y that the rest refers to
    pivot: jax.Array  # s . y, kept away from 0
    fall: jax.Array  # -g . s; on a concave line, as if it were steep here already
    # The square of the slope here over the greater of that and the far one. It is infinite if
    # no probe of the right length could be had, or f is too rough.
    steepness: jax.Array
    fell: jax.Array  # f did, as the slopes said. That refutes a stop even if it is not taken
    escapes: jax.Array  # it leads off a saddle, and is the step to take


class Findings(NamedTuple):
    """What the probes along conjugate directions add up to."""

    promise: jax.Array  # -g . z for the step z that they propose
    steepness: jax.Array
    concave: jax.Array  # along some direction
    flat: jax.Array  # along all

    @classmethod
    def none(cls, like: jax.Array) -> "Findings":
        """Before the first."""
        zero = jnp.zeros_like(like)
        return cls(zero, zero, jnp.bool_(False), jnp.bool_(True))

    def including(self, line: Curvature) -> "Findings":
        """Unless that probe is made again."""
        new = Findings(
            self.promise + line.fall * (line.fall / lax.abs(line.pivot)),
            self.steepness + line.steepness,
            self.concave | line.concave,
            self.flat & line.flat,
        )
        new = trees.where(line.taken, new, self)
        return new._replace(steepness=select(line.fell, jnp.inf, new.steepness))


def measured(
    base: BasePoint, aim: Aim, length: Length, probe: Probe, wanted: jax.Array, explained: Any = 0
) -> tuple[Length, Curvature]:
    """Judge a probe. Unless it is taken, the length is the one to try next.

    ``explained`` is the part of its curvature that the next try will be rid of.
    """
    sums = apart(trees.size(base.x), wanted, lambda: _sums(base, probe))
    fall, curvature, pull_on_x, pull_on_s, outlying, longest, strongest = sums
    near, far, reach = lax.abs(fall), lax.abs(curvature - fall), longest / base.extent
    found, floor = lax.max(near, far), aim.least_share * (pull_on_x + pull_on_s)
    target, finite = aim.energy + floor, lax.is_finite(found + probe.rise)
    # A straight probe soon climbs the wall of a curved valley, and then hides its slope.
    lengthened = AFTER_SHORT * (aim.energy + floor * length.too_short / lax.abs(length.value))
    ceiling = select(length.too_short > 0, lengthened, BAND[1] * target)
    short = finite & (found < BAND[0] * target)
    long = ~(short | (finite & (found <= ceiling)))

    # Far enough out, rounding error or a trace of another direction has any energy. There f itself
    # must agree, and either fall, or curve because of the variables that went so far.
    lost = found < 16 * base.precision.point_eps * pull_on_s
    own = (outlying > OWN_SHARE[0] * found) & (outlying < OWN_SHARE[1] * found)
    predicted = curvature / 2 - fall
    agrees = lax.abs(probe.rise - predicted) < AGREEMENT * lax.abs(predicted)
    futile = found < BAND[0] * aim.least_share * pull_on_s
    hopeless = short & (reach >= 1 / 2) & (futile | ~((curvature - explained < fall) | own))
    unconfirmed = (reach > 2) & ~(agrees & ((predicted < -AGREEMENT * found) | own))
    flat = hopeless | unconfirmed | lost | ~(found > 0) | ~finite
    taken = wanted & (~(short | long) | hopeless | (length.tries >= TRIES - 1))
    # Near a degenerate saddle f is no parabola, and a later probe may miss what this one found. So
    # a real fall is followed, even that of a probe for the units.
    fell, bends_down = probe.rise < -aim.real_fall, curvature < -found / 2
    escapes = fell & finite & (reach <= 2) & (ROUGHLY * predicted < probe.rise)
    escapes &= ~agrees | (~wanted & bends_down)
    taken, flat, fell = taken | escapes, flat & ~escapes, escapes | (wanted & fell & agrees)
    taken, flat, short, long, fell, escapes = once((taken, flat, short, long, fell, escapes))

    shrink = select(finite, select(flat, 1 / jnp.maximum(reach, 1), 1), 0)
    concave, least = ~flat & bends_down, LEAST_PIVOT * found
    coupling = LEAST_COUPLING * (shrink * longest) * (shrink * strongest)
    pivot = select(
        flat,
        select(coupling > aim.energy, coupling, aim.energy),
        select(lax.abs(curvature) > least, curvature, least),
    )
    fall = select(flat, 0, select(concave, select(fall < -far / 2, -far, far), fall))
    concave |= escapes
    pivot, fall = select(escapes, probe.rise, pivot), select(escapes, -probe.rise, fall)
    smooth = finite & ((reach > 2) | (lax.abs(probe.rise) <= BAND[1] * found + aim.roughness))
    # A loss that has all but vanished, as with separable classes, may slope for ever.
    steep = ~flat & (far > LEVELLED * near) & ~(short & (lax.abs(base.fun) < aim.real_fall))
    steepness = select(steep, lax.square(near / found), 0)
    steepness = select(~smooth | (short & (steepness > STATIONARY)), jnp.inf, steepness)

    ratio, most = target / found, base.precision.point_eps**-0.5
    factor = select(finite, select(far > 2 * near, lax.sqrt(ratio), ratio), RETREAT)
    factor = lax.min(factor, select((reach < 1 / 2) & (reach * most > 1), 1 / reach, most))
    concave, shrink, pivot, fall, steepness, factor = once(
        (concave, shrink, pivot, fall, steepness, factor)
    )
    line = Curvature(taken, flat, concave, shrink, pivot, fall, steepness, fell, escapes)
    return _next_length(length, factor, short, long, finite), line


def _next_length(
    old: Length, factor: jax.Array, short: jax.Array, long: jax.Array, finite: jax.Array
) -> Length:
    # At the edge of the domain, the other side has room.
    size, turns = lax.abs(old.value), ~finite & (old.too_short == 0)
    too_short = select(short, size, old.too_short)
    too_long = select(long & ~turns, size, old.too_long)
    between = too_short * select(old.tries < TRIES - 2, lax.sqrt(too_long / too_short), 1)
    size = select((too_short > 0) & (too_long < jnp.inf), between, factor * size)
    return Length(select((old.value < 0) != turns, -size, size), too_short, too_long, old.tries + 1)


def _sums(base: BasePoint, probe: Probe) -> tuple[jax.Array, ...]:
    def terms(x: Tree, g: Tree, s: Tree, y: Tree) -> list[jax.Array]:
        fall, curvature = -trees.real_product(g, s), trees.real_product(s, y)
        s, y = lax.abs(s), lax.abs(y)
        # A slope of rounding error that flips its sign has curvature, but leaves no trace in f.
        own = lax.min(y * s, lax.abs(curvature - 2 * fall))
        return [
            fall,
            curvature,
            y * lax.abs(x),
            y * s,
            select(2 * s >= base.extent, own, 0),
            s,
            y,
        ]

    return reduced(
        terms, base.precision.dtype, base.x, base.grad, probe.move, probe.change, maxima=2
    )
