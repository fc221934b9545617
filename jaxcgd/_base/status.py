"""How a solve or a line search ended."""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcgd._base.trees import select


class Status(enum.IntEnum):
    """These are the names of the integers in a ``status`` field.

    Compare directly, inside or outside ``jit``: ``result.status == Status.CONVERGED``.
    """

    CONVERGED = 0
    """The gradient test holds. Of a line search: the step meets the Wolfe conditions."""
    PRECISION_LIMIT = 1
    """Rounding error kept the gradient from getting smaller. ``success`` may still be true."""
    MAX_ITERATIONS = 2
    """``maxiter`` ran out."""
    MAX_EVALUATIONS = 3
    """``maxfev`` ran out."""
    NONFINITE_START = 4
    """The start, its value or its gradient holds NaN or infinity."""
    UNBOUNDED = 5
    """The objective appears to have no lower bound."""
    LINE_SEARCH_FAILED = 6
    """No acceptable step was found; in a solve, not after retries either."""
    STOPPED = 7
    """The callback asked to stop."""
    RUNNING = 8
    """Nothing has ended yet."""
    STEP_LIMIT = 9
    """Line search only: the objective still falls at ``max_step``, which is taken."""
    NOT_DESCENT = 10
    """Line search only: the direction does not point downhill."""
    INVALID_BOUNDS = 11
    """Traced bounds, or a constraint's traced limits, hold NaN or leave no finite value."""
    INFEASIBLE = 12
    """The violation of the constraints is at a local minimum above zero."""
    PLATEAU = 13
    """Variables have stopped mattering where f is not convex, or a fit has lost rank."""

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Let ``Status(result.status)`` take an array."""
        return cls(int(value)) if getattr(value, "shape", None) == () else None


def first_that_holds(
    cases: Sequence[tuple[Any, Any]], default: jax.Array | int, where: Any = select
) -> jax.Array:
    """Return the int32 code of the first case whose condition is true."""
    code: Any = np.int32(default) if isinstance(default, int) else default
    for condition, value in reversed(cases):
        code = where(condition, np.int32(value) if isinstance(value, int) else value, code)
    return code
