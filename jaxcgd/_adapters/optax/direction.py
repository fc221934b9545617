"""Hager and Zhang's direction as an optax transformation."""

import jax
import jax.numpy as jnp
import optax

from jaxcgd._adapters.optax.protocol import real_option, scalar_dtype, stored_like
from jaxcgd._adapters.optax.states import DirectionState, no_direction
from jaxcgd._base import checks, trees
from jaxcgd._base.checks import Number
from jaxcgd._base.trees import Tree
from jaxcgd._descent.directions import methods
from jaxcgd._descent.directions.base import LastStep, Method, SearchDirection
from jaxcgd._descent.directions.methods import CG
from jaxcgd._xla.fusion import as_vector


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
        current = no_direction(_hager_zhang(1, 0), params)
        return DirectionState(jnp.int32(0), current, trees.zeros_like(current.direction))

    def update(
        updates: Tree, state: DirectionState, params: Tree = None
    ) -> tuple[Tree, DirectionState]:
        del params
        dtype, current = scalar_dtype(state.previous), state.course
        grad = checks.conform("updates", updates, state.previous)
        slope = trees.dot(grad, current.direction, dtype)
        norm = trees.norm(grad, dtype)
        last = LastStep(
            grad=grad,
            old_grad=state.previous,
            norm=norm,
            old_norm=trees.norm(state.previous, dtype),
            overlap=trees.scaled_dot(grad, state.previous, trees.reciprocal(norm)),
            slope=slope,
            # The step and the change in f are not known here, and beta needs neither.
            step=jnp.ones_like(slope),
            excess=jnp.zeros_like(slope),
        )
        current = _hager_zhang(theta, eta).advance(current, last, current.step == 0)
        current = _finite_or_none(current._replace(step=jnp.ones_like(slope)))
        previous = trees.where(current.step > 0, grad, trees.zeros_like(grad))
        new = DirectionState(optax.safe_increment(state.count), current, previous)
        return trees.scale(-current.memory.length, current.direction), stored_like(new, state)

    return optax.GradientTransformation(init, update)


def _hager_zhang(theta: Number, eta: Number) -> Method:
    return methods.build(CG(theta=real_option(theta), eta=real_option(eta)), 0, None)


def _finite_or_none(current: SearchDirection) -> SearchDirection:
    """A gradient of zero or NaN leaves no direction, and must leave no NaN in the state."""
    scalars = jax.tree.leaves(current._replace(direction=None))
    finite = jnp.all(as_vector([jnp.isfinite(a) for a in scalars])) & (current.slope < 0)
    return trees.where(finite, current, trees.zeros_like(current))
