"""What a solve returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._api.advice import RUNAWAY, Outcome, describe, is_slow
from jaxcgd._api.showing import brief, dead_names, members_of, require_concrete, statuses, tallied
from jaxcgd._base import trees
from jaxcgd._formats.history import History
from jaxcgd._formats.layouts import Account, State, has_constraints, kind_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve: a pytree of arrays, which passes through ``jit`` and ``vmap``.

    ``result[i]`` is member ``i`` of a batch.

    Attributes:
        state: Where the solve stands. Pass it to :func:`minimize` as ``x0`` to go on.
    """

    state: State

    @property
    def x(self) -> Any:
        """The point reached, with the structure and dtypes of ``x0``."""
        return self.state.x

    @property
    def fun(self) -> jax.Array:
        """The value at ``x``, in float32 or better."""
        return self.state.fun

    @property
    def jac(self) -> Any:
        """The gradient at ``x``, as ``jax.grad`` gives it (not conjugated)."""
        return self.state.jac

    @property
    def aux(self) -> Any:
        """The auxiliary output at ``x``; None without ``has_aux``."""
        return self.state.aux

    @property
    def violation(self) -> jax.Array:
        """The greatest violation of a constraint at ``x``; 0 without constraints."""
        return self._account.violation if has_constraints(self.state) else jnp.zeros_like(self.fun)

    @property
    def multipliers(self) -> Any:
        """For each :class:`Constraint` a tree like its output; None without constraints.

        Each is the derivative of the least ``fun`` in the limit that holds it: positive on a lower
        limit, and 0 if slack. They are in a list if the constraints were.
        """
        return self._account.multipliers if has_constraints(self.state) else None

    @property
    def success(self) -> jax.Array:
        """Whether ``x`` is a local minimiser, to working precision, that meets any constraints.

        With ``gtol`` or ``grtol``, that test of the gradient replaces the check for a minimiser.
        """
        return self.state.success

    @property
    def status(self) -> jax.Array:
        """Why the solve ended, as an integer that :class:`Status` names."""
        return self.state.status

    @property
    def nit(self) -> jax.Array:
        """Iterations."""
        return self.state.nit

    @property
    def nfev(self) -> jax.Array:
        """All evaluations of the objective."""
        return self.state.nfev

    @property
    def njev(self) -> jax.Array:
        """The evaluations that included the gradient."""
        return self.state.njev

    @property
    def history(self) -> History | None:
        """The record that the ``history`` option asked for, or None."""
        return self.state.history

    @property
    def method(self) -> str:
        """The method that ran: ``"newton"``, ``"bfgs"``, ``"lbfgs"``, or ``"cg"`` for any beta."""
        return kind_of(self.state)[0]

    @property
    def message(self) -> str:
        """What happened and what to try next; a tally for a batch. Not for use in ``jit``."""
        require_concrete(self.status)
        account, count = self._account, max(np.size(self.status), 1)
        size = trees.size(self.x) // count
        same: dict[str, Any] = {
            "method": self.method,
            "size": size,
            "double": self.fun.dtype == np.float64,
            "finds_units": kind_of(self.state)[1],
            "constraints": trees.size(account.multipliers) // count,
        }
        slow = is_slow(np.asarray(self.nit), self.method, size)
        flat_start = np.asarray(account.all_flat) & (
            np.asarray(self.fun) >= np.asarray(account.first_fun)
        )
        flat_start &= np.asarray(account.earlier_fall) >= 0
        dead = dead_names(self.status, account.dead)
        flatness = flat_start, account.some_flat, account.still_falls
        fields = self.status, self.success, slow, *flatness, dead, _runaway(self, account)
        return tallied(lambda *own: describe(Outcome(*own, **same)), *fields)

    @property
    def _account(self) -> Account:
        return self.state.internal.account

    def __getitem__(self, index: Any) -> "Result":
        """Members of a batch, by any index that suits ``success``, traced or not."""
        return members_of(self, index)

    def __repr__(self) -> str:
        fields = {
            name: brief(getattr(self, name))
            for name in ("success", "status", "fun", "x", "nit", "nfev", "njev")
        }
        if has_constraints(self.state):
            fields["violation"] = brief(self.violation)
        fields["status"] = statuses(self.status)
        fields["method"] = repr(self.method)
        return f"Result({', '.join(f'{name}={text}' for name, text in fields.items())})"


def _runaway(result: Result, account: Account) -> np.ndarray:
    """Return max |x| where that has outgrown the start by far, and otherwise 0."""
    shape = np.shape(result.status)
    peaks = [
        np.abs(np.asarray(a)).reshape(*shape, -1).max(-1, initial=0)
        for a in jax.tree.leaves(result.x)
        if a.size
    ]
    extent = np.max(
        np.array(peaks, float).reshape(-1, *shape) if peaks else np.zeros((1, *shape)), axis=0
    )
    is_far = extent > RUNAWAY * np.maximum(np.asarray(account.first_extent, float), 1)
    return np.where(is_far, 10 ** np.round(np.log10(np.maximum(extent, 1))), 0)
