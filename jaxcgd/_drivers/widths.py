"""Whether a batch gets a pool, and how many of its members run side by side."""

from collections.abc import Callable
from typing import Any

import jax

from jaxcgd._base import mistakes
from jaxcgd._xla.members import Batch
from jaxcgd._xla.memory import bytes_of, peak_bytes

FEWEST_MEMBERS = 64  # on a device: no more than these need no pool

# On a CPU a pool takes twice as long to compile as a loop over the members. It repays that if they
# share so many bytes, and so many times their number.
SHARED_BYTES, SHARED_READS = 2**15, 2**28
# With jax 0.10 it also does for so many members. Later releases run a small loop as one kernel.
MANY_MEMBERS = 2**13 if jax.__version_info__ < (0, 12) else float("inf")

# A round should take a few times as long as starting its kernels does. A wider pool gains little,
# and makes a slow member cost more. On a CPU that is so many members,
CPU_WIDEST, CPU_NARROWEST = 32, 8
# and on an accelerator so many bytes of states and data. A descent starts more kernels.
PASS_BYTES, DESCENT_BYTES = 2**25, 2**28

# The bytes that a round may hold at once. On a CPU, they should stay near a core's own cache.
CPU_ROOM, ACCELERATOR_ROOM = 2**21, 2**32


def wants_pool(batch: Batch, takes_passes: Callable[[Batch], bool]) -> bool:
    """Return whether a pool may pay. Only Newton's passes gain from it by vectorising alone."""
    if not (batch.can_be_split and batch.size > FEWEST_MEMBERS * batch.devices):
        return False
    shared = _shared_bytes(batch)
    shares_much = shared >= SHARED_BYTES and shared * batch.size >= SHARED_READS
    is_many = batch.size >= MANY_MEMBERS
    return not batch.takes_turns or shares_much or (is_many and takes_passes(batch))


def choose(
    batch: Batch, trace: Callable[[int], Any], state: Any = (), takes_passes: bool = False
) -> int | None:
    """Return the width for one device's batch, or None if its members had better take turns.

    ``trace`` gives the work of so many members, each of which keeps a ``state``.
    """
    shared = _shared_bytes(batch)
    if batch.on_cpu:
        # Shared data is read once for all members, so the more there is, the more room they get.
        width, narrowest, room = CPU_WIDEST, CPU_NARROWEST, max(CPU_ROOM, 64 * shared)
    else:
        each = bytes_of(state) + (bytes_of(batch.leaves) - shared) // batch.size
        width = max((PASS_BYTES if takes_passes else DESCENT_BYTES) // max(each, 1), FEWEST_MEMBERS)
        narrowest, room = 2, ACCELERATOR_ROOM
    width = min(width, batch.size)
    try:
        needed = peak_bytes(trace(width).jaxpr)
    except Exception as error:
        if not mistakes.is_missing_rule(error):  # as for a callback that takes no batch
            raise
        return None
    if needed <= room:
        return width
    return width * room // needed if width * room >= narrowest * needed else None


def _shared_bytes(batch: Batch) -> int:
    return bytes_of([leaf for leaf, axes in zip(batch.leaves, batch.axes, strict=True) if not axes])
