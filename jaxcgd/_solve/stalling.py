"""Telling slow progress from none, and saying why there is none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import select, where
from jaxcgd._linesearch.records import Line, Search
from jaxcgd._solve.iterate import Iterate, Records, Standing
from jaxcgd._xla.fusion import once

NEGLIGIBLE = 4  # a step that lowers f by no more than so many roundings is lost in them
CLEAR_RECORD = 0.8  # among such steps rounding error sets small records of |g| without end
PATIENCE = 6, 8  # idle steps: so many, and one for each 8 of the solve, as CG falls unevenly
LONG_WAIT = 50, 1000  # any steps: so many, beyond the solve so far and n up to the second
NEAR = 100  # within this factor of a given gtol a neighbouring point often meets it
RETRY_SHARE = 1e-2  # of x: far beyond rounding error, yet still nearby
RUNAWAY = 1e3  # x and f grew by this factor


def is_negligible(line: Line, search: Search) -> jax.Array:
    """Whether the step was lost in the rounding of x."""
    return -line.slope * search.step <= NEGLIGIBLE * line.rounding


def is_rough(now: Iterate, precision: Precision) -> jax.Array:
    """Whether noise or the rounding of x could hide a fall that matters, in one step or probe.

    A pass then says little, and only many steps can show that f falls no further.
    """
    return now.noise + NEGLIGIBLE * now.rounding > precision.real_share * abs(now.fun)


class Stalling(NamedTuple):
    """The rules for one solve. ``tolerance`` is None unless the caller gave one."""

    precision: Precision
    size: int
    tolerance: jax.Array | None

    def noted(self, now: Iterate, line: Line, search: Search) -> tuple[Iterate, jax.Array]:
        """With the records after this search, and whether the solve has stalled.

        It has if the search failed, or if it has waited too long for a record. That wait is short
        among idle steps: those that are lost in rounding, and those that follow a check.
        """
        old, standing, lower = now.records, now.standing, now.fun < now.records.fun
        lost = is_negligible(line, search)
        # A verdict is forgotten after a real fall.
        standing = where(lower, Standing.clear(), standing)
        is_idle = lost
        if self.tolerance is None:
            is_idle |= standing.passed | (standing.retries > 0)
        flatter = now.norm < old.norm * select(is_idle, CLEAR_RECORD, jnp.ones_like(now.norm))
        # By default, a creep by roundings is left to a check, which can see further.
        gained = flatter | (lower & ~(lost & (self.tolerance is None)))
        # A step through half the digits of x is no rounding error, even if f cannot show it.
        moved = ~is_idle & (search.step * self.precision.point_eps**0.5 > now.resolution)
        if self.tolerance is None:  # but if f jitters, noise in the gradient may be all there is
            moved &= abs(now.fun - line.value) <= NEGLIGIBLE * self.precision.value_eps * abs(
                now.fun
            )
        records = Records(
            fun=jnp.minimum(now.fun, old.fun),
            norm=select(flatter, now.norm, old.norm),
            nit=select(lower | flatter | moved, now.nit, old.nit),
            idle=select(gained, 0, old.idle + is_idle.astype(jnp.int32)),
        )
        if self.tolerance is not None:
            return self._near_tolerance(now, records, line, search)
        standing = where(flatter & ~standing.passed, Standing.clear(), standing)
        patience = select(standing.passed & ~is_rough(now, self.precision), 1, _patience(records))
        stalled = search.failed | self._overdue(now, records) | (records.idle >= patience)
        return now._replace(records=records, standing=standing), stalled

    def _overdue(self, now: Iterate, records: Records) -> jax.Array:
        return now.nit >= 2 * records.nit + LONG_WAIT[0] + min(self.size, LONG_WAIT[1])

    def _near_tolerance(
        self, now: Iterate, records: Records, line: Line, search: Search
    ) -> tuple[Iterate, jax.Array]:
        """Close to a given tolerance it waits longer, and tries neighbouring points."""
        lost = is_negligible(line, search)
        overdue, patience = self._overdue(now, records), _patience(records)
        stalled = search.failed | overdue | (records.idle >= patience)
        patience += 3 * jnp.minimum(records.nit, NEAR) + min(self.size, NEAR)
        near = now.records.norm <= NEAR * self.size**0.5 * self.tolerance
        near &= ~overdue & (records.idle < patience) & (lost | ~search.failed)
        unmoved = -line.slope * search.step < RETRY_SHARE**2 * line.rounding
        perturbs, stalled = once((near & (search.failed | unmoved), stalled & ~near))
        retries = select(stalled, now.standing.retries + 1, 0)
        standing = Standing.clear()._replace(retries=retries, perturbs=perturbs)
        return now._replace(records=records, standing=standing), stalled

    def first_step(self, now: Iterate) -> jax.Array:
        """The method's own, or that of a retry or a perturbation."""
        if self.tolerance is None:
            return now.heading.step
        ulp, eps = now.rounding / -now.heading.slope, self.precision.point_eps
        least = RETRY_SHARE * select(now.origin.max_x > 0, now.origin.max_x, 1)
        retry = max(RETRY_SHARE, 8 * eps) * jnp.maximum(ulp / eps, least)
        perturbation = ulp * (2 + (now.records.idle % 7).astype(ulp.dtype) / 2)  # 2 to 5
        step = select(now.standing.perturbs, perturbation, now.heading.step)
        return select(now.standing.retries > 0, retry, step)

    def diagnosis(self, now: Iterate, line: Line, search: Search) -> jax.Array:
        """Why the solve has stalled.

        A retry began with a step of 1% of x. At a smooth minimum the slope out there dwarfs the
        slope here. At a kink, at the edge of the domain or with a wrong gradient it does not.
        """
        origin, eps, failed = now.origin, self.precision.point_eps, search.failed
        if self.tolerance is not None:
            failed &= ~((line.slope < 0) & (search.max_slope >= -line.slope * eps**-0.25))
        # In a valley without a floor x outgrows its precision while the gradient stays large.
        fall = origin.fun - now.fun
        ran_away = (
            (now.resolution > RUNAWAY * eps * jnp.maximum(origin.max_x, 1))
            & (fall > RUNAWAY * jnp.abs(origin.fun))
            & (3 * now.rounding > eps * fall)
        )
        cases = [(ran_away, Status.UNBOUNDED), (failed, Status.LINE_SEARCH_FAILED)]
        return first_that_holds(cases, Status.PRECISION_LIMIT)


def _patience(records: Records) -> jax.Array:
    return PATIENCE[0] + records.nit // PATIENCE[1]
