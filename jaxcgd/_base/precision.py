"""The dtype that scalars are worked in, and the tolerances that follow from dtypes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base.trees import Tree

# A short computation may be off by so many roundings, so a smaller difference counts as none.
ROUNDINGS = 4


@functools.cache
def eps(dtype: Any) -> float:
    """Return the machine epsilon of a real or complex dtype."""
    return float(jnp.finfo(dtype).eps)


class Precision(NamedTuple):
    """This says what the dtypes of one problem can resolve."""

    dtype: np.dtype[Any]  # of all scalars: float32 or better
    value_eps: float  # relative rounding of the objective's value
    point_eps: float  # relative rounding of the coarsest parameter

    @classmethod
    def of(cls, x: Tree, value_dtype: Any) -> "Precision":
        of_value = eps(value_dtype)
        of_leaves = [eps(a.dtype) for a in jax.tree.leaves(x) if a.size] or [of_value]
        double = min(of_value, *of_leaves) < eps(np.float32)
        dtype = np.dtype(np.float64 if double else np.float32)
        return cls(dtype, max(of_value, min(of_leaves)), max(of_leaves))

    @property
    def eps(self) -> float:
        """Return the epsilon of the parameters or of the value, whichever is coarser."""
        return max(self.point_eps, self.value_eps)

    @property
    def default_gtol(self) -> float:
        """Return 1e-6 in float64, 1e-4 in float32 and 1e-2 in half precision."""
        if self.point_eps < eps(np.float32):
            return 1e-6
        return 1e-4 if self.point_eps == eps(np.float32) else 1e-2

    @property
    def default_ftol(self) -> float:
        """Return the relative decrease of f that the default no longer cares for."""
        return self.default_gtol**2 * (10 if self.default_gtol < 1e-4 else 0.1)

    @property
    def underflow(self) -> float:
        """Return the value below which digits are lost, or soon will be."""
        return float(jnp.finfo(self.dtype).tiny) / self.value_eps

    @property
    def next_to_zero(self) -> float:
        """Return the value below which none can be told from 0."""
        return 10 * float(jnp.finfo(self.dtype).tiny)

    @property
    def real_share(self) -> float:
        """Return a relative decrease of f that matters, and is no rounding error."""
        return min(max(100 * self.default_ftol, 3 * self.value_eps), 2e-4)

    @property
    def stalled_share(self) -> float:
        """Return the share of f that a stall may still promise: 1e-7, or 1e-5 in float32."""
        return min(max(25 * self.real_share, 1e-7), 2e-3)

    @property
    def gain_share(self) -> float:
        """Return the share of f by which a new try must fall to overrule a stop."""
        return 30 * self.stalled_share

    @property
    def default_xtol(self) -> float:
        """Return the relative change of a variable that the default no longer cares for."""
        return max(1e-10, 4 * self.point_eps)

    @property
    def value_noise(self) -> float:
        """Return the relative change in f below which a difference has too few digits to use."""
        return float(self.value_eps**0.75)
