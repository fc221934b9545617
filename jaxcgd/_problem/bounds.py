"""The ``bounds`` option and the limits of a constraint, checked and made into a box."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks, trees
from jaxcgd._base.box import EVERYWHERE, Box, Region
from jaxcgd._base.trees import Tree

_FROM_PAIRS = (
    "For SciPy's list of (low, high) pairs, pass tuple(np.array(pairs).T), with infinity for None."
)


class _Wording(NamedTuple):
    """This says how an error message names things."""

    option: str
    target: str
    limit: str
    usage: str
    for_lists: str


_BOUNDS = _Wording("bounds", "x0", "bound", "bounds is (lower, upper).", _FROM_PAIRS)


def as_limits(name: str, lower: Any, upper: Any, like: Tree) -> Box:
    """Return the named constraint's limits in its output's shapes, checked like bounds."""
    usage = "A Constraint is (fun, lower, upper)."
    wording = _Wording(name, "fun(x)", "limit", usage, "Use jnp.array.")
    box = Box(_side("lower", lower, like, wording), _side("upper", upper, like, wording))
    jax.tree_util.tree_map_with_path(functools.partial(_require_room, wording), *box)

    def spread(limit: Any, output: Any) -> Any:
        return (jnp if isinstance(limit, jax.Array) else np).broadcast_to(limit, output.shape)

    return Box(*(jax.tree.map(spread, side, like) for side in box))


def as_region(bounds: Any, x: Tree) -> Region:
    """Raise on bounds that do not fit ``x``, and on known values that leave no point."""
    if bounds is None:
        return EVERYWHERE
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        cure = "Pass (bounds.lb, bounds.ub)." if hasattr(bounds, "lb") else _FROM_PAIRS
        length = f" of length {len(bounds)}" if isinstance(bounds, tuple | list) else ""
        raise TypeError(
            f"bounds must be a pair (lower, upper), but it is a {type(bounds).__name__}{length}. "
            + cure
        )
    if all(side is None for side in bounds):
        return EVERYWHERE
    for path, leaf in jax.tree.leaves_with_path(x):
        if jnp.iscomplexobj(leaf):
            raise TypeError(
                f"x0{jax.tree_util.keystr(path)} is complex, and bounds need real variables. "
                "Split it into two real arrays."
            )
    box = Box(_side("lower", bounds[0], x, _BOUNDS), _side("upper", bounds[1], x, _BOUNDS))
    if trees.size(x) == 2 or (isinstance(x, tuple | list) and len(x) == 2):
        _tell_from_two_pairs(bounds, trees.size(x))
    jax.tree_util.tree_map_with_path(functools.partial(_require_room, _BOUNDS), *box)
    return box


def _side(name: str, given: Any, x: Tree, wording: _Wording) -> Tree:
    side = f"The {name} side of {wording.option}"
    missing = math.inf * (-1 if name == "lower" else 1)
    given = _completed(given, x, side, wording.target)
    filled = jax.tree.map(lambda v: missing if v is None else v, given, is_leaf=lambda v: v is None)
    try:
        spread = jax.tree.broadcast(filled, x)
    except ValueError as error:
        lists = isinstance(given, tuple | list)
        raise ValueError(
            f"{side} must be None, a number, an array or a prefix of {wording.target}, whose "
            f"structure is {jax.tree.structure(x)}, but its own is {jax.tree.structure(filled)}. "
            + wording.usage
            + (f" A list or tuple is a pytree, not an array. {wording.for_lists}" if lists else "")
        ) from error

    def of_leaves(path: Any, like: jax.Array, value: Any) -> Any:
        place = f"{wording.target}{jax.tree_util.keystr(path)} in {wording.option}"
        return _bound(f"The {name} {wording.limit} of {place}", value, like)

    return jax.tree.map_with_path(of_leaves, x, spread)


def _completed(given: Any, x: Tree, name: str, target: str) -> Any:
    """Fill in None for each key that a dict leaves out, at any depth."""
    if type(given) is dict and type(x) is dict:
        if unknown := [key for key in given if key not in x]:
            raise ValueError(
                f"{name} has the key {unknown[0]!r}, but {target} has only {list(x)} there."
            )
        return {key: _completed(given.get(key), x[key], f"{name}[{key!r}]", target) for key in x}
    if isinstance(given, tuple | list) and type(given) is type(x) and len(given) == len(x):
        parts = [_completed(a, x[k], f"{name}[{k}]", target) for k, a in enumerate(given)]
        return getattr(type(x), "_make", type(x))(parts)
    return given


def _bound(name: str, value: Any, like: jax.Array) -> Any:
    """Convert a bound to the dtype of its variable. One that is on the host stays there."""
    library: Any = jnp if isinstance(value, jax.Array) else np
    array = library.asarray(value)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"{name} must be real numbers, but it is {value!r}.")
    ends = zip(reversed(array.shape), reversed(like.shape), strict=False)
    if array.ndim > like.ndim or any(mine not in (1, its) for mine, its in ends):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to {like.shape}."
        )
    # Inside jit, an operation on a known array would hide its values from the checks.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        array = library.asarray(array, like.dtype)
        return library.broadcast_to(array, like.shape) if array.ndim else array


def _require_room(wording: _Wording, path: Any, lower: Any, upper: Any) -> None:
    low, up = checks.known(lower), checks.known(upper)
    low, up = np.broadcast_arrays(-np.inf if low is None else low, np.inf if up is None else up)
    faults = {
        "hold NaN": np.isnan(low) | np.isnan(up),
        "have lower > upper": low > up,
        "leave no finite value": (low == np.inf) | (up == -np.inf),
    }
    for fault, found in faults.items():
        if found.any():
            index = tuple(np.argwhere(found)[0].tolist())
            place = f"{wording.target}{jax.tree_util.keystr(path)}{list(index) or ''}"
            within = "" if wording is _BOUNDS else f" in {wording.option}"
            raise ValueError(
                f"The {wording.limit}s of {place}{within} {fault}: lower is {low[index]} and upper "
                f"is {up[index]}. {wording.usage} For no {wording.limit}, use None or infinity."
            )


def _tell_from_two_pairs(bounds: Any, size: int) -> None:
    """For two unknowns or parts, SciPy's [(low, high), (low, high)] looks like (lower, upper)."""
    rows = [row for row in bounds if isinstance(row, tuple | list) or getattr(row, "shape", None)]
    if len(rows) != 2 or any(len(row) != 2 for row in rows):
        return
    plain = all(isinstance(row, tuple | list) for row in rows) and not checks.is_traced(rows)
    widths = [_width(*row) for row in rows] if plain else [math.nan]
    if isinstance(bounds, list) and (size == 2 or (min(widths) >= 0 and max(widths) > 0)):
        raise ValueError(
            "For two unknowns, or an x0 of two parts, bounds in a list may be (lower, upper) or "
            f"two (low, high) pairs. For the first, pass a tuple. {_FROM_PAIRS}"
        )
    if min(widths) > 0:
        warnings.warn(
            f"bounds={bounds} is read as (lower, upper), not as two (low, high) pairs. To be free "
            "of this warning, make x0 an array or a dict.",
            stacklevel=5,
        )


def _width(low: Any, high: Any) -> float:
    """Return the least ``high - low``; negative if these cannot be the bounds of one part."""
    if low is None or high is None:
        return math.inf
    try:
        return float(np.min(np.subtract(high, low)))
    except (TypeError, ValueError):
        return -math.inf
