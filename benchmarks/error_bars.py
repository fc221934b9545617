"""An independent verdict on standard errors, from NumPy's decompositions in float64."""

import operator
from typing import Any

import jax
import numpy as np

import jaxcgd
from benchmarks.store import Row
from benchmarks.zoo.families import Family

OFF = 0.1  # the most that a finite error may be wrong by
PLAIN = 1e-10  # the least curvature, beside a diagonal of 1, that float64 is sure of
COUNTS = {
    name: operator.itemgetter(name)
    for name in ("a finite error is off", "finite at no minimum", "needless inf or NaN")
}


def as_box(bounds: Any) -> tuple[Any, Any]:
    """With infinity for None."""
    lower, upper = bounds or (-np.inf, None)
    return lower, np.inf if upper is None else upper


class ErrorBars:
    """Those of one family. A sum of squares is judged as residuals, and as a likelihood."""

    def __init__(self, family: Family) -> None:
        def likelihood(p: jax.Array, data: Any, variance: jax.Array) -> jax.Array:
            return family.objective(p, data) / (2 * variance if family.squares else 1)

        @jax.jit
        def ours(x: jax.Array, data: Any, variance: jax.Array, bounds: Any) -> dict[str, Any]:
            found = {
                "likelihood": jaxcgd.covariance(likelihood, x, (data, variance), bounds=bounds)
            }
            if family.squares:
                found["residuals"] = jaxcgd.covariance(
                    family.model, x, (data,), bounds=bounds, residuals=True
                )
            return {mode: errors.stderr for mode, errors in found.items()}

        @jax.jit
        def derivatives(x: jax.Array, data: Any, variance: jax.Array) -> Any:
            inputs = x, data, variance
            rows = family.squares and (family.model(x, data), jax.jacfwd(family.model)(x, data))
            return jax.grad(likelihood)(*inputs), jax.hessian(likelihood)(*inputs), rows

        self._ours, self._derivatives, self._model = ours, derivatives, jax.jit(family.model)

    def count_residuals(self, x: np.ndarray, data: Any) -> int:
        """Return the number of data in a sum of squares."""
        return self._model(np.float64(x), data).size

    def covariances(self, x: np.ndarray, data: Any, variance: float, bounds: Any) -> dict[str, Any]:
        """Return the errors that ``covariance`` gives in each mode."""
        with jax.enable_x64(x.dtype == np.float64):
            return jax.device_get(self._ours(x, data, x.dtype.type(variance), bounds))

    def compare(
        self,
        found: dict[str, Any],
        x: np.ndarray,
        data: Any,
        variance: float,
        bounds: Any,
        minimum: bool,
    ) -> dict[str, Row]:
        """Return, for the errors that were ``found`` in each mode, which ``COUNTS`` hold."""
        exact = jax.tree.map(lambda a: np.asarray(a, float), (x, data, variance))
        grad, hessian, rows = jax.device_get(self._derivatives(*exact))
        lower, upper = as_box(bounds)
        free = ~((x <= lower) & (grad >= 0)) & ~((x >= upper) & (grad <= 0))
        verdicts = {}
        for mode, errors in found.items():
            # Beside a bound, an error lies between that with the variable fixed and that without.
            (true, plain), (most, exists) = (
                _from_jacobian(*rows, these)
                if mode == "residuals"
                else _from_hessian(hessian[np.ix_(these, these)])
                for these in (free, np.ones_like(free))
            )
            most = true if free.all() else np.maximum(true, most[free] if exists else np.inf)
            finite = np.isfinite(errors[free])
            off = finite & ((errors[free] < (1 - OFF) * true) | (errors[free] > (1 + OFF) * most))
            flags = (
                minimum & off.any(),
                (not minimum) & finite.any(),
                minimum & plain & ~finite.all(),
            )
            verdicts[mode] = dict(zip(COUNTS, map(bool, flags), strict=True))
        return verdicts


def _from_hessian(hessian: np.ndarray) -> tuple[np.ndarray, bool]:
    """The errors, and whether they plainly exist. Along a flat direction they are enormous."""
    roots = np.sqrt(abs(np.diag(hessian)))
    if not (np.isfinite(hessian).all() and roots.size):
        return np.full(roots.size, np.nan), False
    units = np.where(roots > 0, roots, 1)
    values, vectors = np.linalg.eigh(hessian / units / units[:, None])
    variances = vectors**2 @ (1 / np.maximum(abs(values), 1e-15))
    return np.sqrt(variances) / roots, values.min() > PLAIN


def _from_jacobian(
    residuals: np.ndarray, whole: np.ndarray, columns: Any
) -> tuple[np.ndarray, bool]:
    """Return the same from a Jacobian. A residual of 0 that depends on nothing is a gap."""
    counted, jacobian = np.sum((residuals != 0) | whole.any(axis=1)), whole[:, columns]
    roots = np.linalg.norm(jacobian, axis=0)
    if not (np.isfinite(jacobian).all() and roots.size):
        return np.full(roots.size, np.nan), False
    _, values, vectors = np.linalg.svd(jacobian / np.where(roots > 0, roots, 1), False)
    variances = np.maximum(values, 1e-15) ** -2 @ vectors**2
    noise = residuals @ residuals / (counted - np.sum(values > 1e-13))
    return np.sqrt(noise * variances) / roots, values.min() ** 2 > PLAIN
