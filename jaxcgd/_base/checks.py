"""Checks on what the caller passes. Traced values cannot be checked, and pass."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base.trees import Tree, same_layout

Number: TypeAlias = float | jax.Array | np.ndarray | np.generic


def known(value: Any) -> Any:
    """Return ``value`` as Python or NumPy numbers, or None if it has none to look at."""
    if isinstance(value, int | float):
        return value
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return None if isinstance(value, jax.core.Tracer) else np.asarray(value)
    return None


def is_traced(tree: Tree) -> bool:
    """Return whether ``jit``, ``vmap`` or a derivative is tracing any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require(name: str, value: Any, wanted: str, test: Callable[[Any], Any]) -> None:
    """Raise unless a numeric option passes ``test``. None stands for its default."""
    if isinstance(value, str | list | tuple | dict | complex):
        raise TypeError(f"{name} must be a real number, but it is {value!r}.")
    number = known(value)
    if number is not None and (passed := test(number)) is not True and not np.all(passed):
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")


def require_size(name: str, value: Any, least: int, most: float = math.inf) -> None:
    """Raise unless an option that sets an array's shape is a fit Python integer."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(
            f"{name} sets the size of an array, so it must be a Python integer, but it "
            f"is {value!r}."
        )
    require(name, value, f"at least {least}", lambda v: v >= least)
    require(name, value, f"at most {most:,}", lambda v: v <= most)


def require_callable(name: str, value: Any) -> None:
    """Raise unless ``value`` is a function."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, but it is {type(value).__name__}.")


def as_args(args: Any) -> tuple[Any, ...]:
    """Return ``args`` as a tuple. As in SciPy, anything but a tuple is one argument."""
    return args if type(args) is tuple else (args,)


def as_scalar(name: str, value: Any, dtype: Any, library: Any = jnp) -> Any:
    """Return a numeric option as a scalar of JAX or of NumPy."""
    if np.size(value) != 1:
        raise ValueError(
            f"{name} must be a scalar, but its shape is {jnp.shape(value)}. Use jax.vmap "
            "for a batch of values."
        )
    scalar = library.asarray(value, dtype).reshape(())
    return scalar[()] if library is np else scalar


def as_count(name: str, value: Any, library: Any = jnp) -> Any:
    """Return a budget as an int32. Floats such as 1e4 and infinity are welcome."""
    ceiling = 2**30  # leaves room to add without overflow
    if isinstance(value, int | float):
        value = min(value, ceiling)
    return as_scalar(name, library.minimum(value, ceiling), jnp.int32, library)


def as_parameters(name: str, tree: Tree) -> Tree:
    """Return every leaf as a floating-point or complex array that is not weakly typed.

    Leaves that are on the host stay there, which saves a call its transfers.
    """

    def convert(path: Any, leaf: Any) -> jax.Array:
        dtype = np.dtype(type(leaf)) if isinstance(leaf, int | float | complex) else None
        dtype = getattr(leaf, "dtype", dtype)
        if not isinstance(dtype, np.dtype) or not (
            jnp.issubdtype(dtype, jnp.number) or dtype.kind == "b"
        ):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, but every "
                f"leaf of {name} must be a number or a numeric array. Split a model "
                "first (eqx.partition, nnx.split) and pass the rest through args."
            )
        if not jnp.issubdtype(dtype, jnp.inexact):
            dtype = np.dtype(float)
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        if not isinstance(leaf, jax.Array):
            return np.asarray(leaf, dtype)  # type: ignore[return-value]
        return jnp.asarray(leaf, dtype) if leaf.weak_type or leaf.dtype != dtype else leaf

    return jax.tree_util.tree_map_with_path(convert, tree)


def conform(name: str, tree: Tree, like: Tree) -> Tree:
    """Return ``tree`` in the dtypes of ``like``, whose structure and shapes it must have."""
    if not same_layout(tree, like):
        shapes, wanted = (jax.tree.map(jnp.shape, t) for t in (tree, like))
        raise ValueError(
            f"{name} must have the structure and shapes of the parameters, {wanted}, but "
            f"it has {shapes}."
        )
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), tree, like)
