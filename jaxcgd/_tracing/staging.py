"""The caller's functions, traced once, with what they close over made explicit.

Derivatives of a solution are taken with respect to those values, and the solve itself
must not see their tangents. ``jax.closure_convert`` would leave traced integers behind,
which then escape from a custom rule that runs later.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._tracing.objective import Evaluation, Objective
from jaxcgd._xla import manual_axes

Data = dict[str, list[Any]]


class Staged(NamedTuple):
    """Functions of ``(data, x)`` that hold no tracer."""

    functions: dict[str, Callable[[list[Any], Tree], Any]]
    value_dtype: Any

    def objective(self, data: Data) -> Objective:
        """The objective with these values."""
        value_and_aux = self._bound("value_and_aux", data)
        assert value_and_aux is not None
        own_gradient: Callable[[Tree], Evaluation] | None = self._bound("own_gradient", data)
        return Objective(value_and_aux, own_gradient)

    def preconditioner(self, data: Data) -> Preconditioner | None:
        """The preconditioner with these values, if there is one."""
        return self._bound("preconditioner", data)

    def _bound(self, name: str, data: Data) -> Callable[[Tree], Any] | None:
        function = self.functions.get(name)
        return None if function is None else lambda x: function(data[name], x)


def stage(
    objective: Objective, preconditioner: Preconditioner | None, x: Tree
) -> tuple[Staged, Data, Tree]:
    """Trace at ``x``. Returns ``x`` too, typed as the solve will have it."""
    traces = {"value_and_aux": _trace(objective.value_and_aux, x)}
    value_type = traces["value_and_aux"][2][0]
    # In shard_map a start that all devices share must still become a point for each, or
    # their gradients would be summed.
    axes = frozenset(value_type.manual_axis_type.varying)
    if any(axes - manual_axes.varying_axes(leaf) for leaf in jax.tree.leaves(x)):
        return stage(objective, preconditioner, manual_axes.vary(x, axes))
    for name, function in (
        ("own_gradient", objective.own_gradient),
        ("preconditioner", preconditioner),
    ):
        if function is not None:
            traces[name] = _trace(function, x)
    staged = Staged({name: trace[0] for name, trace in traces.items()}, value_type.dtype)
    return staged, {name: trace[1] for name, trace in traces.items()}, x


def _trace(
    function: Callable[[Tree], Any], x: Tree
) -> tuple[Callable[[list[Any], Tree], Any], list[Any], list[Any]]:
    """The function made pure, the values that it closed over, and its output types."""
    closed, shape = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    # Traced again with those values as arguments, since a jaxpr may hold on to its constants.
    jaxpr = jax.make_jaxpr(lambda values, x: jax.core.eval_jaxpr(closed.jaxpr, values, *x))(
        list(closed.consts), jax.tree.leaves(x)
    )
    structure = jax.tree.structure(shape)

    def pure(values: list[Any], x: Tree) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *values, *jax.tree.leaves(x))
        )

    return pure, list(closed.consts), closed.out_avals
