"""What a solve returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._api.advice import FAR_FROM_START, Outcome, describe, is_slow
from jaxcgd._api.showing import (
    brief,
    dead_names,
    members_of,
    require_concrete,
    statuses,
    tally_messages,
)
from jaxcgd._base import trees
from jaxcgd._descent.directions import auto
from jaxcgd._formats.history import History
from jaxcgd._formats.layouts import Account, State, has_constraints, is_newton


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """This pytree of arrays holds the outcome of a solve, and passes through ``jit`` and ``vmap``.

    ``result[i]`` is member ``i`` of a batch.

    Attributes:
        state: Where the solve stands. Pass it to :func:`minimize` as ``x0`` to go on.
    """

    state: State

    @property
    def x(self) -> Any:
        """This is the point reached, with the structure and dtypes of ``x0``."""
        return self.state.x

    @property
    def fun(self) -> jax.Array:
        """This is the value at ``x``, in float32 or better."""
        return self.state.fun

    @property
    def jac(self) -> Any:
        """This is the gradient at ``x``, as ``jax.grad`` gives it (not conjugated)."""
        return self.state.jac

    @property
    def aux(self) -> Any:
        """This is the auxiliary output at ``x``, or None without ``has_aux``."""
        return self.state.aux

    @property
    def violation(self) -> jax.Array:
        """This is the greatest violation of a constraint at ``x``, or 0 without constraints."""
        return self._account.violation if has_constraints(self.state) else jnp.zeros_like(self.fun)

    @property
    def multipliers(self) -> Any:
        """This has a tree like the output of each :class:`Constraint`, or is None without any.

        Each is the derivative of the least ``fun`` in the limit that holds it: positive on a lower
        limit, and 0 if slack. They are in a list if the constraints were.
        """
        return self._account.multipliers if has_constraints(self.state) else None

    @property
    def success(self) -> jax.Array:
        """This says whether ``x`` is a feasible local minimiser, to working precision.

        With ``gtol`` or ``grtol``, that test of the gradient replaces the check for a minimiser.
        """
        return self.state.success

    @property
    def status(self) -> jax.Array:
        """This says why the solve ended, as an integer that :class:`Status` names."""
        return self.state.status

    @property
    def nit(self) -> jax.Array:
        """This counts the iterations."""
        return self.state.nit

    @property
    def nfev(self) -> jax.Array:
        """This counts all evaluations of the objective."""
        return self.state.nfev

    @property
    def njev(self) -> jax.Array:
        """This counts the evaluations that included the gradient."""
        return self.state.njev

    @property
    def history(self) -> History | None:
        """This is the record that the ``history`` option asked for, or None."""
        return self.state.history

    @property
    def method(self) -> str:
        """This names the method that ran: ``"newton"``, ``"bfgs"``, ``"lbfgs"`` or ``"cg"``."""
        return _kind_of(self.state)[0]

    @property
    def message(self) -> str:
        """This says what happened and what to try next, or tallies a batch.

        It is not for use in ``jit``.
        """
        require_concrete(self.status)
        account, count = self._account, max(np.size(self.status), 1)
        size = trees.size(self.x) // count
        same: dict[str, Any] = {
            "method": self.method,
            "size": size,
            "double": self.fun.dtype == np.float64,
            "finds_units": _kind_of(self.state)[1],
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
        return tally_messages(lambda *own: describe(Outcome(*own, **same)), *fields)

    @property
    def _account(self) -> Account:
        return self.state.internal.account

    def __getitem__(self, index: Any) -> "Result":
        """Select members of a batch, by any index that suits ``success``, traced or not."""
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


def _kind_of(state: State) -> tuple[str, bool]:
    """Return the name of the state's method, and whether that finds the variables' units."""
    return ("newton", True) if is_newton(state) else auto.kind_of(state.internal.course.memory)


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
    is_far = extent > FAR_FROM_START * np.maximum(np.asarray(account.first_extent, float), 1)
    return np.where(is_far, 10 ** np.round(np.log10(np.maximum(extent, 1))), 0)
