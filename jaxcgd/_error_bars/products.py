"""A Hessian times a whole basis: by JAX's own derivatives, or else from differences.

Each is made to be taken twice, with other rounding errors. What differs is then their error.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._problem.matrices import ROWS_AT_ONCE, Function, dot, traces

# (x, directions as rows, a factor that changes only the rounding) -> the gradient, a row for each
Products: TypeAlias = Callable[[jax.Array, jax.Array, Any], tuple[jax.Array, jax.Array]]

ONE_BY_ONE = 8  # up to so many rows, which XLA takes twice as fast in a batch of fits
RUIZ_PASSES = 4  # of Ruiz's iteration, for the steps of differences


def exact(gradient: Function, x: jax.Array) -> Products | None:
    """Return the products by reverse mode, which a ``custom_vjp`` has too. None if JAX cannot."""

    @functools.partial(jax.jit, inline=True)  # traced once
    def products(x: jax.Array, basis: jax.Array, factor: Any) -> tuple[jax.Array, jax.Array]:
        value, pull = jax.vjp(gradient, x)
        if x.size <= ONE_BY_ONE:
            return value, lax.map(pull, factor * basis)[0] / factor
        # In whole batches, since a remainder would be compiled apart.
        batches = -(-x.size // ROWS_AT_ONCE)
        padded = jnp.pad(factor * basis, ((0, -x.size % batches), (0, 0)))
        (found,) = lax.map(jax.vmap(pull), padded.reshape(batches, -1, x.size))
        return value, found.reshape(-1, value.size)[: x.size] / factor

    one = jnp.ones((), x.dtype)
    return products if traces(lambda x: products(x, jnp.diag(x), one), x) else None


def by_differences(
    gradient: Function,
    x: jax.Array,
    low: jax.Array,
    up: jax.Array,
    size_of_f: jax.Array,
    eps: float,
) -> Products:
    """Return the products by central differences within the bounds, with balanced steps."""
    share = eps ** (1 / 3)

    def rows(x: jax.Array, steps: jax.Array) -> jax.Array:
        def row(index: jax.Array) -> jax.Array:
            move = jnp.where(jnp.arange(x.size) == index, steps, 0)
            ends = jnp.clip(jnp.stack([x - move, x + move]), low[None], up[None])
            before, after = lax.map(gradient, ends)
            return (after - before) / (ends[1] - ends[0])[index]

        return lax.map(row, jnp.arange(x.size))

    def improved(_: Any, steps: jax.Array) -> jax.Array:
        found = jnp.abs(jnp.diagonal(rows(x, steps)))
        known = jnp.where(jnp.isfinite(found), found, 0)
        aim = share**2 * size_of_f + eps * jnp.sum(known * x * x)
        variations = jnp.maximum(known * steps * steps / aim, share**2)
        new = jnp.where(jnp.isfinite(found), steps / jnp.sqrt(variations), share * steps)
        return jnp.maximum(jnp.where(aim > 0, new, steps), eps**0.5 * jnp.abs(x))

    steps = lax.fori_loop(0, RUIZ_PASSES, improved, share * jnp.where(x == 0, 1, jnp.abs(x)))

    def products(x: jax.Array, basis: jax.Array, factor: Any) -> tuple[jax.Array, jax.Array]:
        found = jnp.where((basis != 0).any(axis=0)[:, None], rows(x, factor * steps), 0)
        return gradient(x), dot(basis, found)

    return products
