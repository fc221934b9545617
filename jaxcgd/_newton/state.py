"""What Newton's loop is given, and what it keeps from pass to pass. Vectors are flat."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status
from jaxcgd._formats.history import History
from jaxcgd._newton.namespace import Array


class LocalModel(NamedTuple):
    """This is a quadratic in scaled variables, so that no square leaves the range of the dtype.

    f(x + units * s) is about scale^2 (value + slopes . s + s . matrix . s / 2). The units and the
    scale are powers of 2, so they cost no digits.
    """

    x: Array
    units: Array
    scale: Array
    value: Array
    slopes: Array
    matrix: Array  # the Hessian, or for a fit Gauss and Newton's 2 J'J
    constraints: Any = None  # their Tangents in the units. The matrix is then the Lagrangian's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """This holds what is fixed during a solve. None stands for an option that was not given."""

    precision: Precision = jax.tree.static()
    bounds: tuple[Array, Array] | None
    gtol: Array
    maxiter: Array
    maxfev: Array | None
    grtol: Array | None = None
    max_step: Array | None = None
    residual_count: Array | None = None  # of a fit
    limits: tuple[Array, Array] | None = None  # of the constraints
    ctol: Array | None = None
    # The caller gave a tolerance, so that is the only test.
    gradient_decides: bool = jax.tree.static(default=False)
    # It goes on from a descent, which has polished the stop and probed around it.
    takes_over: bool = jax.tree.static(default=False)
    # JAX has no Hessian, so the matrix comes from gradients.
    by_differences: bool = jax.tree.static(default=False)
    sets: Any = jax.tree.static(default=None)  # the Sets of a global fit

    def must_be_determined(self, size: int) -> Array:
        """Return which variables must be determined at a stop: all but a data set's own."""
        return np.True_ if self.sets is None else np.arange(size) < self.sets.shared

    @property
    def is_fit(self) -> bool:
        """Return whether f is a sum of squares, or of their losses."""
        return self.residual_count is not None

    @property
    def matrix_eps(self) -> float:
        """Return the relative error of the matrix."""
        return self.precision.eps ** (0.5 if self.by_differences else 1)


class Purpose(enum.IntEnum):
    """This says why the trial point is evaluated. The first two are accepted if they are finite."""

    OPENING = 0  # of a call
    RESTART = 1  # of a try
    STEP = 2
    ESCAPE = 3  # a step that also follows negative curvature


class Reported(NamedTuple):
    """This is the point that the caller sees.

    While a try is under way, it is the stop that is in doubt.
    """

    x: Array
    scale: Array
    value: Array  # as in LocalModel
    gradient: Array
    aux: Any
    feasibility: Any = None  # a Feasibility, if there are constraints


class Feasibility(NamedTuple):
    """This says how a reported point stands with the constraints."""

    multipliers: Array  # positive on an upper limit
    violation: Array
    fair_value: Array  # f, with twice what the violations may have gained
    is_nearly_feasible: Array


class AdaptivePenalty(NamedTuple):
    """This holds what makes the augmented Lagrangian, and what adapts it."""

    multipliers: Array  # positive on an upper limit
    roots: Array  # of each constraint's weight
    level: Array  # the penalty's curvature across a constraint, over that of f
    at_trial: Array  # the multipliers that are expected at the trial point
    at_point: Array  # those that the model's Hessian was taken with
    sizes: Array  # what a large move does to each constraint
    fun_scale: Array  # and to f, with a fading memory
    greatest_fun_scale: Array  # the most that f's own slopes have shown
    steepest: Array  # the greatest of those slopes in each variable, in the caller's units
    error: Array  # of the constraints in their sizes, when the multipliers last moved
    stuck: Array  # such moves in a row that have hardly lowered it


class Damping(NamedTuple):
    """The step minimises the model plus weight * |stiffness * step|^2 / 2."""

    weight: Array
    growth: Array  # of the weight, if the next trial is refused
    escape: Array  # the share of f that a move along negative curvature aims at, with its sign
    stiffness: Array  # about the roots of the Hessian's diagonal, with a fading memory


class FallRecord(NamedTuple):
    """This says how f has fallen in this solve or try, in the model's scale."""

    total: Array  # by the values, or where they have no digits by the slopes
    recent: Array  # since the last progress
    promise: Array  # of Newton's step, at the last progress
    idle: Array  # passes since then


class Stop(NamedTuple):
    """This holds what is known of the latest stop, should it stand."""

    status: Array
    success: Array
    dead: Array  # the variables that have moved f, and no longer do
    rank: Array  # of the matrix, with the directions that are flat for a good reason
    some_flat: Array
    all_flat: Array


class Doubt(NamedTuple):
    """This holds what decides whether a stop is tried again, and what it is called in the end."""

    stop: Stop
    start: Array  # of the solve, where dead variables go back to
    other_side: Array  # where the second of the two tries starts
    tries_left: Array  # at this stop, with the one that is under way
    hidden_passes: Array  # of that one
    stops: Array  # that have been doubted
    nonconvex: Array  # the solve has met negative curvature
    rank: Array  # the greatest that the matrix has had


class NewtonIterate(NamedTuple):
    """This is a solve between two passes."""

    reported: Reported
    model: LocalModel  # at the point from which it steps
    free: Array  # the variables that no bound holds there
    noise: Array  # in f there
    trial: Array
    purpose: Array
    damping: Damping
    falls: FallRecord
    doubt: Doubt
    status: Array
    success: Array
    nit: Array
    nfev: Array
    history: History | None
    first_fun: Array
    first_grad: Array  # max |g|
    first_nit: Array  # budgets count from here
    first_nfev: Array
    may_pause: Array  # the last pass gave a new reported point, and began no try
    # These two are None without constraints.
    penalty: Any = None  # an AdaptivePenalty
    best: Any = None  # the Reported point that a failure returns

    @property
    def fun(self) -> Array:
        """Return the value at the reported point."""
        return self.reported.value * self.reported.scale * self.reported.scale

    @property
    def done(self) -> Array:
        return self.status != np.int32(Status.RUNNING)
