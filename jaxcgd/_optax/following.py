"""Following an objective that changes between iterations, as a training loop's may."""

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Box
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import NewBatch
from jaxcgd._solve import measuring
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.state import State
from jaxcgd._xla.packed_loop import only_if


def followed(iteration: Iteration, state: State, before: Evaluation, ascent: Tree) -> State:
    """``state`` has the new objective's value and gradient, and the rest is from ``before``.

    The method keeps its memory, unless that gives no direction downhill.
    """

    def start_afresh(state: State) -> State:
        fresh = iteration.start(state.x, Evaluation(state.fun, state.jac))
        progress = fresh.internal.progress._replace(record_nit=state.nit)
        internal = fresh.internal._replace(progress=progress)
        return state._replace(status=fresh.status, internal=internal)

    differs = jax.tree.map(
        lambda g, a, old: (g != old) | (a != old.conj()), state.jac, ascent, before.jac
    )
    # Rounding may have left a variable just off the bound that held it.
    changed = (trees.count(differs) > 0) | isinstance(iteration.region, Box)
    state = only_if(
        changed & (state.internal.course.slope < 0),
        lambda state: _redirected(iteration, state, before, ascent),
        state,
        state.fun,
    )
    unfit = ~(state.internal.course.slope < 0)
    if isinstance(iteration.region, Box):
        unfit |= iteration.region.is_empty()
    return only_if(unfit, start_afresh, state, state.fun)


def _redirected(iteration: Iteration, state: State, before: Evaluation, ascent: Tree) -> State:
    internal = state.internal
    jac, old_jac, ascent = (
        iteration.region.free_gradient(state.x, g) for g in (state.jac, before.jac, ascent)
    )
    measured = measuring.in_full(state.x, jac, jac, iteration.precision)
    batch = NewBatch(trees.conj(jac), trees.conj(old_jac), measured.norm, internal.norm, ascent)
    current = iteration.method.redirected(internal.course, batch)
    # The records move with the objective, so that only our own steps can break them.
    progress = internal.progress._replace(
        best_fun=internal.progress.best_fun
        + (state.fun - jnp.asarray(before.fun, state.fun.dtype)),
        best_norm=internal.progress.best_norm * (measured.norm / internal.norm),
    )
    internal = internal._replace(
        course=iteration.confined(state.x, state.jac, current),
        norm=measured.norm,
        resolution=measured.resolution,
        progress=progress,
    )
    return state._replace(internal=internal)
