"""Going on from an earlier state."""

import jax
import jax.numpy as jnp

from jaxcgd._base import checks, trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status
from jaxcgd._descent.iterate import Evidence, Iterate, Phase
from jaxcgd._descent.iteration import Iteration
from jaxcgd._descent.storing import load, to_state
from jaxcgd._formats.history import record_row, resize
from jaxcgd._formats.layouts import State, require_same_layout

_INTERRUPTIONS = Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED, Status.RUNNING


def checked_layout(iteration: Iteration, saved: State) -> State:
    """Return the layout of this iteration's states, or raise if ``saved`` has other shapes."""
    wanted = jax.eval_shape(lambda x: to_state(iteration.blank(x, None)), saved.x)
    require_same_layout(saved.internal, wanted.internal)
    return wanted


def continue_from(iteration: Iteration, saved: State) -> Iterate:
    """Return ``saved`` as it stands, with its budgets."""
    checked_layout(iteration, saved)
    return load(saved)


def resume(
    iteration: Iteration, saved: State, x: trees.Tree, at: Evaluation, history_rows: int
) -> Iterate:
    """Reopen ``saved`` with new budgets. ``at`` is a new evaluation at its point ``x``.

    If that shows the objective or the bounds to have changed, or the solve had failed, only the
    point and the counts are kept: a stale gradient must not pass for convergence.
    """
    fresh = iteration.start(x, at, history_rows)
    require_same_layout(saved.internal, to_state(fresh).internal)
    given = saved._replace(
        aux=fresh.aux, history=None, jac=checks.conform("state.jac", saved.jac, x)
    )
    like = fresh._replace(history=None)
    old = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), load(given), like)
    same = _is_same(iteration, old, fresh)
    fresh = fresh._replace(records=fresh.records._replace(nit=old.nit))
    history = saved.history
    if fresh.history is not None:
        row = jax.tree.map(lambda column: column[0], fresh.history)
        row = row._replace(nit=old.nit, nfev=old.nfev + 1)
        history = resize(saved.history, history_rows, row.fun.dtype)
        if saved.history is None:
            history = record_row(history, row)
    # The stored evaluation is kept if it holds: a new one may round differently.
    iterate = trees.where(same, old._replace(x=x), fresh._replace(history=None))._replace(
        success=jnp.bool_(False),
        status=jnp.int32(Status.RUNNING),
        nit=old.nit,
        nfev=old.nfev + 1,
        njev=old.njev + 1,
        history=history,
        first_nit=old.nit,
        first_nfev=old.nfev,
    )
    # Both gradients must pass the test, and a check was made on the objective as it was then.
    max_grad = trees.max_abs(iteration.free_gradient(iterate), iterate.fun.dtype)
    max_grad = jnp.maximum(max_grad, fresh.origin.max_grad)
    stale = (old.status != Status.MAX_ITERATIONS) | (
        max_grad <= iteration.stopping.tolerance(iterate)
    )
    evidence = trees.where(stale & iterate.evidence.passed, Evidence.clear(), iterate.evidence)
    judged = iteration.check_termination(
        iterate._replace(evidence=evidence), max_grad, 0, ~same | (old.nit == 0)
    )
    # The units were reviewed before the pause, if that was due.
    paused = (old.status == Status.STOPPED) | (old.status == Status.RUNNING)
    reviewed = same & (judged.phase == Phase.REVIEW_UNITS) & paused
    judged = judged._replace(phase=trees.select(reviewed, int(Phase.SEARCH), judged.phase))
    faulty = (fresh.status == Status.NONFINITE_START) | (fresh.status == Status.INVALID_BOUNDS)
    return trees.where(faulty, iterate._replace(status=fresh.status, phase=fresh.phase), judged)


def _is_same(iteration: Iteration, old: Iterate, fresh: Iterate) -> jax.Array:
    """Return whether ``old`` can go on as if it had never stopped."""
    region, precision, dtype = iteration.region, iteration.precision, fresh.fun.dtype
    free = region.free_gradient(fresh.x, old.jac)
    drift = trees.max_abs(jax.tree.map(jnp.subtract, free, iteration.free_gradient(fresh)), dtype)
    # Other bounds may have moved the point, or hold other variables.
    before = old.x, old.descent.direction
    after = fresh.x, region.drop_blocked(fresh.x, old.descent.direction)
    return (
        (trees.count(jax.tree.map(jnp.not_equal, before, after)) == 0)
        & (abs(trees.norm(free, dtype) - old.norm) <= precision.value_eps**0.5 * old.norm)
        & (drift <= precision.point_eps**0.5 * fresh.origin.max_grad)
        & (abs(old.fun - fresh.fun) <= precision.value_noise * abs(old.fun) + old.rounding)
        & (old.success | jnp.isin(old.status, jnp.array(_INTERRUPTIONS, jnp.int32)))
    )
