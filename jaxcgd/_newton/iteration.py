"""One pass of Newton's loop, as a function of arrays. It calls no objective."""

from typing import Any

import numpy as np

from jaxcgd._base.box import is_held
from jaxcgd._base.status import Status
from jaxcgd._formats.history import History, recorded
from jaxcgd._newton import doubt as doubts
from jaxcgd._newton.acceptance import first_damping, judge_trial
from jaxcgd._newton.doubt import CurrentPoint, Review
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.rounding import MARGIN, Rounding
from jaxcgd._newton.state import LocalModel, NewtonIterate, Purpose, Reported, Settings
from jaxcgd._newton.step import euclidean_norm, free_variables, project, propose
from jaxcgd._newton.verdict import check_stop, no_advance, note_progress

_FALLS = "total", "recent", "promise"  # the fields of Advance that are in the scale of f


def first_iterate(xp: Namespace, x: Array, aux: Any) -> NewtonIterate:
    """Return a solve that waits for its evaluation at ``x``."""
    zeros, zero, count = xp.zeros_like(x), x.dtype.type(0), np.int32(0)
    return NewtonIterate(
        reported=Reported(x, scale=zero + 1, value=zero + np.inf, gradient=zeros, aux=aux),
        model=LocalModel(x, zeros + 1, zero + 1, zero, zeros, zeros[:, None] * zeros[None, :]),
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


def take_pass(
    xp: Namespace, settings: Settings, old: NewtonIterate, new: LocalModel, aux: Any, cost: Array
) -> NewtonIterate:
    """Take in the local model at the trial point, and choose the next trial or end the solve.

    ``cost`` is the number of evaluations that the model took.
    """
    precision, opens = settings.precision, old.purpose == Purpose.OPENING
    old = xp.only_if(opens, lambda: _open(xp, settings, old, new), old)
    free = free_variables(xp, settings, new)
    outcome = judge_trial(xp, settings, old, new, free)
    accepted, restarted = outcome.accepted, old.purpose == Purpose.RESTART
    model, free = xp.choose(accepted | opens, (new, free), (old.model, old.free))
    whole_fall = old.first_fun / model.scale / model.scale - model.value
    rounding, size = Rounding.at(xp, model, free, precision, whole_fall), abs(model.value)
    lengths = xp.maximum(abs(model.x), abs(old.doubt.start))
    proposal = propose(xp, settings, model, free, outcome.damping, lengths, rounding, whole_fall)
    analysis = proposal.analysis

    rescale = xp.where(opens | restarted, 1, old.model.scale / model.scale) ** 2
    advance = old.advance._replace(**{k: getattr(old.advance, k) * rescale for k in _FALLS})
    # Short steps that gain a sliver of the promise follow a gradient that is not quite right.
    sliver = xp.minimum(analysis.promise / MARGIN, precision.stalled_share * size)
    sliver = xp.where(old.damping.weight > 1, sliver, 0)
    fall = outcome.fall * rescale
    advance = note_progress(xp, advance, fall, analysis.promise, rounding.unseen(xp, size), sliver)

    # A try is reported once it is really lower. After a failure, it need only be as low.
    doubt, hidden = old.doubt, old.doubt.tries_left > 0
    stop_value = old.reported.value * (old.reported.scale / model.scale) ** 2
    gains = model.value < stop_value - doubts.real_gain(settings, model, rounding)
    equals = (model.value <= stop_value + precision.stalled_share * size) & ~doubt.stop.success
    moved = opens | accepted & (~hidden | gains | equals)
    advance, gains, moved = xp.compute_together((advance, gains, moved))
    gradient = model.slopes * (model.scale / model.units) * model.scale
    reported = Reported(model.x, model.scale, model.value, gradient, aux)
    doubt = doubt._replace(
        tries_left=xp.where(moved, 0, doubt.tries_left),
        hidden_passes=xp.where(moved | restarted, 0, doubt.hidden_passes + hidden.astype(np.int32)),
        stops=xp.where(hidden & moved & ~gains, doubts.MOST_STOPS + 1, doubt.stops),
        nonconvex=doubt.nonconvex | accepted & analysis.is_indefinite,
        rank=xp.maximum(doubt.rank, analysis.rank),
    )

    max_grad = _largest_free_gradient(xp, settings, model.x, gradient)
    first_grad = xp.where(opens & (old.first_grad == 0), max_grad, old.first_grad)
    tolerance = settings.gtol
    if settings.grtol is not None:
        tolerance = xp.maximum(tolerance, settings.grtol * first_grad)
    was_damped = accepted & (outcome.predicted * rescale < analysis.promise / 4)
    cannot_move = ~accepted & (restarted | ~xp.any(proposal.trial != model.x))
    cannot_move |= doubt.hidden_passes >= doubts.LONGEST_TRY
    verdict = check_stop(
        xp,
        settings,
        size,
        analysis,
        advance,
        rounding,
        max_grad <= tolerance,
        was_damped,
        cannot_move,
        at_first=old.nit == 0,
    )
    review = Review.none(doubt)
    if settings.gradient_decides:
        is_close = max_grad < doubts.CLOSE * tolerance
        review = doubts.review_by_gradient(xp, precision, doubt, model.x, verdict, is_close)
    else:
        point = CurrentPoint(model, free, rounding, analysis, whole_fall, advance.total > 0)
        arguments = doubt, point, verdict, restarted & accepted, stop_value
        review = xp.only_if(
            verdict.stops | restarted, lambda: doubts.review(xp, settings, *arguments), review
        )

    afresh = first_damping(xp.zeros_like(lengths)), no_advance(size.dtype.type(0))
    damping, advance = xp.choose(review.restarts, afresh, (outcome.damping, advance))
    purposes = [(review.restarts, Purpose.RESTART), (proposal.escapes, Purpose.ESCAPE)]
    may_pause = moved & ~review.restarts
    now = old._replace(
        reported=xp.choose(moved, reported, old.reported),
        model=model,
        free=free,
        noise=rounding.noise,
        trial=xp.where(review.restarts, project(xp, settings, review.restart), proposal.trial),
        purpose=xp.first_that_holds(purposes, Purpose.STEP),
        damping=damping,
        advance=advance,
        doubt=review.doubt,
        nit=old.nit + (may_pause & ~opens).astype(np.int32),
        nfev=old.nfev + cost,
        first_grad=first_grad,
        may_pause=may_pause,
    )
    if (rows := old.history) is not None:
        step = euclidean_norm(xp, model.x - old.reported.x)
        row = History(now.nit, now.fun, max_grad, step, now.nfev)
        is_new = moved & ~(opens & (rows.nit[0] >= 0))
        history = xp.only_if(is_new, lambda: recorded(rows, row), rows)
        now = now._replace(history=history)
    return _end_if_due(xp, settings, now, review, opens & ~outcome.finite)


def _open(xp: Namespace, settings: Settings, old: NewtonIterate, new: LocalModel) -> NewtonIterate:
    """Keep what an earlier call has learnt only if f is still what it was there."""
    fun = new.value * new.scale * new.scale
    same = abs(fun - old.fun) <= settings.precision.value_noise * abs(fun)
    fresh = first_iterate(xp, old.trial, None)._replace(first_fun=fun)
    kept = ((now.damping, now.advance, now.first_fun, now.first_grad) for now in (old, fresh))
    damping, advance, first_fun, first_grad = xp.choose(same, *kept)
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
    faults = [(not_finite, Status.NONFINITE_START), (unbounded, Status.UNBOUNDED)]
    if settings.bounds is not None:
        lower, upper = settings.bounds
        empty = xp.any(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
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
