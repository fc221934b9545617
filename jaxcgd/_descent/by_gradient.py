"""Stopping when the gradient is within the caller's tolerance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Box
from jaxcgd._base.trees import select
from jaxcgd._descent import stalling
from jaxcgd._descent.iterate import Evidence, Iterate
from jaxcgd._descent.linesearch.records import Line, Search
from jaxcgd._descent.stopping import RETRIES, SearchVerdict, Stopping, end_if_successful
from jaxcgd._xla.fusion import materialise_scalars

CLOSE_TO_GTOL = 100  # within this factor of the tolerance a neighbouring point often meets it
MOST_COUNTED = 100  # iterations or unknowns, by which the wait for such a point grows
RETRY_SHARE = 1e-2  # of x: far beyond rounding error, yet still nearby


class ByGradient(Stopping):
    """This rule retries after a stall.

    Close to the tolerance it waits longer, and tries neighbours.
    """

    checks = False

    def takes_any_step(self, iterate: Iterate) -> jax.Array:
        """Accept any step to a neighbouring point."""
        return iterate.evidence.perturbs

    def first_step(self, iterate: Iterate) -> jax.Array:
        """Return the method's own step, or that of a retry or a perturbation."""
        ulp, eps = iterate.rounding / -iterate.descent.slope, self.precision.point_eps
        least = RETRY_SHARE * select(iterate.origin.max_x > 0, iterate.origin.max_x, 1)
        retry = max(RETRY_SHARE, 8 * eps) * jnp.maximum(ulp / eps, least)
        perturbation = ulp * (2 + (iterate.records.idle % 7).astype(ulp.dtype) / 2)  # 2 to 5
        step = select(iterate.evidence.perturbs, perturbation, iterate.descent.step)
        return select(iterate.evidence.retries > 0, retry, step)

    def memory_norm(self, iterate: Iterate) -> jax.Array:
        return iterate.norm

    def record_search(
        self, old: Iterate, new: Iterate, line: Line, search: Search
    ) -> SearchVerdict:
        """Steps are idle if they are lost in rounding."""
        lost = stalling.is_negligible(line, search)
        long = stalling.is_long(new, search, self.precision)
        records = stalling.records_after(new, lost, new.fun < new.records.fun, long)
        overdue, patience = stalling.is_overdue(new, records, self.size), stalling.patience(records)
        stalled = search.failed | overdue | (records.idle >= patience)

        patience += 3 * jnp.minimum(records.nit, MOST_COUNTED) + min(self.size, MOST_COUNTED)
        near = new.records.norm <= CLOSE_TO_GTOL * self.size**0.5 * self.tolerance(new)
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
        return SearchVerdict(
            new, retries=stalled, gives_up=retries >= RETRIES, search_failed=failed
        )

    def check_termination(
        self, iterate: Iterate, max_grad: jax.Array, settled: Callable[[], jax.Array], phase: Any
    ) -> Iterate:
        """The tolerance overrules any other end."""
        iterate = self.continue_unless_done(iterate, phase)
        small = max_grad <= self.tolerance(iterate)
        if isinstance(self.region, Box):
            # While it can, a solve goes on, to bring variables that are near a bound onto it.
            projected = self.region.projected_gradient(iterate.x, iterate.jac)
            small |= iterate.done & (
                trees.max_abs(projected, iterate.fun.dtype) <= self.tolerance(iterate)
            )
        return end_if_successful(iterate, small, small)
