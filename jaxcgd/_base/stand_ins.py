"""Stand-ins for arguments that JAX cannot trace an objective on.

A NumPy array takes no traced index, and a pandas Series no traced operand. A stand-in leaves all
that it can to its own library, and becomes a JAX array only where it meets one. If that would
change its meaning, it refuses.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks, containers, mistakes


class Refusal(TypeError):
    """An argument would mean something else as a JAX array."""


def is_number(leaf: Any) -> bool:
    """Tell whether the leaf is a number. A bool does not count."""
    return isinstance(leaf, int | float | complex | np.number) and not isinstance(leaf, bool)


def for_arrays(name: str, leaf: Any) -> Any:
    """Return the stand-in for a numeric array that is not JAX's. Anything else stays."""
    dtype = getattr(leaf, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind in "OSUMm":
        return leaf
    if mistakes.is_foreign_array(leaf) or isinstance(leaf, np.matrix):
        return _Foreign(name, leaf) if hasattr(leaf, "__array__") else leaf
    return np.array(leaf).view(_Indexable) if isinstance(leaf, np.ndarray) else leaf


def for_numbers_too(name: str, leaf: Any) -> Any:
    """Stand in for numbers too, which an objective may use as arrays: ``weight[None]``."""
    return np.array(leaf).view(_Indexable) if is_number(leaf) else for_arrays(name, leaf)


def require_aligned(args: tuple[Any, ...]) -> None:
    """pandas pairs rows by label, and JAX by position."""
    named = [(name, a) for name, a in containers.named_leaves(args) if hasattr(a, "iloc")]
    for k, (name, a) in enumerate(named):
        for other, b in named[:k]:
            if len(a) == len(b) and not a.index.equals(b.index) and a.index.isin(b.index).all():
                raise Refusal(
                    f"{other} and {name} have their labels in different orders, and JAX pairs "
                    "rows by position. Sort them alike, or pass their .to_numpy()."
                )


class _Indexable(np.ndarray):
    """This is a copy of a NumPy array that takes a traced index, and has ``.at``."""

    def __getitem__(self, index: Any) -> Any:
        return jnp.asarray(self)[index] if checks.is_traced(index) else super().__getitem__(index)

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at


class _Foreign:
    """This wraps another library's array. What that library computes from it is wrapped in turn."""

    __array_priority__ = 1e6

    def __init__(self, name: str, array: Any) -> None:
        self._name, self._array = name, array

    def __jax_array__(self) -> jax.Array:
        array = self._array
        if np.ma.is_masked(array) or (array.ndim > 1 and not isinstance(array, np.ma.MaskedArray)):
            self._refuse("its mask or its rules of arithmetic")
        return jnp.asarray(np.asarray(array))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        self.__jax_array__()
        return np.array(self._array, dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return self._applied(getattr(ufunc, method), *inputs, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not hasattr(self._array, name):
            return getattr(self.__jax_array__(), name)
        if not callable(getattr(type(self._array), name, None)):
            return self._wrapped(getattr(self._array, name))
        return lambda *a, **k: self._applied(lambda s, *a: getattr(s, name)(*a, **k), self, *a)

    def __getitem__(self, index: Any) -> Any:
        if hasattr(self._array, "iloc"):
            if isinstance(index, tuple):
                return self.__jax_array__()[index]
            if isinstance(index, jax.Array) and list(self._array.index) != list(range(len(self))):
                self._refuse("the labels that it is indexed by")
        return self._applied(operator.getitem, self, index)

    def __len__(self) -> int:
        return len(self._array)

    def __iter__(self) -> Any:
        return iter(self._array)

    def __neg__(self) -> Any:
        return self._applied(operator.neg, self)

    def __abs__(self) -> Any:
        return self._applied(abs, self)

    def __invert__(self) -> Any:
        return self._applied(operator.invert, self)

    def _applied(self, function: Callable[..., Any], *inputs: Any, **options: Any) -> Any:
        if any(isinstance(a, jax.Array) for a in inputs):
            return function(*(jnp.asarray(a) if isinstance(a, _Foreign) else a for a in inputs))
        own = (a._array if isinstance(a, _Foreign) else a for a in inputs)
        return self._wrapped(function(*own, **options))

    def _wrapped(self, result: Any) -> Any:
        return for_arrays(self._name, result)

    def _refuse(self, what: str) -> None:
        raise Refusal(
            f"{mistakes.describe_argument(self._name, self._array)}, and as a JAX array it would "
            f"lose {what}. Pass a plain array, with .compressed() or .to_numpy() for example."
        )


def _forward(name: str) -> None:
    function = getattr(operator, f"__{name}__")
    setattr(_Foreign, f"__{name}__", lambda a, b: a._applied(function, a, b))
    setattr(_Foreign, f"__r{name}__", lambda a, b: a._applied(function, b, a))


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    _forward(_name)
for _name in ("and", "or", "xor", "lt", "le", "gt", "ge", "eq", "ne"):
    _forward(_name)
# So that scan, vmap and jit take it, and see an array.
jax.tree_util.register_pytree_node(
    _Foreign, lambda a: ((a.__jax_array__(),), None), lambda _, children: children[0]
)
