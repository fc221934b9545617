"""``jax.jit`` for calls that mix arrays with functions, strings and flags."""

import functools
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_CAPACITY = 256
_NUMBERS = (float, int, complex)

# Stands for the program of a call that does not trace with its Python numbers as arrays.
_NEEDS_VALUES = object()

Key = tuple[Callable[..., Any], tuple[Hashable, ...], Any, tuple[Any, ...]]
_programs: dict[Key, Any] = {}
_eviction = threading.Lock()


class _Weak(weakref.ref[Any]):
    """A function. Its program, and whatever it closes over, go when it does."""


class _ByIdentity:
    """An unhashable object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def call(function: Callable[..., T], static: tuple[Hashable, ...], *arguments: Any) -> T:
    """``function(*static, *arguments)``, compiled once for each kind of call.

    Arrays and Python numbers are traced, and all other leaves are fixed. If the function
    needs the values of its numbers (for a shape, say), they are fixed too.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def signature(trace_numbers: bool) -> tuple[Key, list[Any]]:
        tokens = tuple(_token(leaf, trace_numbers) for leaf in leaves)
        traced = [leaf for leaf, token in zip(leaves, tokens, strict=True) if token is None]
        return (function, static, structure, tokens), traced

    key, traced = signature(trace_numbers=True)
    program = _programs.get(key)
    if program is not _NEEDS_VALUES:
        try:
            program = program or _trace(key, traced)
        except Exception:
            if not any(type(leaf) in _NUMBERS for leaf in leaves):
                raise
        else:
            return program(*traced)
    fixed_key, traced = signature(trace_numbers=False)
    program = _programs.get(fixed_key) or _trace(fixed_key, traced)
    _remember(key, _NEEDS_VALUES)
    return program(*traced)


def _token(leaf: Any, trace_numbers: bool) -> Any:
    """What stands for a fixed leaf in the cache's key; None for a traced one."""
    kind = type(leaf)
    if kind in _NUMBERS and trace_numbers:
        return None
    if kind is types.FunctionType or kind is functools.partial:
        return _Weak(leaf, _forget)
    if isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSU"
    ):
        return None
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return kind, leaf  # 1, 1.0 and True are equal, but need programs of their own


def _trace(key: Key, traced: list[Any]) -> Any:
    """A new jitted program, which is kept if it traces."""
    function, static, structure, tokens = key

    def fixed(token: Any) -> Any:
        if isinstance(token, _Weak):
            return token()
        return token.value if isinstance(token, _ByIdentity) else token[1]

    def jaxcgd(*traced: Any) -> Any:
        remaining = iter(traced)
        leaves = [next(remaining) if token is None else fixed(token) for token in tokens]
        return function(*static, *jax.tree.unflatten(structure, leaves))

    program = jax.jit(jaxcgd)
    program.trace(*traced)
    _remember(key, program)
    return program


def _remember(key: Key, program: Any) -> None:
    with _eviction:
        _programs[key] = program
        for oldest in list(_programs)[:-_CAPACITY]:
            _programs.pop(oldest, None)


def _forget(dead: _Weak) -> None:
    for key in list(_programs):
        if any(token is dead for token in key[-1]):
            _programs.pop(key, None)
