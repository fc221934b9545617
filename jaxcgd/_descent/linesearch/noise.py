"""Error in f beyond the paper's estimate (4.3): recognising it, and allowing for it."""

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import Precision
from jaxcgd._descent.linesearch.bracket import is_finite
from jaxcgd._descent.linesearch.conditions import Trial
from jaxcgd._descent.linesearch.records import Line, Search
from jaxcgd._descent.linesearch.rules import Rules

LARGEST_SHARE = 1e-2  # a rise of more than this share of f's size is real
MOST_SLOPE_CHANGE = 0.5  # a line whose slope changed by less than this share cannot have turned
BEYOND_WRONG_SIGN = 10  # a gradient of the wrong sign gives a rise of about the predicted fall
NOISE_MARGIN = 4  # one rise is only a sample of the noise
NOISE_MEMORY = 0.98  # for each search, since noise often shrinks with f
LEAST_SIGNAL = 100  # a difference must be this many times its error to be worth interpolating


def from_cancelling(precision: Precision, first_value: jax.Array, value: jax.Array) -> jax.Array:
    """Return the most noise from terms of f that cancel. Only its fall shows how large they are."""
    return precision.value_noise * abs(first_value - value)


def limit(precision: Precision, first_value: jax.Array, value: jax.Array) -> jax.Array:
    """Return the largest rise in f that may be noise."""
    return LARGEST_SHARE * abs(value) + from_cancelling(precision, first_value, value)


def shows_noise(rules: Rules, line: Line, search: Search, trial: Trial) -> jax.Array:
    """Return whether f rose where its gradient, at three steps, says that it is a falling line."""
    high = search.bracket.high
    rise = trial.value - line.value
    ceiling = jnp.maximum(rules.epsilon * jnp.abs(line.value), search.noise)
    straight = jnp.abs(trial.slope - line.slope) < -MOST_SLOPE_CHANGE * line.slope
    straight &= (high.slope < 0) & is_finite(high)
    unexplained = rise > jnp.maximum(ceiling, -BEYOND_WRONG_SIGN * trial.step * line.slope)
    return straight & unexplained & (rise <= line.noise_limit) & rules.approximate


def least_difference(rules: Rules, line: Line, noise: jax.Array) -> jax.Array:
    """Return the least difference of two values that is worth interpolating."""
    of_value = rules.precision.value_noise * jnp.abs(line.value)
    return of_value + LEAST_SIGNAL * (noise + line.rounding)


def noise_to_remember(search: Search) -> jax.Array:
    """Return the noise for the next search."""
    return NOISE_MEMORY * search.noise


def after_fall(noise: jax.Array, fall: jax.Array) -> jax.Array:
    """A step that dwarfs the noise has left the place where that was seen."""
    return jnp.where(fall > LEAST_SIGNAL * noise, 0, noise)
