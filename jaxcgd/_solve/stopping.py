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
from jaxcgd._linesearch.machine import SEARCH_COST
from jaxcgd._linesearch.records import Line, Search
from jaxcgd._solve.iterate import Iterate, Phase
from jaxcgd._solve.options import Options

MAXITER = 5000, 200  # the default: so many, and so many more for each unknown
RETRIES = 2  # a stall after so many ends the solve


def default_maxiter(size: int) -> int:
    """Return the budget of a problem with so many unknowns."""
    return MAXITER[0] + MAXITER[1] * size


class Noted(NamedTuple):
    """What a policy makes of a search."""

    now: Iterate  # with its records
    retries: jax.Array  # along steepest descent
    gives_up: jax.Array
    search_failed: jax.Array  # for another reason than rounding


@dataclasses.dataclass(frozen=True)
class Stopping(abc.ABC):
    """The tolerances and budgets of one solve."""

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

    def has_leapt(self, old: Iterate) -> jax.Array | bool:
        """Whether the step from there leaves behind all that is known of the curvature."""
        return False

    @abc.abstractmethod
    def takes_any_step(self, now: Iterate) -> jax.Array:
        """Whether the next search takes its first trial, whatever f is there."""

    @abc.abstractmethod
    def first_step(self, now: Iterate) -> jax.Array:
        """Of the next search."""

    @abc.abstractmethod
    def memory_norm(self, now: Iterate) -> jax.Array:
        """What the method's memory is scaled by."""

    @abc.abstractmethod
    def noted(self, old: Iterate, new: Iterate, line: Line, search: Search) -> Noted:
        """After the search that led from one to the other."""

    @abc.abstractmethod
    def judged(
        self, now: Iterate, max_grad: jax.Array, settled: Callable[[], jax.Array], phase: Any
    ) -> Iterate:
        """Stop, or go on to that phase. ``settled()`` says if steps gain next to nothing."""


def successful(now: Iterate, success: jax.Array, small: jax.Array) -> Iterate:
    """Ended, if it is a success. ``small`` is whether the gradient is within the tolerance."""
    cases = [(success & small, Status.CONVERGED), (success, Status.PRECISION_LIMIT)]
    phase = first_that_holds([(success, Phase.DONE)], now.phase)
    return now._replace(success=success, status=first_that_holds(cases, now.status), phase=phase)
