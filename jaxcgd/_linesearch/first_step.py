"""The first trial step of a search."""

import jax
import jax.numpy as jnp

from jaxcgd._linesearch.conditions import Trial
from jaxcgd._linesearch.interpolation import quadratic


def without_history(
    max_x: jax.Array, max_direction: jax.Array, origin: Trial, tuned: bool, conjugate: bool
) -> jax.Array:
    """A step that changes x by some share; at x = 0, f; if f = 0 too, the unit step."""
    # A quasi-Newton search may accept this step as it is, so it should be no timid one.
    share = (0.1 if conjugate else 0.5) if tuned else 0.01
    by_point = share * max_x / max_direction
    by_value = share * jnp.abs(origin.value / origin.slope)
    step = jnp.where(max_x > 0, by_point, by_value)
    return jnp.where((step > 0) & jnp.isfinite(step), step, 1)


def from_probe(origin: Trial, probe: Trial, tuned: bool) -> jax.Array:
    """The minimiser of the parabola through a value-only probe, if it is convex."""
    vertex = quadratic(origin, probe)
    convex = probe.value - origin.value > probe.step * origin.slope
    if tuned:
        # Far from the probe the parabola says little.
        vertex = jnp.clip(vertex, 1e-4 * probe.step, 1e5 * probe.step)
        step = jnp.where(convex, vertex, 10 * probe.step)
    else:
        # The probe is at a tenth of the last step, and the fallback is twice that step.
        usable = convex & (probe.value <= origin.value)
        step = jnp.where(usable, vertex, 20 * probe.step)
    return jnp.where(jnp.isfinite(probe.value) & (step > 0), step, 0.1 * probe.step)
