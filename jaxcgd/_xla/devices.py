"""Where a call runs."""

from typing import TypeVar

import jax

T = TypeVar("T")


def together(tree: T) -> T:
    """On the device of the first array that is committed to one, unless some are sharded.

    What a function closes over may lie elsewhere, and becomes an argument of our programs. And
    those of a Python loop would be compiled again for results that are committed.
    """
    homes = [a.sharding for a in jax.tree.leaves(tree) if getattr(a, "committed", False)]
    if not homes or any(home.num_devices > 1 for home in homes):
        return tree
    return jax.device_put(tree, homes[0])
