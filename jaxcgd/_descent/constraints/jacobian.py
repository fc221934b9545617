"""The norms of the rows and columns of the constraints' Jacobian J, after a scaling."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.random import times_random
from jaxcgd._base.trees import Tree
from jaxcgd._problem import matrices
from jaxcgd._problem.limits import Limits

MOST_KEPT_ROWS = 32  # with more, the norms come from products
SKETCH_PRODUCTS = 16  # for one set of norms


class Norms(NamedTuple):
    """These are the norms of the Jacobian's rows and columns. What is not finite counts as 0."""

    of_rows: Callable[[Tree], jax.Array]  # of J diag(h)
    of_columns: Callable[[jax.Array], Tree]  # of diag(u) J


def norms_at(limits: Limits, x: Tree) -> Norms:
    """Memory grows with the unknowns plus the constraints, if JAX can transpose the derivative."""
    values, pull = limits.linearised(x)

    def push(move: Tree) -> jax.Array:
        return jax.vjp(pull, jnp.zeros_like(values))[1](move)[0]

    if values.size <= MOST_KEPT_ROWS or not matrices.traces(push, x):
        return _from_rows(values, limits.pressing(x)[1])

    def of_rows(lengths: Tree) -> jax.Array:
        moves = jax.tree.map(lambda h, a: h * (1 + 1j) if jnp.iscomplexobj(a) else h, lengths, x)
        return _sketch_norms(push, trees.cast_like(moves, x), values.dtype)

    return Norms(of_rows, lambda weights: _sketch_norms(pull, weights, values.dtype))


def magnitudes(tree: Tree, dtype: Any) -> Tree:
    """Return absolute values, with 0 for what is not finite."""
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), abs(a), 0).astype(dtype), tree)


def _from_rows(values: jax.Array, pull: Callable[[jax.Array], Tree]) -> Norms:
    places, dtype = jnp.arange(values.size), values.dtype
    rows = lax.map(lambda k: magnitudes(pull((places == k).astype(dtype)), dtype), places)

    def of_rows(lengths: Tree) -> jax.Array:
        def squares(a: jax.Array, h: jax.Array) -> jax.Array:
            return jnp.sum(jnp.square(a * h[None]), tuple(range(1, a.ndim)))

        total = sum(jax.tree.leaves(jax.tree.map(squares, rows, lengths)), jnp.zeros_like(values))
        return magnitudes(jnp.sqrt(total), dtype)

    def of_columns(weights: jax.Array) -> Tree:
        def norms(a: jax.Array) -> jax.Array:
            weighted = a * lax.expand_dims(weights, range(1, a.ndim))
            return jnp.sqrt(jnp.sum(jnp.square(weighted), 0))

        return magnitudes(jax.tree.map(norms, rows), dtype)

    return Norms(of_rows, of_columns)


def _sketch_norms(product: Callable[[Tree], Tree], scale: Tree, dtype: Any) -> Tree:
    """Each product takes every so-manyth element with a random sign, so a band never cancels."""
    count, signed = min(SKETCH_PRODUCTS, trees.size(scale)), times_random(scale, 0)

    def add(k: jax.Array, total: Tree) -> Tree:
        def chosen(a: jax.Array) -> jax.Array:
            places = jnp.arange(math.prod(a.shape), dtype=jnp.int32).reshape(a.shape)
            return jnp.where(places % count == k, a, 0)

        found = magnitudes(product(jax.tree.map(chosen, signed)), dtype)
        return jax.tree.map(jnp.hypot, total, found)

    zeros = trees.zeros_like(magnitudes(product(signed), dtype))
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), add, zeros)
