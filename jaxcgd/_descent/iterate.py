"""A solve between two iterations, as the solver works with it."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._descent.directions.base import SearchDirection
from jaxcgd._descent.linesearch.noise import from_cancelling
from jaxcgd._formats.history import History
from jaxcgd._formats.layouts import Origin


class Phase(enum.IntEnum):
    """This says what the next evaluation is for."""

    DONE = 0
    START = 1  # at x itself
    SEARCH = 2
    # The others are for probes around x.
    FIRST_UNITS = 3  # are the caller's units fit to start in?
    REVIEW_UNITS = 4  # would CG do better in others?
    NEW_UNITS = 5  # after a stall, with a tolerance
    CHECK = 6  # is this a minimiser?


class Records(NamedTuple):
    """A solve makes progress while it sets records, in its value or its gradient."""

    fun: jax.Array  # the value to beat: the least so far, or a real fall below the latest check
    norm: jax.Array
    nit: jax.Array  # of the latest
    idle: jax.Array  # the steps since then that showed no more to be had


class Evidence(NamedTuple):
    """This holds what stalls and checks have shown since the last progress."""

    retries: jax.Array  # stalls; under the default tolerance, checks that did not pass
    perturbs: jax.Array  # the next step is taken as it is: to a neighbouring point, or to a probe
    passed: jax.Array  # a check
    some_flat: jax.Array  # it found f flat in some direction
    all_flat: jax.Array

    @classmethod
    def clear(cls) -> "Evidence":
        no = jnp.bool_(False)
        return cls(retries=jnp.int32(0), perturbs=no, passed=no, some_flat=no, all_flat=no)


class Iterate(NamedTuple):
    """While an iterate waits for a check, ``status`` is what holds if that changes nothing."""

    x: Tree
    fun: jax.Array
    jac: Tree
    aux: Any
    success: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    njev: jax.Array
    history: History | None
    phase: jax.Array
    descent: SearchDirection
    norm: jax.Array  # of the gradient
    resolution: jax.Array  # see GradientSizes
    noise: jax.Array  # see Search
    origin: Origin
    records: Records
    evidence: Evidence
    first_nit: jax.Array  # budgets count from here
    first_nfev: jax.Array
    nonconvex: jax.Array  # a step has crossed negative curvature; watched only with few unknowns
    fall_before_retry: jax.Array  # 0, until the solve has started afresh from a success
    round_gtol: Any = None  # a tolerance that a loop around the descent has set

    @property
    def done(self) -> jax.Array:
        """Return whether the solve has ended, for whatever reason."""
        return self.phase == Phase.DONE

    @property
    def started(self) -> jax.Array:
        """Return whether x has been evaluated."""
        return self.phase != Phase.START

    @property
    def iterating(self) -> jax.Array:
        """Return whether a search comes next."""
        return ~self.done & ~self.probing

    @property
    def may_pause(self) -> jax.Array:
        """A solve pauses only before a search."""
        return self.phase == Phase.SEARCH

    @property
    def probing(self) -> jax.Array:
        """Return whether probes come next."""
        return self.phase > Phase.SEARCH

    @property
    def rounding(self) -> jax.Array:
        """Return the change in f from rounding x."""
        return self.resolution * self.norm

    @property
    def working_norm(self) -> jax.Array:
        """Return |g|, or on the way off a saddle the slope further on."""
        return jax.lax.max(self.norm, -self.descent.slope)

    @property
    def has_stalled(self) -> jax.Array:
        """Return whether the searches have given up."""
        return (self.status == Status.PRECISION_LIMIT) | (self.status == Status.LINE_SEARCH_FAILED)

    def cancelled(self, precision: Precision) -> jax.Array:
        """Return the most noise from terms of f that cancel."""
        return from_cancelling(precision, self.origin.fun, self.fun)
