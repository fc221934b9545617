"""What a line search is given, and what it keeps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import checks
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status
from jaxcgd._linesearch.bracket import Bracket
from jaxcgd._linesearch.conditions import Trial
from jaxcgd._linesearch.constants import LineSearch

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
        max_step: checks.Number | None,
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
            **{k: checks.as_scalar(k, v, precision.dtype) for k, v in numbers.items()},
            max_trials=checks.as_count("max_trials", given.max_trials),
            approximate=given.approximate,
            tuned=tuned,
            precision=precision,
        )

    @property
    def longest_step(self) -> jax.Array:
        """A line that still falls this far out, and not at ``max_step``, is unbounded."""
        return jnp.minimum(self.max_step, float(jnp.finfo(self.precision.dtype).max) ** 0.5)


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
