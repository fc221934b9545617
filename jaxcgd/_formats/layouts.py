"""The states that users store. The order, names and shapes of their leaves are formats.

Format 1 is that of a named method, and format 2 adds the memories that only ``auto`` has. Format 3
is a constrained solve's. Format 4 adds the start to a small descent by ``auto``. Format 5 is that
of Newton's method. A state is written in the oldest format that holds it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks, trees
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._formats.history import History

CONSTRAINED_FORMAT, WITH_START_FORMAT, NEWTON_FORMAT = 3, 4, 5

# In place of a count of setbacks. 0.3.0 also wrote -4 for a pass.
PERTURBS, PASSED, ALL_FLAT, SOME_FLAT = -1, -2, -3, -5


class Account(NamedTuple):
    """This holds what an algorithm says of a solve or a batch, beside its status."""

    norm: Any  # of the gradient
    first_extent: Any = np.inf  # max |x| at the start
    first_fun: Any = np.inf  # at the start of the latest try
    earlier_fall: Any = 0  # if it is negative, the change in f before that try
    all_flat: Any = False  # f does not change around the end, in any direction
    some_flat: Any = False  # or in some
    still_falls: Any = False  # each new try has ended lower
    dead: Any = None  # on a plateau, a tree like x that is not 0 for the variables that stay dead
    violation: Any = None
    multipliers: Any = None


class Origin(NamedTuple):
    """This holds the sizes of things at the start.

    A check takes from them only a limit on noise.
    """

    fun: jax.Array
    max_grad: jax.Array  # a stored state that is in a retry has minus the fall before that
    max_x: jax.Array


class Progress(NamedTuple):
    """This holds the solver's records, and a count of setbacks or one of the codes above."""

    best_fun: jax.Array
    best_norm: jax.Array
    record_nit: jax.Array
    idle: jax.Array  # or -1 less that, once the solve has met negative curvature
    setbacks: jax.Array


class Internal(NamedTuple):
    """This is the part of the state that only the solver reads."""

    format: jax.Array
    course: Any  # the next SearchDirection
    norm: jax.Array
    resolution: jax.Array
    noise: jax.Array
    origin: Origin
    progress: Progress
    first_nit: jax.Array
    first_nfev: jax.Array

    @property
    def account(self) -> Account:
        code = self.progress.setbacks
        return Account(
            norm=self.norm,
            first_extent=self.origin.max_x,
            first_fun=self.origin.fun,
            earlier_fall=self.origin.max_grad,
            all_flat=code == ALL_FLAT,
            some_flat=(code == ALL_FLAT) | (code == SOME_FLAT),
            dead=self.course.direction,
        )


class InternalWithStart(NamedTuple):
    """This replaces ``Internal`` and adds the start, so that dead variables can be put back."""

    format: jax.Array
    start: Tree
    rest: Internal

    @property
    def course(self) -> Any:
        return self.rest.course

    @property
    def account(self) -> Account:
        return self.rest.account


class ConstrainedInternal(NamedTuple):
    """This replaces ``Internal`` with constraints.

    The vectors have all the constraints in order.
    """

    format: jax.Array
    violation: jax.Array
    multipliers: Any  # as the caller gets them
    detour: Tree  # from x, which is the best point, to where an interrupted round stood
    estimates: jax.Array  # the multipliers to go on with, as Penalty has them
    sizes: jax.Array
    energy: jax.Array  # the penalty's weight
    error: jax.Array  # see Round; 0 for infinity
    first_grad: jax.Array
    course: Any  # the next SearchDirection
    norm: jax.Array

    @property
    def weights(self) -> jax.Array:
        """Return the penalty's weight for each constraint."""
        return self.energy / self.sizes / self.sizes

    @property
    def account(self) -> Account:
        return Account(self.norm, violation=self.violation, multipliers=self.multipliers)


NEWTON_COUNTS = (
    *("purpose", "idle", "stops", "nonconvex", "rank", "first_nit", "first_nfev"),
    *("all_flat", "some_flat", "still_falls"),
)
NEWTON_NUMBERS = (
    *("scale", "value", "noise", "weight", "growth", "escape", "total", "recent", "promise"),
    *("first_fun", "first_grad", "first_extent", "norm"),
)
NEWTON_VECTORS = "start", "trial", "units", "slopes", "stiffness", "free"


class NewtonInternal(NamedTuple):
    """This replaces ``Internal`` for Newton's loop.

    Its stacks hold the fields named above, in order.
    """

    format: jax.Array
    counts: jax.Array
    numbers: jax.Array
    vectors: jax.Array
    matrix: jax.Array
    dead: Tree

    @property
    def account(self) -> Account:
        numbers = {
            name: self.numbers[..., k]
            for k, name in enumerate(NEWTON_NUMBERS)
            if name in Account._fields
        }
        flags = {
            name: self.counts[..., k] != 0
            for k, name in enumerate(NEWTON_COUNTS)
            if name in Account._fields
        }
        return Account(**numbers, **flags, dead=self.dead)


class NewtonConstrainedInternal(NamedTuple):
    """This is ``NewtonInternal`` with constraints, which its vectors hold in order."""

    format: jax.Array
    violation: jax.Array
    multipliers: Any  # as the caller gets them
    detour: Tree  # from x, which is the best point, to where an interrupted solve stood
    estimates: jax.Array  # the multipliers to go on with, positive on an upper limit
    weights: jax.Array  # of the penalty
    level: jax.Array
    rest: NewtonInternal

    @property
    def account(self) -> Account:
        return self.rest.account._replace(violation=self.violation, multipliers=self.multipliers)


class State(NamedTuple):
    """This pytree of arrays holds a solve between two iterations, and can be saved.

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
    internal: Any

    @property
    def done(self) -> jax.Array:
        """This says whether the solve has ended, for whatever reason."""
        return self.status != Status.RUNNING


def is_stationary(state: State) -> Any:
    """Tell whether a solve that ended so has errors and derivatives."""
    return state.success | (state.status == Status.PLATEAU)


def has_constraints(start: Any) -> bool:
    """Return whether ``start`` is the state of a constrained solve."""
    kinds = ConstrainedInternal, NewtonConstrainedInternal
    return isinstance(start, State) and isinstance(start.internal, kinds)


def is_newton(start: Any) -> bool:
    """Return whether ``start`` is a state of Newton's method."""
    kinds = NewtonInternal, NewtonConstrainedInternal
    return isinstance(start, State) and isinstance(start.internal, kinds)


def require_as_many_constraints(state: State, count: int) -> None:
    """Raise unless the state has a multiplier for each."""
    if (shape := jnp.shape(state.internal.estimates)) != (count,):
        raise ValueError(
            f"This state has multipliers of shape {shape}, but there are {count} constraints. Pass "
            "the constraints that made it, use jax.vmap for a batch, or start afresh from state.x."
        )


def with_start(state: State, start: Tree) -> State:
    """Add the start to a state, as format 4 does."""
    return state._replace(
        internal=InternalWithStart(jnp.int32(WITH_START_FORMAT), start, state.internal)
    )


def without_start(start: Tree | State) -> tuple[Tree | State, Tree | None]:
    """Return the state without its start, and the start if it had one."""
    if isinstance(start, State) and isinstance(start.internal, InternalWithStart):
        return start._replace(internal=start.internal.rest), start.internal.start
    return start, None


def point_of(start: Tree | State) -> Tree:
    """Return the point of a start, which is a point or a state."""
    return start.x if isinstance(start, State) else start


def point_to_resume(start: Tree | State) -> Tree:
    """Return where the solver stood."""
    if not has_constraints(start):
        return point_of(start)
    return jax.tree.map(lambda a, b: a + b.astype(a.dtype), start.x, start.internal.detour)


def require_known_format(state: State) -> None:
    """Raise if a later release wrote this state."""
    written = checks.known(state.internal.format)
    if written is not None and not np.all((written >= 1) & (written <= NEWTON_FORMAT)):
        raise ValueError(
            f"This state has format {np.max(written)}, and this jaxcgd reads formats up to "
            f"{NEWTON_FORMAT}. Upgrade jaxcgd, or start afresh from state.x."
        )


def require_same_layout(internal: Tree, wanted: Tree) -> None:
    """Raise unless a state belongs to this method and this problem's shape."""
    if not trees.same_layout(internal, wanted):
        raise ValueError(
            "This state comes from another method, or is a batch. Pass the method that made "
            "it, use jax.vmap for a batch, or start afresh from state.x."
        )
