"""Walking the caller's arguments. Unlike ``jax.tree``, this keeps the order of a dict's keys."""

import copy
from collections.abc import Callable
from typing import Any

import jax


def map_leaves(
    function: Callable[[str, Any], Any], item: Any, deeply: bool = True, name: str = "args"
) -> Any:
    """Return ``item`` with each leaf replaced by ``function(its name, leaf)``.

    A container is rebuilt only if something in it changed. Pytrees other than Python's own
    containers count as leaves, unless ``deeply``.
    """
    if isinstance(item, dict | list) or type(item) is tuple:
        old = dict(item) if isinstance(item, dict) else dict(enumerate(item))
        new = {k: map_leaves(function, a, deeply, f"{name}[{k!r}]") for k, a in old.items()}
        if all(new[key] is old[key] for key in old):
            return item
        if isinstance(item, tuple):
            return tuple(new.values())
        rebuilt = copy.copy(item)
        for key, value in new.items():
            rebuilt[key] = value
        return rebuilt
    if not (deeply or isinstance(item, tuple)) or jax.tree_util.all_leaves([item]):
        return function(name, item)
    pairs, structure = jax.tree.flatten_with_path(item, is_leaf=lambda part: part is not item)
    parts = [
        map_leaves(function, a, deeply, name + jax.tree_util.keystr(path)) for path, a in pairs
    ]
    if all(part is a for part, (_, a) in zip(parts, pairs, strict=True)):
        return item
    rebuilt = jax.tree.unflatten(structure, parts)
    if hasattr(item, "keys") and list(rebuilt.keys()) != list(item.keys()):
        raise TypeError(
            f"{name} is a {type(item).__name__}, whose keys would change places if its arrays "
            "were converted. Fill it with JAX arrays (jnp.asarray), or pass a dict."
        )
    return rebuilt


def named_leaves(args: tuple[Any, ...]) -> list[tuple[str, Any]]:
    """Return each leaf with its name, such as ``args[0]['age']``."""
    found = []

    def note(name: str, leaf: Any) -> Any:
        found.append((name, leaf))
        return leaf

    map_leaves(note, args)
    return found
