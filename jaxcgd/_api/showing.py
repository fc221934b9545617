"""What results have in common: they are printed, tallied and indexed."""

import collections
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks
from jaxcgd._base.status import Status
from jaxcgd._base.trees import T

SHOWN_IN_FULL = 4  # numbers in an array, or leaves in a tree


def brief(value: Any) -> str:
    """Show a few numbers in full, and anything larger by its shape."""
    if not hasattr(value, "shape"):
        count = len(jax.tree.leaves(value))
        if count > 2 * SHOWN_IN_FULL or not isinstance(value, dict | list | tuple):
            return f"<{type(value).__name__} of {count} leaves>"
        return repr(jax.tree.map(lambda leaf: _Unquoted(brief(leaf)), value))
    if _is_concrete(value) and value.ndim <= 1 and value.size <= SHOWN_IN_FULL:
        return np.array2string(np.asarray(value), precision=6, separator=", ")
    return f"{value.dtype}{list(value.shape)}"


def statuses(status: Any) -> str:
    """Show statuses by name, with their counts in a batch."""
    if not (_is_concrete(status) and status.dtype == np.int32):
        return brief(status)
    tally, names = collections.Counter(np.ravel(status).tolist()), {s.value: s.name for s in Status}
    counted = [f"{count} {names.get(code, code)}" for code, count in tally.most_common()]
    return f"[{', '.join(counted)}]" if status.ndim else counted[0][2:]


def require_concrete(status: Any) -> None:
    """Raise if a message cannot be written yet."""
    if isinstance(status, jax.core.Tracer):
        raise TypeError(
            "result.message needs a concrete status. Read it outside jit and vmap; "
            "inside them, compare result.status with jaxcgd.Status."
        )


def tally_messages(message: Callable[..., str], *fields: Any) -> str:
    """Return the message for one solve's fields, or for a batch each message with its count."""
    columns = np.broadcast_arrays(*fields)
    outcomes = collections.Counter(zip(*(a.ravel().tolist() for a in columns), strict=True))
    tally: collections.Counter[str] = collections.Counter()
    for outcome, count in outcomes.items():
        tally[message(*outcome)] += count
    if not columns[0].ndim:
        return next(iter(tally))
    return "\n".join(f"{n} of {columns[0].size}: {text}" for text, n in tally.most_common())


def names_in(x: Any, batch_axes: int = 0) -> list[str]:
    """Return a name for each number, such as ``x['rate'][2]``."""
    return [
        f"x{jax.tree_util.keystr(path)}{list(index) or ''}"
        for path, leaf in jax.tree.leaves_with_path(x)
        for index in np.ndindex(leaf.shape[batch_axes:])
    ]


def dead_names(status: Any, dead: Any) -> np.ndarray:
    """Name, for each solve on a plateau, the variables that are marked in ``dead``."""
    on_plateau = np.asarray(np.asarray(status) == Status.PLATEAU)
    found = np.full(on_plateau.shape, "", object)
    if on_plateau.any():
        names, count = np.array(names_in(dead, on_plateau.ndim)), on_plateau.sum()
        marks = [np.asarray(a)[on_plateau].reshape(count, -1) for a in jax.tree.leaves(dead)]
        found[on_plateau] = [", ".join(names[row != 0]) for row in np.hstack(marks)]
    return found


def members_of(batch: T, index: Any) -> T:
    """Select members of a batch, by any index that suits its ``status``, traced or not."""
    shape = np.shape(batch.status)  # type: ignore[attr-defined]
    if not shape:
        raise TypeError("This result is no batch, so it has no members. For x, use result.x.")
    library: Any = jnp if checks.is_traced(index) else np
    members = library.arange(math.prod(shape)).reshape(shape)[index]

    def chosen(leaf: Any) -> Any:
        rows = leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :])
        return (jnp.asarray(rows) if library is jnp else rows)[members]

    return jax.tree.map(chosen, batch)


class _Unquoted(str):
    __repr__ = str.__str__


def _is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not checks.is_traced(value)
