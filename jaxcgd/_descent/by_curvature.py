"""Stopping by default, when a check of the curvature shows a minimiser in any units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base.precision import ROUNDINGS, Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import select, where
from jaxcgd._descent import stalling
from jaxcgd._descent.curvature.directional import Findings
from jaxcgd._descent.iterate import Evidence, Iterate, Phase, Records
from jaxcgd._descent.linesearch import noise
from jaxcgd._descent.linesearch.records import Line, Search
from jaxcgd._descent.stopping import RETRIES, SearchVerdict, Stopping, end_if_successful


class Error(NamedTuple):
    """This holds the changes that f cannot show at one point."""

    negligible: jax.Array  # a fall that the default no longer cares for, in any units
    real_fall: jax.Array  # the least that refutes a stop

    @classmethod
    def at(cls, iterate: Iterate, precision: Precision) -> "Error":
        """Estimate the error from f, the noise seen there, and a negligible change of x."""
        size, by_x = abs(iterate.fun), ROUNDINGS * iterate.rounding
        # A value of exactly 0 has cancelled, and says nothing of its own error.
        noise = select(size > 0, iterate.noise, by_x) + precision.underflow
        negligible = precision.default_ftol * size + noise + by_x
        # If f has been lower before, the difference is noise too.
        above_record = jnp.maximum(iterate.fun - iterate.records.fun, 0)
        return cls(negligible, precision.real_share * size + 2 * noise + above_record)


class ByCurvature(Stopping):
    """Under this rule a stall, or steps that have settled, lead to a check of the curvature."""

    checks = True

    def has_leapt(self, old: Iterate) -> jax.Array:
        """Tell whether the step goes to a far probe that fell, as off a plateau."""
        return old.evidence.perturbs

    def takes_any_step(self, iterate: Iterate) -> jax.Array:
        """Accept a leap, or a tiny step that polishes a point that has passed."""
        negligible = (
            -iterate.descent.slope * iterate.descent.step
            < Error.at(iterate, self.precision).negligible
        )
        return iterate.evidence.perturbs | (
            iterate.evidence.passed & negligible & ~self._is_rough(iterate)
        )

    def first_step(self, iterate: Iterate) -> jax.Array:
        return iterate.descent.step

    def memory_norm(self, iterate: Iterate) -> jax.Array:
        """Return the norm for the memory, which allows for a way off a saddle."""
        return iterate.working_norm

    def record_search(
        self, old: Iterate, new: Iterate, line: Line, search: Search
    ) -> SearchVerdict:
        """Steps are idle if they are lost in rounding, or follow a check."""
        # f may move in steps that hide what a check has promised.
        promised = -noise.NOISE_MARGIN * old.descent.slope * old.descent.step
        hidden = jnp.fmax(new.noise, lax.min(promised, old.cancelled(self.precision)))
        new = new._replace(noise=select(search.failed, hidden, new.noise))

        lost, lower = stalling.is_negligible(line, search), new.fun < new.records.fun
        evidence = where(lower, Evidence.clear(), new.evidence)  # a real fall outdates a verdict
        is_idle = lost | evidence.passed | (evidence.retries > 0)
        # If f jitters, noise in the gradient may be all that moves x.
        steady = abs(new.fun - line.value) <= ROUNDINGS * self.precision.value_eps * abs(new.fun)
        moved = steady & stalling.is_long(new, search, self.precision)
        # A creep by roundings is left to a check, which can see further.
        records = stalling.records_after(new, is_idle, lower & ~lost, moved)
        patience = select(evidence.passed & ~self._is_rough(new), 1, stalling.patience(records))
        stalled = search.failed | stalling.is_overdue(new, records, self.size)
        stalled |= records.idle >= patience
        new = new._replace(records=records, evidence=evidence._replace(perturbs=jnp.bool_(False)))
        return SearchVerdict(
            new, retries=jnp.bool_(False), gives_up=stalled, search_failed=search.failed
        )

    def check_termination(
        self, iterate: Iterate, max_grad: jax.Array, settled: Callable[[], jax.Array], phase: Any
    ) -> Iterate:
        """End a solve whose check has passed, once the gradient is as small as can be."""
        ripe = settled() & (iterate.evidence.retries == 0)
        iterate = self.continue_unless_done(iterate, phase)
        small = max_grad <= self.tolerance(iterate)
        stalled, passed = iterate.has_stalled, iterate.evidence.passed
        due = ~passed & (ripe | stalled | (small & iterate.done) | (max_grad == 0))
        status = iterate.status
        if (left := self.evaluations_left(iterate)) is not None:
            status = select(due & (left < 1), int(Status.MAX_EVALUATIONS), status)
            due &= left >= 1
        iterate = iterate._replace(
            status=status, phase=select(due, int(Phase.CHECK), iterate.phase)
        )
        return end_if_successful(iterate, passed & (small | stalled), small)

    def apply_check(
        self,
        iterate: Iterate,
        found: Findings,
        complete: jax.Array,
        max_grad: jax.Array,
        polishes: bool,
    ) -> Iterate:
        """Apply a check's outcome. Unless that ends it, the solve goes on along the check's step.

        Whatever the verdict, it is forgotten once f has really fallen. A method that ``polishes``
        has learnt the whole Hessian, so one more evaluation doubles its digits.
        """
        error, stalled = Error.at(iterate, self.precision), iterate.has_stalled
        passed, running = complete & found.stationary, iterate.status == Status.RUNNING
        small, least = max_grad <= self.tolerance(iterate), error.real_fall + error.negligible
        tries_step = (running & polishes) | self._is_rough(iterate)
        success = passed & (found.promise <= select(tries_step, iterate.rounding / 4, least))
        success &= small | stalled | (found.promise <= 0)

        retries = select(passed, 0, iterate.evidence.retries + 1)
        some_flat = passed & found.some_flat
        cases = [
            (~running & ~stalled, iterate.status),
            (~complete, Status.MAX_EVALUATIONS),
            (retries > RETRIES, select(stalled, iterate.status, int(Status.PRECISION_LIMIT))),
        ]
        goal = lax.min(iterate.fun - select(passed, least, error.real_fall), iterate.records.fun)
        flatness = some_flat, some_flat & ~found.some_curved
        iterate = iterate._replace(
            status=first_that_holds(cases, Status.RUNNING),
            records=Records(
                goal,
                select(passed, iterate.norm, iterate.records.norm),
                iterate.nit,
                0 * iterate.nit,
            ),
            evidence=Evidence(retries, found.fell_far, passed, *flatness),
        )
        return end_if_successful(self.continue_unless_done(iterate), success, small)

    def _is_rough(self, iterate: Iterate) -> jax.Array:
        """Return whether noise or the rounding of x could hide a real fall in one step or probe.

        A pass then says little, and only many steps can show that f falls no further.
        """
        hidden = iterate.noise + ROUNDINGS * iterate.rounding
        return hidden > self.precision.real_share * abs(iterate.fun)
