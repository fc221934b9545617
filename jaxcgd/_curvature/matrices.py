"""The whole Jacobian of a function of one vector: JAX's own, or else from differences.

Each is made to be taken twice, with other rounding errors. What differs is then their error.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._curvature.equilibration import balanced

Function: TypeAlias = Callable[[jax.Array], jax.Array]
# (x, a factor that changes only the rounding) -> a row for each variable
Rows: TypeAlias = Callable[[jax.Array, float], jax.Array]

# What JAX raises where a primitive lacks a derivative.
NO_RULE = TypeError, ValueError, NotImplementedError
TOGETHER = 32  # rows, which bounds the memory
ONE_BY_ONE = 8  # up to so many rows, which XLA takes twice as fast in a batch of fits
PASSES = 4  # of Ruiz's iteration, for the steps of differences


def exact(function: Function, x: jax.Array, symmetric: bool) -> Rows | None:
    """None if JAX cannot differentiate ``function``."""

    def backwards(x: jax.Array) -> Function:
        """A custom_vjp has only this mode. Transposing it once more gives the columns."""
        value, pull = jax.vjp(function, x)
        if symmetric:
            return lambda v: pull(v)[0]
        push = jax.vjp(lambda u: pull(u)[0], jnp.zeros_like(value))[1]
        return lambda v: push(v)[0]

    def forwards(x: jax.Array) -> Function:
        return lambda v: jax.jvp(function, (x,), (v,))[1]

    def rows_by(products: Callable[[jax.Array], Function]) -> Rows:
        def rows(x: jax.Array, factor: float) -> jax.Array:
            basis = factor * jnp.eye(x.size, dtype=x.dtype)
            together = None if x.size <= ONE_BY_ONE else min(TOGETHER, x.size)
            return lax.map(products(x), basis, batch_size=together) / factor

        return rows

    # Forward mode fails on a custom_vjp only when it is compiled, so it is for while loops alone.
    reverses = symmetric or traces(lambda x: jax.vjp(function, x)[1](function(x)), x)
    rows = rows_by(backwards if reverses else forwards)
    return rows if traces(lambda x: rows(x, 1.0), x) else None


def traces(function: Callable[[jax.Array], Any], x: jax.Array) -> bool:
    """Whether JAX has every rule that it needs."""
    try:
        jax.eval_shape(function, x)
    except NO_RULE:
        return False
    return True


def by_differences(
    function: Function,
    x: jax.Array,
    limits: tuple[jax.Array, jax.Array],
    size_of_f: jax.Array,
    curvatures: Function,
    eps: float,
) -> Rows:
    """Central ones within the ``limits``. ``curvatures(rows)`` is the diagonal of the Hessian."""
    share = eps ** (1 / 3)

    def rows(x: jax.Array, steps: jax.Array) -> jax.Array:
        def row(index: jax.Array) -> jax.Array:
            move = jnp.where(jnp.arange(x.size) == index, steps, 0)
            ends = jnp.clip(jnp.stack([x - move, x + move]), *(side[None] for side in limits))
            before, after = lax.map(function, ends)
            return (after - before) / (ends[1] - ends[0])[index]

        return lax.map(row, jnp.arange(x.size))

    def improved(_: Any, steps: jax.Array) -> jax.Array:
        found = jnp.abs(curvatures(rows(x, steps)))
        known = jnp.where(jnp.isfinite(found), found, 0)
        aim = share**2 * size_of_f + eps * jnp.sum(known * x * x)
        energies = jnp.maximum(known * steps * steps / aim, share**2)
        new = jnp.where(jnp.isfinite(found), balanced(steps, energies), share * steps)
        return jnp.maximum(jnp.where(aim > 0, new, steps), eps**0.5 * jnp.abs(x))

    steps = lax.fori_loop(0, PASSES, improved, share * jnp.where(x == 0, 1, jnp.abs(x)))
    return lambda x, factor: rows(x, factor * steps)
