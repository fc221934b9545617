"""Plain Hager-Zhang CG in optax, with a state of only two vectors.

It shares the direction and the search with ``any_method.py``. It stays apart because its two states
are format 1, which has no room for the rest of the iteration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcgd._base import checks, trees
from jaxcgd._base.checks import Number
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree
from jaxcgd._directions import methods
from jaxcgd._directions.base import LastStep, Method, NewBatch, SearchDirection, excess
from jaxcgd._directions.methods import CG
from jaxcgd._linesearch import noise
from jaxcgd._linesearch.conditions import Trial
from jaxcgd._optax.freezing import Frozen
from jaxcgd._optax.protocol import (
    SearchState,
    UpdateCall,
    as_params,
    init_search,
    real_option,
    scalar_dtype,
    stored_like,
)
from jaxcgd._solve import search_loop
from jaxcgd._xla.fusion import as_vector


class DescentState(NamedTuple):
    """The state of plain ``cg_descent``. Users store it, so its layout is a format."""

    count: jax.Array  # type: ignore[assignment]
    course: SearchDirection  # this name is a stored key
    search: SearchState


class DirectionState(NamedTuple):
    """The state of ``scale_by_conjugate_gradient``, which is a stored format too."""

    count: jax.Array  # type: ignore[assignment]
    course: SearchDirection  # this name is a stored key
    previous: Tree


def init_descent(params: Tree) -> DescentState:
    """The state before the first update."""
    return DescentState(jnp.int32(0), _no_direction(params), init_search(params))


def descend(
    method: Method, call: UpdateCall, frozen: Frozen, updates: Tree, state: DescentState
) -> tuple[Tree, DescentState]:
    """One update of ``cg_descent``."""
    dtype, grad = call.rules.precision.dtype, trees.conj(call.here.jac)
    before = frozen.hidden(Evaluation(state.search.value, state.search.grad))
    norm, old_grad = trees.norm(grad, dtype), trees.conj(before.jac)
    batch = NewBatch(grad, old_grad, norm, trees.norm(old_grad, dtype), call.ascent(updates))
    stored = stored_like(state.course, jax.eval_shape(method.start, grad, norm))
    current = method.redirected(frozen.forgotten(stored, stored.direction), batch)
    line = call.line(current.direction)._replace(exact=True)
    current = current._replace(slope=line.slope)
    guess = search_loop.step_without_history(call.params, current.direction, line, call.rules)
    step = jnp.where(current.step > 0, current.step, guess)

    search, at, slope = call.search(line, current.direction, step, state.search, may_quad_step=True)
    x = call.ray(current.direction).point(search)
    updates, search_state = call.outcome(search, at, x, state.search)
    end = Trial(search.step, at.fun.astype(dtype), slope)
    beyond = excess(line.origin, end, noise.least_difference(call.rules, line, search.noise))
    last = _last_step(trees.conj(frozen.hidden(at).jac), grad, norm, search.step, slope, beyond)
    current = _finite_or_none(method.advance(current, last, search.failed))
    new = DescentState(optax.safe_increment(state.count), current, search_state)
    return updates, stored_like(new, state)


def scale_by_conjugate_gradient(
    *, theta: Number = 1.0, eta: Number = 0.4
) -> optax.GradientTransformation:
    """Turn gradients into Hager-Zhang directions, ``g - beta d``.

    Like ``optax.scale_by_lbfgs`` it keeps the sign of the gradient, so follow it with
    ``optax.scale(-1)`` and a line search, and conjugate complex gradients before it. It
    takes beta from successive gradients; with mini-batches, use :func:`cg_descent`.

    Args:
        theta: See :class:`CG`.
        eta: See :class:`CG`.

    Returns:
        The transformation.
    """
    _hager_zhang(theta, eta)  # checks them

    def init(params: Tree) -> DirectionState:
        current = _no_direction(params)
        return DirectionState(jnp.int32(0), current, trees.zeros_like(current.direction))

    def update(
        updates: Tree, state: DirectionState, params: Tree = None
    ) -> tuple[Tree, DirectionState]:
        del params
        dtype, current = scalar_dtype(state.previous), state.course
        grad = checks.conform("updates", updates, state.previous)
        slope = trees.dot(grad, current.direction, dtype)
        # The step and the change in f are not known here; beta needs neither.
        unknown = jnp.ones_like(slope), slope, jnp.zeros_like(slope)
        last = _last_step(grad, state.previous, trees.norm(state.previous, dtype), *unknown)
        current = _hager_zhang(theta, eta).advance(current, last, current.step == 0)
        current = _finite_or_none(current._replace(step=jnp.ones_like(slope)))
        previous = trees.where(current.step > 0, grad, trees.zeros_like(grad))
        new = DirectionState(optax.safe_increment(state.count), current, previous)
        return trees.scale(-current.memory.length, current.direction), stored_like(new, state)

    return optax.GradientTransformation(init, update)


def _hager_zhang(theta: Number, eta: Number) -> Method:
    return methods.build(CG(theta=real_option(theta), eta=real_option(eta)), 0, None)


def _no_direction(params: Tree) -> SearchDirection:
    """All zeros. A step of 0 means that the next direction is steepest descent."""
    params = as_params(params)
    return trees.zeros_like(_hager_zhang(1, 0).start(params, jnp.ones((), scalar_dtype(params))))


def _finite_or_none(current: SearchDirection) -> SearchDirection:
    """A gradient of zero or NaN leaves no direction, and must leave no NaN in the state."""
    scalars = jax.tree.leaves(current._replace(direction=None))
    finite = jnp.all(as_vector([jnp.isfinite(a) for a in scalars])) & (current.slope < 0)
    return trees.where(finite, current, trees.zeros_like(current))


def _last_step(
    grad: Tree,
    old_grad: Tree,
    old_norm: jax.Array,
    step: jax.Array,
    slope: jax.Array,
    beyond: jax.Array,
) -> LastStep:
    norm = trees.norm(grad, slope.dtype)
    overlap = trees.scaled_dot(grad, old_grad, trees.reciprocal(norm))
    return LastStep(grad, old_grad, norm, old_norm, overlap, step, slope, beyond)
