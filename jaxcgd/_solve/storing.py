"""Between an iterate and the state that users store."""

import jax
import jax.numpy as jnp

from jaxcgd._base.status import first_that_holds
from jaxcgd._directions.base import SearchDirection
from jaxcgd._directions.compact_lbfgs import CompactMemory
from jaxcgd._directions.scaled_conjugate import ScaledMemory
from jaxcgd._formats.layouts import ALL_FLAT, PASSED, PERTURBS, SOME_FLAT, Internal, Progress, State
from jaxcgd._solve.iterate import Evidence, Iterate, Phase, Records

_PUBLIC = State._fields[:-1]
_INTERNAL = "norm", "resolution", "noise", "first_nit", "first_nfev"


def loaded(state: State) -> Iterate:
    """No stored state waits for probes."""
    own, code = state.internal, state.internal.progress.setbacks
    fall, idle = jnp.maximum(-own.origin.max_grad, 0), own.progress.idle
    return Iterate(
        **{name: getattr(state, name) for name in _PUBLIC},
        **{name: getattr(own, name) for name in _INTERNAL},
        phase=first_that_holds([(state.done, Phase.DONE)], Phase.SEARCH),
        origin=own.origin._replace(max_grad=jnp.where(fall > 0, own.norm, own.origin.max_grad)),
        fall_before_retry=fall,
        descent=own.course,
        records=Records(*own.progress[:4])._replace(idle=jnp.maximum(idle, -1 - idle)),
        nonconvex=idle < 0,
        evidence=Evidence(
            retries=code * (code > 0).astype(code.dtype),
            perturbs=code == PERTURBS,
            passed=code <= PASSED,
            some_flat=(code == ALL_FLAT) | (code == SOME_FLAT),
            all_flat=code == ALL_FLAT,
        ),
    )


def format_of(descent: SearchDirection) -> int:
    """The oldest that has its kind of memory."""
    return 1 + isinstance(descent.memory, CompactMemory | ScaledMemory)


def stored(now: Iterate) -> State:
    """As users keep it."""
    retries, perturbs, passed, some_flat, all_flat = now.evidence
    codes = [(all_flat, ALL_FLAT), (some_flat, SOME_FLAT), (passed, PASSED), (perturbs, PERTURBS)]
    fall, idle = (
        now.fall_before_retry,
        jnp.where(now.nonconvex, -1 - now.records.idle, now.records.idle),
    )
    own = Internal(
        origin=now.origin._replace(max_grad=jnp.where(fall > 0, -fall, now.origin.max_grad)),
        format=jnp.int32(format_of(now.descent)),
        course=now.descent,
        progress=Progress(*now.records[:3], idle, first_that_holds(codes, retries)),
        **{name: getattr(now, name) for name in _INTERNAL},
    )
    return State(**{name: getattr(now, name) for name in _PUBLIC}, internal=own)


def finite_descent(old: SearchDirection) -> SearchDirection:
    """A zero gradient leaves 0/0 in the next direction, which would trip ``jax_debug_nans``."""
    # Rings of pairs never hold NaN, and are too large to pass over for nothing.
    new = jax.tree.map(
        lambda a: jnp.where(jnp.isfinite(a), a, jnp.zeros_like(a)), old.without_rings()
    )
    return new.with_rings_of(old)
