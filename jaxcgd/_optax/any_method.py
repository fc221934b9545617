"""The iteration of ``minimize``, one step for each update of a training loop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcgd._base import trees
from jaxcgd._base.box import Box
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._directions.bfgs import DenseBFGS
from jaxcgd._front.bounds import as_region
from jaxcgd._linesearch import machine
from jaxcgd._optax import following
from jaxcgd._optax.protocol import SearchState, UpdateCall, as_params, init_search, stored_like
from jaxcgd._solve import resuming, search_loop
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import Internal, State, point_of
from jaxcgd._tracing import staging
from jaxcgd._xla.packed_loop import only_if

LOSS_COST = 1e18  # `auto` chooses before it sees the loss, and takes that to be costly


class IterationState(NamedTuple):
    """The state of ``cg_descent`` with any other options. Its layout is a stored format."""

    count: jax.Array  # type: ignore[assignment]
    internal: Internal  # all zeros while there is no direction
    search: SearchState


def init(options: Options, params: Tree) -> IterationState:
    """The state before the first update."""
    params, search = as_params(params), init_search(params)
    iteration = _iteration(options, params, search.value.dtype)
    internal = iteration.start(params, Evaluation(search.value, search.grad)).internal
    return IterationState(jnp.int32(0), _emptied(internal), search)


def update(
    options: Options, call: UpdateCall, updates: Tree, stored: IterationState
) -> tuple[Tree, IterationState]:
    """Take in the caller's evaluation, and iterate once."""
    zero, status = jnp.int32(0), jnp.int32(Status.RUNNING)
    counts = jnp.asarray(stored.count, jnp.int32), zero, zero
    state = State(call.params, *call.here, jnp.bool_(False), status, *counts, None, stored.internal)
    iteration = _iteration(options, state, call.here.fun.dtype)
    wanted = jax.eval_shape(iteration.start, call.params, call.here)
    resuming.require_same_layout(stored.internal, wanted.internal)
    state, ascent = stored_like(state, wanted), call.ascent(updates)
    if isinstance(iteration.region, Box):
        state, ascent = _inside(iteration.region, call, state, ascent)

    before = Evaluation(stored.search.value, stored.search.grad)
    state = following.followed(iteration, state, before, ascent)
    ray, line = iteration.ray(state), iteration.line(state)
    search, probe = iteration.begin(state)
    invalid = state.status == Status.INVALID_BOUNDS
    search = machine.refuse_unless_downhill(
        line._replace(slope=jnp.where(invalid, 0, line.slope)), search
    )
    search, at, slope = search_loop.run(call.objective, iteration.rules, ray, line, search, probe)
    # No ending is final: the next batch may differ.
    new = iteration.finish(state, search, at, slope)
    lost = ~(new.internal.course.slope < 0)
    internal = only_if(lost, _emptied, new.internal, new.fun)

    status = jnp.where(invalid, state.status, search.status)
    x = trees.where(invalid, call.params, new.x)
    updates, outcome = call.outcome(
        search._replace(status=status, trials=new.nfev), at, x, stored.search
    )
    if isinstance(iteration.region, Box):
        updates = iteration.region.map(_kept_inside, call.params, updates)
    count = optax.safe_increment(stored.count)
    return updates, stored_like(IterationState(count, internal, outcome), stored)


def _iteration(options: Options, start: Tree | State, value_dtype: Any) -> Iteration:
    """With no tolerance or budget: the caller's loop decides when to stop.

    It keeps the caller's units. New batches cause setbacks all the time, and units measured at
    each would send a parameter that the loss does not depend on off to infinity.
    """
    x, given = point_of(start), options.preconditioner
    precondition = staging.as_preconditioner(given)
    options = options._replace(gtol=0, maxiter=float("inf"), preconditioner=precondition)
    region = as_region(options.bounds, x)
    iteration = Iteration.of(options, start, value_dtype, lambda: LOSS_COST, region)
    method = iteration.method
    if iteration.automatic and isinstance(method, DenseBFGS):
        method = DenseBFGS(self_scales=True)
    return dataclasses.replace(iteration, method=method, keeps_units=True)


def _emptied(internal: Internal) -> Internal:
    return trees.zeros_like(internal)._replace(format=internal.format)


def _inside(box: Box, call: UpdateCall, state: State, ascent: Tree) -> tuple[State, Tree]:
    """Parameters outside the box are projected, and evaluated there."""
    x = box.project(state.x)

    def evaluated(old: tuple[State, Tree]) -> tuple[State, Tree]:
        fun, jac, _ = call.objective.evaluate(x)
        return old[0]._replace(fun=fun.astype(state.fun.dtype), jac=jac, nfev=state.nfev + 1), jac

    outside = trees.count(jax.tree.map(jnp.not_equal, x, state.x)) > 0
    return only_if(outside & ~box.is_empty(), evaluated, (state._replace(x=x), ascent), state.fun)


def _kept_inside(low: Any, up: Any, params: jax.Array, update: jax.Array) -> jax.Array:
    """The sum that the caller forms may round past a bound. Then it stops an ulp short."""
    total = params + update
    inwards = jnp.where(total < low, jnp.inf, -jnp.inf).astype(update.dtype)
    past = ((total < low) | (total > up)) & (update != 0)
    return jnp.where(past, jnp.nextafter(update, inwards), update)
