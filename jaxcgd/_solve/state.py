"""The state that users store, whose layout is a format, and its translation for the solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import SearchDirection
from jaxcgd._directions.compact_lbfgs import CompactMemory
from jaxcgd._directions.lbfgs import LimitedMemory
from jaxcgd._directions.scaled_conjugate import ScaledMemory
from jaxcgd._solve.history import History
from jaxcgd._solve.iterate import Iterate, Origin, Phase, Records, Standing

# Format 2 is format 1 with the memories that only `auto` has. A state of a named method is
# still written as format 1, so older releases read it. Format 3 is a constrained solve's.
FORMATS = 1, 2, 3

# In place of a count of setbacks. 0.3.0 also wrote -4 for a pass.
PERTURBS, PASSED, ALL_FLAT, SOME_FLAT = -1, -2, -3, -5


class Progress(NamedTuple):
    """``Records`` and ``Standing``, as they are stored."""

    best_fun: jax.Array
    best_norm: jax.Array
    record_nit: jax.Array
    idle: jax.Array
    setbacks: jax.Array


class Internal(NamedTuple):
    """The part of the state that only the solver reads."""

    format: jax.Array
    course: SearchDirection
    norm: jax.Array
    resolution: jax.Array
    noise: jax.Array
    origin: Origin
    progress: Progress
    first_nit: jax.Array
    first_nfev: jax.Array


class State(NamedTuple):
    """A solve between two iterations: a pytree of arrays that can be saved.

    Pass it to :func:`minimize` as ``x0`` to go on. Its fields are those of
    :class:`Result`, and ``internal``, which is there only to be stored.
    """

    x: Tree
    fun: jax.Array
    jac: Tree
    aux: Any
    success: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    njev: jax.Array
    history: History | None
    internal: Internal

    @property
    def done(self) -> jax.Array:
        """Whether the solve has ended, for whatever reason."""
        return self.status != Status.RUNNING


def point_of(start: Tree | State) -> Tree:
    """A solve starts from a point or from a state."""
    return start.x if isinstance(start, State) else start


def standing_of(internal: Internal) -> Standing:
    """It works on a batch, and on NumPy's arrays."""
    code = internal.progress.setbacks
    flat, retries = code == ALL_FLAT, code * (code > 0).astype(code.dtype)
    flatness = flat | (code == SOME_FLAT), flat
    return Standing(retries, code == PERTURBS, code <= PASSED, *flatness)


def loaded(state: State) -> Iterate:
    """No stored state waits for a survey."""
    own = state.internal
    phase = first_that_holds([(state.done, Phase.DONE)], Phase.SEARCH)
    records, standing = Records(*own.progress[:4]), standing_of(own)
    sizes, first = (own.norm, own.resolution, own.noise), (own.first_nit, own.first_nfev)
    return Iterate._make(
        [*state[:-1], phase, own.course, *sizes, own.origin, records, standing, *first]
    )


def format_of(heading: SearchDirection) -> int:
    """The oldest that has its kind of memory."""
    return 1 + isinstance(heading.memory, CompactMemory | ScaledMemory)


def stored(now: Iterate) -> State:
    """As users keep it."""
    retries, perturbs, passed, some_flat, all_flat = now.standing
    codes = [(all_flat, ALL_FLAT), (some_flat, SOME_FLAT), (passed, PASSED), (perturbs, PERTURBS)]
    progress = Progress(*now.records, first_that_holds(codes, retries))
    sizes, rest = (now.norm, now.resolution, now.noise), (now.first_nit, now.first_nfev)
    own = Internal(
        jnp.int32(format_of(now.heading)), now.heading, *sizes, now.origin, progress, *rest
    )
    return State._make([*now[: len(State._fields) - 1], own])


def finite_heading(old: SearchDirection) -> SearchDirection:
    """A zero gradient leaves 0/0 in the next direction, which would trip ``jax_debug_nans``."""
    memory = old.memory
    # Rings of pairs never hold NaN, and are too large to pass over for nothing.
    rings = isinstance(memory, CompactMemory | LimitedMemory)
    new = jax.tree.map(
        lambda a: jnp.where(jnp.isfinite(a), a, jnp.zeros_like(a)),
        old._replace(memory=memory._replace(directions=None, changes=None)) if rings else old,
    )
    if not rings:
        return new
    return new._replace(
        memory=new.memory._replace(directions=memory.directions, changes=memory.changes)
    )
