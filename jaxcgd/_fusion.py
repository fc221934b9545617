"""Keeping XLA from computing one scalar many times."""

import jax
import jax.numpy as jnp


def once(value: jax.Array) -> jax.Array:
    """``value``, computed once however many results depend on it.

    XLA copies cheap operations into every kernel that uses them, which would repeat the
    line search's logic for each field of the state. An optimisation barrier is dropped
    before that happens. A division is never copied, so this divides by a 1 that the
    compiler cannot see through. Flags and small codes pass through float32 exactly.
    """
    number = value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(jnp.float32)
    return (number / jnp.where(jnp.isnan(number), 2, jnp.ones_like(number))).astype(value.dtype)
