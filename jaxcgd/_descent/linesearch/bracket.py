"""The interval that holds an acceptable step, and the next trial inside it.

The paper's nested routines are phases here, so that one loop with one call of the
objective runs them all. The three kinds of interval differ in their upper end:

- at infinity: there is no bracket yet, and the step expands;
- rising, with a slope of at least 0: a bracket (4.4), which L1-L3 shrink;
- otherwise too high or not finite: the interval of U3, which is bisected.
"""

import enum

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.status import first_that_holds
from jaxcgd._descent.linesearch.conditions import Trial
from jaxcgd._descent.linesearch.interpolation import secant
from jaxcgd._descent.linesearch.records import Bracket
from jaxcgd._descent.linesearch.rules import Rules
from jaxcgd._xla.fusion import materialise_scalars

RHO = 5.0  # Algorithm 851's factor of expansion
# From these trials on it is larger, so that an unbounded line is soon recognised.
FASTER_EXPANSIONS = (10, 1e3), (16, 1e12)
# The share of a step to keep if it left the domain. Halving would take too long to come back.
BACK_INTO_DOMAIN = 0.1


class Place(enum.IntEnum):
    """This says what follows once the pending trial has updated the bracket."""

    L1 = 0  # a new double secant step
    S2 = 1  # the second secant, S2-S4
    L2 = 2  # the test that the bracket shrank enough


def unbounded_from(origin: Trial) -> Bracket:
    """Return the interval before any trial."""
    infinity = jnp.full_like(origin.step, jnp.inf)
    return Bracket(origin, Trial(infinity, infinity, -infinity), jnp.int32(Place.L1), infinity)


def is_finite(trial: Trial) -> jax.Array:
    """Return whether the objective and its gradient exist at this trial."""
    return jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)


def is_rising(trial: Trial) -> jax.Array:
    """Return whether this trial can be the upper end of (4.4)."""
    return is_finite(trial) & (trial.slope >= 0)


def update(bracket: Bracket, trial: Trial, ceiling: jax.Array) -> tuple[Bracket, Trial]:
    """Apply U1-U3, where ``trial`` replaces one end, and also return the end that it replaced."""
    is_low = materialise_scalars(is_finite(trial) & (trial.slope < 0) & (trial.value <= ceiling))
    updated = bracket._replace(
        low=trees.where(is_low, trial, bracket.low),
        high=trees.where(is_low, bracket.high, trial),
    )
    return updated, trees.where(is_low, bracket.low, bracket.high)


def propose(
    rules: Rules,
    bracket: Bracket,
    trial: Trial,
    replaced: Trial,
    trials: jax.Array,
    value_noise: jax.Array,
) -> tuple[jax.Array, Bracket]:
    """Return the next step to try, after ``update``."""
    low, high, phase, old_width = bracket
    width = high.step - low.step
    first = rules.strategy.interpolate(low, high, secant(low, high), value_noise)  # S1
    second = rules.strategy.interpolate(low, high, secant(replaced, trial), value_noise)  # S2, S3

    # U0 passes over a step outside the bracket, so several phases may go by at once.
    try_second = (phase == Place.S2) & _inside(second, bracket)
    too_wide = (phase != Place.L1) & (width > rules.gamma * old_width)  # L2
    try_first = ~try_second & ~too_wide & _inside(first, bracket)
    bisected = low.step + 0.5 * width
    shrunk = jnp.where(try_second, second, jnp.where(try_first, first, bisected))

    outside = ~is_finite(high) & (low.step < BACK_INTO_DOMAIN**2 * high.step)
    divided = low.step + jnp.where(outside, BACK_INTO_DOMAIN, rules.theta) * width  # U3
    expanded = rules.strategy.expand(replaced, trial, _longer(trial.step, trials))

    rising = is_rising(high)
    step = jnp.where(rising, shrunk, jnp.where(jnp.isinf(width), expanded, divided))
    next_phase = first_that_holds(
        [
            # After U3 the trial is neither end, so S4 skips the second secant.
            (~rising, jnp.where(phase == Place.S2, jnp.int32(Place.L2), phase)),
            (try_second, Place.L2),
            (try_first, Place.S2),
        ],
        Place.L1,
    )
    return step, Bracket(low, high, next_phase, jnp.where(next_phase == Place.S2, width, old_width))


def _inside(step: jax.Array, bracket: Bracket) -> jax.Array:
    return (bracket.low.step < step) & (step < bracket.high.step)


def _longer(step: jax.Array, trials: jax.Array) -> jax.Array:
    factor = jnp.full_like(step, RHO)
    for first_trial, faster in FASTER_EXPANSIONS:
        factor = jnp.where(trials >= first_trial, faster, factor)
    return factor * step
