"""Our default search: the paper's, but using values of f for as long as they have digits."""

import jax
import jax.numpy as jnp

from jaxcgd._base import sizes
from jaxcgd._descent.linesearch.conditions import Trial, overshoots
from jaxcgd._descent.linesearch.interpolation import cubic, quadratic, secant
from jaxcgd._descent.linesearch.records import Line
from jaxcgd._descent.linesearch.strategy import Strategy

# Accepting. Slopes are shares of the initial one.
FLAT_GUESS = 1e-3  # CG takes its first trial only if that is all but exact
FLAT_INTERPOLANT = 0.5  # a later one is near the minimiser already
STILL_STEEP = 0.6  # a quasi-Newton step that leaves more is too short to teach curvature
CHOOSY_TRIALS = 6  # from this trial on, T1 or T2 is enough

# Before there is a bracket. These are multiples of the paper's longer step.
MOST_EXPANSION = 1e3  # a nearly straight slope says little about its zero
CONCAVE_EXPANSION = 2  # the slope has not begun to rise

# The first trial.
PREDICTION_RANGE = 0.2, 20  # of the last step: the ratio of slopes is a rough guide
PARABOLA_RANGE = 1e-4, 1e5  # of the QuadStep: far from it the parabola says little
IF_CONCAVE = 10  # the multiple of the QuadStep to try if there is no parabola


def _interpolate(low: Trial, high: Trial, secant_step: jax.Array, noise: jax.Array) -> jax.Array:
    """Return the Hermite cubic's step while values have digits, and then the secant's."""
    width = high.step - low.step
    by_cubic, by_parabola = cubic(low, high), quadratic(low, high)
    # After a long overshoot the cubic is too timid, and the parabola too bold.
    overshot = (high.value > low.value) & (by_parabola < by_cubic)
    step = jnp.where(overshot, 0.5 * (by_cubic + by_parabola), by_cubic)
    reliable = -low.slope * width + jnp.abs(high.value - low.value) > noise
    step = jnp.where(reliable & (low.step < step) & (step < high.step), step, secant_step)
    # Equal slopes have no secant: the last trial was too near to move x, so do not creep on.
    return jnp.where(jnp.isfinite(secant_step), step, jnp.sqrt(low.step) * jnp.sqrt(high.step))


def _expand(previous: Trial, trial: Trial, longer: jax.Array) -> jax.Array:
    """Return the zero of the extrapolated slope, which is exact on a quadratic."""
    step = jnp.minimum(secant(previous, trial), MOST_EXPANSION * longer)
    convex = (trial.slope > previous.slope) & (step > trial.step)
    return jnp.where(convex, step, CONCAVE_EXPANSION * longer)


def _accept(
    t1_or_t2: jax.Array,
    line: Line,
    trial: Trial,
    best: Trial,
    trials: jax.Array,
    max_trials: jax.Array,
    allowance: jax.Array,
) -> jax.Array:
    """For its first few trials the search asks for more than T1 or T2."""
    flat = jnp.abs(trial.slope) <= -line.slope * jnp.where(
        trials == 1, FLAT_GUESS, FLAT_INTERPOLANT
    )
    long_enough = trial.slope >= STILL_STEEP * line.slope
    good = jnp.where(line.exact, flat, long_enough) & (trial.value <= best.value + allowance)
    accepted = (
        t1_or_t2
        & ~overshoots(line.origin, trial, allowance)
        & (good | (trials >= jnp.minimum(CHOOSY_TRIALS, max_trials)))
    )
    return accepted | (line.any_step & (trial.value <= line.value + allowance))


def _predict(last_step: jax.Array, slope_ratio: jax.Array) -> jax.Array:
    """Aim to repeat the last decrease (Nocedal and Wright, section 3.5)."""
    return last_step * jnp.clip(slope_ratio, *PREDICTION_RANGE)


def _after_quad_step(origin: Trial, quad_step: Trial) -> jax.Array:
    """Return the minimiser of the parabola through the QuadStep, if it is convex."""
    convex = quad_step.value - origin.value > quad_step.step * origin.slope
    vertex = jnp.clip(
        quadratic(origin, quad_step), *(share * quad_step.step for share in PARABOLA_RANGE)
    )
    return jnp.where(convex, vertex, IF_CONCAVE * quad_step.step)


DEFAULT = Strategy(
    epsilon=0.0,
    allowance=lambda line, epsilon_k: epsilon_k + line.rounding,
    interpolate=_interpolate,
    expand=_expand,
    accept=_accept,
    stray=20,  # at 100, float32 phases can still end with too few digits
    first_share=0.1,  # a search may accept this step, and a bolder one often leaves its valley
    predict=_predict,
    openings=(1.0, 1.0),
    after_quad_step=_after_quad_step,
    quad_step_at_first=True,
    no_quad_step_up_to=sizes.NO_QUAD_STEP,
)
