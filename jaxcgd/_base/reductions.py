"""Several sums and maxima of a pytree in one pass.

XLA would give each its own kernels, and on a CPU would store each one's terms as a whole vector.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base import flattening, trees
from jaxcgd._base.trees import Tree

# A CPU adds the terms one by one. Beyond so many, float32 needs partial sums.
LONGEST_RUN = 2**16
BLOCK = 2**12


def reduce_together(
    terms: Callable[..., Sequence[jax.Array]], dtype: Any, *operands: Tree, maxima: int = 0
) -> tuple[jax.Array, ...]:
    """Sum each of ``terms`` over matching trees, but take the largest for the last ``maxima``."""
    groups = list(zip(*map(jax.tree.leaves, operands), strict=True))
    parts = []
    for group in groups or [(jnp.zeros(0, dtype),) * len(operands)]:
        found = terms(*(trees.cast(leaf, dtype) for leaf in group))
        kinds = [lax.add] * (len(found) - maxima) + [lax.max] * maxima
        parts += _of_leaf(found, kinds)
    return tuple(map(functools.reduce, kinds, zip(*parts, strict=True)))


def _of_leaf(terms: Sequence[jax.Array], kinds: list[Any]) -> list[Sequence[jax.Array]]:
    def over(arrays: Sequence[jax.Array], axes: Sequence[int]) -> Sequence[jax.Array]:
        starts = [np.array(0 if kind is lax.add else -np.inf, terms[0].dtype) for kind in kinds]
        return lax.reduce(
            list(arrays), starts, lambda a, b: list(map(operator.call, kinds, a, b)), tuple(axes)
        )

    first = terms[0]
    if flattening.may_be_sharded(terms):
        pairs = zip(kinds, terms, strict=True)
        return [[a.sum() if kind is lax.add else a.max(initial=-np.inf) for kind, a in pairs]]
    if first.size <= LONGEST_RUN or first.dtype == jnp.float64:
        return [over(terms, range(first.ndim))]
    whole = first.size - first.size % BLOCK
    blocks = over([a.ravel()[:whole].reshape(-1, BLOCK) for a in terms], [1])
    return [over(blocks, [0]), over([a.ravel()[whole:] for a in terms], [0])]
