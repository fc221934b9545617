"""An independent verdict on the end of a fit, in float64 and with exact Hessians."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

STEPS = 100
DAMPINGS = 10.0 ** np.arange(-14, 9, 2)  # beside a Hessian whose largest elements are 1
BALANCINGS = 8  # of Ruiz's iteration. Each halves the logarithm of the imbalance
SHARES = np.linspace(0, 1, 7)[1:]  # of a step: f must fall at each
ALIVE, DEAD = 1e-2, 1e-5  # shares of f, by which a variable's own size changes it


class Judge:
    """Walks downhill by damped Newton steps. It crosses no ridge, so a minimum holds it."""

    def __init__(self, fun: Callable[[jax.Array, Any], jax.Array]) -> None:
        self._values = jax.jit(jax.vmap(fun, (0, None)))
        self._derivatives = jax.jit(lambda *a: (jax.grad(fun)(*a), jax.hessian(fun)(*a)))

    def value(self, x: np.ndarray, data: Any) -> float:
        """f at one point."""
        return float(self._values(np.asarray(x, float)[None], data)[0])

    def gain(self, x: np.ndarray, data: Any, box: Any, enough: float) -> float:
        """How far f falls from ``x``. The walk ends once that is more than ``enough``."""
        x = np.asarray(x, float)
        first = value = self.value(x, data)
        for _ in range(STEPS):
            grad, hessian = map(np.asarray, self._derivatives(x, data))
            newton = _newton_steps(x, value, grad, hessian, box)
            steps = np.vstack([newton, _steepest_steps(x, grad)])
            points = np.clip(x + steps[:, None] * SHARES[:, None], *box)
            values = np.reshape(self._values(points.reshape(-1, x.size), data), points.shape[:2])
            falling = np.diff(values, prepend=value) <= 0
            values = np.where(np.logical_and.accumulate(falling, axis=1), values, np.inf)
            best = np.unravel_index(values.argmin(), values.shape)
            if not values[best] < value - 1e-15 * abs(value):
                break
            x, value = points[best], values[best]
            if first - value > enough:
                break
        return first - value

    def on_plateau(self, x: np.ndarray, start: np.ndarray, data: Any, box: Any) -> bool:
        """Whether a variable moved f at the start and no longer does, with none on a bound."""
        x, start = np.asarray(x, float), np.asarray(start, float)
        if np.any((x <= box[0]) | (x >= box[1])):
            return False
        lengths = np.maximum(abs(x), abs(start))

        def shares(point: np.ndarray, lengths: np.ndarray) -> np.ndarray:
            grad, hessian = map(np.asarray, self._derivatives(point, data))
            changes = abs(grad) * lengths + abs(np.diag(hessian)) * lengths**2
            return changes / abs(self.value(point, data))

        return bool(np.any((shares(start, abs(start)) > ALIVE) & (shares(x, lengths) < DEAD)))


def _balancing_sizes(hessian: np.ndarray) -> np.ndarray:
    """Return units in which each row's largest element is about 1, and 0 for a row of zeros.

    The diagonal alone would miss a saddle such as that of x y, where it is 0.
    """
    diagonal = np.abs(np.diag(hessian))
    sizes = np.where(diagonal > 0, diagonal, 1) ** -0.5
    for _ in range(BALANCINGS):
        peaks = np.abs(hessian * sizes[:, None] * sizes).max(axis=1)
        sizes = sizes * np.where(peaks > 0, peaks, np.inf) ** -0.5
    return sizes


def _newton_steps(
    x: np.ndarray, value: float, grad: np.ndarray, hessian: np.ndarray, box: Any
) -> np.ndarray:
    """Return a step for each damping, and as many both ways along the least curvature."""
    free = ~((x <= box[0]) & (grad > 0)) & ~((x >= box[1]) & (grad < 0))
    sizes = _balancing_sizes(hessian * free[:, None] * free)
    balanced = hessian * sizes[:, None] * sizes
    if not np.isfinite(balanced).all():
        return np.zeros((3 * DAMPINGS.size, x.size))
    curvatures, vectors = np.linalg.eigh(balanced)
    newton = -(vectors.T @ (sizes * grad)) / (np.abs(curvatures) + DAMPINGS[:, None])
    # A move of the root of f would use f up. It gives a length where x is 0.
    reach = max(np.abs(x / np.where(sizes > 0, sizes, np.inf)).max(), abs(value) ** 0.5)
    escapes = reach * (DAMPINGS[:, None] / DAMPINGS[-1]) ** 0.4 * vectors[:, 0]
    return sizes * np.vstack(
        [newton @ vectors.T, *(curvatures[0] < 0) * np.array([escapes, -escapes])]
    )


def _steepest_steps(x: np.ndarray, grad: np.ndarray) -> np.ndarray:
    """Shares of x itself. Where f is a ramp, its curvature gives no length."""
    pull = np.nan_to_num(x * grad)
    return -np.outer(10.0 ** np.arange(-6, 1), x * pull / (np.abs(pull).max() or 1))
