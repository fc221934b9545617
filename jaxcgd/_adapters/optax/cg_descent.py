"""``cg_descent``: the solver as an optax optimiser."""

from collections.abc import Callable
from typing import Any

import optax

from jaxcgd._adapters.optax.chain import is_untouched
from jaxcgd._adapters.optax.protocol import UpdateCall, as_params, checked_constants, real_option
from jaxcgd._adapters.optax.states import DescentState, IterationState
from jaxcgd._adapters.optax.stepping import take_step
from jaxcgd._base import checks, trees
from jaxcgd._base.checks import Number
from jaxcgd._base.joined import for_joined
from jaxcgd._base.trees import Tree
from jaxcgd._descent.directions import auto, methods
from jaxcgd._descent.directions.base import Method
from jaxcgd._descent.directions.bfgs import DenseBFGS, DenseMemory
from jaxcgd._descent.directions.methods import CG, MethodOption
from jaxcgd._problem.bounds import as_region
from jaxcgd._tracing.staging import as_preconditioner

LOSS_COST = 1e18  # `auto` chooses before it sees the loss, and takes that to be costly


def cg_descent(
    *,
    method: MethodOption = "cg",
    preconditioner: Callable[[Any], Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    has_aux: bool = False,
    max_linesearch_steps: Number = 30,
    max_step: Number | None = None,
    delta: Number = 0.1,
    sigma: Number = 0.9,
    epsilon: Number | None = None,
    theta: Number = 1.0,
    eta: Number = 0.4,
) -> optax.GradientTransformationExtraArgs:
    """Return any method of :func:`minimize` as an optimiser that is called as ``optax.lbfgs`` is.

    The objective may change between updates, as with mini-batches: a method learns only from
    two gradients of the batch that was searched, and then forms its direction with the new
    one's. The state yields ``count`` and all that :func:`scale_by_hager_zhang_linesearch`
    lists. Its ``learning_rate`` is the Euclidean length of the step, before any bounds. Complex
    gradients may be conjugated or not.

    Args:
        method: As for :func:`minimize`. With ``"cg"`` the state is two copies of the
            parameters. ``"auto"`` takes the loss to be costly: it is dense BFGS up to 1,500
            parameters, and beyond that L-BFGS with 400 to 50 pairs, in at most 2^27 numbers.
            Every method works in your units.
        preconditioner: As for :func:`minimize`.
        bounds: As for :func:`minimize`. The first update brings the parameters into the box.
        has_aux: Whether ``value_fn`` returns ``(value, aux)``. The search ignores ``aux``.
        max_linesearch_steps: The most trial steps in one search.
        max_step: The greatest Euclidean length of an update.
        delta: See :class:`LineSearch`.
        sigma: See :class:`LineSearch`.
        epsilon: See :class:`LineSearch`.
        theta: For ``"cg"`` only; see :class:`CG`.
        eta: For ``"cg"`` only; see :class:`CG`.

    Returns:
        The optimiser.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcgd
        >>> import optax
        >>> loss = lambda p: jnp.sum(jnp.cosh(p - 3))
        >>> optimiser, params = jaxcgd.cg_descent(method="auto"), jnp.zeros(2)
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
    constants = checked_constants(max_linesearch_steps, delta, sigma, epsilon)
    max_step, theta, eta = map(real_option, (max_step, theta, eta))
    checks.require("max_step", max_step, "positive", lambda v: v > 0)
    if preconditioner is not None:
        checks.require_callable("preconditioner", preconditioner)
    method = methods.canonical(method)
    is_cg = isinstance(method, str) and method == "cg"
    plain = is_cg and preconditioner is None and bounds is None
    given = CG(theta=theta, eta=eta)
    # inject_hyperparams passes the defaults on as arrays.
    if not is_cg and all(isinstance(v, int | float) for v in (theta, eta)) and given != CG():
        raise ValueError(f"theta and eta are constants of method='cg', not of {method!r}.")

    def method_for(params: Tree, state: Any = None) -> Method:
        own = CG(theta=theta, eta=eta) if is_cg else method
        return _build(own, preconditioner, params, state and state.course.memory)

    def init(params: Tree) -> Any:
        params = as_params(params)
        as_region(bounds, params)  # checks them
        return (DescentState if plain else IterationState).first(method_for(params), params)

    def update(updates: Tree, state: Any, params: Tree = None, **keywords: Any) -> tuple[Tree, Any]:
        if isinstance(state, DescentState) != plain:
            raise ValueError("This state comes from a cg_descent with other options. Call init.")
        chosen = method_for(state.course.direction, state)
        options = constants, max_step, bool(has_aux), chosen.strategy
        call = UpdateCall.of(params, state.search, keywords, *options)
        ascent = None if is_untouched(updates, keywords["grad"]) else call.ascent(updates)
        return take_step(chosen, as_region(bounds, call.params), call, ascent, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _build(method: MethodOption, preconditioner: Any, params: Tree, memory: Any) -> Method:
    """Return the method, for points in either form. ``auto`` keeps to a stored ``memory``.

    It works in the caller's units. New batches cause setbacks all the time, and units measured at
    each would send a parameter that the loss does not depend on off to infinity.
    """
    size, precondition = trees.size(params), as_preconditioner(preconditioner)
    precondition = precondition and for_joined(precondition)
    if not (isinstance(method, str) and method == "auto"):
        return methods.build(for_joined(method) if callable(method) else method, size, precondition)
    if memory is None:
        choice = auto.choose(params, lambda: LOSS_COST, precondition is not None)
    else:
        choice = auto.of_memory(memory, precondition is not None)
    if choice.memory is DenseMemory:
        return DenseBFGS(self_scales=True)
    return auto.build(choice, size, precondition)
