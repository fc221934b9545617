"""The iteration of ``minimize``, one step for each update of a training loop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcgd._base import checks, flattening, trees
from jaxcgd._base.box import Box
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._directions.bfgs import DenseBFGS
from jaxcgd._formats.layouts import Internal, State, point_of
from jaxcgd._linesearch import machine
from jaxcgd._optax import following
from jaxcgd._optax.freezing import Frozen
from jaxcgd._optax.protocol import SearchState, UpdateCall, as_params, init_search, stored_like
from jaxcgd._problem.bounds import as_region
from jaxcgd._solve import resuming, search_loop
from jaxcgd._solve.iteration import Iteration, choice_for
from jaxcgd._solve.options import Options
from jaxcgd._solve.storing import format_of, loaded, stored
from jaxcgd._tracing import staging
from jaxcgd._tracing.program import inside_jit
from jaxcgd._xla import devices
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

    def blank() -> Internal:
        return stored(iteration.blank(params, None)).internal

    if inside_jit() or checks.is_traced(params) or flattening.may_be_sharded(params):
        return IterationState(jnp.int32(0), _emptied(blank()), search)
    # Outside jit, each operation of `blank` would be compiled apart.
    zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(blank))
    internal = jax.device_put(zeros._replace(format=np.int32(format_of(zeros.course))))
    return IterationState(jnp.int32(0), devices.together((params, internal))[1], search)


def update(
    options: Options, call: UpdateCall, frozen: Frozen, updates: Tree, saved: IterationState
) -> tuple[Tree, IterationState]:
    """Take in the caller's evaluation, and iterate once."""
    zero, status = jnp.int32(0), jnp.int32(Status.RUNNING)
    counts = jnp.asarray(saved.count, jnp.int32), zero, zero
    state = State(call.params, *call.here, jnp.bool_(False), status, *counts, None, saved.internal)
    iteration = _iteration(options, state, call.here.fun.dtype)
    wanted = resuming.checked_layout(iteration, state)
    state, ascent = stored_like(state, wanted), call.ascent(updates)
    if isinstance(iteration.region, Box):
        state, ascent = _inside(iteration.region, call, state, ascent)

    before, now = frozen.hidden(Evaluation(saved.search.value, saved.search.grad)), loaded(state)
    slope = frozen.forgotten(now.descent.slope, now.descent.direction)
    now = now._replace(descent=now.descent._replace(slope=slope))
    now = following.followed(iteration, now, before, ascent)
    ray, line = iteration.ray(now), iteration.line(now)
    search, quad_step = iteration.begin(now)
    invalid = now.status == Status.INVALID_BOUNDS
    search = machine.refuse_unless_downhill(
        line._replace(slope=jnp.where(invalid, 0, line.slope)), search
    )
    search, at, slope = search_loop.run(
        call.objective, iteration.rules, ray, line, search, quad_step
    )
    # No ending is final: the next batch may differ.
    new = iteration.finish(now, search, ray.point(search), frozen.hidden(at), slope)
    ended, internal = ~(new.descent.slope < 0), stored(new).internal
    course = only_if(ended, trees.zeros_like, internal.course, new.fun)
    internal = trees.where(ended, _emptied(internal), internal)._replace(course=course)

    status = jnp.where(invalid, now.status, search.status)
    x = trees.where(invalid, call.params, new.x)
    updates, outcome = call.outcome(
        search._replace(status=status, trials=new.nfev), at, x, saved.search
    )
    if isinstance(iteration.region, Box):
        updates = iteration.region.map(_kept_inside, call.params, updates)
    count = optax.safe_increment(saved.count)
    return updates, stored_like(IterationState(count, internal, outcome), saved)


def _iteration(options: Options, start: Tree | State, value_dtype: Any) -> Iteration:
    """With no tolerance or budget: the caller's loop decides when to stop.

    It keeps the caller's units. New batches cause setbacks all the time, and units measured at
    each would send a parameter that the loss does not depend on off to infinity.
    """
    x, given = point_of(start), options.preconditioner
    precondition = staging.as_preconditioner(given)
    options = options._replace(gtol=0, maxiter=float("inf"), preconditioner=precondition)
    region = as_region(options.bounds, x)
    choice = choice_for(options, start, lambda: LOSS_COST, given is not None)
    iteration = Iteration.of(options, x, value_dtype, choice, region)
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
