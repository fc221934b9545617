"""Estimates of the minimiser from two trials. Callers must check the range of each."""

import jax
import jax.numpy as jnp

from jaxcgd._descent.linesearch.conditions import Trial


def secant(a: Trial, b: Trial) -> jax.Array:
    """Return the zero of the line through two slopes."""
    return a.step + (b.step - a.step) * secant_share(a.slope, b.slope)


def secant_share(near_slope: jax.Array, far_slope: jax.Array) -> jax.Array:
    """Return that zero as a share of the way from the one slope to the other."""
    return near_slope / (near_slope - far_slope)


def quadratic(a: Trial, b: Trial) -> jax.Array:
    """Return the vertex of the parabola through both values and the slope at ``a``."""
    width = b.step - a.step
    linear = width * a.slope
    return a.step + width * (0.5 * linear / (linear - (b.value - a.value)))


def cubic(a: Trial, b: Trial) -> jax.Array:
    """Return the minimiser of the Hermite cubic, for ``a.step < b.step`` and ``a.slope < 0``."""
    width = b.step - a.step
    # In these units the cubic is -t + p t^2 + q t^3 on [0, 1], whatever the scale of f.
    rise = (a.value - b.value) / (width * a.slope)
    end_slope = -b.slope / a.slope
    p = 3 * rise + 2 - end_slope
    q = end_slope - 1 - 2 * rise
    root = jnp.sqrt(p * p + 3 * q)
    # Two forms of one root, each free of cancellation for its sign of p.
    return a.step + width * (jnp.where(p > 0, 1, root - p) / jnp.where(p > 0, p + root, 3 * q))
