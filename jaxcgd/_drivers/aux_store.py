"""An auxiliary output may be shaped like the data, so shared programs get a key in its place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree


class _AuxKey(NamedTuple):
    number: Any


class AuxStore:
    """This keeps the auxiliary outputs of one solve on the host."""

    def __init__(self) -> None:
        self._outputs: dict[int, Any] = {}
        self._kept: set[int] = set()
        self._latest = 0

    def store(self, aux: Any) -> _AuxKey | None:
        """Store an output, and return its key."""
        if aux is None or _is_key(aux):
            return aux
        self._latest += 1
        self._outputs[self._latest] = aux
        return _AuxKey(np.int32(self._latest))

    def wrap(self, evaluate: Callable[[Tree], Evaluation]) -> Callable[[Tree], Evaluation]:
        """Wrap a function so that it returns a key in place of its auxiliary output."""

        def with_key(x: Tree) -> Evaluation:
            fun, jac, aux = evaluate(x)
            return Evaluation(fun, jac, self.store(aux))

        return with_key

    def keep(self, tree: Any) -> None:
        """Keep these keys valid, as the latest always is."""
        if self._outputs:
            parts = jax.tree.leaves(tree, is_leaf=_is_key)
            self._kept = {int(part.number) for part in parts if _is_key(part)}

    def drop_unused(self) -> None:
        """Free the outputs whose keys are no longer kept."""
        self._outputs = {
            k: aux for k, aux in self._outputs.items() if k in self._kept or k == self._latest
        }

    def restore(self, tree: Any) -> Any:
        """Put the outputs back in place of their keys."""
        if not self._outputs:
            return tree
        return jax.tree.map(
            lambda a: self._outputs[int(a.number)] if _is_key(a) else a, tree, is_leaf=_is_key
        )


def _is_key(part: Any) -> bool:
    return isinstance(part, _AuxKey)
