"""Calling the library's matrix factorisations in a batch.

With jax 0.10, a CPU thread that gets a batch of matrices waits for other threads to factor them.
If every core is a device, all may wait at once, for ever. So each gets one matrix at a time.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxcgd._base import flattening
from jaxcgd._base.trees import T
from jaxcgd._xla.devices import runs_on_cpu
from jaxcgd._xla.members import Batch, with_batching_rule


def one_at_a_time(function: Callable[..., T], *arrays: jax.Array) -> T:
    """Return ``function(*arrays)``. Under ``vmap``, the members on several CPUs take turns."""
    if not runs_on_cpu() or jax.local_device_count(backend="cpu") == 1:
        return function(*arrays)

    def single(own: list[Any]) -> T:
        return function(*own)

    def several(batch: Batch) -> T:
        outer = [(0,) * (0 in own) for own in batch.axes]
        inner = [tuple(k - 1 for k in own if k) for own in batch.axes]

        def of_row(leaves: list[Any]) -> T:
            rest = Batch(leaves, batch.shape[1:], inner)
            return rest.in_turn(single) if rest.shape else single(leaves)

        if not (jax.export.is_symbolic_dim(batch.size) or batch.size == 0):
            return _in_turn_on_each_device(Batch(batch.leaves, batch.shape[:1], outer), of_row)
        return batch.side_by_side(single)

    # A batching rule has no reverse mode, so derivatives go around it.
    wrapped = jax.custom_jvp(with_batching_rule(single, several))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(single, primals, tangents))
    return wrapped(list(arrays))


def _in_turn_on_each_device(batch: Batch, function: Callable[[list[Any]], T]) -> T:
    """A ``vmap`` over the devices gives each one matrix only if the batch is split over them.

    Automatic axes do not show whether it is, so ``shard_map`` splits it.
    """
    own = next(leaf for leaf, axes in zip(batch.leaves, batch.axes, strict=True) if axes)
    mesh = jax.typeof(own).sharding.mesh
    if flattening.is_sharded(own):
        if not batch.can_be_split:
            return batch.side_by_side(function)
        return batch.by_device(lambda share: share.in_turn(function))
    if not (mesh.are_all_axes_auto and batch.can_be_split):
        return batch.in_turn(function)

    def of_share(leaves: list[Any]) -> T:
        return Batch(leaves, (batch.size // mesh.size,), batch.axes).in_turn(function)

    split = jax.P(mesh.axis_names)
    specs = [split if axes else jax.P() for axes in batch.axes]
    return jax.shard_map(of_share, mesh=mesh, in_specs=(specs,), out_specs=split)(batch.leaves)
