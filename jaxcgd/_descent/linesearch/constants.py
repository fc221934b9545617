"""The constants of the line search."""

import dataclasses

import jax
import numpy as np

from jaxcgd._base import checks
from jaxcgd._base.checks import Number


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class LineSearch:
    """These are the constants of the line search, under the paper's names. Numbers may be traced.

    Attributes:
        delta: The sufficient-decrease constant of (2.2) and (4.1), in (0, 0.5).
        sigma: The curvature constant of (2.3) and (4.1), in [delta, 1).
        epsilon: The relative error allowed in the objective, (4.3). By default it
            follows the dtype: in float64 it is the paper's 1e-6 for ``cg2005`` and
            :func:`line_search`, and 2e-12 otherwise. It grows when the objective proves
            noisier.
        theta: Where step U3 divides its interval, in (0, 1).
        gamma: Step L2 bisects unless the bracket shrank by this factor, in (0, 1).
        max_trials: The trial steps that one search may take.
        approximate: Whether the approximate Wolfe conditions (T2) may end a search.
            Without them, accuracy stops near the square root of machine precision.
    """

    delta: Number = 0.1
    sigma: Number = 0.9
    epsilon: Number | None = None
    theta: Number = 0.5
    gamma: Number = 0.66
    max_trials: Number = 50
    approximate: bool = jax.tree.static(default=True)

    def __post_init__(self) -> None:
        checks.require("delta", self.delta, "in (0, 0.5)", lambda v: (v > 0) & (v < 0.5))
        for name in ("sigma", "theta", "gamma"):
            value = getattr(self, name)
            checks.require(name, value, "in (0, 1)", lambda v: (v > 0) & (v < 1))
        checks.require("epsilon", self.epsilon, "at least 0", lambda v: v >= 0)
        checks.require("max_trials", self.max_trials, "at least 1", lambda v: v >= 1)
        delta, sigma = checks.known(self.delta), checks.known(self.sigma)
        if delta is not None and sigma is not None and np.any(sigma < delta):
            raise ValueError(
                f"sigma must be at least delta, but sigma is {sigma} and delta is {delta}."
            )


def require_constants(linesearch: object) -> None:
    """Raise unless the ``linesearch`` option is None or a :class:`LineSearch`."""
    if not isinstance(linesearch, LineSearch | None):
        raise TypeError(
            "linesearch must be a jaxcgd.LineSearch, such as LineSearch(sigma=0.5), but "
            f"it is {linesearch!r}."
        )
