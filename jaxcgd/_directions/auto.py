"""The choice of ``auto``: the method whose own work is small beside the objective's."""

from collections.abc import Callable
from typing import Any

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._directions import methods
from jaxcgd._directions.base import Method
from jaxcgd._directions.bfgs import DenseBFGS, DenseMemory
from jaxcgd._directions.compact_lbfgs import CompactBFGS, CompactMemory
from jaxcgd._directions.conjugate import ConjugateMemory
from jaxcgd._directions.lbfgs import LimitedMemory, LimitedMemoryBFGS
from jaxcgd._directions.scaled_conjugate import ScaledConjugateGradient, ScaledMemory

# Costs are those of cost.py.
DENSE_COST = 4  # of an element of the dense matrix, in one iteration
PAIR_COST = 20  # five times that of an unknown in one pair, which keeps L-BFGS's share small
FEWEST_PAIRS = 20  # an objective that cannot pay for so many is cheap: CG is faster
MOST_PAIRS = 50, 400  # beyond the first, more save too few evaluations unless they are in cache
CACHED = 1_600_000  # numbers
MOST_STORED = 2**27  # numbers in those pairs: a gigabyte in float64
PAIRS_WHEN_LARGEST = 5  # if not even these fit, CG's few vectors decide


def choose(x: Tree, cost: Callable[[], float], precondition: Preconditioner | None) -> Method:
    """The method for a new solve. ``cost()`` is that of a gradient."""
    size = trees.size(x)
    if size <= sizes.ALWAYS_DENSE and precondition is None:
        return DenseBFGS()
    gradient = cost()
    affordable = size <= sizes.AUTO_DENSE and DENSE_COST * size**2 <= gradient
    if affordable and precondition is None and not flattening.may_be_sharded(x):
        return DenseBFGS(self_scales=True)
    paid_for = int(gradient / (PAIR_COST * max(size, 1)))
    pair_size = max(2 * size, 1)
    useful = min(max(CACHED // pair_size, MOST_PAIRS[0]), MOST_PAIRS[1])
    pairs = min(paid_for, useful, MOST_STORED // pair_size)
    costly = paid_for >= FEWEST_PAIRS and pairs >= PAIRS_WHEN_LARGEST
    if precondition is None:
        return CompactBFGS(pairs) if costly else _scaled_cg(size)
    # The caller's preconditioner stands in for the scaling, and leaves less to learn.
    if size <= sizes.ALWAYS_DENSE:
        return methods.build("lbfgs", size, precondition)
    if costly:
        return LimitedMemoryBFGS(min(pairs, methods.LBFGS().memory_size), precondition)
    return methods.build("cg", size, precondition)


def every_choice(size: int, pair_counts: list[int]) -> list[Method]:
    """A method for each kind of memory that ``auto`` has had in any release."""
    limited = [kind(pairs) for kind in (LimitedMemoryBFGS, CompactBFGS) for pairs in pair_counts]
    dense = [DenseBFGS()] if size <= sizes.DENSE else []
    return [*dense, methods.build("cg", size, None), _scaled_cg(size), *limited]


def of_memory(memory: Any, size: int, precondition: Preconditioner | None) -> Method:
    """The method that made a stored state."""
    match memory:
        case ConjugateMemory():
            return methods.build("cg", size, precondition)
        case LimitedMemory():
            return LimitedMemoryBFGS(memory.weights.shape[-1], precondition)
    if precondition is not None:
        raise ValueError(
            "This state comes from a solve without a preconditioner. To add one, start afresh "
            "from state.x."
        )
    match memory:
        case CompactMemory():
            return CompactBFGS(memory.weights.shape[-1])
        case ScaledMemory():
            return _scaled_cg(size)
    return DenseBFGS(self_scales=size > sizes.ALWAYS_DENSE)


def family(memory: Any) -> str:
    """The name of the method that keeps this memory."""
    if isinstance(memory, DenseMemory):
        return "bfgs"
    return "lbfgs" if isinstance(memory, LimitedMemory | CompactMemory) else "cg"


def _scaled_cg(size: int) -> Method:
    return ScaledConjugateGradient(methods.build("cg", size, None))  # type: ignore[arg-type]
