"""Tracing an objective on the caller's arguments.

They are passed as they are, so Python numbers keep Python's arithmetic and NumPy arrays
their precision. Only if that fails do they become JAX arrays.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base.trees import Tree
from jaxcgd._tracing.mistakes import NEEDS_VALUES, explaining_errors
from jaxcgd._tracing.program import Trace

_JITTED = type(jax.jit(abs))


def trace_with(
    fun: Callable[..., Any],
    x: Tree,
    args: tuple[Any, ...],
    check: Callable[[Any], Any] = lambda output: None,
) -> Trace:
    """Trace ``fun(x, *args)``. ``check`` sees the output, and may raise."""
    leaves, structure = jax.tree.flatten(args)

    def attempt(convert: Callable[[Any], Any]) -> Trace:
        def objective(x: Tree) -> Any:
            given = jax.tree.unflatten(structure, map(convert, leaves)) if touched else args
            output = fun(x, *given)
            check(output)
            return output

        touched = convert is not _read_only or any(isinstance(a, np.ndarray) for a in leaves)
        return Trace.of(objective, fun, x)

    def with_jax_arrays(earlier: Exception) -> Trace:
        # A NumPy array takes no traced index, and a pandas Series no traced operand.
        if any(map(_is_host_array, leaves)):
            try:
                return attempt(lambda a: jnp.asarray(np.asarray(a)) if _is_host_array(a) else a)
            except Exception as error:
                if isinstance(earlier, NEEDS_VALUES) and not isinstance(error, NEEDS_VALUES):
                    return with_jax_numbers(error)
        return with_jax_numbers(earlier)

    def with_jax_numbers(earlier: Exception) -> Trace:
        # The objective may use a number as an array: weight.astype(...), weight[None].
        if isinstance(earlier, AttributeError | TypeError) and any(map(_is_number, leaves)):
            try:
                return attempt(
                    lambda a: jnp.asarray(a) if _is_number(a) or _is_host_array(a) else a
                )
            except Exception:
                raise earlier from earlier.__cause__
        raise earlier

    with explaining_errors(fun, x, args):
        try:
            takes_any = isinstance(fun, _JITTED) and all(map(_passes_jit, leaves))
            return (takes_any and Trace.of_jitted(fun, x, args)) or attempt(_read_only)
        except Exception as error:
            return with_jax_arrays(error)


def _read_only(leaf: Any) -> Any:
    """The objective must not change the caller's arrays, and JAX knows an array by identity."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    view = leaf.view()
    view.flags.writeable = False
    return view


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex | np.number) and not isinstance(leaf, bool)


def _is_host_array(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.generic | type) or not hasattr(leaf, "__array__"):
        return False
    return isinstance(getattr(leaf, "dtype", None), np.dtype) and leaf.dtype.kind not in "OSUMm"


def _passes_jit(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) or _is_number(leaf)
