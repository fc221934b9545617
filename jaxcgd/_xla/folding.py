"""Small arrays as one for each dtype, since every argument and result of a call has its cost."""

import math
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

SMALL = 1000  # elements: copying so many costs less than passing them

Folded: TypeAlias = tuple[list[jax.Array], dict[str, jax.Array]]


class Folding(Generic[T]):
    """This folds trees of one layout."""

    def __init__(self, like: T) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._shapes = [leaf.shape for leaf in leaves]
        self._kinds = [leaf.dtype.name if leaf.size <= SMALL else None for leaf in leaves]

    def fold(self, tree: T) -> Folded:
        """Return the large arrays, and the vectors."""
        leaves = jax.tree.leaves(tree)
        small = {k: self._of_kind(k, leaves) for k in self._kinds if k}
        vectors = {k: jnp.concatenate([a.ravel() for a in parts]) for k, parts in small.items()}
        return self._of_kind(None, leaves), vectors

    def unfold(self, folded: Folded) -> T:
        parts: dict[str | None, Any] = {None: iter(folded[0])}
        for kind, vector in folded[1].items():
            sizes = map(math.prod, self._of_kind(kind, self._shapes))
            parts[kind] = iter(lax.split(vector, list(sizes)))
        pairs = zip(self._kinds, self._shapes, strict=True)
        return jax.tree.unflatten(self._structure, [next(parts[k]).reshape(s) for k, s in pairs])

    def _of_kind(self, kind: str | None, items: list[Any]) -> list[Any]:
        return [item for k, item in zip(self._kinds, items, strict=True) if k == kind]
