"""A function's Jacobian times a whole basis: by JAX's own derivatives, or else from differences.

Each is made to be taken twice, with other rounding errors. What differs is then their error.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import mistakes
from jaxcgd._xla.manual_axes import vary, varying_axes

T = TypeVar("T")
Function: TypeAlias = Callable[[jax.Array], jax.Array]
# (x, directions as rows, a factor that changes only the rounding) -> the output, a row for each
Products: TypeAlias = Callable[[jax.Array, jax.Array, Any], tuple[jax.Array, jax.Array]]

TOGETHER = 32  # rows, which bounds the memory
ONE_BY_ONE = 8  # up to so many rows, which XLA takes twice as fast in a batch of fits
PASSES = 4  # of Ruiz's iteration, for the steps of differences

dot = functools.partial(jnp.dot, precision="highest")


def with_undetermined(covariance: Any, these: Any, free: Any, library: Any = jnp) -> Any:
    """Return it with inf for their variances, and NaN for their covariances with free variables."""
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

    together = jax.jit(functools.partial(rows, min(like.size, TOGETHER)), inline=True)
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
    if x.size > TOGETHER:
        value, aux = function(x)
        return value, for_unit_vectors(lambda v: push(v)[1], x), aux
    identity = vary(jnp.eye(x.size, dtype=x.dtype), varying_axes(x))
    return jax.vmap(push, out_axes=(None, 0, None))(identity)


def rows_in_turn(
    function: Callable[[jax.Array], tuple[jax.Array, Any]], x: jax.Array, units: jax.Array
) -> tuple[jax.Array, jax.Array, Any]:
    """As ``jacobian_rows`` in forward mode, with one pass for each variable."""
    value, push, aux = jax.linearize(function, x, has_aux=True)
    return value, lax.map(push, vary(jnp.diag(units), varying_axes(x))), aux


def if_differentiable(derivative: Callable[[jax.Array], T], x: jax.Array) -> T | None:
    """Return ``derivative(x)``, or None if JAX lacks a rule."""
    once = jax.jit(derivative, inline=True)
    return once(x) if traces(once, x) else None


def exact(function: Function, x: jax.Array, symmetric: bool) -> Products | None:
    """None if JAX cannot differentiate ``function``."""

    def backwards(x: jax.Array) -> tuple[jax.Array, Function]:
        """A custom_vjp has only this mode. Transposing it once more gives the columns."""
        value, pull = jax.vjp(function, x)
        if not symmetric:
            pull = jax.vjp(lambda u, first=pull: first(u)[0], jnp.zeros_like(value))[1]
        return value, lambda v: pull(v)[0]

    def forwards(x: jax.Array) -> tuple[jax.Array, Function]:
        return function(x), lambda v: jax.jvp(function, (x,), (v,))[1]

    # Forward mode fails on a custom_vjp only when it is compiled, so it is for while loops alone.
    linearised = backwards if symmetric or reverses(function, x) else forwards

    @functools.partial(jax.jit, inline=True)  # traced once
    def products(x: jax.Array, basis: jax.Array, factor: Any) -> tuple[jax.Array, jax.Array]:
        value, product = linearised(x)
        if x.size <= ONE_BY_ONE:
            return value, lax.map(product, factor * basis) / factor
        # In whole batches, since a remainder would be compiled apart.
        batches = -(-x.size // TOGETHER)
        padded = jnp.pad(factor * basis, ((0, -x.size % batches), (0, 0)))
        found = lax.map(jax.vmap(product), padded.reshape(batches, -1, x.size))
        return value, found.reshape(-1, value.size)[: x.size] / factor

    one = jnp.ones((), x.dtype)
    return products if traces(lambda x: products(x, jnp.diag(x), one), x) else None


def reverses(function: Function, x: jax.Array) -> bool:
    """Whether it has reverse mode."""
    return traces(lambda x: jax.vjp(function, x)[1](function(x)), x)


def traces(function: Callable[[jax.Array], Any], x: jax.Array) -> bool:
    """Whether JAX has every rule that it needs."""
    try:
        jax.eval_shape(function, x)
    except Exception as error:
        if not mistakes.is_missing_rule(error):
            raise
        return False
    return True


def by_differences(
    function: Function,
    x: jax.Array,
    limits: tuple[jax.Array, jax.Array],
    size_of_f: jax.Array,
    curvatures: Function,
    eps: float,
) -> Products:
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
        new = jnp.where(jnp.isfinite(found), steps / jnp.sqrt(energies), share * steps)
        return jnp.maximum(jnp.where(aim > 0, new, steps), eps**0.5 * jnp.abs(x))

    steps = lax.fori_loop(0, PASSES, improved, share * jnp.where(x == 0, 1, jnp.abs(x)))

    def products(x: jax.Array, basis: jax.Array, factor: Any) -> tuple[jax.Array, jax.Array]:
        found = jnp.where((basis != 0).any(axis=0)[:, None], rows(x, factor * steps), 0)
        return function(x), dot(basis, found)

    return products
