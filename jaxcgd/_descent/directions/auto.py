"""The choice of ``auto``: the method whose own work is small beside the objective's."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._descent.directions import methods
from jaxcgd._descent.directions.base import Method
from jaxcgd._descent.directions.bfgs import DenseBFGS, DenseMemory
from jaxcgd._descent.directions.compact_lbfgs import CompactBFGS, CompactMemory
from jaxcgd._descent.directions.conjugate import ConjugateMemory
from jaxcgd._descent.directions.lbfgs import LimitedMemory, LimitedMemoryBFGS
from jaxcgd._descent.directions.scaled_conjugate import ScaledConjugateGradient, ScaledMemory

# Costs are those of cost.py.
DENSE_COST = 4  # of an element of the dense matrix, in one iteration
PAIR_COST = 20  # five times that of an unknown in one pair, which keeps L-BFGS's share small
FEWEST_PAIRS = 20  # an objective that cannot pay for so many is cheap: CG is faster
UNCACHED_PAIRS = 50  # more save too few evaluations, unless they are in the cache
MOST_PAIRS = 400
CACHED_NUMBERS = 1_600_000
MOST_STORED = 2**27  # numbers in those pairs: a gigabyte in float64
PAIRS_WHEN_LARGEST = 5  # if not even these fit, CG's few vectors decide


class Choice(NamedTuple):
    """This is a method of ``auto``, by its kind of memory."""

    memory: type
    pairs: int = 0


def choose(x: Tree, cost: Callable[[], float], preconditioned: bool) -> Choice:
    """Choose the method for a new solve. ``cost()`` is that of a gradient."""
    size, usual_pairs = trees.size(x), methods.LBFGS().memory_size
    if size <= sizes.ALWAYS_DENSE:
        # The caller's preconditioner stands in for the scaling, and leaves less to learn.
        return Choice(LimitedMemory, usual_pairs) if preconditioned else Choice(DenseMemory)
    gradient = cost()
    affordable = size <= sizes.AUTO_DENSE and DENSE_COST * size**2 <= gradient
    if affordable and not preconditioned and not flattening.may_be_sharded(x):
        return Choice(DenseMemory)
    paid_for = gradient / (PAIR_COST * size)
    useful = min(max(CACHED_NUMBERS // (2 * size), UNCACHED_PAIRS), MOST_PAIRS)
    # In whole doublings, so that models of about one cost share a compiled solver.
    rounded = FEWEST_PAIRS * 2 ** round(math.log2(max(paid_for / FEWEST_PAIRS, 1)))
    pairs = min(rounded, useful, MOST_STORED // (2 * size))
    if paid_for < FEWEST_PAIRS or pairs < PAIRS_WHEN_LARGEST:
        return Choice(ConjugateMemory if preconditioned else ScaledMemory)
    if preconditioned:
        return Choice(LimitedMemory, min(pairs, usual_pairs))
    return Choice(CompactMemory, pairs)


def of_memory(memory: Any, preconditioned: bool) -> Choice:
    """Return the choice that made a stored state."""
    if preconditioned and not isinstance(memory, ConjugateMemory | LimitedMemory):
        raise ValueError(
            "This state comes from a solve without a preconditioner. To add one, start afresh "
            "from state.x."
        )
    return Choice(type(memory), memory.weights.shape[-1] if hasattr(memory, "weights") else 0)


def build(choice: Choice, size: int, precondition: Preconditioner | None) -> Method:
    if choice.memory is DenseMemory:
        return DenseBFGS(self_scales=size > sizes.ALWAYS_DENSE)
    if choice.memory is CompactMemory:
        return CompactBFGS(choice.pairs)
    if choice.memory is LimitedMemory:
        return LimitedMemoryBFGS(choice.pairs, precondition)
    plain: Any = methods.build("cg", size, precondition)
    return ScaledConjugateGradient(plain) if choice.memory is ScaledMemory else plain


def every_choice(size: int, pair_counts: list[int]) -> list[Method]:
    """Return a method for each kind of memory that ``auto`` has had in any release."""
    kinds = [*[DenseMemory] * (size <= sizes.DENSE), ConjugateMemory, ScaledMemory]
    limited = [Choice(kind, n) for kind in (LimitedMemory, CompactMemory) for n in pair_counts]
    return [build(choice, size, None) for choice in (*map(Choice, kinds), *limited)]


def kind_of(memory: Any) -> tuple[str, bool]:
    """Name the method that keeps this memory, and tell whether it finds units."""
    name = "lbfgs" if isinstance(memory, LimitedMemory | CompactMemory) else "cg"
    finds_units = not isinstance(memory, ConjugateMemory | LimitedMemory)
    return "bfgs" if isinstance(memory, DenseMemory) else name, finds_units
