"""Stopping by default, when a check of the curvature shows a minimiser in any units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import select, where
from jaxcgd._curvature.directional import Findings
from jaxcgd._linesearch import noise
from jaxcgd._linesearch.records import Line, Search
from jaxcgd._solve import stalling
from jaxcgd._solve.iterate import Evidence, Iterate, Phase, Records
from jaxcgd._solve.stalling import NEGLIGIBLE
from jaxcgd._solve.stopping import RETRIES, Noted, Stopping, successful


class Error(NamedTuple):
    """What f cannot show at one point."""

    negligible: jax.Array  # a fall that the default no longer cares for, in any units
    real_fall: jax.Array  # the least that refutes a stop

    @classmethod
    def at(cls, now: Iterate, precision: Precision) -> "Error":
        """From f, the noise that the searches have seen there, and a negligible change of x."""
        size, by_x = abs(now.fun), NEGLIGIBLE * now.rounding
        # A value of exactly 0 has cancelled, and says nothing of its own error.
        noise = select(size > 0, now.noise, by_x) + precision.underflow
        negligible = precision.default_ftol * size + noise + by_x
        # If f has been lower before, the difference is noise too.
        above_record = jnp.maximum(now.fun - now.records.fun, 0)
        return cls(negligible, precision.real_share * size + 2 * noise + above_record)


class ByCurvature(Stopping):
    """A stall, or steps that have settled, lead to a check."""

    checks = True

    def has_leapt(self, old: Iterate) -> jax.Array:
        """To a far probe that fell, as off a plateau."""
        return old.evidence.perturbs

    def takes_any_step(self, now: Iterate) -> jax.Array:
        """That leap, or one that polishes a point that has passed, by less than f can show."""
        negligible = (
            -now.descent.slope * now.descent.step < Error.at(now, self.precision).negligible
        )
        return now.evidence.perturbs | (now.evidence.passed & negligible & ~self._is_rough(now))

    def first_step(self, now: Iterate) -> jax.Array:
        """The method's own."""
        return now.descent.step

    def memory_norm(self, now: Iterate) -> jax.Array:
        """A check may have found a way off a saddle."""
        return now.working_norm

    def noted(self, old: Iterate, new: Iterate, line: Line, search: Search) -> Noted:
        """Steps are idle if they are lost in rounding, or follow a check."""
        # f may move in steps that hide what a check has promised.
        promised = -noise.MARGIN * old.descent.slope * old.descent.step
        hidden = jnp.fmax(new.noise, lax.min(promised, old.cancelled(self.precision)))
        new = new._replace(noise=select(search.failed, hidden, new.noise))

        lost, lower = stalling.is_negligible(line, search), new.fun < new.records.fun
        evidence = where(lower, Evidence.clear(), new.evidence)  # a real fall outdates a verdict
        is_idle = lost | evidence.passed | (evidence.retries > 0)
        # If f jitters, noise in the gradient may be all that moves x.
        steady = abs(new.fun - line.value) <= NEGLIGIBLE * self.precision.value_eps * abs(new.fun)
        moved = steady & stalling.is_long(new, search, self.precision)
        # A creep by roundings is left to a check, which can see further.
        records = stalling.records_after(new, is_idle, lower & ~lost, moved)
        patience = select(evidence.passed & ~self._is_rough(new), 1, stalling.patience(records))
        stalled = search.failed | stalling.is_overdue(new, records, self.size)
        stalled |= records.idle >= patience
        new = new._replace(records=records, evidence=evidence._replace(perturbs=jnp.bool_(False)))
        return Noted(new, retries=jnp.bool_(False), gives_up=stalled, search_failed=search.failed)

    def judged(
        self, now: Iterate, max_grad: jax.Array, settled: Callable[[], jax.Array], phase: Any
    ) -> Iterate:
        """After a check has passed, it ends once the gradient is as small as can be."""
        ripe = settled() & (now.evidence.retries == 0)
        now, small = self.going_on(now, phase), max_grad <= self.tolerance(now)
        stalled, passed = now.has_stalled, now.evidence.passed
        due, status = ~passed & (ripe | stalled | (small & now.done) | (max_grad == 0)), now.status
        if (left := self.evaluations_left(now)) is not None:
            status = select(due & (left < 1), int(Status.MAX_EVALUATIONS), status)
            due &= left >= 1
        now = now._replace(status=status, phase=select(due, int(Phase.CHECK), now.phase))
        return successful(now, passed & (small | stalled), small)

    def checked(
        self,
        now: Iterate,
        found: Findings,
        complete: jax.Array,
        max_grad: jax.Array,
        polishes: bool,
    ) -> Iterate:
        """After a check. Unless that ends it, the solve goes on along the check's step.

        Whatever the verdict, it is forgotten once f has really fallen. A method that ``polishes``
        has learnt the whole Hessian, so one more evaluation doubles its digits.
        """
        error, stalled = Error.at(now, self.precision), now.has_stalled
        passed, running = complete & found.stationary, now.status == Status.RUNNING
        small, least = max_grad <= self.tolerance(now), error.real_fall + error.negligible
        tries_step = (running & polishes) | self._is_rough(now)
        success = passed & (found.promise <= select(tries_step, now.rounding / 4, least))
        success &= small | stalled | (found.promise <= 0)

        retries, some_flat = select(passed, 0, now.evidence.retries + 1), passed & found.some_flat
        cases = [
            (~running & ~stalled, now.status),
            (~complete, Status.MAX_EVALUATIONS),
            (retries > RETRIES, select(stalled, now.status, int(Status.PRECISION_LIMIT))),
        ]
        goal = lax.min(now.fun - select(passed, least, error.real_fall), now.records.fun)
        flatness = some_flat, some_flat & ~found.some_curved
        now = now._replace(
            status=first_that_holds(cases, Status.RUNNING),
            records=Records(goal, select(passed, now.norm, now.records.norm), now.nit, 0 * now.nit),
            evidence=Evidence(retries, found.fell_far, passed, *flatness),
        )
        return successful(self.going_on(now), success, small)

    def _is_rough(self, now: Iterate) -> jax.Array:
        """Whether noise or the rounding of x could hide a fall that matters, in one step or probe.

        A pass then says little, and only many steps can show that f falls no further.
        """
        return now.noise + NEGLIGIBLE * now.rounding > self.precision.real_share * abs(now.fun)
