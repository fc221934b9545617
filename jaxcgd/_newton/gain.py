"""What a pass has gained, and whether its point replaces the one that the caller sees."""

from typing import NamedTuple

import numpy as np

from jaxcgd._newton import doubt as doubts
from jaxcgd._newton.moves import Move
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.rounding import MARGIN
from jaxcgd._newton.state import Doubt, FallRecord, NewtonIterate, Purpose, Settings
from jaxcgd._newton.verdict import note_progress


class Gain(NamedTuple):
    """Values are in the scale of the model that the loop now stands on."""

    falls: FallRecord
    predicted: Array  # the fall that was expected of the trial
    stop_value: Array  # at the point that has been reported so far
    is_reported: Array  # the new point takes its place
    doubt: Doubt


def measure_gain(xp: Namespace, settings: Settings, old: NewtonIterate, move: Move) -> Gain:
    """Return the records after this move."""
    scale, is_start = move.model.scale, old.purpose < Purpose.STEP
    rescale = xp.where(is_start, 1, old.model.scale / scale) ** 2
    stop_value = old.reported.value * (old.reported.scale / scale) ** 2
    falls = _record_fall(xp, settings, old, move, rescale)
    falls, gains, is_reported = xp.compute_together(
        (falls, *_compare_with_stop(xp, settings, old, move, stop_value))
    )
    doubt = _note_doubts(xp, old, move, gains, is_reported)
    return Gain(falls, move.outcome.predicted * rescale, stop_value, is_reported, doubt)


def _record_fall(
    xp: Namespace, settings: Settings, old: NewtonIterate, move: Move, rescale: Array
) -> FallRecord:
    """Add this pass to the record of falls, in the scale of the new model."""
    size, promise = abs(move.model.value), move.analysis.promise
    total, recent, promised, idle = old.falls
    falls = FallRecord(total * rescale, recent * rescale, promised * rescale, idle)
    # Short steps that gain a sliver of the promise follow a gradient that is not quite right.
    sliver = xp.minimum(promise / MARGIN, settings.precision.stalled_share * size)
    sliver = xp.where(old.damping.weight > 1, sliver, 0)
    noise = move.rounding.unseen(xp, size)
    return note_progress(xp, falls, move.outcome.fall * rescale, promise, noise, sliver)


def _compare_with_stop(
    xp: Namespace, settings: Settings, old: NewtonIterate, move: Move, stop_value: Array
) -> tuple[Array, Array]:
    """Return whether the point is really below the reported one, and whether it is now reported.

    A try is reported once it is really lower. After a failure, it need only be as low.
    """
    model, failed = move.model, ~old.doubt.stop.success
    goal = stop_value - doubts.real_gain(settings, model, move.rounding)
    gains = model.value < goal
    equals = failed & (
        model.value <= stop_value + settings.precision.stalled_share * abs(model.value)
    )
    if move.optimality is not None:
        feasibility = move.optimality.feasibility
        nearer = failed & (feasibility.violation < old.reported.feasibility.violation)
        gains = move.optimality.is_feasible & ((feasibility.fair_value < goal) | nearer)
        equals &= move.optimality.is_feasible
    shows = (old.doubt.tries_left == 0) | gains | equals
    return gains, (old.purpose == Purpose.OPENING) | move.outcome.accepted & shows


def _note_doubts(
    xp: Namespace, old: NewtonIterate, move: Move, gains: Array, moved: Array
) -> Doubt:
    """End a try that has been reported, and note what the matrix has shown."""
    doubt, hidden, restarted = old.doubt, old.doubt.tries_left > 0, old.purpose == Purpose.RESTART
    return doubt._replace(
        tries_left=xp.where(moved, 0, doubt.tries_left),
        hidden_passes=xp.where(moved | restarted, 0, doubt.hidden_passes + hidden.astype(np.int32)),
        stops=xp.where(hidden & moved & ~gains, doubts.MOST_STOPS + 1, doubt.stops),
        nonconvex=doubt.nonconvex | move.outcome.accepted & move.analysis.is_indefinite,
        rank=xp.maximum(doubt.rank, move.analysis.rank),
    )
