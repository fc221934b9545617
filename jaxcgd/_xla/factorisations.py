"""Calling the library's matrix factorisations in a batch.

With jax 0.10, a CPU thread that gets a batch of matrices waits for other threads to factor them.
If every core is a device, all may wait at once, for ever. So each gets one matrix at a time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcgd._xla.members import Batch, with_batching_rule

T = TypeVar("T")


def one_at_a_time(function: Callable[..., T], *arrays: jax.Array) -> T:
    """``function(*arrays)``. Under ``vmap``, the members on each of several CPUs take turns."""
    if jax.default_backend() != "cpu" or jax.local_device_count() == 1:
        return function(*arrays)

    def single(own: list[Any]) -> T:
        return function(*own)

    def several(batch: Batch) -> T:
        outer = Batch(batch.leaves, batch.shape[:1], [(0,) * (0 in own) for own in batch.axes])
        if not (outer.can_be_split and batch.size):
            return batch.side_by_side(single)

        def inner(leaves: list[Any]) -> T:
            axes = [tuple(k - 1 for k in own if k) for own in batch.axes]
            rest = Batch(leaves, batch.shape[1:], axes)
            return rest.in_turn(single) if rest.shape else single(leaves)

        return outer.by_device(lambda own: own.in_turn(inner))

    # A batching rule has no reverse mode, so derivatives go around it.
    wrapped = jax.custom_jvp(with_batching_rule(single, several))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(single, primals, tangents))
    return wrapped(list(arrays))
