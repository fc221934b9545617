"""What a solve returns."""

import collections
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks, trees
from jaxcgd._base.status import Status
from jaxcgd._constraints.state import has_constraints
from jaxcgd._directions import auto
from jaxcgd._directions.conjugate import ConjugateMemory
from jaxcgd._directions.lbfgs import LimitedMemory
from jaxcgd._front.advice import Solve, describe, is_slow
from jaxcgd._solve.history import History
from jaxcgd._solve.state import State, standing_of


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
        own: Any = self.state.internal
        return own.violation if has_constraints(self.state) else jnp.zeros_like(self.fun)

    @property
    def multipliers(self) -> Any:
        """For each :class:`Constraint` a tree like its output; None without constraints.

        Each is the derivative of the least ``fun`` in the limit that holds it: positive on a lower
        limit, and 0 if slack. They are in a list if the constraints were.
        """
        own: Any = self.state.internal
        return own.multipliers if has_constraints(self.state) else None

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
        """The kind of method that ran: ``"bfgs"``, ``"lbfgs"``, or ``"cg"`` for any beta rule."""
        return auto.family(self.state.internal.course.memory)

    @property
    def message(self) -> str:
        """What happened and what to try next; a tally for a batch. Not for use in ``jit``."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "result.message needs a concrete status. Read it outside jit and vmap; "
                "inside them, compare result.status with jaxcgd.Status."
            )
        size = trees.size(self.x) // max(np.size(self.status), 1)
        slow = is_slow(np.ravel(self.nit), self.method, size)
        internal, constrained = self.state.internal, has_constraints(self.state)
        flatness: list[Any] = [np.zeros(np.shape(self.status), bool)] * 2
        if not constrained:
            standing = standing_of(internal)
            flatness = [standing.all_flat & (self.fun >= internal.origin.fun), standing.some_flat]
        fields: list[Any] = [self.status, self.success, slow, *flatness]
        scales = not isinstance(internal.course.memory, ConjugateMemory | LimitedMemory)
        outcomes = collections.Counter(zip(*(np.ravel(a).tolist() for a in fields), strict=True))
        tally: collections.Counter[str] = collections.Counter()
        for (code, *flags), count in outcomes.items():
            double = self.fun.dtype == np.float64
            solve = Solve._make(
                [Status(code), *flags, self.method, size, double, scales, constrained]
            )
            tally[describe(solve)] += count
        if np.ndim(self.status) == 0:
            return next(iter(tally))
        return "\n".join(
            f"{count} of {self.status.size}: {text}" for text, count in tally.most_common()
        )

    def __getitem__(self, index: Any) -> "Result":
        """Members of a batch, by any index that suits ``success``, traced or not."""
        shape = np.shape(self.status)
        if not shape:
            raise TypeError("This result is no batch, so it has no members. For x, use result.x.")
        library: Any = jnp if checks.is_traced(index) else np
        members = library.arange(math.prod(shape)).reshape(shape)[index]

        def chosen(leaf: Any) -> Any:
            rows = leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :])
            return (jnp.asarray(rows) if library is jnp else rows)[members]

        return jax.tree.map(chosen, self)

    def __repr__(self) -> str:
        fields = {
            name: brief(getattr(self, name))
            for name in ("success", "status", "fun", "x", "nit", "nfev", "njev")
        }
        if has_constraints(self.state):
            fields["violation"] = brief(self.violation)
        if _is_concrete(self.status) and self.status.dtype == np.int32:
            tally = collections.Counter(np.ravel(self.status).tolist())
            names = {int(status): status.name for status in Status}
            counted = [f"{count} {names.get(code, code)}" for code, count in tally.most_common()]
            fields["status"] = f"[{', '.join(counted)}]" if self.status.ndim else counted[0][2:]
        fields["method"] = repr(self.method)
        return f"Result({', '.join(f'{name}={text}' for name, text in fields.items())})"


def _is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(
        value, jax.core.Tracer
    )


def brief(value: Any) -> str:
    """A few numbers in full, and anything larger by its shape."""
    if not hasattr(value, "shape"):
        return f"<{type(value).__name__} of {len(jax.tree.leaves(value))} leaves>"
    if _is_concrete(value) and value.ndim <= 1 and value.size <= 4:
        return np.array2string(np.asarray(value), precision=6, separator=", ")
    return f"{value.dtype}{list(value.shape)}"
