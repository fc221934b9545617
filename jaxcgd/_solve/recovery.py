"""Telling slow progress from none, and saying why there is none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._directions.base import Course
from jaxcgd._linesearch.records import Line, Search
from jaxcgd._solve.measuring import Gauge
from jaxcgd._xla.fusion import once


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
    setbacks: jax.Array  # iterations in a row that ended in a retry; -1 before a shake

    @property
    def retrying(self) -> jax.Array:
        """Whether the next search starts afresh, along steepest descent."""
        return self.setbacks > 0

    @property
    def shaking(self) -> jax.Array:
        """Whether the next step only moves x by a few ulps, to draw new rounding errors."""
        return self.setbacks < 0


def start(fun: jax.Array, norm: jax.Array, nit: jax.Array) -> Progress:
    """The first point holds both records."""
    return Progress(fun, norm, nit, jnp.int32(0), jnp.int32(0))


def extent(origin: Origin, gauge: Gauge, precision: Precision) -> jax.Array:
    """The size of x along the gradient. Near x = 0 the start gives the scale."""
    least = 1e-2 * jnp.where(origin.max_x > 0, origin.max_x, 1)
    return jnp.maximum(gauge.resolution / precision.point_eps, least)


def update(
    progress: Progress,
    line: Line,
    search: Search,
    fun: jax.Array,
    norm: jax.Array,
    strode: jax.Array,
    nit: jax.Array,
    size: int,
    tolerance: jax.Array | None,
) -> tuple[Progress, jax.Array]:
    """Take in one iteration. Returns whether to give up, too.

    A setback is a failed search or a long wait for a record. It is followed by a retry,
    and the solve gives up when that gains nothing either. If the caller gave a
    ``tolerance`` that is near the gradient's rounding error, some neighbouring point is
    likely to meet it, so for a while a failed search is followed by a shake instead.
    """
    lower = fun < progress.best_fun
    negligible = -line.slope * search.step <= 4 * line.rounding
    # Rounding error sets small records without end, so there only a clear one counts.
    flatter = norm < progress.best_norm * jnp.where(negligible, 0.8, 1)
    record = lower | flatter
    lost = negligible.astype(jnp.int32) + 2 * search.failed.astype(jnp.int32)
    idle = jnp.where(record, 0, progress.idle + lost)
    # A stride through half the digits of x is no rounding error, even if f is too flat to
    # show it.
    record_nit = jnp.where(record | strode, nit, progress.record_nit)

    near = tolerance is not None and progress.best_norm <= 100 * size**0.5 * tolerance
    # CG's gradient falls unevenly, so a solve that took long is given longer.
    patience = 6 + record_nit // 8
    patience += jnp.where(near, 3 * jnp.minimum(record_nit, 100) + min(size, 100), 0)
    stalled = (idle >= patience) | (nit - record_nit >= record_nit + 50 + min(size, 1000))
    setbacks = first_that_holds(
        [
            (near & search.failed & negligible & ~stalled, -1),
            (search.failed | stalled, jnp.maximum(progress.setbacks, 0) + 1),
        ],
        0,
    )
    best_fun, best_norm = (
        jnp.minimum(fun, progress.best_fun),
        jnp.where(flatter, norm, progress.best_norm),
    )
    progress = Progress(best_fun, best_norm, record_nit, idle, once(setbacks))
    return progress, progress.setbacks >= jnp.where(lower, 5, 2)


def next_step(
    progress: Progress, course: Course, gauge: Gauge, extent: jax.Array, precision: Precision
) -> jax.Array:
    """The method's own first step, or that of a retry or a shake. No two are the same."""
    retry = max(1e-2, 8 * precision.point_eps) * extent * progress.setbacks.astype(extent.dtype)
    ulps = 2 + (progress.idle % 7).astype(extent.dtype) / 2
    shake = ulps * gauge.resolution * (gauge.norm / -course.slope)
    return jnp.where(progress.retrying, retry, jnp.where(progress.shaking, shake, course.step))


def diagnose(
    origin: Origin,
    line: Line,
    search: Search,
    gauge: Gauge,
    precision: Precision,
    rescaled: bool,
) -> tuple[jax.Array, jax.Array]:
    """Why a retry gained nothing, and whether its point is stationary to working precision.

    The retry began with a step of 1% of x. At a smooth minimum the slope out there
    dwarfs the slope here. At a kink, at the edge of the domain or with a wrong gradient
    it does not.
    """
    failed = search.failed
    smooth = (line.slope < 0) & (search.peak_slope >= -line.slope * precision.point_eps**-0.25)
    reach = jnp.where(failed, search.bracket.high.step, search.step)
    hidden = -line.slope * reach <= 16 * (
        line.rounding + precision.value_eps * jnp.abs(line.value) + search.noise
    )
    # In a valley without a floor x outgrows its precision while the gradient stays large.
    ran_away = (
        (gauge.resolution > 1e3 * precision.point_eps * jnp.maximum(origin.max_x, 1))
        & (gauge.max_abs > 1e-2 * origin.max_grad)
        & (line.value < origin.fun - 1e3 * jnp.abs(origin.fun))
    )
    status = first_that_holds(
        [(ran_away, Status.UNBOUNDED), (failed & ~smooth, Status.LINE_SEARCH_FAILED)],
        Status.PRECISION_LIMIT,
    )
    stationary = smooth & hidden & ~ran_away
    if not rescaled:
        # A plain retry says nothing of variables whose gradient is drowned out by others.
        settled = line.rounding <= precision.point_eps**1.5 * jnp.abs(line.value)
        stationary &= settled | ~gauge.lopsided
    return status, stationary
