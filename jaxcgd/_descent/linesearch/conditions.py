"""Points on the line, and the conditions that end a search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Trial(NamedTuple):
    """This is a step a, with phi(a) = f(x + a d) and the slope phi'(a)."""

    step: jax.Array
    value: jax.Array
    slope: jax.Array


def wolfe(origin: Trial, trial: Trial, delta: jax.Array, sigma: jax.Array) -> jax.Array:
    """Test T1: (2.2) and (2.3)."""
    # The decrease must be real even where its bound underflows to zero.
    decrease = trial.value - origin.value <= delta * trial.step * origin.slope
    decrease &= trial.value < origin.value
    return decrease & (trial.slope >= sigma * origin.slope)


def approximate_wolfe(
    origin: Trial, trial: Trial, delta: jax.Array, sigma: jax.Array, allowance: jax.Array
) -> jax.Array:
    """Test T2: (4.1) and (4.2), where ``allowance`` is the paper's epsilon_k."""
    return (
        ((2 * delta - 1) * origin.slope >= trial.slope)
        & (trial.slope >= sigma * origin.slope)
        & (trial.value <= origin.value + allowance)
    )


def strays(origin: Trial, low: Trial, trial: Trial, error: jax.Array, factor: float) -> jax.Array:
    """Return whether a lower trial has passed many other minima, as on a periodic function.

    Both are steep, and f has hardly changed. To go on from there would lose the digits of x.
    """
    promise = jnp.minimum(-low.slope, jnp.abs(trial.slope)) * (trial.step - low.step)
    return (trial.value < origin.value) & (promise > factor * (origin.value - trial.value + error))


def overshoots(origin: Trial, trial: Trial, allowance: jax.Array) -> jax.Array:
    """Tell whether the slopes say that f rose, so that any decrease is only its error."""
    return (trial.slope > -origin.slope) & (trial.value >= origin.value - allowance)
