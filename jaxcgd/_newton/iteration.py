"""One pass of Newton's loop, as a function of arrays. It calls no objective."""

from typing import Any

import numpy as np

from jaxcgd._base.box import is_held, leave_no_value
from jaxcgd._base.status import Status
from jaxcgd._formats.history import History, recorded
from jaxcgd._newton import doubt as doubts
from jaxcgd._newton.acceptance import NEAR_WEIGHT, first_damping
from jaxcgd._newton.arrow import ArrowMatrix, Sets
from jaxcgd._newton.doubt import CurrentPoint, Review
from jaxcgd._newton.moves import Move, move_with_constraints, move_within_bounds
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.penalty import first_penalty
from jaxcgd._newton.rounding import MARGIN
from jaxcgd._newton.state import (
    Advance,
    Doubt,
    LocalModel,
    NewtonIterate,
    Purpose,
    Reported,
    Settings,
    Standing,
)
from jaxcgd._newton.step import euclidean_norm, project
from jaxcgd._newton.verdict import check_stop, no_advance, note_progress
from jaxcgd._problem.tangents import Tangents

_FALLS = "total", "recent", "promise"  # the fields of Advance that are in the scale of f


def first_iterate(
    xp: Namespace, x: Array, aux: Any, multipliers: Array = None, sets: Sets | None = None
) -> NewtonIterate:
    """Return a solve that waits for its evaluation at ``x``."""
    zeros, zero, count = xp.zeros_like(x), x.dtype.type(0), np.int32(0)
    matrix = zeros[:, None] * zeros[None, :] if sets is None else ArrowMatrix.zeros(sets, x.dtype)
    now = NewtonIterate(
        reported=Reported(x, scale=zero + 1, value=zero + np.inf, gradient=zeros, aux=aux),
        model=LocalModel(x, zeros + 1, zero + 1, zero, zeros, matrix),
        free=zeros == 0,
        trial=x,
        purpose=np.int32(Purpose.OPENING),
        damping=first_damping(zeros),
        advance=no_advance(zero),
        doubt=doubts.first_doubt(xp, x),
        status=np.int32(Status.RUNNING),
        history=None,
        **dict.fromkeys(["success", "may_pause"], np.False_),
        **dict.fromkeys(["noise", "first_fun", "first_grad"], zero),
        **dict.fromkeys(["nit", "nfev", "first_nit", "first_nfev"], count),
    )
    if multipliers is None:
        return now
    tangents = Tangents(0 * multipliers, 0 * multipliers[:, None] * zeros[None, :])
    reported = now.reported._replace(standing=Standing(multipliers, zero + np.inf, zero, np.False_))
    return now._replace(
        reported=reported,
        best=reported,
        model=now.model._replace(constraints=tangents),
        penalty=first_penalty(multipliers),
    )


def take_pass(
    xp: Namespace, settings: Settings, old: NewtonIterate, new: LocalModel, aux: Any, cost: Array
) -> NewtonIterate:
    """Take in the local model at the trial point, and choose the next trial or end the solve.

    ``cost`` is the number of evaluations that the model took.
    """
    opens, restarted = old.purpose == Purpose.OPENING, old.purpose == Purpose.RESTART
    old = xp.only_if(opens, lambda: _open(xp, settings, old, new), old)
    choose_move = move_within_bounds if settings.limits is None else move_with_constraints
    move = choose_move(xp, settings, old, new)
    model, accepted, optimality = move.model, move.outcome.accepted, move.optimality
    rescale = xp.where(opens | restarted, 1, old.model.scale / model.scale) ** 2
    stop_value = old.reported.value * (old.reported.scale / model.scale) ** 2
    advance = _note_advance(xp, settings, old, move, rescale)
    advance, gains, moved = xp.compute_together(
        (advance, *_compare_with_stop(xp, settings, old, move, stop_value))
    )
    doubt = _note_doubts(xp, old, move, gains, moved)

    gradient = move.own.slopes * (model.scale / model.units) * model.scale
    max_grad = _largest_free_gradient(xp, settings, model.x, gradient)
    first_grad = xp.where(opens & (old.first_grad == 0), max_grad, old.first_grad)
    max_grad, tolerance = optimality.max_grad if optimality else max_grad, settings.gtol
    if settings.grtol is not None:
        tolerance = xp.maximum(tolerance, settings.grtol * first_grad)
    try_ends = restarted & ~accepted | (doubt.hidden_passes >= doubts.LONGEST_TRY)
    verdict = check_stop(
        xp,
        settings,
        move._replace(cannot_move=move.cannot_move | try_ends),
        advance,
        small_gradient=max_grad <= tolerance,
        was_damped=accepted & (move.outcome.predicted * rescale < move.analysis.promise / 4),
        at_first=old.nit == 0,
    )
    review = Review.none(doubt)
    if settings.gradient_decides:
        is_close = (max_grad < doubts.CLOSE * tolerance) & (optimality is None)
        review = doubts.review_by_gradient(
            xp, settings.precision, doubt, model.x, verdict, is_close
        )
    else:
        point = CurrentPoint(
            model, move.free, move.rounding, move.analysis, move.fall, advance.total > 0
        )
        arguments = doubt, point, verdict, restarted & accepted, stop_value
        review = xp.only_if(
            verdict.stops | restarted, lambda: doubts.review(xp, settings, *arguments), review
        )

    afresh = first_damping(xp.zeros_like(model.x)), no_advance(model.value.dtype.type(0))
    damping, advance = xp.choose(review.restarts, afresh, (move.outcome.damping, advance))
    purposes = [(review.restarts, Purpose.RESTART), (move.escapes, Purpose.ESCAPE)]
    may_pause = moved & ~review.restarts
    here = Reported(
        model.x, model.scale, model.value, gradient, aux, optimality and optimality.standing
    )
    now = old._replace(
        reported=xp.choose(moved, here, old.reported),
        model=move.own,
        free=move.free,
        noise=move.rounding.noise,
        trial=xp.where(review.restarts, project(xp, settings, review.restart), move.trial),
        purpose=xp.first_that_holds(purposes, Purpose.STEP),
        damping=damping,
        advance=advance,
        doubt=review.doubt,
        nit=old.nit + (may_pause & ~opens).astype(np.int32),
        nfev=old.nfev + cost,
        first_grad=first_grad,
        may_pause=may_pause,
    )
    if optimality is not None:
        now = _keep_constraints(xp, now, move, doubt.tries_left > 0, review.restarts)
    if (rows := old.history) is not None:
        step = euclidean_norm(xp, model.x - old.reported.x)
        row = History(now.nit, now.fun, max_grad, step, now.nfev)
        is_new = moved & ~(opens & (rows.nit[0] >= 0))
        history = xp.only_if(is_new, lambda: recorded(rows, row), rows)
        now = now._replace(history=history)
    return _end_if_due(xp, settings, now, review, opens & ~move.outcome.finite)


def _note_advance(
    xp: Namespace, settings: Settings, old: NewtonIterate, move: Move, rescale: Array
) -> Advance:
    """Add this pass to the record of falls, in the scale of the new model."""
    size, promise = abs(move.model.value), move.analysis.promise
    advance = old.advance._replace(**{k: getattr(old.advance, k) * rescale for k in _FALLS})
    # Short steps that gain a sliver of the promise follow a gradient that is not quite right.
    sliver = xp.minimum(promise / MARGIN, settings.precision.stalled_share * size)
    sliver = xp.where(old.damping.weight > 1, sliver, 0)
    noise = move.rounding.unseen(xp, size)
    return note_progress(xp, advance, move.outcome.fall * rescale, promise, noise, sliver)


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
        standing = move.optimality.standing
        nearer = failed & (standing.violation < old.reported.standing.violation)
        gains = move.optimality.is_feasible & ((standing.fair_value < goal) | nearer)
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


def _keep_constraints(
    xp: Namespace, now: Any, move: Any, hidden: Array, restarts: Array
) -> NewtonIterate:
    """Update the reported multipliers, the best point and the penalty."""
    # The multipliers improve even in a pass that leaves x alone.
    standing, best = (
        xp.choose(hidden, now.reported.standing, move.optimality.standing),
        now.best.standing,
    )
    reported = now.reported._replace(standing=standing)
    lower = standing.is_nearly_feasible & (standing.fair_value <= best.fair_value)
    nearer = (
        standing.is_nearly_feasible
        | ~(standing.violation >= best.violation)
        | (best.violation == np.inf)
    )
    afresh = first_penalty(0 * move.penalty.multipliers)
    afresh = afresh._replace(greatest_fun_scale=move.penalty.greatest_fun_scale)
    return now._replace(
        reported=reported,
        best=xp.choose(xp.where(best.is_nearly_feasible, lower, nearer), reported, now.best),
        penalty=xp.choose(restarts, afresh, move.penalty),
    )


def _open(xp: Namespace, settings: Settings, old: NewtonIterate, new: LocalModel) -> NewtonIterate:
    """Keep what an earlier call has learnt only if f is still what it was there."""
    fun = new.value * new.scale * new.scale
    same = abs(fun - old.fun) <= settings.precision.value_noise * abs(fun)
    fresh = first_iterate(xp, old.trial, None, sets=settings.sets)._replace(first_fun=fun)
    kept = ((now.damping, now.advance, now.first_fun, now.first_grad) for now in (old, fresh))
    damping, advance, first_fun, first_grad = xp.choose(same, *kept)
    if old.penalty is not None:  # multipliers are known only near a solution
        is_warm = xp.any(old.penalty.multipliers != 0) & (damping.weight == 1)
        damping = damping._replace(weight=xp.where(is_warm, NEAR_WEIGHT, damping.weight))
    return old._replace(
        damping=damping, advance=advance, first_fun=first_fun, first_grad=first_grad
    )


def _largest_free_gradient(xp: Namespace, settings: Settings, x: Array, gradient: Array) -> Array:
    """Return max |g| of the projected gradient."""
    if settings.bounds is not None:
        lower, upper = settings.bounds
        gradient = xp.where(is_held(x, gradient, lower, upper) | (lower >= upper), 0, gradient)
    return xp.max(abs(gradient))


def _end_if_due(
    xp: Namespace,
    settings: Settings,
    now: NewtonIterate,
    review: Review,
    not_finite: Array,
) -> NewtonIterate:
    """Give the solve its status: that of a fault, of the review, or of a budget."""
    depth = float(np.finfo(now.first_fun.dtype).max) ** 0.5
    unbounded = now.fun < -depth - abs(now.first_fun) / settings.precision.value_eps
    if now.reported.standing is not None:
        unbounded &= now.reported.standing.is_nearly_feasible
    faults = [(not_finite, Status.NONFINITE_START), (unbounded, Status.UNBOUNDED)]
    for lower, upper in filter(None, (settings.bounds, settings.limits)):
        empty = xp.any(leave_no_value(lower, upper))
        faults.insert(0, (empty, Status.INVALID_BOUNDS))
    cases = [
        (review.status != Status.RUNNING, review.status),
        (now.may_pause & (now.nit - now.first_nit >= settings.maxiter), Status.MAX_ITERATIONS),
    ]
    if settings.maxfev is not None:
        next_cost = (1 + settings.by_differences * len(now.trial)) * (1 + bool(settings.bounds))
        cases.append(
            (now.nfev - now.first_nfev + next_cost > settings.maxfev, Status.MAX_EVALUATIONS)
        )
    status = xp.first_that_holds([*faults, *cases], Status.RUNNING)
    return now._replace(status=status, success=review.success & (status == review.status))
