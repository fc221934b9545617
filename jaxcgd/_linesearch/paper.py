"""The search as in the paper. What that leaves open follows the authors' Algorithm 851."""

import jax
import jax.numpy as jnp

from jaxcgd._linesearch.conditions import Trial
from jaxcgd._linesearch.interpolation import quadratic
from jaxcgd._linesearch.strategy import Strategy

# Algorithm 851's constants, under its names.
PSI_0 = 0.01  # the very first step, as a share of x
PSI_1 = 0.1  # the probe, as a share of the last step
PSI_2 = 2.0  # the first trial without a probe, as a multiple of the last step

STRAY = 100  # the paper has no such test, so this one hardly ever holds within a single valley


def _after_probe(origin: Trial, probe: Trial) -> jax.Array:
    """I1 and I2: the parabola's minimiser if it is convex and the probe is no higher."""
    convex = probe.value - origin.value > probe.step * origin.slope
    usable = convex & (probe.value <= origin.value)
    return jnp.where(usable, quadratic(origin, probe), PSI_2 / PSI_1 * probe.step)


PAPER = Strategy(
    epsilon=1e-6,
    allowance=lambda line, epsilon_k: epsilon_k,
    interpolate=lambda low, high, secant_step, noise: secant_step,
    expand=lambda previous, trial, longer: longer,
    accept=lambda t1_or_t2, *_: t1_or_t2,
    stray=STRAY,
    first_shares=(PSI_0, PSI_0),
    predict=lambda last_step, slope_ratio: last_step,
    openings=(PSI_1, PSI_2),
    after_probe=_after_probe,
    probes_at_first=False,
    no_probes_up_to=-1,
)
