"""Telling slow progress from none, and saying why there is none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._directions.base import SearchDirection
from jaxcgd._linesearch.records import Line, Search
from jaxcgd._solve.measuring import GradientSizes
from jaxcgd._xla.fusion import once

# What counts as progress.
NEGLIGIBLE = 4  # a step that lowers f by no more than so many roundings is lost in them
UNMOVED = 1e-4  # and one below this share of a rounding has hardly moved any variable
CLEAR_RECORD = 0.8  # among such steps rounding error sets small records of |g| without end

# How long to wait for a record, in iterations.
PATIENCE = 6  # of negligible steps; a failed search counts for two more
PATIENCE_SHARE = 8  # plus 1/8 of the solve so far, since CG's gradient falls unevenly
LONG_WAIT = 50  # of any steps, beyond the solve so far and n (at most MOST_SIZE)
MOST_SIZE = 1000
NEAR_TOLERANCE = 100  # within this factor of a given gtol, a neighbouring point often meets it
NEAR_PATIENCE = 100  # so wait for up to four times this more
RETRIES = 2  # setbacks in a row that end the solve
PERTURB = -1  # in place of the setbacks, before a step to a neighbouring point

# After a check has passed, the solve only goes on while the gradient falls quickly.
PASSED, FLAT = -2, -3  # in place of the setbacks. FLAT: in every direction
COARSE = -4  # passed, but see Check.coarse: the solve keeps its usual patience
QUICK_RECORD = 0.5
PATIENCE_ONCE_PASSED = 3  # of long steps; one short step ends it

# The first step after a setback.
RETRY_SHARE = 1e-2  # of x: far beyond rounding error, yet still nearby
LEAST_EXTENT = 1e-2  # near x = 0, this share of the start stands for the size of x

# Why the solve gave up.
RUNAWAY = 1e3  # x and f grew by this factor,
STILL_STEEP = 1e-2  # and the gradient kept this share of its first size,
STILL_FALLING = 0.3  # and of its mean on the way, since the first may have been almost 0


class Origin(NamedTuple):
    """The sizes of things at the start."""

    fun: jax.Array
    max_grad: jax.Array
    max_x: jax.Array


class Progress(NamedTuple):
    """A solve makes progress while it sets records, in its value or its gradient."""

    best_fun: jax.Array
    best_norm: jax.Array
    record_nit: jax.Array
    idle: jax.Array  # counts steps since the record that were lost in the rounding of x
    # With a tolerance: iterations in a row that ended in a retry, or PERTURB.
    # By default: checks since the last real fall that did not pass, or the verdict of one that did.
    setbacks: jax.Array


class Outcome(NamedTuple):
    """One iteration, as recovery sees it."""

    line: Line
    search: Search
    fun: jax.Array
    measured: GradientSizes
    nit: jax.Array


def is_negligible(line: Line, search: Search) -> jax.Array:
    """Whether the step was lost in the rounding of x."""
    return -line.slope * search.step <= NEGLIGIBLE * line.rounding


def is_hurried(setbacks: jax.Array) -> jax.Array:
    """Whether a check has passed, and left nothing to gain but a smaller gradient."""
    return (setbacks < 0) & (setbacks != COARSE)


def start(fun: jax.Array, norm: jax.Array, nit: jax.Array) -> Progress:
    """The first point holds both records."""
    return Progress(fun, norm, nit, jnp.int32(0), jnp.int32(0))


class Recovery(NamedTuple):
    """The rules for one solve. ``tolerance`` is None unless the caller gave one."""

    origin: Origin
    precision: Precision
    size: int
    tolerance: jax.Array | None

    def retrying(self, progress: Progress) -> jax.Array:
        """Whether the next search starts afresh, along steepest descent."""
        return jnp.bool_(False) if self.tolerance is None else progress.setbacks > 0

    def update(self, progress: Progress, outcome: Outcome) -> tuple[Progress, jax.Array]:
        """Take in one iteration. Returns whether it can go no further, too.

        A setback is a failed search or a long wait for a record. By default it calls for a check.
        Otherwise it is followed by a retry, and the solve gives up when that gains nothing either.
        Near the tolerance, a failed search is for a while followed by a perturbation instead.
        """
        line, search, fun, measured, nit = outcome
        negligible, lower = is_negligible(line, search), fun < progress.best_fun
        # A step through half the digits of x is no rounding error, even if f is too flat to
        # show it.
        long_step = search.step > self.precision.point_eps**0.5 * self._extent(measured.resolution)
        record = jnp.where(negligible, CLEAR_RECORD, jnp.ones_like(fun))
        lost = negligible.astype(jnp.int32) + 2 * search.failed.astype(jnp.int32)
        if self.tolerance is None:
            setbacks = jnp.where(lower, 0, progress.setbacks)
            hurried = is_hurried(setbacks)
            # After a check that did not pass, only a real fall counts.
            record = jnp.where(hurried, QUICK_RECORD, jnp.where(setbacks > 0, 0, record))
            lost = jnp.where(setbacks > 0, 1, lost)
            lost = jnp.where(
                hurried, jnp.where(long_step, 1, jnp.int32(PATIENCE_ONCE_PASSED)), lost
            )
        flatter = measured.norm < progress.best_norm * record
        idle = jnp.where(lower | flatter, 0, progress.idle + lost)
        if self.tolerance is None:  # but where f has shown far larger falls, such steps are noise
            shown = self.precision.default_ftol**0.5 * (self.origin.fun - fun)
            long_step &= -line.slope * search.step >= shown
        record_nit = jnp.where(lower | flatter | long_step, nit, progress.record_nit)
        patience = PATIENCE + record_nit // PATIENCE_SHARE
        overdue = nit - record_nit >= record_nit + LONG_WAIT + min(self.size, MOST_SIZE)

        if self.tolerance is None:
            patience = jnp.where(hurried, PATIENCE_ONCE_PASSED, patience)
            ended = search.failed | overdue | (idle >= patience)
        else:
            near = progress.best_norm <= NEAR_TOLERANCE * self.size**0.5 * self.tolerance
            longer = 3 * jnp.minimum(record_nit, NEAR_PATIENCE) + min(self.size, NEAR_PATIENCE)
            stalled = overdue | (idle >= patience + jnp.where(near, longer, 0))
            unmoved = -line.slope * search.step < UNMOVED * line.rounding
            cases = [
                (near & ((search.failed & negligible) | unmoved) & ~stalled, PERTURB),
                (search.failed | stalled, jnp.maximum(progress.setbacks, 0) + 1),
            ]
            setbacks = once(first_that_holds(cases, 0))
            ended = setbacks >= RETRIES
        best_norm = jnp.where(flatter, measured.norm, progress.best_norm)
        return Progress(
            jnp.minimum(fun, progress.best_fun), best_norm, record_nit, idle, setbacks
        ), ended

    def next_step(
        self, progress: Progress, current: SearchDirection, resolution: jax.Array, norm: jax.Array
    ) -> jax.Array:
        """The method's own first step, or that of a retry or a perturbation."""
        dtype = norm.dtype
        ulp = resolution * (norm / -current.slope)  # along this direction
        share = max(RETRY_SHARE, 8 * self.precision.point_eps)  # half precision needs more
        retry = share * self._extent(ulp)
        perturbation = ulp * (2 + (progress.idle % 7).astype(dtype) / 2)  # 2 to 5
        if self.tolerance is None:
            return jnp.where(progress.setbacks > 1, jnp.maximum(retry, current.step), current.step)
        step = jnp.where(progress.setbacks < 0, perturbation, current.step)
        return jnp.where(progress.setbacks > 0, retry, step)

    def diagnose(self, outcome: Outcome) -> jax.Array:
        """Why the solve can go no further.

        A retry began with a step of 1% of x. At a smooth minimum the slope out there dwarfs the
        slope here. At a kink, at the edge of the domain or with a wrong gradient it does not.
        """
        line, search, _, measured, _ = outcome
        origin, point_eps, failed = self.origin, self.precision.point_eps, search.failed
        if self.tolerance is not None:
            failed &= ~((line.slope < 0) & (search.max_slope >= -line.slope * point_eps**-0.25))
        # In a valley without a floor x outgrows its precision while the gradient stays large.
        fall, along_x = origin.fun - line.value, measured.resolution * measured.norm / point_eps
        ran_away = (
            (measured.resolution > RUNAWAY * point_eps * jnp.maximum(origin.max_x, 1))
            & (measured.max_abs > STILL_STEEP * origin.max_grad)
            & (origin.max_grad > 0)
            & (along_x > STILL_FALLING * fall)
            & (fall > RUNAWAY * jnp.abs(origin.fun))
        )
        cases = [(ran_away, Status.UNBOUNDED), (failed, Status.LINE_SEARCH_FAILED)]
        return first_that_holds(cases, Status.PRECISION_LIMIT)

    def _extent(self, ulp: jax.Array) -> jax.Array:
        """The size of x along a direction in which its rounding is ``ulp``."""
        least = LEAST_EXTENT * jnp.where(self.origin.max_x > 0, self.origin.max_x, 1)
        return jnp.maximum(ulp / self.precision.point_eps, least)
