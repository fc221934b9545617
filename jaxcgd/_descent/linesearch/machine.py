"""The line search as a state machine on scalars.

It is told the value and slope at the step that it asked for, and either asks for another
or ends. It always ends at the step evaluated last, so callers hold only one gradient: a
search that gives up first asks for its best step again.
"""

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._descent.linesearch import bracket as brackets
from jaxcgd._descent.linesearch import noise as noises
from jaxcgd._descent.linesearch import verdicts
from jaxcgd._descent.linesearch.bracket import is_finite
from jaxcgd._descent.linesearch.conditions import Trial, overshoots, strays
from jaxcgd._descent.linesearch.records import Line, Search
from jaxcgd._descent.linesearch.rules import Rules
from jaxcgd._xla.fusion import materialise_scalars

SEARCH_COST = 2  # evaluations: a trial, and the way back from it


def start(rules: Rules, line: Line, step: jax.Array, noise: jax.Array) -> Search:
    """Return a search that asks for ``step`` first."""
    return Search(
        step=jnp.minimum(step, rules.longest_step),
        bracket=brackets.unbounded_from(line.origin),
        best=line.origin,
        noise=noise,
        max_slope=line.slope,
        trials=jnp.int32(0),
        quad_steps=jnp.int32(0),
        status=jnp.int32(Status.RUNNING),
        done=jnp.bool_(False),
    )


def refuse_unless_downhill(line: Line, search: Search) -> Search:
    """End at step 0, unevaluated, if the caller's line cannot be searched."""
    status = first_that_holds(
        [(~is_finite(line.origin), Status.NONFINITE_START), (line.slope >= 0, Status.NOT_DESCENT)],
        Status.RUNNING,
    )
    refused = status != Status.RUNNING
    return search._replace(step=jnp.where(refused, 0, search.step), status=status, done=refused)


def step_without_history(
    share: float, max_x: jax.Array, max_direction: jax.Array, origin: Trial
) -> jax.Array:
    """Apply I0: change x by ``share``; at x = 0, change f by it; if f = 0 too, step by 1."""
    by_point = share * max_x / max_direction
    by_value = share * jnp.abs(origin.value / origin.slope)
    step = jnp.where(max_x > 0, by_point, by_value)
    return jnp.where((step > 0) & jnp.isfinite(step), step, 1)


def open_for_conjugacy(
    rules: Rules, line: Line, search: Search, usual: jax.Array | bool
) -> tuple[Search, jax.Array]:
    """Return the search with its opening step, and whether only a value is wanted there.

    That QuadStep needs the digits for a parabola. A step that is not ``usual`` is tried as it is.
    """
    has_digits = -line.slope * search.step > noises.least_difference(rules, line, search.noise)
    quad_step = usual & has_digits
    if line.budget is not None:
        quad_step &= line.budget >= 2 * SEARCH_COST  # the way back to it may need a second step
    factor = jnp.where(usual, jnp.where(quad_step, *rules.strategy.openings), 1)
    step = jnp.minimum(factor.astype(line.value.dtype) * search.step, rules.longest_step)
    return search._replace(step=step), quad_step


def observe_quad_step(rules: Rules, line: Line, search: Search, value: jax.Array) -> Search:
    """Take in the value alone, and ask for the quadratic first step."""
    quad_step = Trial(search.step, value, jnp.full_like(value, jnp.nan))
    step = rules.strategy.after_quad_step(line.origin, quad_step)
    step = jnp.where(
        jnp.isfinite(value) & (step > 0), step, brackets.BACK_INTO_DOMAIN * quad_step.step
    )
    return search._replace(
        step=jnp.minimum(step, rules.longest_step),
        best=trees.where(jnp.isfinite(value) & (value < line.value), quad_step, search.best),
        trials=search.trials + 1,
        quad_steps=search.quad_steps + 1,
    )


def not_before(search: Search, kink: jax.Array) -> Search:
    """Try a path's first kink, rather than a step before it that was interpolated across it.

    Otherwise a variable creeps towards its bound, in search after search.
    """
    high = search.bracket.high.step
    across = (search.step < kink) & (kink < high) & jnp.isfinite(high)
    running = search.status == Status.RUNNING
    return search._replace(step=jnp.where(across & running, kink, search.step))


def observe(rules: Rules, line: Line, search: Search, value: jax.Array, slope: jax.Array) -> Search:
    """Take in the value and slope at ``search.step``: L0, then the next step."""
    trial = Trial(search.step, value, slope)
    exists, error = is_finite(trial), line.noise_limit + line.rounding + search.noise
    stray = strays(line.origin, search.bracket.low, trial, error, rules.strategy.stray)
    # A stray says no more about this stretch of the line than a point outside the domain does.
    value = jnp.where(materialise_scalars(stray), jnp.nan, value)
    trial = trial._replace(value=value)
    trials = search.trials + 1
    max_slope = jnp.where(
        brackets.is_rising(trial), jnp.maximum(search.max_slope, slope), search.max_slope
    )

    noisy = materialise_scalars(noises.shows_noise(rules, line, search, trial))
    noise = jnp.where(noisy, noises.NOISE_MARGIN * (value - line.value), search.noise)
    epsilon_k = jnp.maximum(rules.epsilon * jnp.abs(line.value), noise)  # (4.3)
    allowance = rules.strategy.allowance(line, epsilon_k)
    lowest = is_finite(trial) & (value <= search.best.value) & (value < line.value)
    best = trees.where(lowest & ~overshoots(line.origin, trial, allowance), trial, search.best)
    # The rise that closed the interval was noise, so it opens again.
    bracket = trees.where(noisy, brackets.unbounded_from(search.bracket.low), search.bracket)
    bracket, replaced = brackets.update(bracket, trial, line.value + allowance)
    least_difference = noises.least_difference(rules, line, noise)
    step, bracket = brackets.propose(rules, bracket, trial, replaced, trials, least_difference)

    accepted = verdicts.accepts(rules, line, trial, best, trials, allowance)
    status = jnp.where(
        accepted,
        jnp.int32(Status.CONVERGED),
        verdicts.reason_to_end(rules, line, bracket, best, trials, search.quad_steps),
    )
    taken = (status == Status.CONVERGED) | (status == Status.STEP_LIMIT)
    advanced = Search(
        step=jnp.where(
            status == Status.RUNNING,
            jnp.minimum(step, rules.longest_step),
            jnp.where(taken, trial.step, best.step),
        ),
        bracket=bracket,
        best=best,
        noise=noise,
        max_slope=max_slope,
        trials=trials,
        quad_steps=search.quad_steps,
        status=status,
        done=taken | ((status != Status.RUNNING) & (best.step == trial.step) & is_finite(trial)),
    )
    # Back at the best step. If that was a QuadStep, its gradient may turn out not to exist.
    arrived = exists | (trial.step == 0)
    returned = search._replace(step=jnp.where(arrived, trial.step, 0), trials=trials, done=arrived)
    search = trees.where(search.status == Status.RUNNING, advanced, returned)
    step, status, done, phase, width = materialise_scalars(
        (search.step, search.status, search.done, *search.bracket[2:])
    )
    bracket = search.bracket._replace(phase=phase, width=width)
    return search._replace(step=step, status=status, done=done, bracket=bracket)
