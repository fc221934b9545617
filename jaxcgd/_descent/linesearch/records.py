"""What a line search is given, and what it keeps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.status import Status
from jaxcgd._descent.linesearch.conditions import Trial


class Line(NamedTuple):
    """This holds what is fixed during one search."""

    value: jax.Array
    slope: jax.Array
    rounding: jax.Array | float = 0.0  # the change in f from rounding x
    noise_limit: jax.Array | float = 0.0  # the largest rise in f that may be noise
    budget: jax.Array | None = None  # the evaluations left to the caller
    exact: jax.Array | bool = False  # prefer a step near the minimiser, as CG does
    any_step: jax.Array | bool = False  # take any step that is no worse, to leave this point

    @property
    def origin(self) -> Trial:
        """Return the trial at step 0."""
        return Trial(jnp.zeros_like(self.value), self.value, self.slope)


class Bracket(NamedTuple):
    """This is the paper's [a, b], and the place in its algorithm."""

    low: Trial
    high: Trial
    phase: jax.Array
    width: jax.Array  # b_k - a_k, as it was at L1


class Search(NamedTuple):
    """This holds what changes during one search."""

    step: jax.Array  # to evaluate next; once done, to take
    bracket: Bracket
    best: Trial
    noise: jax.Array  # the error in f beyond (4.3) that trials have shown
    max_slope: jax.Array  # the greatest that any trial had
    trials: jax.Array  # evaluations, with the QuadStep
    quad_steps: jax.Array  # 0 or 1: the paper's opening with a value alone
    status: jax.Array
    done: jax.Array

    @property
    def failed(self) -> jax.Array:
        """Return whether the search ended without an acceptable step."""
        return (self.status != Status.CONVERGED) & (self.status != Status.STEP_LIMIT)
