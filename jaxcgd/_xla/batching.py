"""Operations that see a whole batch at once, under any number of ``vmap``s."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental import io_callback

from jaxcgd._base.checks import is_traced
from jaxcgd._base.trees import T


@custom_vmap
def any_member(flag: jax.Array) -> jax.Array:
    """Return whether ``flag`` holds for any member.

    A loop on this is not batched, so may have effects.
    """
    return jnp.any(flag)


@any_member.def_vmap
def _any_member_of_batch(size: int, batched: list[bool], flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_member(jnp.any(flag)), False


def members_last(function: Callable[..., T]) -> Callable[..., T]:
    """Batch a function of small arrays that lets them have any further axes.

    ``vmap`` then puts the members on the last axis, which is the one that XLA vectorises.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def for_batch(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[T, Any]:
        spread = jax.vmap(lambda *own: own, [0 if flag else None for flag in batched], -1)
        result = wrapped(*spread(*arrays))
        first = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), result)
        return first, jax.tree.map(lambda _: True, result)

    return wrapped


def ask_host(question: Callable[..., np.ndarray], flag: jax.Array, *trees: Any) -> jax.Array:
    """Call ``question`` once, on NumPy arrays whose leading axes are those of the batch.

    It answers with an array like ``flag``. It is certain to run. Outside ``jit`` it is a
    plain Python call, so that its exceptions and Ctrl-C arrive unchanged.
    """

    def ask(flag: jax.Array, *trees: Any) -> jax.Array:
        if is_traced((flag, trees)):
            return traced(flag, *trees)
        return jnp.asarray(question(*jax.tree.map(np.array, (flag, *trees))))

    traced = custom_vmap(lambda *operands: _call_host(question, operands))

    @traced.def_vmap
    def for_batch(size: int, batched: list[Any], *operands: Any) -> tuple[jax.Array, bool]:
        def widened(is_batched: bool, leaf: jax.Array) -> jax.Array:
            return leaf if is_batched else lax.broadcast(leaf, (size,))

        return ask(*jax.tree.map(widened, batched, list(operands))), True

    return ask(flag, *trees)


def _call_host(question: Callable[..., np.ndarray], operands: tuple[Any, ...]) -> jax.Array:
    """The host's thread may not have x64 enabled, so wide numbers cross as 32-bit words."""
    leaves, structure = jax.tree.flatten(operands)
    dtypes = [leaf.dtype if _is_wide(leaf) else None for leaf in leaves]

    def on_host(*words: Any) -> np.ndarray:
        arrays = [
            np.array(part) if dtype is None else np.array(part).view(dtype)[..., 0]
            for part, dtype in zip(words, dtypes, strict=True)
        ]
        return question(*jax.tree.unflatten(structure, arrays))

    answer = jax.ShapeDtypeStruct(leaves[0].shape, leaves[0].dtype)
    return io_callback(on_host, answer, *(_words(a) if _is_wide(a) else a for a in leaves))


def _is_wide(leaf: jax.Array) -> bool:
    return leaf.dtype in (np.float64, np.complex128, np.int64, np.uint64)


def _words(leaf: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(leaf):
        return jnp.concatenate([_words(leaf.real), _words(leaf.imag)], axis=-1)
    return lax.bitcast_convert_type(leaf, jnp.uint32)
