"""Conjugate gradients as optax transformations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcgd._base import checks, trees
from jaxcgd._base.checks import Number
from jaxcgd._base.trees import Tree
from jaxcgd._directions import methods
from jaxcgd._directions.base import LastStep, Method, SearchDirection, excess, unit
from jaxcgd._directions.methods import CG
from jaxcgd._front.optax_search import (
    Call,
    SearchState,
    as_params,
    checked_constants,
    init_search,
    real_option,
    scalar_dtype,
    stored_like,
)
from jaxcgd._linesearch import noise
from jaxcgd._linesearch.conditions import Trial
from jaxcgd._solve import search_loop
from jaxcgd._xla.fusion import as_vector

DESCENT_FOR_NEW_BATCH = 0.01  # a direction that keeps less of the gradient's slope is dropped


class DescentState(NamedTuple):
    """The state of ``cg_descent``. Users store it, so its layout is a format."""

    count: jax.Array  # type: ignore[assignment]
    course: SearchDirection  # this name is a stored key
    search: SearchState


class DirectionState(NamedTuple):
    """The state of ``scale_by_conjugate_gradient``, which is a stored format too."""

    count: jax.Array  # type: ignore[assignment]
    course: SearchDirection  # this name is a stored key
    previous: Tree


def cg_descent(
    *,
    max_linesearch_steps: Number = 30,
    max_step: Number | None = None,
    delta: Number = 0.1,
    sigma: Number = 0.9,
    epsilon: Number | None = None,
    theta: Number = 1.0,
    eta: Number = 0.4,
) -> optax.GradientTransformationExtraArgs:
    """CG_DESCENT as a whole optimiser, called as ``optax.lbfgs`` is.

    The objective may change between updates, as with mini-batches: beta comes from two
    gradients of the batch that was searched, and the direction is made downhill for the
    new one. The state holds two copies of the parameters, and yields ``count`` and all
    that :func:`scale_by_hager_zhang_linesearch` lists. Its ``learning_rate`` is the
    Euclidean length of the step. Complex gradients may be conjugated or not.

    Args:
        max_linesearch_steps: The most trial steps in one search.
        max_step: The greatest Euclidean length of an update.
        delta: See :class:`LineSearch`.
        sigma: See :class:`LineSearch`.
        epsilon: See :class:`LineSearch`.
        theta: See :class:`CG`.
        eta: See :class:`CG`.

    Returns:
        The optimiser.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcgd
        >>> import optax
        >>> loss = lambda p: jnp.sum(jnp.cosh(p - 3))
        >>> optimiser, params = jaxcgd.cg_descent(), jnp.zeros(2)
        >>> state = optimiser.init(params)
        >>> for _ in range(4):
        ...     value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        ...     updates, state = optimiser.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=loss
        ...     )
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(1))
        [3. 3.]
    """
    checks.require("max_step", max_step, "positive", lambda v: v > 0)
    constants = checked_constants(max_linesearch_steps, delta, sigma, epsilon)
    _hager_zhang(theta, eta)  # checks them

    def init(params: Tree) -> DescentState:
        return DescentState(jnp.int32(0), _no_direction(params), init_search(params))

    def update(
        updates: Tree, state: DescentState, params: Tree = None, **keywords: Any
    ) -> tuple[Tree, DescentState]:
        call = Call.of(params, state.search, keywords, constants, max_step)
        method, dtype = _hager_zhang(theta, eta), call.rules.precision.dtype
        grad = trees.conj(call.here.jac)
        norm = trees.norm(grad, dtype)
        ascent = call.ascent(updates)
        current = _redirected(method, state, ascent, grad, norm)
        line = call.line(current.direction)._replace(exact=True)
        current = current._replace(slope=line.slope)
        guess = search_loop.step_without_history(call.params, current.direction, line, call.rules)
        step = jnp.where(current.step > 0, current.step, guess)

        search, at, slope = call.search(line, current.direction, step, state.search, may_probe=True)
        updates, search_state = call.outcome(search, at, current.direction, state.search)
        end = Trial(search.step, at.fun.astype(dtype), slope)
        beyond = excess(line.origin, end, noise.least_difference(call.rules, line, search.noise))
        last = _last_step(trees.conj(at.jac), grad, norm, search.step, slope, beyond)
        current = _finite_or_none(method.advance(current, last, search.failed))
        new = DescentState(optax.safe_increment(state.count), current, search_state)
        return updates, stored_like(new, state)

    return optax.GradientTransformationExtraArgs(init, update)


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


def _redirected(
    method: Method, state: DescentState, ascent: Tree, grad: Tree, norm: jax.Array
) -> SearchDirection:
    """The stored direction -g + beta d, with this update's gradient in place of g.

    Nothing changes while the objective stays the same. ``ascent`` differs from ``grad``
    only after an earlier member of a chain.
    """
    dtype = norm.dtype
    fresh = method.start(grad, norm)
    stored: SearchDirection = jax.tree.map(
        lambda a, b: jnp.asarray(a, b.dtype), state.course, fresh
    )
    shrink = trees.reciprocal(norm)
    swap = jax.tree.map(jnp.subtract, trees.conj(state.search.grad), ascent)
    direction = trees.combine(stored.memory.length * shrink, stored.direction, shrink, swap)
    stretch = trees.norm(direction, dtype)
    descent = trees.dot(grad, direction, dtype) * shrink
    memory = stored.memory._replace(length=stretch * norm, dd=stretch * stretch, gg=fresh.memory.gg)
    kept = stored._replace(direction=unit(direction, stretch), memory=memory)
    downhill = (descent < -DESCENT_FOR_NEW_BATCH * jnp.minimum(stretch, 1)) & jnp.isfinite(
        stretch * stretch
    )
    return trees.where(downhill, kept, fresh._replace(step=stored.step))
