"""Stopping when the gradient is within the caller's tolerance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Box
from jaxcgd._base.trees import select
from jaxcgd._linesearch.records import Line, Search
from jaxcgd._solve import stalling
from jaxcgd._solve.iterate import Evidence, Iterate
from jaxcgd._solve.stopping import RETRIES, Noted, Stopping, successful
from jaxcgd._xla.fusion import materialise_scalars

NEAR = 100  # within this factor of the tolerance a neighbouring point often meets it
RETRY_SHARE = 1e-2  # of x: far beyond rounding error, yet still nearby


class ByGradient(Stopping):
    """After a stall it retries. Close to the tolerance it waits longer, and tries neighbours."""

    checks = False

    def takes_any_step(self, now: Iterate) -> jax.Array:
        """One to a neighbouring point."""
        return now.evidence.perturbs

    def first_step(self, now: Iterate) -> jax.Array:
        """The method's own, or that of a retry or a perturbation."""
        ulp, eps = now.rounding / -now.descent.slope, self.precision.point_eps
        least = RETRY_SHARE * select(now.origin.max_x > 0, now.origin.max_x, 1)
        retry = max(RETRY_SHARE, 8 * eps) * jnp.maximum(ulp / eps, least)
        perturbation = ulp * (2 + (now.records.idle % 7).astype(ulp.dtype) / 2)  # 2 to 5
        step = select(now.evidence.perturbs, perturbation, now.descent.step)
        return select(now.evidence.retries > 0, retry, step)

    def memory_norm(self, now: Iterate) -> jax.Array:
        """|g|."""
        return now.norm

    def noted(self, old: Iterate, new: Iterate, line: Line, search: Search) -> Noted:
        """Steps are idle if they are lost in rounding."""
        lost, long = (
            stalling.is_negligible(line, search),
            stalling.is_long(new, search, self.precision),
        )
        records = stalling.records_after(new, lost, new.fun < new.records.fun, long)
        overdue, patience = stalling.is_overdue(new, records, self.size), stalling.patience(records)
        stalled = search.failed | overdue | (records.idle >= patience)

        patience += 3 * jnp.minimum(records.nit, NEAR) + min(self.size, NEAR)
        near = new.records.norm <= NEAR * self.size**0.5 * self.tolerance(new)
        near &= ~overdue & (records.idle < patience) & (lost | ~search.failed)
        unmoved = -line.slope * search.step < RETRY_SHARE**2 * line.rounding
        perturbs, stalled = materialise_scalars((near & (search.failed | unmoved), stalled & ~near))
        retries = select(stalled, new.evidence.retries + 1, 0)
        evidence = Evidence.clear()._replace(retries=retries, perturbs=perturbs)

        # A retry began with a step of 1% of x. At a smooth minimum the slope out there dwarfs the
        # slope here. At a kink, at the edge of the domain or with a wrong gradient it does not.
        dwarfed = search.max_slope >= -line.slope * self.precision.point_eps**-0.25
        failed = search.failed & ~((line.slope < 0) & dwarfed)
        new = new._replace(records=records, evidence=evidence)
        return Noted(new, retries=stalled, gives_up=retries >= RETRIES, search_failed=failed)

    def judged(
        self, now: Iterate, max_grad: jax.Array, settled: Callable[[], jax.Array], phase: Any
    ) -> Iterate:
        """The tolerance overrules any other end."""
        now, small = self.going_on(now, phase), max_grad <= self.tolerance(now)
        if isinstance(self.region, Box):
            # While it can, a solve goes on, to bring variables that are near a bound onto it.
            projected = self.region.projected_gradient(now.x, now.jac)
            small |= now.done & (trees.max_abs(projected, now.fun.dtype) <= self.tolerance(now))
        return successful(now, small, small)
