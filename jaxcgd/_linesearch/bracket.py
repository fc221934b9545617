"""The interval that holds an acceptable step, and the next trial inside it.

The paper's nested routines are phases here, so that one loop with one call of the
objective runs them all. The three kinds of interval differ in their upper end:

- at infinity: there is no bracket yet, and the step expands;
- rising, with a slope of at least 0: a bracket (4.4), which L1-L3 shrink;
- otherwise too high or not finite: the interval of U3, which is bisected.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.status import first_that_holds
from jaxcgd._linesearch.conditions import Trial
from jaxcgd._linesearch.interpolation import cubic, quadratic, secant
from jaxcgd._xla.fusion import once


class Phase(enum.IntEnum):
    """What follows once the pending trial has updated the bracket."""

    L1 = 0  # a new double secant step
    S2 = 1  # the second secant, S2-S4
    L2 = 2  # the test that the bracket shrank enough


class Bracket(NamedTuple):
    """The paper's [a, b], and the place in its algorithm."""

    low: Trial
    high: Trial
    phase: jax.Array
    width: jax.Array  # b_k - a_k, as it was at L1


def unbounded_from(origin: Trial) -> Bracket:
    """The interval before any trial."""
    infinity = jnp.full_like(origin.step, jnp.inf)
    return Bracket(origin, Trial(infinity, infinity, -infinity), jnp.int32(Phase.L1), infinity)


def is_finite(trial: Trial) -> jax.Array:
    """Whether the objective and its gradient exist at this trial."""
    return jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)


def is_rising(trial: Trial) -> jax.Array:
    """Whether this trial can be the upper end of (4.4)."""
    return is_finite(trial) & (trial.slope >= 0)


def update(bracket: Bracket, trial: Trial, ceiling: jax.Array) -> tuple[Bracket, Trial]:
    """U1-U3: ``trial`` replaces one end. Returns the end that it replaced, too."""
    is_low = once(is_finite(trial) & (trial.slope < 0) & (trial.value <= ceiling))
    updated = bracket._replace(
        low=trees.where(is_low, trial, bracket.low),
        high=trees.where(is_low, bracket.high, trial),
    )
    return updated, trees.where(is_low, bracket.low, bracket.high)


def propose(
    bracket: Bracket,
    trial: Trial,
    replaced: Trial,
    trials: jax.Array,
    theta: jax.Array,
    gamma: jax.Array,
    value_noise: jax.Array | None,
) -> tuple[jax.Array, Bracket]:
    """The next step to try, after ``update``.

    With ``value_noise`` None this is the paper's search. Otherwise values that differ by
    more than that are used too, in a cubic.
    """
    low, high, phase, old_width = bracket
    width = high.step - low.step
    first, second = secant(low, high), secant(replaced, trial)
    if value_noise is not None:
        reliable = -low.slope * width + jnp.abs(high.value - low.value) > value_noise
        estimate = _from_values(low, high)
        reliable &= _inside(estimate, bracket)
        first = jnp.where(reliable, estimate, first)
        second = jnp.where(reliable, estimate, second)

    # U0 passes over a step outside the bracket, so several phases may go by at once.
    try_second = (phase == Phase.S2) & _inside(second, bracket)
    too_wide = (phase != Phase.L1) & (width > gamma * old_width)
    try_first = ~try_second & ~too_wide & _inside(first, bracket)
    bisected = low.step + 0.5 * width
    shrunk = jnp.where(try_second, second, jnp.where(try_first, first, bisected))

    # Far outside the domain, halving would take too long to come back.
    outside = ~is_finite(high) & (low.step == 0)
    divided = low.step + jnp.where(outside, 0.1, theta) * width
    expanded = _expand(replaced, trial, trials, value_noise)

    rising = is_rising(high)
    step = jnp.where(rising, shrunk, jnp.where(jnp.isinf(width), expanded, divided))
    next_phase = first_that_holds(
        [
            # After U3 the trial is neither end, so S4 skips the second secant.
            (~rising, jnp.where(phase == Phase.S2, jnp.int32(Phase.L2), phase)),
            (try_second, Phase.L2),
            (try_first, Phase.S2),
        ],
        Phase.L1,
    )
    return step, Bracket(low, high, next_phase, jnp.where(next_phase == Phase.S2, width, old_width))


def _inside(step: jax.Array, bracket: Bracket) -> jax.Array:
    return (bracket.low.step < step) & (step < bracket.high.step)


def _from_values(low: Trial, high: Trial) -> jax.Array:
    """The cubic step. After a long overshoot it is too timid, and the parabola too bold."""
    by_cubic, by_parabola = cubic(low, high), quadratic(low, high)
    overshot = (high.value > low.value) & (by_parabola < by_cubic)
    blend = 0.5 * (by_cubic + by_parabola)
    # The cubic overflows after an extreme overshoot.
    fallback = low.step + 0.01 * (high.step - low.step)
    return jnp.where(by_cubic > low.step, jnp.where(overshot, blend, by_cubic), fallback)


def _expand(
    previous: Trial, trial: Trial, trials: jax.Array, value_noise: jax.Array | None
) -> jax.Array:
    """A longer step. Growth speeds up, so that an unbounded line is soon recognised."""
    growth = jnp.where(trials < 10, 5.0, jnp.where(trials < 16, 1e3, 1e12))
    grown = growth.astype(trial.step.dtype) * trial.step
    if value_noise is None:
        return grown
    # The first extrapolation is exact on a quadratic; later ones must not creep.
    least = jnp.where(trials <= 2, trial.step, 0.4 * grown)
    extrapolated = jnp.clip(secant(previous, trial), least, 1e3 * grown)
    return jnp.where(
        (trial.slope > previous.slope) & (extrapolated > trial.step), extrapolated, 2 * grown
    )
