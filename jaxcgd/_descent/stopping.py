"""When a solve ends: its budgets, and the interface of the two policies that judge its point."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxcgd._base import checks
from jaxcgd._base.box import Region
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._descent.iterate import Iterate, Phase
from jaxcgd._descent.linesearch.machine import SEARCH_COST
from jaxcgd._descent.linesearch.records import Line, Search
from jaxcgd._descent.options import Options

RETRIES = 2  # a stall after so many ends the solve


def default_maxiter(size: int) -> int:
    """Return the budget of a problem with so many unknowns."""
    return 5000 + 200 * size


class SearchVerdict(NamedTuple):
    """This holds what a rule for stopping makes of a search."""

    iterate: Iterate  # with its records
    retries: jax.Array  # along steepest descent
    gives_up: jax.Array
    search_failed: jax.Array  # for another reason than rounding


@dataclasses.dataclass(frozen=True)
class Stopping(abc.ABC):
    """This holds the tolerances and budgets of one solve."""

    checks: ClassVar[bool]  # whether only a check of the curvature can make it a success

    gtol: jax.Array
    grtol: jax.Array
    maxiter: jax.Array
    maxfev: jax.Array | None
    size: int
    precision: Precision
    region: Region

    @classmethod
    def of(cls, options: Options, size: int, precision: Precision, region: Region) -> Self:
        """Fill in the defaults."""
        gtol = options.gtol if options.has_tolerance else precision.default_gtol
        maxiter = default_maxiter(size) if options.maxiter is None else options.maxiter
        return cls(
            gtol=checks.as_scalar("gtol", 0 if gtol is None else gtol, precision.dtype),
            grtol=checks.as_scalar(
                "grtol", 0 if options.grtol is None else options.grtol, precision.dtype
            ),
            maxiter=checks.as_count("maxiter", maxiter),
            maxfev=None if options.maxfev is None else checks.as_count("maxfev", options.maxfev),
            size=size,
            precision=precision,
            region=region,
        )

    def tolerance(self, iterate: Iterate) -> jax.Array:
        """Return the bound on max|g|."""
        if iterate.round_gtol is not None:
            return iterate.round_gtol
        return jnp.maximum(self.gtol, self.grtol * iterate.origin.max_grad)

    def evaluations_left(self, iterate: Iterate) -> jax.Array | None:
        """Return how many evaluations are left, or None if there is no limit."""
        return None if self.maxfev is None else self.maxfev - (iterate.nfev - iterate.first_nfev)

    def continue_unless_done(self, iterate: Iterate, phase: Any = Phase.SEARCH) -> Iterate:
        """Go on to ``phase``, unless the status or a budget ends the solve."""
        cases: list[tuple[Any, Any]] = [
            (iterate.status != Status.RUNNING, iterate.status),
            (iterate.nit - iterate.first_nit >= self.maxiter, Status.MAX_ITERATIONS),
        ]
        if (left := self.evaluations_left(iterate)) is not None:
            cases.append((left < SEARCH_COST, Status.MAX_EVALUATIONS))
        status = first_that_holds(cases, Status.RUNNING)
        phase = first_that_holds([(status == Status.RUNNING, phase)], Phase.DONE)
        return iterate._replace(status=status, phase=phase)

    def has_leapt(self, old: Iterate) -> jax.Array | bool:
        """Return whether the step from there leaves behind all that is known of the curvature."""
        return False

    @abc.abstractmethod
    def takes_any_step(self, iterate: Iterate) -> jax.Array:
        """Return whether the next search takes its first trial, whatever f is there."""

    @abc.abstractmethod
    def first_step(self, iterate: Iterate) -> jax.Array:
        """Return the first step of the next search."""

    @abc.abstractmethod
    def memory_norm(self, iterate: Iterate) -> jax.Array:
        """Return what the method's memory is scaled by."""

    @abc.abstractmethod
    def record_search(
        self, old: Iterate, new: Iterate, line: Line, search: Search
    ) -> SearchVerdict:
        """Record the search that led from one iterate to the other."""

    @abc.abstractmethod
    def check_termination(
        self, iterate: Iterate, max_grad: jax.Array, settled: Callable[[], jax.Array], phase: Any
    ) -> Iterate:
        """Stop, or go on to ``phase``. ``settled()`` says whether steps gain next to nothing."""


def end_if_successful(iterate: Iterate, success: jax.Array, small: jax.Array) -> Iterate:
    """End the solve if it is a success.

    ``small`` is whether the gradient is within the tolerance.
    """
    cases = [(success & small, Status.CONVERGED), (success, Status.PRECISION_LIMIT)]
    phase = first_that_holds([(success, Phase.DONE)], iterate.phase)
    return iterate._replace(
        success=success, status=first_that_holds(cases, iterate.status), phase=phase
    )
