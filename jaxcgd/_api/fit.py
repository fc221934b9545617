"""What ``least_squares`` and ``global_fit`` return."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcgd._api.advice import describe_fit
from jaxcgd._api.showing import (
    SHOWN_IN_FULL,
    brief,
    dead_names,
    members_of,
    require_concrete,
    statuses,
    tally_messages,
)
from jaxcgd._base import checks, trees

REPORT_ROWS = 30


class Suspects(NamedTuple):
    """This holds the variables that a message may name."""

    variables: Any  # like x, and not 0 for the dead ones
    residual: jax.Array  # the first that is not finite, with its derivatives


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """This pytree of arrays holds a fit with its errors, and passes through ``jit`` and ``vmap``.

    ``fit[i]`` is member ``i`` of a batch, and ``print(fit)`` gives a report.

    Attributes:
        x: The parameters, with the structure and dtypes of ``x0``.
        stderr: Their standard errors: 0 for a fixed one, NaN for one that is held on a bound, and
            inf for one that the data do not determine. All are NaN after a failure other than
            ``PLATEAU``, if the noise must be estimated with no degree of freedom, or if ``f_scale``
            is far below the noise.
        covariance: The n x n matrix, in the order of ``jax.flatten_util.ravel_pytree``. For a
            global fit it is that of the shared parameters.
        fun: The sum of the squared residuals, or of their losses: twice SciPy's ``cost``.
        dof: The residuals that count, less the free, determined directions.
        aux: The auxiliary output at ``x``; None without ``has_aux``.
        success: Whether ``x`` is a local minimiser, to working precision.
        status: Why the fit ended, as an integer that :class:`Status` names.
        nit: The steps that were taken.
        nfev: The evaluations of the residuals, each with their derivatives.
    """

    x: Any
    stderr: Any
    covariance: jax.Array
    fun: jax.Array
    dof: jax.Array
    aux: Any
    success: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    _dead: Any  # Suspects, or in a fit that 0.5.0 stored their variables alone

    @property
    def message(self) -> str:
        """This says what happened and what to try next, or tallies a batch.

        It is not for use in ``jit``.
        """
        require_concrete(self.status)
        shape = np.shape(self.status)
        errors = [np.reshape(np.asarray(a), (*shape, -1)) for a in jax.tree.leaves(self.stderr)]
        joined = np.concatenate(errors, axis=-1)
        flatness = np.isinf(joined).any(-1), np.isinf(joined).all(-1), np.isnan(joined).all(-1)
        dead, residual = self._dead if isinstance(self._dead, Suspects) else (self._dead, -1)
        fields = self.status, self.success, *flatness, dead_names(self.status, dead), residual
        return tally_messages(describe_fit, *fields)

    def __getitem__(self, index: Any) -> "Fit":
        """Select members of a batch, by any index that suits ``success``, traced or not."""
        return members_of(self, index)

    def __repr__(self) -> str:
        names = "success", "status", "fun", "x", "stderr", "nfev"
        fields = {name: brief(getattr(self, name)) for name in names} | {
            "status": statuses(self.status)
        }
        return f"Fit({', '.join(f'{name}={text}' for name, text in fields.items())})"

    def __str__(self) -> str:
        if checks.is_traced(self) or getattr(self.status, "shape", None) != ():
            return repr(self)
        fun, dof = float(self.fun), int(self.dof)
        reduced = f" = {fun / dof:.4g}" if dof > 0 else ""
        rows = self._rows()
        width = max(len(name) for name, _ in rows[:REPORT_ROWS])
        lines = [self.message, f"chi-squared / dof = {fun:.6g} / {dof}{reduced}"]
        lines += [f"{name:{width}}  {text}" for name, text in rows[:REPORT_ROWS]]
        hidden = len(rows) - REPORT_ROWS
        return "\n".join(lines + [f"... and {hidden} more"] * (hidden > 0))

    def _rows(self) -> list[tuple[str, str]]:
        """Return a row for each number, but only a range for a large leaf or a data set's own."""
        rows, listed, size = [], 0, trees.size(self.x)
        pairs = zip(jax.tree.leaves_with_path(self.x), jax.tree.leaves(self.stderr), strict=True)
        for (path, leaf), stderr in pairs:
            name = f"x{jax.tree_util.keystr(path)}"
            values = np.array(leaf)
            errors = np.array(stderr)
            is_own, listed = listed >= len(self.covariance), listed + trees.size(leaf)
            if values.size and (is_own or (size > REPORT_ROWS and values.size > SHOWN_IN_FULL)):
                ranges = [
                    f"{np.fmin.reduce(a, None):.3g} to {np.fmax.reduce(a, None):.3g}"
                    for a in (values, errors)
                ]
                rows.append((name, f"{values.size:,} numbers from {ranges[0]}, +/- {ranges[1]}"))
            else:
                rows += [
                    (
                        f"{name}{list(k) or ''}",
                        f"{values[k].item():>12.6g} +/- {errors[k].item():.2g}",
                    )
                    for k in np.ndindex(values.shape)
                ]
        return rows
