"""Confirming a success by solving afresh from it, where no Hessian can confirm it."""

import jax

from jaxcgd._base import sizes
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import select
from jaxcgd._descent.iterate import Iterate, Phase
from jaxcgd._descent.stopping import Stopping, end_if_successful


def is_really_below(
    precision: Precision, iterate: Iterate, stop: jax.Array, fall: jax.Array
) -> jax.Array:
    """Return whether a new try has bettered the value at a stop, which had fallen so far."""
    # Where the terms of f cancel, a try that knows nothing of them may fail on a lucky value.
    noise = iterate.rounding + select(iterate.success, 0, precision.value_noise * abs(fall))
    return iterate.fun < stop - (precision.gain_share * abs(stop) + noise + precision.underflow)


def retry_if_due(stopping: Stopping, iterate: Iterate, max_grad: jax.Array) -> Iterate:
    """Start afresh from a success, with nothing remembered, until that gains nothing.

    A retry that comes to rest without gaining leaves the success standing, with no new check.
    """
    gained = is_really_below(
        stopping.precision, iterate, iterate.origin.fun, iterate.fall_before_retry
    )
    rests = iterate.done & (iterate.has_stalled | (iterate.status == Status.MAX_ITERATIONS))
    if stopping.size > sizes.WHOLE_HESSIAN:  # a smaller problem's check also finds what is flat
        rests |= iterate.phase == Phase.CHECK
    stands, again = rests & (iterate.fall_before_retry > 0) & ~gained, iterate.success & gained
    ends = stands | iterate.success & ~again
    iterate = end_if_successful(iterate, stands, max_grad <= stopping.tolerance(iterate))
    cases = [(again, Status.RUNNING)]
    if (left := stopping.evaluations_left(iterate)) is not None:
        cases.insert(0, (again & (left < 1), Status.MAX_EVALUATIONS))
    status = first_that_holds(cases, iterate.status)
    restarts = again & (status == Status.RUNNING)
    return iterate._replace(
        status=status,
        success=ends,
        phase=select(restarts, int(Phase.START), iterate.phase),
        descent=iterate.descent._replace(step=select(restarts, 0, iterate.descent.step)),
        noise=select(restarts, 0, iterate.noise),
        fall_before_retry=iterate.fall_before_retry
        + select(restarts, iterate.origin.fun - iterate.fun, 0),
    )
