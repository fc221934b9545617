"""The line search as an optax transformation."""

from typing import Any

import jax.numpy as jnp
import optax

from jaxcgd._adapters.optax.protocol import SearchState, UpdateCall, checked_constants, init_search
from jaxcgd._base import checks
from jaxcgd._base.checks import Number
from jaxcgd._base.trees import Tree
from jaxcgd._descent import search_loop
from jaxcgd._descent.linesearch import machine

NEAR_UNIT_STEP = 20  # steps within this factor of 1 are taken for a quasi-Newton method's


def scale_by_hager_zhang_linesearch(
    max_linesearch_steps: Number = 30,
    *,
    max_learning_rate: Number | None = None,
    delta: Number = 0.1,
    sigma: Number = 0.9,
    epsilon: Number | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Scale a downhill direction by a step that meets T1 or T2.

    It fits ``optax.lbfgs(linesearch=...)``. While steps stay near 1 it takes the unit
    step when that passes, as quasi-Newton directions want. Otherwise it starts from the
    last step and looks for the minimiser along the line, as conjugate gradients want.

    ``update`` needs ``params``, ``value``, ``grad`` and ``value_fn``. Other keywords go to
    ``value_fn`` if it takes them. A complex ``grad`` may be conjugated or not.
    With ``optax.tree.get`` the state yields ``value`` and ``grad`` at the new point,
    ``learning_rate``, ``num_linesearch_steps`` and ``status`` (see :class:`Status`).

    Args:
        max_linesearch_steps: The most trial steps in one search. A search that fails may
            take one more evaluation, at its best step.
        max_learning_rate: The greatest multiple of the direction.
        delta: See :class:`LineSearch`.
        sigma: See :class:`LineSearch`.
        epsilon: See :class:`LineSearch`.

    Returns:
        The transformation.
    """
    checks.require("max_learning_rate", max_learning_rate, "positive", lambda v: v > 0)
    constants = checked_constants(max_linesearch_steps, delta, sigma, epsilon)

    def update(
        updates: Tree, state: SearchState, params: Tree = None, **keywords: Any
    ) -> tuple[Tree, SearchState]:
        call = UpdateCall.of(params, state, keywords, constants, max_learning_rate)
        direction = checks.conform("updates", updates, call.params)
        last = jnp.asarray(state.learning_rate, call.rules.precision.dtype)
        natural = (last == 0) | ((last > 1 / NEAR_UNIT_STEP) & (last < NEAR_UNIT_STEP))
        ray = search_loop.Ray(call.params, call.here, direction)
        line = search_loop.line_from(*ray[:3], call.rules)._replace(exact=~natural)
        noise = jnp.asarray(state.noise, last.dtype)
        search = machine.start(call.rules, line, jnp.where(natural, 1, last), noise)
        search = machine.refuse_unless_downhill(line, search)
        search, at, _ = search_loop.run(call.objective, call.rules, ray, line, search)
        return call.outcome(search, at, ray.point(search), state)

    return optax.GradientTransformationExtraArgs(init_search, update)
