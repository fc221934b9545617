"""When a solve ends. By default only a check of the point can make it a success."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import checks, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import select
from jaxcgd._curvature.directional import ROUGHEST, Findings
from jaxcgd._solve.iterate import Iterate, Phase, Records, Standing
from jaxcgd._solve.options import Options
from jaxcgd._solve.stalling import NEGLIGIBLE, is_rough

MAXITER = 5000, 200  # the default: so many, and so many more for each unknown
SEARCH_COST = 2  # evaluations: a trial, and the way back from it
RETRIES = 2  # a stall after so many ends the solve


class Error(NamedTuple):
    """What f cannot show at one point."""

    negligible: jax.Array  # a fall that the default no longer cares for, in any units
    real_fall: jax.Array  # the least that refutes a stop

    @classmethod
    def at(cls, now: Iterate, precision: Precision) -> "Error":
        """From f, the noise that the searches have seen there, and a negligible change of x."""
        size, by_x = abs(now.fun), NEGLIGIBLE * now.rounding
        # A value of exactly 0 has cancelled, and says nothing of its own error.
        noise = select(size > 0, lax.min(now.noise, ROUGHEST * size), by_x) + precision.underflow
        negligible = precision.default_ftol * size + noise + by_x
        # If f has been lower before, the difference is noise too.
        above_record = jnp.maximum(now.fun - now.records.fun, 0)
        return cls(negligible, precision.real_share * size + 2 * noise + above_record)


class Stopping(NamedTuple):
    """The tolerances and budgets of one solve."""

    gtol: jax.Array
    grtol: jax.Array
    maxiter: jax.Array
    maxfev: jax.Array | None
    by_default: bool  # the caller gave no tolerance, so success must not depend on units
    precision: Precision
    region: Region

    @classmethod
    def of(cls, options: Options, size: int, precision: Precision, region: Region) -> "Stopping":
        """Fill in the defaults."""
        by_default = options.gtol is None and options.grtol is None
        gtol = precision.default_gtol if by_default else options.gtol
        maxiter = MAXITER[0] + MAXITER[1] * size if options.maxiter is None else options.maxiter
        return cls(
            gtol=checks.as_scalar("gtol", 0 if gtol is None else gtol, precision.dtype),
            grtol=checks.as_scalar(
                "grtol", 0 if options.grtol is None else options.grtol, precision.dtype
            ),
            maxiter=checks.as_count("maxiter", maxiter),
            maxfev=None if options.maxfev is None else checks.as_count("maxfev", options.maxfev),
            by_default=by_default and size > 0,
            precision=precision,
            region=region,
        )

    def tolerance(self, now: Iterate) -> jax.Array:
        """The bound on max|g|."""
        return jnp.maximum(self.gtol, self.grtol * now.origin.max_grad)

    def evaluations_left(self, now: Iterate) -> jax.Array | None:
        """None if there is no limit."""
        return None if self.maxfev is None else self.maxfev - (now.nfev - now.first_nfev)

    def going_on(self, now: Iterate, phase: Any = Phase.SEARCH) -> Iterate:
        """To that phase, unless the status or a budget ends the solve."""
        cases: list[tuple[Any, Any]] = [
            (now.status != Status.RUNNING, now.status),
            (now.nit - now.first_nit >= self.maxiter, Status.MAX_ITERATIONS),
        ]
        if (left := self.evaluations_left(now)) is not None:
            cases.append((left < SEARCH_COST, Status.MAX_EVALUATIONS))
        status = first_that_holds(cases, Status.RUNNING)
        phase = first_that_holds([(status == Status.RUNNING, phase)], Phase.DONE)
        return now._replace(status=status, phase=phase)

    def judged(self, now: Iterate, max_grad: jax.Array, settled: Any, phase: Any) -> Iterate:
        """After an iteration. A given tolerance overrules any other end.

        By default a check is due at a stall, and once the steps have ``settled``.
        """
        now, small = self.going_on(now, phase), max_grad <= self.tolerance(now)
        if not self.by_default:
            if isinstance(self.region, Box):
                # While it can, a solve goes on, to bring variables that are near a bound onto it.
                projected = self.region.projected_gradient(now.x, now.jac)
                small |= now.done & (trees.max_abs(projected, now.fun.dtype) <= self.tolerance(now))
            return _successful(now, small, small)
        stalled, passed = _has_stalled(now), now.standing.passed
        due = (settled & (now.standing.retries == 0)) | stalled | (small & now.done)
        due, status = ~passed & (due | (max_grad == 0)), now.status
        if (left := self.evaluations_left(now)) is not None:
            status = select(due & (left < 1), int(Status.MAX_EVALUATIONS), status)
            due &= left >= 1
        now = now._replace(status=status, phase=select(due, int(Phase.CHECK), now.phase))
        return _successful(now, passed & (small | stalled), small)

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
        error, stalled = Error.at(now, self.precision), _has_stalled(now)
        passed, running = complete & found.stationary, now.status == Status.RUNNING
        small, least = max_grad <= self.tolerance(now), error.real_fall + error.negligible
        tries_step = (running & polishes) | is_rough(now, self.precision)
        success = passed & (found.promise <= select(tries_step, now.rounding / 4, least))
        success &= small | stalled | (found.promise <= 0)

        retries, some_flat = select(passed, 0, now.standing.retries + 1), passed & found.some_flat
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
            standing=Standing(retries, jnp.bool_(False), passed, *flatness),
        )
        return _successful(self.going_on(now), success, small)


def _has_stalled(now: Iterate) -> jax.Array:
    return (now.status == Status.PRECISION_LIMIT) | (now.status == Status.LINE_SEARCH_FAILED)


def _successful(now: Iterate, success: jax.Array, small: jax.Array) -> Iterate:
    cases = [(success & small, Status.CONVERGED), (success, Status.PRECISION_LIMIT)]
    phase = first_that_holds([(success, Phase.DONE)], now.phase)
    return now._replace(success=success, status=first_that_holds(cases, now.status), phase=phase)
