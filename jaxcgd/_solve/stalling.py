"""Telling slow progress from none, and saying why there is none."""

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import select
from jaxcgd._linesearch.records import Line, Search
from jaxcgd._solve.iterate import Iterate, Records

NEGLIGIBLE = 4  # a step that lowers f by no more than so many roundings is lost in them
CLEAR_RECORD = 0.8  # among such steps rounding error sets small records of |g| without end
PATIENCE = 6, 8  # idle steps: so many, and one for each 8 of the solve, as CG falls unevenly
LONG_WAIT = 50, 1000  # any steps: so many, beyond the solve so far and n up to the second
RUNAWAY = 1e3  # x and f grew by this factor


def is_negligible(line: Line, search: Search) -> jax.Array:
    """Whether the step was lost in the rounding of x."""
    return -line.slope * search.step <= NEGLIGIBLE * line.rounding


def is_long(now: Iterate, search: Search, precision: Precision) -> jax.Array:
    """A step through half the digits of x is no rounding error, even if f cannot show it."""
    return search.step * precision.point_eps**0.5 > now.resolution


def records_after(now: Iterate, is_idle: jax.Array, fell: jax.Array, moved: jax.Array) -> Records:
    """After the step that reached ``now``.

    A solve stalls if it waits too long for a record. That wait is short among idle steps.
    """
    old = now.records
    flatter = now.norm < old.norm * select(is_idle, CLEAR_RECORD, jnp.ones_like(now.norm))
    return Records(
        fun=jnp.minimum(now.fun, old.fun),
        norm=select(flatter, now.norm, old.norm),
        nit=select((now.fun < old.fun) | flatter | (moved & ~is_idle), now.nit, old.nit),
        idle=select(flatter | fell, 0, old.idle + is_idle.astype(jnp.int32)),
    )


def patience(records: Records) -> jax.Array:
    """The idle steps that make a stall."""
    return PATIENCE[0] + records.nit // PATIENCE[1]


def is_overdue(now: Iterate, records: Records, size: int) -> jax.Array:
    """Whether steps of any kind have set no record for too long."""
    return now.nit >= 2 * records.nit + LONG_WAIT[0] + min(size, LONG_WAIT[1])


def diagnosis(now: Iterate, search_failed: jax.Array, precision: Precision) -> jax.Array:
    """Why the solve has stalled."""
    origin, eps = now.origin, precision.point_eps
    # In a valley without a floor x outgrows its precision while the gradient stays large.
    fall = origin.fun - now.fun
    ran_away = (
        (now.resolution > RUNAWAY * eps * jnp.maximum(origin.max_x, 1))
        & (fall > RUNAWAY * jnp.abs(origin.fun))
        & (3 * now.rounding > eps * fall)
    )
    cases = [(ran_away, Status.UNBOUNDED), (search_failed, Status.LINE_SEARCH_FAILED)]
    return first_that_holds(cases, Status.PRECISION_LIMIT)
