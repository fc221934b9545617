"""SciPy's three kinds of constraint. Python evaluates them, and the rounds get their tangents."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._api.call import exact_products
from jaxcgd._base import mistakes
from jaxcgd._problem import bounds
from jaxcgd._problem.constraints import Traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tangent:
    """This holds a constraint's values and Jacobian at ``x``, and stands in for it."""

    x: Any
    values: Any
    rows: Any
    columns: Any
    entries: Any

    def __call__(self, x: jax.Array) -> jax.Array:
        terms = self.entries * (x - self.x)[self.columns]
        change = jax.ops.segment_sum(terms, self.rows, self.values.size)
        return self.values + change.astype(self.values.dtype)


class HostConstraint(NamedTuple):
    """``evaluate`` takes a float64 array, and gives the values and their Jacobian."""

    name: str
    evaluate: Callable[[np.ndarray], tuple[Any, Any]]
    lower: Any
    upper: Any

    def tangent(self, x: np.ndarray) -> Tangent:
        output, given = self.evaluate(x)
        values = np.ravel(output)
        values = values.astype(np.float32 if values.dtype == np.float32 else np.float64)
        sparse = hasattr(given, "tocoo")
        jacobian: Any = given.tocoo() if sparse else np.atleast_2d(given)
        if not values.size:
            jacobian = np.zeros((0, x.size))
            sparse = False
        if jacobian.shape != (values.size, x.size):
            raise ValueError(
                f"The Jacobian of {self.name} must have shape {(values.size, x.size)}, but it has "
                f"shape {jacobian.shape}."
            )
        if not sparse:
            rows, columns = np.indices(jacobian.shape).reshape(2, -1)
            return Tangent(x, values, rows, columns, jacobian.ravel())
        # Padded to a doubling, since each count of entries is compiled for.
        padding = 0, 2 ** int(jacobian.nnz).bit_length() - jacobian.nnz
        parts = jacobian.row, jacobian.col, jacobian.data
        return Tangent(x, values, *(np.pad(part, padding) for part in parts))

    def traced(self, first: Tangent) -> Traced:
        sides = np.asarray(self.lower, float), np.asarray(self.upper, float)
        return Traced(None, None, *bounds.as_limits(self.name, *sides, first.values))


def from_scipy(constraints: Any) -> list[HostConstraint]:
    """Convert one of SciPy's constraints, or any iterable of them."""
    if constraints is None:
        return []
    several = isinstance(constraints, Iterable) and not isinstance(constraints, dict | str)
    given = constraints if several else [constraints]
    return [_translated(f"constraints[{k}]", one) for k, one in enumerate(given)]


def _translated(name: str, given: Any) -> HostConstraint:
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(f"{name} must have a 'fun', and a 'type' that is 'eq' or 'ineq'.")
        evaluate = _evaluator(name, given["fun"], given.get("jac"), given.get("args", ()))
        return HostConstraint(name, evaluate, 0, 0 if kind == "eq" else np.inf)
    if not hasattr(given, "lb"):
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, but it is a "
            f"{type(given).__name__}."
        )
    if np.any(given.keep_feasible):
        warnings.warn(
            "jaxcgd ignores keep_feasible: only bounds hold at every evaluation.",
            RuntimeWarning,
            stacklevel=5,
        )
    if hasattr(given, "A"):
        return HostConstraint(name, lambda x: (given.A @ x, given.A), given.lb, given.ub)
    return HostConstraint(name, _evaluator(name, given.fun, given.jac, ()), given.lb, given.ub)


def _evaluator(name: str, fun: Any, jac: Any, args: Any) -> Callable[[np.ndarray], Any]:
    if callable(jac):
        return lambda x: (fun(x.copy(), *args), jac(x.copy(), *args))

    @jax.jit
    def both(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, pull = jax.vjp(lambda x: jnp.asarray(fun(x, *args)).ravel(), x)
        return values, jax.vmap(pull)(jnp.eye(values.size, dtype=values.dtype))[0]

    def evaluate(x: np.ndarray) -> Any:
        try:
            # SciPy's x is float64, and so is what NumPy makes of it.
            with jax.enable_x64(True), exact_products():
                return jax.device_get(both(x))
        except mistakes.NEEDS_VALUES as error:
            raise TypeError(
                f"JAX cannot trace {name}, so it needs its own Jacobian: pass it as jac. jaxcgd "
                "takes no finite differences."
            ) from error

    return evaluate
