"""One pass of Newton's loop, as a function of arrays. It calls no objective."""

from typing import Any

import numpy as np

from jaxcgd._base.box import is_held, leave_no_value
from jaxcgd._base.status import Status
from jaxcgd._descent.by_gradient import CLOSE_TO_GTOL
from jaxcgd._formats.history import History, record_row
from jaxcgd._newton import doubt as doubts
from jaxcgd._newton.acceptance import NEAR_WEIGHT, first_damping
from jaxcgd._newton.arrow import ArrowMatrix, Sets
from jaxcgd._newton.doubt import Review
from jaxcgd._newton.gain import Gain, measure_gain
from jaxcgd._newton.moves import Move, move_with_constraints, move_within_bounds
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.penalty import first_penalty
from jaxcgd._newton.state import (
    Feasibility,
    LocalModel,
    NewtonIterate,
    Purpose,
    Reported,
    Settings,
)
from jaxcgd._newton.step import euclidean_norm, project
from jaxcgd._newton.tries import CurrentPoint
from jaxcgd._newton.verdict import check_stop, no_falls
from jaxcgd._problem.tangents import Tangents


def first_iterate(
    xp: Namespace, x: Array, aux: Any, multipliers: Array = None, sets: Sets | None = None
) -> NewtonIterate:
    """Return a solve that waits for its evaluation at ``x``."""
    zeros, zero, count = xp.zeros_like(x), x.dtype.type(0), np.int32(0)
    matrix = zeros[:, None] * zeros[None, :] if sets is None else ArrowMatrix.zeros(sets, x.dtype)
    iterate = NewtonIterate(
        reported=Reported(x, scale=zero + 1, value=zero + np.inf, gradient=zeros, aux=aux),
        model=LocalModel(x, zeros + 1, zero + 1, zero, zeros, matrix),
        free=zeros == 0,
        trial=x,
        purpose=np.int32(Purpose.OPENING),
        damping=first_damping(zeros),
        falls=no_falls(zero),
        doubt=doubts.first_doubt(xp, x),
        status=np.int32(Status.RUNNING),
        history=None,
        **dict.fromkeys(["success", "may_pause"], np.False_),
        **dict.fromkeys(["noise", "first_fun", "first_grad"], zero),
        **dict.fromkeys(["nit", "nfev", "first_nit", "first_nfev"], count),
    )
    if multipliers is None:
        return iterate
    tangents = Tangents(0 * multipliers, 0 * multipliers[:, None] * zeros[None, :])
    reported = iterate.reported._replace(
        feasibility=Feasibility(multipliers, zero + np.inf, zero, np.False_)
    )
    return iterate._replace(
        reported=reported,
        best=reported,
        model=iterate.model._replace(constraints=tangents),
        penalty=first_penalty(multipliers, zeros),
    )


def take_pass(
    xp: Namespace, settings: Settings, old: NewtonIterate, new: LocalModel, aux: Any, cost: Array
) -> NewtonIterate:
    """Take in the local model at the trial point, and choose the next trial or end the solve.

    ``cost`` is the number of evaluations that the model took.
    """
    opens = old.purpose == Purpose.OPENING
    old = xp.only_if(opens, lambda: _open(xp, settings, old, new), old)
    choose_move = move_within_bounds if settings.limits is None else move_with_constraints
    move = choose_move(xp, settings, old, new)
    model, optimality = move.model, move.optimality
    gain = measure_gain(xp, settings, old, move)

    gradient = move.own.slopes * (model.scale / model.units) * model.scale
    max_grad = _largest_free_gradient(xp, settings, model.x, gradient)
    first_grad = xp.where(opens & (old.first_grad == 0), max_grad, old.first_grad)
    max_grad, tolerance = optimality.max_grad if optimality else max_grad, settings.gtol
    if settings.grtol is not None:
        tolerance = xp.maximum(tolerance, settings.grtol * first_grad)
    review = _review_stop(xp, settings, old, move, gain, max_grad, tolerance)

    afresh = first_damping(xp.zeros_like(model.x)), no_falls(model.value.dtype.type(0))
    damping, falls = xp.choose(review.restarts, afresh, (move.outcome.damping, gain.falls))
    purposes = [(review.restarts, Purpose.RESTART), (move.escapes, Purpose.ESCAPE)]
    may_pause = gain.is_reported & ~review.restarts
    here = Reported(
        model.x, model.scale, model.value, gradient, aux, optimality and optimality.feasibility
    )
    iterate = old._replace(
        reported=xp.choose(gain.is_reported, here, old.reported),
        model=move.own,
        free=move.free,
        noise=move.rounding.noise,
        trial=xp.where(review.restarts, project(xp, settings, review.restart), move.trial),
        purpose=xp.first_that_holds(purposes, Purpose.STEP),
        damping=damping,
        falls=falls,
        doubt=review.doubt,
        nit=old.nit + (may_pause & ~opens).astype(np.int32),
        nfev=old.nfev + cost,
        first_grad=first_grad,
        may_pause=may_pause,
    )
    if optimality is not None:
        iterate = _keep_constraints(xp, iterate, move, gain.doubt.tries_left > 0, review.restarts)
    if (rows := old.history) is not None:
        step = euclidean_norm(xp, model.x - old.reported.x)
        row = History(iterate.nit, iterate.fun, max_grad, step, iterate.nfev)
        is_new = gain.is_reported & ~(opens & (rows.nit[0] >= 0))
        iterate = iterate._replace(history=xp.only_if(is_new, lambda: record_row(rows, row), rows))
    return _end_if_due(xp, settings, iterate, review, opens & ~move.outcome.finite)


def _review_stop(
    xp: Namespace,
    settings: Settings,
    old: NewtonIterate,
    move: Move,
    gain: Gain,
    max_grad: Array,
    tolerance: Array,
) -> Review:
    """Decide whether the steps have stopped, and if so whether to try again or to end."""
    accepted, restarted, doubt = move.outcome.accepted, old.purpose == Purpose.RESTART, gain.doubt
    try_ends = restarted & ~accepted | (doubt.hidden_passes >= doubts.LONGEST_TRY)
    verdict = check_stop(
        xp,
        settings,
        move._replace(cannot_move=move.cannot_move | try_ends),
        gain.falls,
        small_gradient=max_grad <= tolerance,
        was_damped=accepted & (gain.predicted < move.analysis.promise / 4),
        at_first=old.nit == 0,
    )
    if settings.gradient_decides:
        is_close = (max_grad < CLOSE_TO_GTOL * tolerance) & (move.optimality is None)
        return doubts.review_by_gradient(
            xp, settings.precision, doubt, move.model.x, verdict, is_close
        )
    point = CurrentPoint(
        move.model, move.free, move.rounding, move.analysis, move.fall, gain.falls.total > 0
    )
    arguments = doubt, point, verdict, restarted & accepted, gain.stop_value
    return xp.only_if(
        verdict.stops | restarted,
        lambda: doubts.review(xp, settings, *arguments),
        Review.none(doubt),
    )


def _keep_constraints(
    xp: Namespace, iterate: Any, move: Any, hidden: Array, restarts: Array
) -> NewtonIterate:
    """Update the reported multipliers, the best point and the penalty."""
    # The multipliers improve even in a pass that leaves x alone.
    feasibility = xp.choose(hidden, iterate.reported.feasibility, move.optimality.feasibility)
    best = iterate.best.feasibility
    reported = iterate.reported._replace(feasibility=feasibility)
    lower = feasibility.is_nearly_feasible & (feasibility.fair_value <= best.fair_value)
    nearer = (
        feasibility.is_nearly_feasible
        | ~(feasibility.violation >= best.violation)
        | (best.violation == np.inf)
    )
    afresh = first_penalty(0 * move.penalty.multipliers, move.penalty.steepest)
    afresh = afresh._replace(greatest_fun_scale=move.penalty.greatest_fun_scale)
    return iterate._replace(
        reported=reported,
        best=xp.choose(xp.where(best.is_nearly_feasible, lower, nearer), reported, iterate.best),
        penalty=xp.choose(restarts, afresh, move.penalty),
    )


def _open(xp: Namespace, settings: Settings, old: NewtonIterate, new: LocalModel) -> NewtonIterate:
    """Keep what an earlier call has learnt only if f is still what it was there."""
    fun = new.value * new.scale * new.scale
    same = abs(fun - old.fun) <= settings.precision.value_noise * abs(fun)
    fresh = first_iterate(xp, old.trial, None, sets=settings.sets)._replace(first_fun=fun)
    kept = (
        (iterate.damping, iterate.falls, iterate.first_fun, iterate.first_grad)
        for iterate in (old, fresh)
    )
    damping, falls, first_fun, first_grad = xp.choose(same, *kept)
    if old.penalty is not None:  # multipliers are known only near a solution
        is_warm = xp.any(old.penalty.multipliers != 0) & (damping.weight == 1)
        damping = damping._replace(weight=xp.where(is_warm, NEAR_WEIGHT, damping.weight))
    return old._replace(damping=damping, falls=falls, first_fun=first_fun, first_grad=first_grad)


def _largest_free_gradient(xp: Namespace, settings: Settings, x: Array, gradient: Array) -> Array:
    """Return max |g| of the projected gradient."""
    if settings.bounds is not None:
        lower, upper = settings.bounds
        gradient = xp.where(is_held(x, gradient, lower, upper) | (lower >= upper), 0, gradient)
    return xp.max(abs(gradient))


def _end_if_due(
    xp: Namespace,
    settings: Settings,
    iterate: NewtonIterate,
    review: Review,
    not_finite: Array,
) -> NewtonIterate:
    """Give the solve its status: that of a fault, of the review, or of a budget."""
    depth = float(np.finfo(iterate.first_fun.dtype).max) ** 0.5
    unbounded = iterate.fun < -depth - abs(iterate.first_fun) / settings.precision.value_eps
    if iterate.reported.feasibility is not None:
        unbounded &= iterate.reported.feasibility.is_nearly_feasible
    faults = [(not_finite, Status.NONFINITE_START), (unbounded, Status.UNBOUNDED)]
    for lower, upper in filter(None, (settings.bounds, settings.limits)):
        empty = xp.any(leave_no_value(lower, upper))
        faults.insert(0, (empty, Status.INVALID_BOUNDS))
    cases = [
        (review.status != Status.RUNNING, review.status),
        (
            iterate.may_pause & (iterate.nit - iterate.first_nit >= settings.maxiter),
            Status.MAX_ITERATIONS,
        ),
    ]
    if settings.maxfev is not None:
        next_cost = (1 + settings.by_differences * len(iterate.trial)) * (1 + bool(settings.bounds))
        cases.append(
            (
                iterate.nfev - iterate.first_nfev + next_cost > settings.maxfev,
                Status.MAX_EVALUATIONS,
            )
        )
    status = xp.first_that_holds([*faults, *cases], Status.RUNNING)
    return iterate._replace(status=status, success=review.success & (status == review.status))
