"""What all searches of one solve share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import checks
from jaxcgd._base.precision import Precision
from jaxcgd._descent.linesearch.constants import LineSearch
from jaxcgd._descent.linesearch.strategy import Strategy


class Rules(NamedTuple):
    """This holds the constants in the working dtype, and the strategy."""

    delta: jax.Array
    sigma: jax.Array
    epsilon: jax.Array
    theta: jax.Array
    gamma: jax.Array
    max_trials: jax.Array
    max_step: jax.Array
    approximate: bool
    strategy: Strategy
    precision: Precision

    @classmethod
    def of(
        cls,
        constants: LineSearch | None,
        max_step: checks.Number | None,
        precision: Precision,
        strategy: Strategy,
    ) -> "Rules":
        """Fill in the defaults and cast to the working dtype."""
        given = constants or LineSearch()
        epsilon = max(strategy.epsilon, precision.value_noise)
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
            strategy=strategy,
            precision=precision,
        )

    @property
    def longest_step(self) -> jax.Array:
        """A line that still falls this far out, and not at ``max_step``, is unbounded."""
        return jnp.minimum(self.max_step, float(jnp.finfo(self.precision.dtype).max) ** 0.5)
