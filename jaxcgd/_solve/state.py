"""The state between iterations. Users store it, so its layout is a format."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import SearchDirection
from jaxcgd._directions.compact_lbfgs import CompactMemory
from jaxcgd._directions.lbfgs import LimitedMemory
from jaxcgd._directions.scaled_conjugate import ScaledMemory
from jaxcgd._solve.history import History
from jaxcgd._solve.recovery import Origin, Progress

# Format 2 is format 1 with the memories that only `auto` has. A state of a named method is
# still written as format 1, so older releases read it.
FORMATS = 1, 2


class Internal(NamedTuple):
    """The part of the state that only the solver reads."""

    format: jax.Array
    course: SearchDirection  # the next search direction; this name is a stored key
    norm: jax.Array  # of the gradient
    resolution: jax.Array  # see GradientSizes
    noise: jax.Array  # see Search
    origin: Origin
    progress: Progress
    first_nit: jax.Array  # budgets count from here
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


def format_of(memory: Any) -> jax.Array:
    """The oldest format that has this kind of memory."""
    return jnp.int32(2 if isinstance(memory, CompactMemory | ScaledMemory) else 1)


def without_stray_nan(state: State) -> State:
    """A zero gradient leaves 0/0 in the next direction, which would trip ``jax_debug_nans``."""
    old = state.internal.course
    memory = old.memory
    # Rings of pairs never hold NaN, and are too large to pass over for nothing.
    rings = isinstance(memory, CompactMemory | LimitedMemory)
    new = jax.tree.map(
        lambda a: jnp.where(jnp.isfinite(a), a, jnp.zeros_like(a)),
        old._replace(memory=memory._replace(directions=None, changes=None)) if rings else old,
    )
    if rings:
        kept = new.memory._replace(directions=memory.directions, changes=memory.changes)
        new = new._replace(memory=kept)
    return state._replace(internal=state.internal._replace(course=new))
