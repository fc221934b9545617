"""Judging a trial: accept it, put it down to noise, or give up."""

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import eps
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._linesearch.bracket import Bracket, is_finite
from jaxcgd._linesearch.conditions import Trial, approximate_wolfe, wolfe
from jaxcgd._linesearch.records import Line, Rules, Search


def accepts(
    rules: Rules, line: Line, trial: Trial, best: Trial, trials: jax.Array, allowance: jax.Array
) -> jax.Array:
    """T1 or T2. For its first few trials the tuned search asks for more."""
    accepted = wolfe(line.origin, trial, rules.delta, rules.sigma)
    if rules.approximate:
        accepted |= approximate_wolfe(line.origin, trial, rules.delta, rules.sigma, allowance)
    if rules.tuned:
        # A first trial is a guess; later ones are interpolated.
        flat = jnp.abs(trial.slope) <= -line.slope * jnp.where(trials == 1, 1e-3, 0.5)
        long_enough = trial.slope >= 0.6 * line.slope
        good = jnp.where(line.exact, flat, long_enough) & (trial.value <= best.value + allowance)
        accepted &= good | (trials >= jnp.minimum(6, rules.max_trials))
        accepted |= line.blind & (trial.value <= line.value + allowance)
    return accepted & is_finite(trial) & (trial.step > 0)


def shows_noise(rules: Rules, line: Line, search: Search, trial: Trial) -> jax.Array:
    """Whether f rose where its gradient, at three steps, says that it is a falling line."""
    high = search.bracket.high
    rise = trial.value - line.value
    ceiling = jnp.maximum(rules.epsilon * jnp.abs(line.value), search.noise)
    straight = (
        (jnp.abs(trial.slope - line.slope) < -0.5 * line.slope) & (high.slope < 0) & is_finite(high)
    )
    # A gradient of the wrong sign gives a rise no larger than the predicted fall.
    unexplained = rise > jnp.maximum(ceiling, -10 * trial.step * line.slope)
    # Where large terms of f cancel, the curvature tells their size and f does not.
    limit = line.noise_limit + 1e5 * line.rounding * (search.peak_slope / -line.slope + 1)
    return straight & unexplained & (rise <= limit) & rules.approximate


def reason_to_end(
    rules: Rules, line: Line, bracket: Bracket, best: Trial, trials: jax.Array, probes: jax.Array
) -> jax.Array:
    """Why a search without an acceptable step cannot go on, or RUNNING."""
    low, high = bracket.low, bracket.high
    dtype = rules.precision.dtype
    width = high.step - low.step
    collapsed = (
        (width < 4 * eps(dtype) * high.step)
        | (-line.slope * width < 1e-2 * line.rounding)
        | (width < float(jnp.finfo(dtype).tiny) / eps(dtype))
    )
    failed = collapsed | (trials - probes >= rules.max_trials)
    at_longest = low.step >= rules.longest_step
    # Or it fell so far that the next trial overflowed.
    overflowed = (high.value == -jnp.inf) | (
        ~is_finite(high)
        & (low.value * eps(dtype) < -jnp.abs(line.value) - float(jnp.finfo(dtype).max) ** 0.25)
    )
    cases = [
        (at_longest & (low.step >= rules.max_step), Status.STEP_LIMIT),
        ((at_longest & (low.value < line.value)) | (failed & overflowed), Status.UNBOUNDED),
        (failed | at_longest, Status.LINE_SEARCH_FAILED),
    ]
    if line.budget is not None:
        # One more trial must leave enough for the way back.
        reserve = 2 + jnp.isnan(best.slope).astype(jnp.int32)
        cases.append((line.budget - trials < reserve, Status.MAX_EVALUATIONS))
    return first_that_holds(cases, Status.RUNNING)
