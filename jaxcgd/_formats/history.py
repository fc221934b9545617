"""A fixed-size record of a solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks

_MOST_ROWS = 10**8  # 3 GB in float64


class History(NamedTuple):
    """This has one row for each iteration, from ``minimize(..., history=rows)``.

    Row 0 is the start. Unused rows hold NaN, or -1 in the counts. If the solve outlasts
    the rows, the last one holds the latest iteration. Under ``jax_debug_nans``, 0 stands
    for that NaN.

    Attributes:
        nit: The iteration.
        fun: The value.
        grad_norm: ``max|g|``.
        step: The Euclidean length of the step that led here.
        nfev: Evaluations so far.
    """

    nit: jax.Array
    fun: jax.Array
    grad_norm: jax.Array
    step: jax.Array
    nfev: jax.Array

    def plot(self, ax: Any = None, **line_options: Any) -> Any:
        """Plot ``grad_norm`` against evaluations, a line for each member of a batch.

        Args:
            ax: The matplotlib axes to draw on; by default the current ones.
            **line_options: Passed to ``ax.semilogy``.

        Returns:
            The axes.
        """
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError(
                    "History.plot needs matplotlib: pip install matplotlib"
                ) from error
            ax = pyplot.gca()
        rows = self.nfev.shape[-1]
        for nfev, norm in zip(
            *(np.reshape(a, (-1, rows)) for a in (self.nfev, self.grad_norm)), strict=True
        ):
            ax.semilogy(nfev[nfev >= 0], norm[nfev >= 0], **line_options)
        ax.set(xlabel="evaluations", ylabel="max |gradient|")
        return ax


def require_rows(rows: Any) -> None:
    """Raise unless this is a fit ``history`` option."""
    checks.require_size("history", rows, 0, _MOST_ROWS)


def resize(history: History | None, rows: int, dtype: Any, library: Any = jnp) -> History:
    """Return a history of ``rows`` rows that begins as ``history`` does."""

    def column(name: str, old: jax.Array | None) -> jax.Array:
        if name in ("nit", "nfev"):
            blank = library.full(rows, -1, jnp.int32)
        else:
            blank = library.full(rows, 0 if jax.debug_nans.value else jnp.nan, dtype)
        return blank if old is None else library.concatenate([old[:rows], blank[old.size :]])

    return History._make(column(name, getattr(history, name, None)) for name in History._fields)


def recount(history: History | None, nit: Any, nfev: Any, library: Any = jnp) -> History | None:
    """Add to the latest row the evaluations that were made after it was written."""
    return history and history._replace(nfev=library.where(history.nit == nit, nfev, history.nfev))


def record_row(history: History, row: History) -> History:
    """Write the row of one iteration. A history in NumPy is written in place."""
    if isinstance(history.nit, np.ndarray):
        for column, value in zip(history, row, strict=True):
            column[min(row.nit, len(column) - 1)] = value
        return history
    index = jnp.minimum(row.nit, history.nit.size - 1)
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, index, 0), history, row
    )
