"""Where a call runs."""

from typing import Any

import jax
from jax.extend.backend import get_default_device

from jaxcgd._base.trees import T


def runs_on_cpu() -> bool:
    """Return whether the default device is one. A trace does not show where it will run."""
    device = get_default_device()
    return getattr(device, "platform", device) == "cpu"


def home_of(tree: Any) -> jax.sharding.Sharding | None:
    """Return the first committed array's device, unless some are on a mesh or sharded."""
    committed = [a for a in jax.tree.leaves(tree) if getattr(a, "committed", False)]
    if not committed or any(map(_is_laid_out, committed)):
        return None
    (device,) = committed[0].devices()
    return jax.sharding.SingleDeviceSharding(device, memory_kind=device.default_memory().kind)


def together(tree: T) -> T:
    """Return the tree in the memory of that device.

    What a function closes over may lie elsewhere, and becomes an argument of our programs. And
    those of a Python loop would be compiled again for results that are committed.
    """
    home = home_of(tree)
    return tree if home is None else jax.device_put(tree, home)


def _is_laid_out(array: Any) -> bool:
    return array.sharding.num_devices > 1 or not jax.typeof(array).sharding.mesh.empty
