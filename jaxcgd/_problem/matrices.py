"""A function's Jacobian as a dense matrix, by whichever derivatives JAX has."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import mistakes
from jaxcgd._base.trees import T
from jaxcgd._xla.manual_axes import vary, varying_axes

Function: TypeAlias = Callable[[jax.Array], jax.Array]

ROWS_AT_ONCE = 32  # which bounds the memory

dot = functools.partial(jnp.dot, precision="highest")


def with_undetermined(covariance: Any, these: Any, free: Any, library: Any = jnp) -> Any:
    """Give these variables a variance of inf, and covariances of NaN with the free ones."""
    either = (these[:, None] | these[None, :]) & free[:, None] & free[None, :]
    undefined = library.where(library.eye(free.size, dtype=bool), jnp.inf, jnp.nan)
    return library.where(either, undefined.astype(covariance.dtype), covariance)


def for_unit_vectors(product: Function, like: jax.Array) -> jax.Array:
    """Return a row for each unit vector that is shaped ``like`` this one."""

    def of_place(k: jax.Array) -> jax.Array:
        is_k = lax.iota(jnp.int32, like.size) == k
        return product(vary(is_k.astype(like.dtype), varying_axes(like)))

    def rows(batch_size: int | None, places: jax.Array) -> jax.Array:
        return lax.map(of_place, places, batch_size=batch_size)

    together = jax.jit(functools.partial(rows, min(like.size, ROWS_AT_ONCE)), inline=True)
    places = lax.iota(jnp.int32, like.size)
    # A callback may take no batch.
    return together(places) if traces(together, places) else rows(None, places)


def jacobian_rows(
    function: Callable[[jax.Array], tuple[jax.Array, Any]],
    x: jax.Array,
    units: jax.Array | None,
    backwards: bool,
) -> tuple[jax.Array, jax.Array, Any]:
    """Return a function's vector, its derivatives by each variable times any unit, and its aux.

    A ``custom_vjp`` must be taken ``backwards``. JAX has no forward derivative of it, and says so
    only when it compiles.
    """

    def push(v: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
        return jax.jvp(function, (x,), (v if units is None else units * v,), has_aux=True)

    if backwards:
        value, pull, aux = jax.vjp(function, x, has_aux=True)
        rows = for_unit_vectors(lambda u: pull(u)[0], value).T
        return value, rows if units is None else units[:, None] * rows, aux
    if x.size > ROWS_AT_ONCE:
        value, aux = function(x)
        return value, for_unit_vectors(lambda v: push(v)[1], x), aux
    identity = vary(jnp.eye(x.size, dtype=x.dtype), varying_axes(x))
    return jax.vmap(push, out_axes=(None, 0, None))(identity)


def rows_in_turn(
    function: Callable[[jax.Array], tuple[jax.Array, Any]], x: jax.Array, units: jax.Array
) -> tuple[jax.Array, jax.Array, Any]:
    """Act as ``jacobian_rows`` in forward mode, with one pass for each variable."""
    value, push, aux = jax.linearize(function, x, has_aux=True)
    return value, lax.map(push, vary(jnp.diag(units), varying_axes(x))), aux


def if_differentiable(derivative: Callable[[jax.Array], T], x: jax.Array) -> T | None:
    """Return ``derivative(x)``, or None if JAX lacks a rule."""
    once = jax.jit(derivative, inline=True)
    return once(x) if traces(once, x) else None


def reverses(function: Function, x: jax.Array) -> bool:
    """Return whether the function has reverse mode."""
    return traces(lambda x: jax.vjp(function, x)[1](function(x)), x)


def traces(function: Callable[[jax.Array], Any], x: jax.Array) -> bool:
    """Return whether JAX has every rule that it needs."""
    try:
        jax.eval_shape(function, x)
    except Exception as error:
        if not mistakes.is_missing_rule(error):
            raise
        return False
    return True
