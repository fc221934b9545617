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

# None records that the call does not trace with its Python numbers as arrays.
_programs: dict[Any, Any] = {}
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
    for trace_numbers in (True, False):
        tokens = tuple(_token(leaf, trace_numbers) for leaf in leaves)
        traced = [leaf for leaf, token in zip(leaves, tokens, strict=True) if token is None]
        key = function, static, structure, tokens
        program = _programs.get(key, False)
        if program is False:
            program = jax.jit(_bind(functools.partial(function, *static), structure, tokens))
            try:
                program.trace(*traced)
            except Exception:
                if not (trace_numbers and any(type(leaf) in _NUMBERS for leaf in leaves)):
                    raise
                program = None
            _remember(key, program)
        if program is not None:
            break
    result: T = program(*traced)
    return result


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


def _bind(function: Callable[..., T], structure: Any, tokens: tuple[Any, ...]) -> Callable[..., T]:
    def fixed(token: Any) -> Any:
        if isinstance(token, _Weak):
            return token()
        return token.value if isinstance(token, _ByIdentity) else token[1]

    def jaxcgd(*traced: Any) -> T:
        remaining = iter(traced)
        leaves = [next(remaining) if token is None else fixed(token) for token in tokens]
        return function(*jax.tree.unflatten(structure, leaves))

    return jaxcgd


def _remember(key: Hashable, program: Any) -> None:
    with _eviction:
        _programs[key] = program
        for oldest in list(_programs)[:-_CAPACITY]:
            _programs.pop(oldest, None)


def _forget(dead: _Weak) -> None:
    for key in list(_programs):
        if any(token is dead for token in key[-1]):
            _programs.pop(key, None)
