"""Whether a batch gets a pool, and how wide."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcgd._xla.members import Batch

NARROWING = 16  # the last few members get a pool so many times narrower
NARROWEST = 8
SEATS = 4  # for each place in a pool

# On a CPU, states and data should fill a core's own cache together with a step's temporaries.
CPU_ROOM, CPU_WIDEST = 2**19, 256  # bytes, members
# A pool takes twice as long to compile as a loop over the members. It repays that for
FEWEST = 64  # more members than this, if they are on a mesh,
SHARED = 2**15, 2**28  # or share so many bytes, and so many times their number,
# or are so many. jax 0.12 compiles a small loop as one kernel, which is nearly as fast as a pool.
MANY = 2**13 if jax.__version_info__ < (0, 12) else 2**19

# On an accelerator, a step over so many bytes takes far longer than starting its kernels,
ROOM = 2**28
LIGHT = 2**26  # and one over so many hardly does. A narrower pool would gain nothing.
MASKED_STEPS = 4  # of a light pool, between two waits for the host


class Widths(NamedTuple):
    """Of one device's pools."""

    wide: int
    narrow: int  # for the last few members, or 0
    alone: int  # so few are stepped one after another
    light: int  # up to this width a wasted step costs less than a wait for the host

    def steps(self, width: int) -> int:
        """Between two tests of a loop's condition."""
        return MASKED_STEPS if width <= self.light else 1


def of_pools(batch: Batch, state_of: Callable[[list[Any]], Any]) -> Widths | None:
    """None if no pool would pay. ``state_of`` gives what a member keeps."""
    if not (batch.can_be_split and batch.size > FEWEST * batch.devices):
        return None
    shared = _shared_bytes(batch)
    shares_much = shared >= SHARED[0] and shared * batch.size >= SHARED[1]
    if batch.on_cpu and not (batch.devices > 1 or shares_much or batch.size >= MANY):
        return None
    each, members = _bytes_of_each(batch, state_of), batch.size // batch.devices
    wide = _widest(batch, each)
    if batch.on_cpu and wide < NARROWEST:
        return None
    wide = _even(members, max(wide, NARROWEST))
    if not batch.on_cpu:
        return Widths(wide, wide // NARROWING * (wide * each > LIGHT), 0, LIGHT // each)
    # Narrowing is compiled apart, and only a large batch is likely to hold a straggler.
    return Widths(wide, 0, -(-wide // NARROWING) * (members >= 2**13), 0)


def of_blocks(batch: Batch, temporaries: int) -> int:
    """For work without a loop, whose members each need so many bytes."""
    return _even(batch.size // batch.devices, max(_widest(batch, temporaries), 1))


def _widest(batch: Batch, each: int) -> int:
    if not batch.on_cpu:
        return ROOM // each
    # Shared data is read once for a whole pool, so the more there is, the wider.
    return min(max(CPU_ROOM, _shared_bytes(batch)) // each, CPU_WIDEST)


def _even(members: int, widest: int) -> int:
    """A few pools share the members evenly."""
    return -(-members // -(-members // widest)) if members < 4 * widest else widest


def _bytes_of_each(batch: Batch, state_of: Callable[[list[Any]], Any]) -> int:
    states = jax.eval_shape(lambda: batch.side_by_side(state_of))
    return (_bytes((states, batch.leaves)) - _shared_bytes(batch)) // batch.size


def _shared_bytes(batch: Batch) -> int:
    return _bytes([leaf for leaf, axes in zip(batch.leaves, batch.axes, strict=True) if not axes])


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
