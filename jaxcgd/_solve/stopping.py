"""When a solve ends, and when it first has its curvature surveyed."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import checks, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State

MAXITER = 5000, 200  # the default: so many, and so many more for each unknown
SEARCH_COST = 2  # evaluations: a trial, and the way back from it
CHECK_GAPS = 4  # checks are about nit / 2^4 iterations apart, to bound their cost
ROUGHEST = 1e-3  # of f: the most noise that a minimum may hide in


class Request(enum.IntEnum):
    """Added to a status that waits for a survey. No front end returns such a status."""

    CHECK = 16  # is this a minimiser?
    FIRST_SCALE = 32  # are the caller's units fit to start in?
    CHECK_SCALE = 48  # would CG do better in others?
    RESCALE = 64  # restart, in whatever units suit


def is_waiting(state: State) -> jax.Array:
    """Whether a survey must come next."""
    return state.status >= Request.CHECK


def unfinished(state: State) -> jax.Array:
    """Whether a solve is running, or waits for a survey."""
    return ~state.done | is_waiting(state)


def split(status: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The request, or 0, and the status that holds if the survey changes nothing."""
    return status & -Request.CHECK, status & (Request.CHECK - 1)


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
            by_default=by_default,
            precision=precision,
            region=region,
        )

    def tolerance(self, state: State) -> jax.Array:
        """The bound on max|g|."""
        return jnp.maximum(self.gtol, self.grtol * state.internal.origin.max_grad)

    def evaluations_left(self, state: State) -> jax.Array | None:
        """None if there is no limit."""
        if self.maxfev is None:
            return None
        return self.maxfev - (state.nfev - state.internal.first_nfev)

    def negligible_fall(self, state: State) -> jax.Array:
        """The decrease of f that the default no longer cares for, in any units."""
        by_f, by_x = self.negligible_falls(state)
        return by_f + by_x

    def negligible_falls(self, state: State) -> tuple[jax.Array, jax.Array]:
        """Its parts: one relative to f, and that from a negligible change of x.

        Where f tends to 0, a share of the fall from the start stands in for it. From a start where
        the model explodes, f falls by as many decades long before the end. So that needs a small
        gradient, and gives at most the usual size of 1 + |f|.
        """
        precision, internal = self.precision, state.internal
        share, ulps = precision.default_ftol, precision.default_xtol / precision.point_eps
        small = internal.norm <= self.gtol * trees.size(state.x) ** 0.5
        stand_in = jnp.minimum(share * abs(internal.origin.fun - state.fun), 1)
        size = abs(state.fun) + jnp.where(small, stand_in, 0)
        underflow = float(jnp.finfo(size.dtype).tiny) / precision.value_eps
        return share * size + underflow, ulps * internal.resolution * internal.norm

    def first_rounding(self, state: State) -> jax.Array:
        """The rounding of terms as large as the first value of f."""
        return self.precision.value_eps * abs(state.internal.origin.fun)

    def rounding_of_terms(self, state: State) -> jax.Array:
        """The noise that f has shown, up to that rounding."""
        return jnp.minimum(state.internal.noise, self.first_rounding(state))

    def most_noise(self, state: State) -> jax.Array:
        """The most that a check allows for. A search takes far higher cliffs in f for noise."""
        return ROUGHEST * abs(state.fun) + self.first_rounding(state)

    def within_budgets(self, state: State) -> jax.Array:
        """The status, unless it is RUNNING and a budget has run out."""
        cases: list[tuple[Any, Any]] = [
            (state.done, state.status),
            (state.nit - state.internal.first_nit >= self.maxiter, Status.MAX_ITERATIONS),
        ]
        left = self.evaluations_left(state)
        if left is not None:
            cases.append((left < SEARCH_COST, Status.MAX_EVALUATIONS))
        return first_that_holds(cases, Status.RUNNING)

    def judge(
        self,
        state: State,
        max_grad: jax.Array,
        decrease: jax.Array,
        request: Any,
        early: jax.Array | bool = False,
    ) -> State:
        """Apply the gradient test, which overrules any other end, and then the budgets.

        By default a pass only asks for a check, and only once ``decrease``, the fall that the
        method's latest steps suggest, is negligible. If ``early``, that alone asks for one, and
        so does a stall in any case. If the solve goes on, ``request`` holds.
        """
        status = self.within_budgets(state)
        ended = status != Status.RUNNING
        going_on = jnp.where(ended, status, status + request)
        small = max_grad <= self.tolerance(state)
        if not self.by_default:
            if isinstance(self.region, Box):
                # While it can, a solve goes on, to bring variables that are near a bound onto it.
                projected = self.region.projected_gradient(state.x, state.jac)
                small |= ended & (trees.max_abs(projected, max_grad.dtype) <= self.tolerance(state))
            status = jnp.where(small, jnp.int32(Status.CONVERGED), going_on)
            return state._replace(status=status, success=small)
        stalled = (status == Status.PRECISION_LIMIT) | (status == Status.LINE_SEARCH_FAILED)
        # Beside a large constant in f, every decrease is negligible.
        fallen = state.internal.origin.fun - state.fun
        ripe = small | (early & (decrease <= self.precision.default_ftol**0.75 * fallen))
        settled = (
            ripe
            & (decrease <= self.negligible_fall(state) + self.rounding_of_terms(state))
            & _check_is_due(state.nit)
        )
        wanted = settled | stalled | (small & ended) | (max_grad == 0)
        success = (state.internal.progress.setbacks < 0) & (small | stalled)
        cases = [
            (success & small, Status.CONVERGED),
            (success, Status.PRECISION_LIMIT),
            (wanted & (state.internal.progress.setbacks >= 0), status + Request.CHECK),
        ]
        return state._replace(status=first_that_holds(cases, going_on), success=success)


def _check_is_due(nit: jax.Array) -> jax.Array:
    shift = jnp.maximum(31 - CHECK_GAPS - lax.clz(nit), 0)
    return nit & ((1 << shift) - 1) == 0
