"""The line search as a state machine on scalars.

It is told the value and slope at the step that it asked for, and either asks for another
or ends. It always ends at the step evaluated last, so callers hold only one gradient: a
search that gives up first asks for its best step again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd import _checks, _tree
from jaxcgd._fusion import once
from jaxcgd._linesearch import bracket as brackets
from jaxcgd._linesearch import first_step
from jaxcgd._linesearch.bracket import Bracket, is_finite
from jaxcgd._linesearch.conditions import Trial, approximate_wolfe, wolfe
from jaxcgd._linesearch.constants import LineSearch
from jaxcgd._precision import Precision, eps
from jaxcgd._status import Status, first_that_holds

# A rise in f of more than this share of its size is never put down to noise.
NOISE_SHARE = 1e-2


class Rules(NamedTuple):
    """What all searches of one solve share."""

    delta: jax.Array
    sigma: jax.Array
    epsilon: jax.Array
    theta: jax.Array
    gamma: jax.Array
    max_trials: jax.Array
    max_step: jax.Array
    approximate: bool
    tuned: bool  # False keeps to the paper; True also interpolates values
    precision: Precision

    @classmethod
    def of(
        cls,
        constants: LineSearch | None,
        max_step: _checks.Number | None,
        precision: Precision,
        tuned: bool,
    ) -> "Rules":
        """Fill in the defaults and cast to the working dtype."""
        given = constants or LineSearch()
        epsilon = precision.value_noise if tuned else max(1e-6, precision.value_noise)
        numbers = {
            "delta": given.delta,
            "sigma": given.sigma,
            "epsilon": epsilon if given.epsilon is None else given.epsilon,
            "theta": given.theta,
            "gamma": given.gamma,
            "max_step": jnp.inf if max_step is None else max_step,
        }
        return cls(
            **{k: _checks.as_scalar(k, v, precision.dtype) for k, v in numbers.items()},
            max_trials=_checks.as_count("max_trials", given.max_trials),
            approximate=given.approximate,
            tuned=tuned,
            precision=precision,
        )


class Line(NamedTuple):
    """What is fixed during one search."""

    value: jax.Array
    slope: jax.Array
    rounding: jax.Array | float = 0.0  # the change in f from rounding x
    noise_limit: jax.Array | float = 0.0  # the largest rise in f that may be noise
    budget: jax.Array | None = None  # the evaluations left to the caller
    exact: jax.Array | bool = False  # prefer a step near the minimiser, as CG does
    blind: jax.Array | bool = False  # take any step that is no worse, to leave this point

    @property
    def origin(self) -> Trial:
        """The trial at step 0."""
        return Trial(jnp.zeros_like(self.value), self.value, self.slope)


class Search(NamedTuple):
    """What changes during one search."""

    step: jax.Array  # to evaluate next; once done, to take
    bracket: Bracket
    best: Trial
    noise: jax.Array  # the error in f beyond (4.3) that trials have shown
    peak_slope: jax.Array
    trials: jax.Array  # evaluations, with the probe
    probes: jax.Array  # value-only evaluations: 0 or 1
    status: jax.Array
    done: jax.Array

    @property
    def failed(self) -> jax.Array:
        """Whether it ended without an acceptable step."""
        return (self.status != Status.CONVERGED) & (self.status != Status.STEP_LIMIT)


def start(rules: Rules, line: Line, step: jax.Array, noise: jax.Array) -> Search:
    """A search that asks for ``step`` first."""
    return Search(
        step=jnp.minimum(step, _longest_step(rules)),
        bracket=brackets.unbounded_from(line.origin),
        best=line.origin,
        noise=noise,
        peak_slope=line.slope,
        trials=jnp.int32(0),
        probes=jnp.int32(0),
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


def value_noise(rules: Rules, line: Line, noise: jax.Array) -> jax.Array:
    """The least difference of two values that is worth interpolating."""
    return rules.precision.value_noise * jnp.abs(line.value) + 100 * (noise + line.rounding)


def worth_probing(rules: Rules, line: Line, search: Search) -> jax.Array:
    """Whether a value alone at the first step would have the digits for a parabola."""
    return -line.slope * search.step > value_noise(rules, line, search.noise)


def remembered_noise(search: Search) -> jax.Array:
    """The noise for the next search. It fades, since noise often shrinks with f."""
    return 0.98 * search.noise


def observe_probe(rules: Rules, line: Line, search: Search, value: jax.Array) -> Search:
    """Take in the value alone, and ask for the quadratic first step."""
    probe = Trial(search.step, value, jnp.full_like(value, jnp.nan))
    step = first_step.from_probe(line.origin, probe, rules.tuned)
    return search._replace(
        step=jnp.minimum(step, _longest_step(rules)),
        best=_tree.where(jnp.isfinite(value) & (value < line.value), probe, search.best),
        trials=search.trials + 1,
        probes=search.probes + 1,
    )


def observe(rules: Rules, line: Line, search: Search, value: jax.Array, slope: jax.Array) -> Search:
    """Take in the value and slope at ``search.step``: L0, then the next step."""
    trial = Trial(search.step, value, slope)
    trials = search.trials + 1
    best = _tree.where(
        is_finite(trial) & (value <= search.best.value) & (value < line.value),
        trial,
        search.best,
    )
    peak_slope = jnp.where(
        brackets.is_rising(trial), jnp.maximum(search.peak_slope, slope), search.peak_slope
    )

    noisy = once(_shows_noise(rules, line, search, trial))
    noise = jnp.where(noisy, 4 * (value - line.value), search.noise)
    allowance = jnp.maximum(rules.epsilon * jnp.abs(line.value), noise)
    if rules.tuned:
        allowance += line.rounding
    # The rise that closed the interval was noise, so it opens again.
    bracket = _tree.where(noisy, brackets.unbounded_from(search.bracket.low), search.bracket)
    bracket, replaced = brackets.update(bracket, trial, line.value + allowance)
    step, bracket = brackets.propose(
        bracket,
        trial,
        replaced,
        trials,
        rules.theta,
        rules.gamma,
        value_noise(rules, line, noise) if rules.tuned else None,
    )

    accepted = _accepts(rules, line, trial, best, trials, allowance)
    status = jnp.where(
        accepted,
        jnp.int32(Status.CONVERGED),
        _reason_to_end(rules, line, bracket, best, trials, search.probes),
    )
    taken = (status == Status.CONVERGED) | (status == Status.STEP_LIMIT)
    advanced = Search(
        step=jnp.where(
            status == Status.RUNNING,
            jnp.minimum(step, _longest_step(rules)),
            jnp.where(taken, trial.step, best.step),
        ),
        bracket=bracket,
        best=best,
        noise=noise,
        peak_slope=peak_slope,
        trials=trials,
        probes=search.probes,
        status=status,
        done=taken | ((status != Status.RUNNING) & (best.step == trial.step)),
    )
    # Back at the best step. If that was a probe, its gradient may turn out not to exist.
    arrived = is_finite(trial) | (trial.step == 0)
    returned = search._replace(step=jnp.where(arrived, trial.step, 0), trials=trials, done=arrived)
    search = _tree.where(search.status == Status.RUNNING, advanced, returned)
    step, status, done, phase, width = once(
        (search.step, search.status, search.done, *search.bracket[2:])
    )
    bracket = search.bracket._replace(phase=phase, width=width)
    return search._replace(step=step, status=status, done=done, bracket=bracket)


def _longest_step(rules: Rules) -> jax.Array:
    """A line that still falls this far out, and not at ``max_step``, is unbounded."""
    return jnp.minimum(rules.max_step, float(jnp.finfo(rules.precision.dtype).max) ** 0.5)


def _accepts(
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


def _shows_noise(rules: Rules, line: Line, search: Search, trial: Trial) -> jax.Array:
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


def _reason_to_end(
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
    at_longest = low.step >= _longest_step(rules)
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
