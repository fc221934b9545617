"""An auxiliary output may be shaped like the data, so shared programs get a ticket in its place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree


class _Ticket(NamedTuple):
    number: Any


class Cloakroom:
    """The auxiliary outputs of one solve."""

    def __init__(self) -> None:
        self._outputs: dict[int, Any] = {}
        self._kept: set[int] = set()
        self._latest = 0

    def ticket(self, aux: Any) -> _Ticket | None:
        """In exchange for it."""
        if aux is None or _is_ticket(aux):
            return aux
        self._latest += 1
        self._outputs[self._latest] = aux
        return _Ticket(np.int32(self._latest))

    def serving(self, evaluate: Callable[[Tree], Evaluation]) -> Callable[[Tree], Evaluation]:
        """The same function, with tickets."""

        def with_ticket(x: Tree) -> Evaluation:
            fun, jac, aux = evaluate(x)
            return Evaluation(fun, jac, self.ticket(aux))

        return with_ticket

    def keep(self, tree: Any) -> None:
        """These tickets stay valid, as the latest always does."""
        if self._outputs:
            parts = jax.tree.leaves(tree, is_leaf=_is_ticket)
            self._kept = {int(part.number) for part in parts if _is_ticket(part)}

    def drop_the_others(self) -> None:
        """Free their outputs."""
        self._outputs = {
            k: aux for k, aux in self._outputs.items() if k in self._kept or k == self._latest
        }

    def redeemed(self, tree: Any) -> Any:
        """With the outputs in place of their tickets."""
        if not self._outputs:
            return tree
        return jax.tree.map(
            lambda a: self._outputs[int(a.number)] if _is_ticket(a) else a, tree, is_leaf=_is_ticket
        )


def _is_ticket(part: Any) -> bool:
    return isinstance(part, _Ticket)
