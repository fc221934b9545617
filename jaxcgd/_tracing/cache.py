"""``jax.jit`` for calls that mix arrays, programs and names.

The key holds the programs' code, and their data are arguments. Inside the caller's own ``jit``
nothing is looked up or kept.
"""

import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcgd._base.checks import is_traced
from jaxcgd._base.trees import T
from jaxcgd._tracing.program import Program, inside_jit

_CAPACITY = 256
# A function that makes a new host callback in each trace leaves a new program each time,
# and each holds what its callback closes over.
_CAPACITY_FOR_ONE_OWNER = 4


class Form(NamedTuple):
    """This is what a call's arguments hold beside their arrays."""

    structure: Any
    names: tuple[str | None, ...]

    def join(self, arrays: Iterable[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if name is None else name for name in self.names]
        return jax.tree.unflatten(self.structure, leaves)


class Style(NamedTuple):
    """This says how a program is compiled."""

    donates: bool = False  # its first changing argument
    fast_compile: bool = False  # it does too little for fast code to repay the compiler's time


Key = tuple[Callable[..., Any], tuple[Hashable, ...], Form, Style]

# These take a third of the time with jax 0.10. Later releases have only the first.
_FAST_COMPILE_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _FAST_COMPILE_OPTIONS["xla_cpu_use_fusion_emitters"] = False


class _Entry(NamedTuple):
    program: Any
    owners: list[weakref.ref[Any]]  # see Code
    holders: list[weakref.ref[Any]]  # those of them that hold Python objects
    last_use: list[int]


_entries: dict[Key, _Entry] = {}
_uses = itertools.count()
_lock = threading.RLock()


def call(
    function: Callable[..., T],
    static: tuple[Hashable, ...],
    *arguments: Any,
    fast_compile: bool = False,
) -> T:
    """Call ``function(*static, *arguments)``, compiled once. Only strings are not traced."""
    traced, form = split(arguments)
    if inside_jit():
        return _jitted((function, static, form, Style()))(traced)
    style = Style(
        fast_compile=fast_compile and not is_traced(traced)
    )  # JAX takes options only at the top
    program = _program((function, static, form, style), arguments)
    # JAX may read a NumPy array in place, and the caller is free to refill it next.
    if is_traced(traced):
        return program(_copied(traced))
    result = program(traced)
    if any(isinstance(leaf, np.ndarray) for leaf in traced):
        jax.block_until_ready(jax.tree.leaves(result)[:1])
    return result


def repeated(
    function: Callable[..., T], static: tuple[Hashable, ...], *fixed: Any, **style: bool
) -> "functools.partial[T]":
    """Compile ``function(*static, *fixed, ...)`` for a Python loop. See ``Style``."""
    traced, form = split(fixed)
    traced = [leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf) for leaf in traced]
    return functools.partial(_program((function, static, form, Style(**style)), fixed), traced)


def output_shape(program: "functools.partial[Any]", *changing: Any) -> Any:
    """Return the output's shapes for a ``repeated`` call, which will use the same trace."""
    return program.func.eval_shape(*program.args, *changing)  # type: ignore[attr-defined]


def call_with_rules(function: Callable[..., T], *arguments: Any) -> T:
    """Act as ``call`` where the programs may be differentiated.

    New custom rules cannot be cached.
    """
    if inside_jit() or all(program.covers_derivatives for program in programs_in(arguments)):
        return call(function, (), *arguments)
    return function(*_copied(arguments))


def _copied(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, tree)


def split(arguments: Any) -> tuple[list[Any], Form]:
    """Return the leaves that are traced, and all else."""
    leaves, structure = jax.tree.flatten(arguments)
    names = tuple([leaf if type(leaf) is str else None for leaf in leaves])
    return [leaf for leaf in leaves if type(leaf) is not str], Form(structure, names)


def programs_in(tree: Any) -> list[Program]:
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Program))
    return [part for part in parts if isinstance(part, Program)]


def _program(key: Key, arguments: Any) -> Any:
    entry = _entries.get(key)
    if entry is not None:
        entry.last_use[0] = next(_uses)
        return entry.program
    program = _jitted(key)
    codes = [part.code for part in programs_in(arguments)]
    for code in codes:
        _ = code.jaxpr  # which lets go of the trace's data, even if the program is never run
    owners = [ref() for code in codes for ref in code.owners]
    if all(owner is not None for owner in owners):
        holders = [code.owner for code in codes if code.owner]
        watched = [weakref.ref(owner, _forget) for owner in owners]
        _keep(key, _Entry(program, watched, holders, [next(_uses)]))
    return program


def _keep(key: Key, entry: _Entry) -> None:
    def functions(entry: _Entry) -> list[int]:
        return [id(ref()) for ref in entry.holders]

    with _lock:
        _entries[key] = entry
        if entry.holders:
            siblings = [k for k, e in list(_entries.items()) if functions(e) == functions(entry)]
            _drop(siblings[:-_CAPACITY_FOR_ONE_OWNER])
        by_use = sorted(list(_entries.items()), key=lambda item: item[1].last_use)
        _drop([k for k, _ in by_use[:-_CAPACITY]])


def _forget(dead: weakref.ref[Any]) -> None:
    with _lock:
        _drop([k for k, entry in list(_entries.items()) if any(r is dead for r in entry.owners)])


def _drop(keys: list[Key]) -> None:
    for key in keys:
        _entries.pop(key, None)


def _jitted(key: Key) -> Any:
    function, static, form, style = key

    def jaxcgd(traced: list[Any], *changing: Any) -> Any:
        return function(*static, *form.join(traced), *changing)

    return jax.jit(
        jaxcgd,
        donate_argnums=[1] if style.donates else [],
        compiler_options=_FAST_COMPILE_OPTIONS if style.fast_compile else None,
    )
