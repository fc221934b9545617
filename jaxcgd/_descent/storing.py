"""Between an iterate and the state that users store."""

import jax
import jax.numpy as jnp

from jaxcgd._base.status import first_that_holds
from jaxcgd._descent.directions.base import SearchDirection
from jaxcgd._descent.directions.compact_lbfgs import CompactMemory
from jaxcgd._descent.directions.scaled_conjugate import ScaledMemory
from jaxcgd._descent.iterate import Evidence, Iterate, Phase, Records
from jaxcgd._formats.layouts import ALL_FLAT, PASSED, PERTURBS, SOME_FLAT, Internal, Progress, State

_PUBLIC_FIELDS = State._fields[:-1]
_INTERNAL = "norm", "resolution", "noise", "first_nit", "first_nfev"


def load(state: State) -> Iterate:
    """No stored state waits for probes."""
    own, code = state.internal, state.internal.progress.setbacks
    fall, idle = jnp.maximum(-own.origin.max_grad, 0), own.progress.idle
    return Iterate(
        **{name: getattr(state, name) for name in _PUBLIC_FIELDS},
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
    """Return the oldest format that has this kind of memory."""
    return 1 + isinstance(descent.memory, CompactMemory | ScaledMemory)


def to_state(iterate: Iterate) -> State:
    """Return the iterate as users store it."""
    retries, perturbs, passed, some_flat, all_flat = iterate.evidence
    codes = [(all_flat, ALL_FLAT), (some_flat, SOME_FLAT), (passed, PASSED), (perturbs, PERTURBS)]
    fall = iterate.fall_before_retry
    idle = jnp.where(iterate.nonconvex, -1 - iterate.records.idle, iterate.records.idle)
    own = Internal(
        origin=iterate.origin._replace(
            max_grad=jnp.where(fall > 0, -fall, iterate.origin.max_grad)
        ),
        format=jnp.int32(format_of(iterate.descent)),
        course=iterate.descent,
        progress=Progress(*iterate.records[:3], idle, first_that_holds(codes, retries)),
        **{name: getattr(iterate, name) for name in _INTERNAL},
    )
    return State(**{name: getattr(iterate, name) for name in _PUBLIC_FIELDS}, internal=own)


def replace_nonfinite(old: SearchDirection) -> SearchDirection:
    """A zero gradient leaves 0/0 in the next direction, which would trip ``jax_debug_nans``."""
    # Rings of pairs never hold NaN, and are too large to pass over for nothing.
    new = jax.tree.map(
        lambda a: jnp.where(jnp.isfinite(a), a, jnp.zeros_like(a)), old.without_rings()
    )
    return new.with_rings_of(old)
