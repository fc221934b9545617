"""Judging a trial: accept it, or give up."""

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import ROUNDINGS, eps
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._descent.linesearch.bracket import is_finite
from jaxcgd._descent.linesearch.conditions import Trial, approximate_wolfe, wolfe
from jaxcgd._descent.linesearch.records import Bracket, Line
from jaxcgd._descent.linesearch.rules import Rules

COLLAPSED_ROUNDING = 1e-2  # of the step that changes x at all: a narrower bracket has collapsed


def accepts(
    rules: Rules, line: Line, trial: Trial, best: Trial, trials: jax.Array, allowance: jax.Array
) -> jax.Array:
    """Test L0: T1 or T2, and whatever more the strategy asks."""
    accepted = wolfe(line.origin, trial, rules.delta, rules.sigma)
    if rules.approximate:
        accepted |= approximate_wolfe(line.origin, trial, rules.delta, rules.sigma, allowance)
    accepted = rules.strategy.accept(
        accepted, line, trial, best, trials, rules.max_trials, allowance
    )
    return accepted & is_finite(trial) & (trial.step > 0)


def reason_to_end(
    rules: Rules,
    line: Line,
    bracket: Bracket,
    best: Trial,
    trials: jax.Array,
    quad_steps: jax.Array,
) -> jax.Array:
    """Return why a search without an acceptable step cannot go on, or RUNNING."""
    low, high = bracket.low, bracket.high
    dtype = rules.precision.dtype
    width = high.step - low.step
    collapsed = (
        (width < ROUNDINGS * eps(dtype) * high.step)
        | (-line.slope * width < COLLAPSED_ROUNDING * line.rounding)
        | (width < float(jnp.finfo(dtype).tiny) / eps(dtype))
    )
    failed = collapsed | (trials - quad_steps >= rules.max_trials)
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
