"""A ``State`` from stored leaves, which do not say what method or history they belong to."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import trees
from jaxcgd._descent.directions import auto
from jaxcgd._formats.history import resize
from jaxcgd._formats.layouts import (
    NewtonInternal,
    State,
    require_known_format,
    with_start,
    without_start,
)


def restore(saved: Any, fresh: Iterable[State], any_method: bool) -> State:
    """Return the state. ``fresh`` has the shapes of a new solve by each engine that may fit."""
    if isinstance(saved, State):
        saved = jax.tree.leaves(saved)
    elif isinstance(saved, Mapping) and "internal" not in saved:
        saved = saved.values()  # as np.load gives them
    if not isinstance(saved, Mapping):
        saved = list(saved) if hasattr(saved, "__iter__") else []
    # The rows of a history, and the pairs of L-BFGS, are the length of some stored vector.
    lengths = sorted({len(leaf) for leaf in jax.tree.leaves(saved) if np.ndim(leaf) == 1} - {0})
    for layout in (a for like in fresh for a in _layouts(like, lengths, any_method)):
        state = _filled(layout, saved)
        if state is not None:
            require_known_format(state)
            return state
    raise ValueError(
        "This is not a stored state of this problem and method. Pass all the leaves of one "
        "state in order, or Orbax's tree of it, with an x0 of the same shapes and the same "
        "has_aux and method. A batch is restored under jax.vmap."
    )


def _layouts(fresh: State, lengths: list[int], any_method: bool) -> Iterator[State]:
    histories = [jax.eval_shape(lambda n=n: resize(None, n, fresh.fun.dtype)) for n in lengths]
    if isinstance(fresh.internal, NewtonInternal):
        yield from (fresh._replace(history=history) for history in [None, *histories])
        return
    fresh = without_start(fresh)[0]
    current = fresh.internal.course
    memories = [current.memory]
    if any_method:
        memories += [
            jax.eval_shape(method.start, fresh.jac, fresh.fun).memory
            for method in auto.every_choice(trees.size(fresh.x), lengths)
        ]
    for memory in memories:
        internal = fresh.internal._replace(course=current._replace(memory=memory))
        for history in [None, *histories]:
            yield (layout := fresh._replace(history=history, internal=internal))
            if any_method:
                yield with_start(layout, fresh.x)


def _filled(layout: State, saved: Any) -> State | None:
    """Return the stored leaves in this layout, if they fit it and none is left over."""
    paths, structure = jax.tree.flatten_with_path(layout)
    leaves = jax.tree.leaves(saved)
    if len(leaves) != len(paths):
        return None
    if isinstance(saved, Mapping):
        leaves = [_at(saved, path) for path, _ in paths]
    wanted = [like for _, like in paths]
    if any(a is None or np.shape(a) != b.shape for a, b in zip(leaves, wanted, strict=True)):
        return None
    return jax.tree.unflatten(structure, map(_converted, leaves, wanted))


def _converted(leaf: Any, like: jax.ShapeDtypeStruct) -> jax.Array:
    if getattr(leaf, "dtype", None) == np.dtype(f"V{like.dtype.itemsize}"):
        leaf = leaf.view(like.dtype)  # NumPy's files hold bfloat16 as raw bytes
    return jnp.asarray(leaf, like.dtype)


def _at(tree: Any, path: tuple[Any, ...]) -> Any:
    """Orbax gives back every container as a dict or a list."""
    for entry in path:
        key = next(getattr(entry, name) for name in ("name", "key", "idx") if hasattr(entry, name))
        if isinstance(tree, Mapping):
            tree = tree.get(key, tree.get(str(key)))
        elif isinstance(tree, list | tuple) and isinstance(key, int) and key < len(tree):
            tree = tree[key]
        else:
            return None
    return tree
