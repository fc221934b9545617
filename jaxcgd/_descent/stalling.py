"""Telling slow progress from none, and saying why there is none."""

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import ROUNDINGS, Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import select
from jaxcgd._descent.iterate import Iterate, Records
from jaxcgd._descent.linesearch.records import Line, Search

CLEAR_RECORD = 0.8  # among such steps rounding error sets small records of |g| without end
RUNAWAY_GROWTH = 1e3  # x and f grew by this factor


def is_negligible(line: Line, search: Search) -> jax.Array:
    """Return whether the step was lost in the rounding of x."""
    return -line.slope * search.step <= ROUNDINGS * line.rounding


def is_long(iterate: Iterate, search: Search, precision: Precision) -> jax.Array:
    """A step through half the digits of x is no rounding error, even if f cannot show it."""
    return search.step * precision.point_eps**0.5 > iterate.resolution


def records_after(
    iterate: Iterate, is_idle: jax.Array, fell: jax.Array, moved: jax.Array
) -> Records:
    """Return the records after the step that reached ``iterate``.

    A solve stalls if it waits too long for a record. That wait is short among idle steps.
    """
    old = iterate.records
    flatter = iterate.norm < old.norm * select(is_idle, CLEAR_RECORD, jnp.ones_like(iterate.norm))
    return Records(
        fun=jnp.minimum(iterate.fun, old.fun),
        norm=select(flatter, iterate.norm, old.norm),
        nit=select((iterate.fun < old.fun) | flatter | (moved & ~is_idle), iterate.nit, old.nit),
        idle=select(flatter | fell, 0, old.idle + is_idle.astype(jnp.int32)),
    )


def patience(records: Records) -> jax.Array:
    """Return the idle steps that make a stall: more in a long solve, as CG falls unevenly."""
    return 6 + records.nit // 8


def is_overdue(iterate: Iterate, records: Records, size: int) -> jax.Array:
    """Return whether the wait for a record has outlasted the solve before it, and a cycle of CG."""
    return iterate.nit >= 2 * records.nit + 50 + min(size, 1000)


def diagnosis(iterate: Iterate, search_failed: jax.Array, precision: Precision) -> jax.Array:
    """Return why the solve has stalled."""
    origin, eps = iterate.origin, precision.point_eps
    # In a valley without a floor x outgrows its precision while the gradient stays large.
    fall = origin.fun - iterate.fun
    ran_away = (
        (iterate.resolution > RUNAWAY_GROWTH * eps * jnp.maximum(origin.max_x, 1))
        & (fall > RUNAWAY_GROWTH * jnp.abs(origin.fun))
        & (3 * iterate.rounding > eps * fall)
    )
    cases = [(ran_away, Status.UNBOUNDED), (search_failed, Status.LINE_SEARCH_FAILED)]
    return first_that_holds(cases, Status.PRECISION_LIMIT)
