"""The choices in which our default search differs from the paper's."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxcgd._descent.linesearch.conditions import Trial
from jaxcgd._descent.linesearch.records import Line


class Strategy(NamedTuple):
    """``paper.PAPER`` and ``default.DEFAULT`` are the two values. Each explains its own."""

    # The default epsilon of (4.3), where the dtype can resolve it.
    epsilon: float
    # (line, epsilon_k) -> the rise in f that is put down to error.
    allowance: Callable[[Line, jax.Array], jax.Array]
    # (low, high, secant step, noise in f) -> the next trial inside a bracket.
    interpolate: Callable[[Trial, Trial, jax.Array, jax.Array], jax.Array]
    # (previous, trial, the paper's longer step) -> the next trial before there is one.
    expand: Callable[[Trial, Trial, jax.Array], jax.Array]
    # (T1 or T2 holds, line, trial, best, trials, max_trials, allowance) -> whether to stop.
    accept: Callable[..., jax.Array]
    # A trial strays if slopes promise so many times the change that the values show.
    stray: float
    # The very first step as a share of x.
    first_share: float
    # (last step, last initial slope / new initial slope) -> a guess at the next step.
    predict: Callable[[jax.Array, jax.Array], jax.Array]
    # Where a search opens, as multiples of that guess: with a QuadStep, and without.
    openings: tuple[float, float]
    # (origin, QuadStep) -> the first trial after a QuadStep.
    after_quad_step: Callable[[Trial, Trial], jax.Array]
    # Whether the very first search takes one too.
    quad_step_at_first: bool
    # Up to this many unknowns no search does.
    no_quad_step_up_to: int
