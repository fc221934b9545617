"""The search as in the paper. What that leaves open follows the authors' Algorithm 851."""

import jax
import jax.numpy as jnp

from jaxcgd._descent.linesearch.conditions import Trial
from jaxcgd._descent.linesearch.interpolation import quadratic
from jaxcgd._descent.linesearch.strategy import Strategy

# Algorithm 851's constants, under its names.
PSI_0 = 0.01  # the very first step, as a share of x
PSI_1 = 0.1  # the QuadStep, as a share of the last step
PSI_2 = 2.0  # the first trial without a QuadStep, as a multiple of the last step


def _after_quad_step(origin: Trial, quad_step: Trial) -> jax.Array:
    """Apply I1 and I2: go to a convex parabola's minimiser, if the QuadStep is no higher."""
    convex = quad_step.value - origin.value > quad_step.step * origin.slope
    usable = convex & (quad_step.value <= origin.value)
    return jnp.where(usable, quadratic(origin, quad_step), PSI_2 / PSI_1 * quad_step.step)


PAPER = Strategy(
    epsilon=1e-6,
    allowance=lambda line, epsilon_k: epsilon_k,
    interpolate=lambda low, high, secant_step, noise: secant_step,
    expand=lambda previous, trial, longer: longer,
    accept=lambda t1_or_t2, *_: t1_or_t2,
    stray=100,  # the paper has no such test, so this one hardly ever holds within one valley
    first_share=PSI_0,
    predict=lambda last_step, slope_ratio: last_step,
    openings=(PSI_1, PSI_2),
    after_quad_step=_after_quad_step,
    quad_step_at_first=False,
    no_quad_step_up_to=-1,
)
