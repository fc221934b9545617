"""Going on from an earlier state."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks, trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status
from jaxcgd._solve.history import recorded, resized
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.recovery import PERTURB
from jaxcgd._solve.state import FORMATS, Internal, State

_INTERRUPTIONS = (
    Status.CONVERGED,
    Status.MAX_ITERATIONS,
    Status.MAX_EVALUATIONS,
    Status.STOPPED,
    Status.RUNNING,
)


def require_known_format(state: State) -> None:
    """Raise if a later release wrote this state."""
    stored = checks.known(state.internal.format)
    if stored is not None and not np.isin(stored, FORMATS).all():
        raise ValueError(
            f"This state has format {np.max(stored)}, and this jaxcgd reads formats up to "
            f"{max(FORMATS)}. "
            "Upgrade jaxcgd, or start afresh from state.x."
        )


def require_same_layout(internal: Internal, wanted: Internal) -> None:
    """Raise unless a state belongs to this method and this problem's shape."""
    if not trees.same_layout(internal, wanted):
        raise ValueError(
            "This state comes from another method, or is a batch. Pass the method that made "
            "it, use jax.vmap for a batch, or start afresh from state.x."
        )


def resume(
    iteration: Iteration, saved: State, x: trees.Tree, at: Evaluation, history_rows: int
) -> State:
    """Reopen ``saved`` with new budgets. ``at`` is a new evaluation at its point ``x``.

    If that shows the objective or the bounds to have changed, or the solve had failed, only the
    point and the counts are kept: a stale gradient must not pass for convergence.
    """
    fresh, region = iteration.start(x, at, history_rows), iteration.region
    require_same_layout(saved.internal, fresh.internal)
    internal = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), saved.internal, fresh.internal)
    fun, jac = jnp.asarray(saved.fun, fresh.fun.dtype), checks.conform("state.jac", saved.jac, x)
    max_grad = fresh.internal.origin.max_grad
    free, precision = region.free_gradient(x, jac), iteration.precision
    drift = trees.max_abs(
        jax.tree.map(jnp.subtract, free, iteration.free_gradient(fresh)), fun.dtype
    )
    # Other bounds may have moved the point, or hold other variables.
    old = saved.x, internal.course.direction
    new = x, region.unblocked(x, internal.course.direction)
    same_face = (trees.count(jax.tree.map(jnp.not_equal, old, new)) == 0) & (
        jnp.abs(trees.norm(free, fun.dtype) - internal.norm)
        <= precision.value_eps**0.5 * internal.norm
    )
    same = (
        same_face
        & (drift <= precision.point_eps**0.5 * max_grad)
        & (
            jnp.abs(fun - fresh.fun)
            <= precision.value_noise * jnp.abs(fun) + internal.resolution * internal.norm
        )
        & jnp.isin(saved.status, jnp.array(_INTERRUPTIONS, jnp.int32))
    )
    nit, nfev, njev = (jnp.asarray(a, jnp.int32) for a in (saved.nit, saved.nfev, saved.njev))
    restarted = fresh.internal._replace(progress=fresh.internal.progress._replace(record_nit=nit))
    history = saved.history
    if fresh.history is not None:
        row = jax.tree.map(lambda column: column[0], fresh.history)._replace(nit=nit, nfev=nfev + 1)
        history = resized(saved.history, history_rows, row)
        if saved.history is None:
            history = recorded(history, row)
    finite = (fresh.status != Status.NONFINITE_START) & (fresh.status != Status.INVALID_BOUNDS)
    # The stored evaluation is kept if it holds: a new one may round differently.
    fun, jac = trees.where(same, (fun, jac), (fresh.fun, fresh.jac))
    state = fresh._replace(
        fun=fun,
        jac=jac,
        success=jnp.bool_(False),
        status=jnp.where(finite, jnp.int32(Status.RUNNING), fresh.status),
        nit=nit,
        nfev=nfev + 1,
        njev=njev + 1,
        history=history,
        internal=trees.where(same, internal, restarted)._replace(first_nit=nit, first_nfev=nfev),
    )
    # Both gradients must pass the test.
    max_grad = jnp.maximum(max_grad, trees.max_abs(region.free_gradient(x, jac), fun.dtype))
    # A check that has passed was made on the objective as it was then.
    progress, small = state.internal.progress, max_grad <= iteration.stopping.tolerance(state)
    stale = small & (progress.setbacks < 0)
    if iteration.stopping.by_default:  # or it would be taken for one
        stale |= progress.setbacks == PERTURB
    progress = progress._replace(setbacks=jnp.where(stale, 0, progress.setbacks))
    state = state._replace(internal=state.internal._replace(progress=progress))
    judged = iteration.judge_start(state, max_grad, afresh=~same | (nit == 0))
    return trees.where(finite, judged, state)
