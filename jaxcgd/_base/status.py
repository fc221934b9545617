"""How a solve or a line search ended."""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp


class Status(enum.IntEnum):
    """Names for the integers in a ``status`` field.

    Compare directly, inside or outside ``jit``: ``result.status == Status.CONVERGED``.
    """

    CONVERGED = 0
    """The gradient test holds. Of a line search: the step meets T1 or T2."""
    PRECISION_LIMIT = 1
    """Rounding error stopped progress before the gradient test held."""
    MAX_ITERATIONS = 2
    """``maxiter`` ran out."""
    MAX_EVALUATIONS = 3
    """``maxfev`` ran out."""
    NONFINITE_START = 4
    """The start, its value or its gradient holds NaN or infinity."""
    UNBOUNDED = 5
    """The objective appears to have no lower bound."""
    LINE_SEARCH_FAILED = 6
    """No acceptable step was found; in a solve, not along steepest descent either."""
    STOPPED = 7
    """The callback asked to stop."""
    RUNNING = 8
    """Nothing has ended yet."""
    STEP_LIMIT = 9
    """Line search only: the objective still falls at ``max_step``, which is taken."""
    NOT_DESCENT = 10
    """Line search only: the direction does not point downhill."""

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Lets ``Status(result.status)`` take an array."""
        return cls(int(value)) if getattr(value, "shape", None) == () else None


_ADVICE = {
    Status.CONVERGED: "Converged: the gradient is within the tolerance.",
    Status.PRECISION_LIMIT: (
        "Rounding error stopped progress before the gradient met the tolerance. "
        "Loosen gtol, use float64 or rescale the variables; if the gradient is still "
        "large, check that the objective is smooth."
    ),
    Status.MAX_ITERATIONS: (
        "Out of iterations. Raise maxiter, pass result.state as x0 to go on, or add a "
        "preconditioner."
    ),
    Status.MAX_EVALUATIONS: (
        "Out of evaluations. Raise maxfev, or pass result.state as x0 to go on."
    ),
    Status.NONFINITE_START: (
        "The start, its value or its gradient is not finite (NaN or infinity). Start "
        "inside the objective's domain."
    ),
    Status.UNBOUNDED: (
        "The objective appears to be unbounded below. Check its sign, or add a regulariser."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed, along steepest descent too. Check the gradient "
        "(jax.test_util.check_grads), and that the objective is smooth and finite near x."
    ),
    Status.STOPPED: "Stopped by the callback. Pass result.state as x0 to go on.",
    Status.RUNNING: "Still running.",
}


def describe(status: Status, success: bool) -> str:
    """What happened to one solve, and what to try next."""
    if status == Status.PRECISION_LIMIT and success:
        return "Converged to working precision: rounding error hides any further descent."
    return _ADVICE[status]


def first_that_holds(
    cases: Sequence[tuple[jax.Array | bool, jax.Array | int]], default: jax.Array | int
) -> jax.Array:
    """The int32 code of the first case whose condition is true."""
    code = jnp.asarray(default, jnp.int32)
    for condition, value in reversed(cases):
        code = jnp.where(condition, jnp.asarray(value, jnp.int32), code)
    return code
