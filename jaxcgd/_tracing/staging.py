"""The caller's functions, traced as they compute now.

Each call traces them again, and the compiled solve is keyed on the traces. So whatever
they read (attributes, globals, closures) is current, and is an argument of the solve.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcgd._base import checks
from jaxcgd._base.box import EVERYWHERE, Region
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._tracing.arguments import trace_with
from jaxcgd._tracing.objective import Objective, checked_output
from jaxcgd._tracing.program import Program, Trace
from jaxcgd._xla import manual_axes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The caller's functions of x, and bounds. The leaves of this pytree are all that they read."""

    fun: Program
    value_and_grad: Program | None
    precondition: Program | None
    region: Region
    has_aux: bool = dataclasses.field(metadata={"static": True})

    @property
    def objective(self) -> Objective:
        """The value and the gradient."""
        return Objective.of(self.fun, (), self.has_aux, self.value_and_grad)

    @property
    def preconditioner(self) -> Preconditioner | None:
        """The preconditioner, if there is one."""
        return as_preconditioner(self.precondition)


def as_preconditioner(function: Preconditioner | None) -> Preconditioner | None:
    """``function``, with its result checked and in the dtypes of its argument."""
    if function is None:
        return None
    return lambda v: checks.conform("The preconditioner's result", function(v), v)


class Staged(NamedTuple):
    """One call's traces. The two problems differ only if there are custom derivative rules."""

    x: Tree  # typed as the solve will have it
    to_solve: Problem
    to_differentiate: Problem


def stage(
    fun: Callable[..., Any],
    x: Tree,
    args: tuple[Any, ...],
    has_aux: bool = False,
    value_and_grad: Callable[..., Any] | None = None,
    preconditioner: Preconditioner | None = None,
    region: Region = EVERYWHERE,
) -> Staged:
    """Trace at ``x``."""
    value = trace_with(fun, x, args, lambda output: checked_output(output, has_aux))
    # In shard_map a start that all devices share must still become a point for each, or
    # their gradients would be summed.
    types = value.jaxpr.out_avals
    axes = frozenset(types[0].manual_axis_type.varying) if types else frozenset()
    axes = axes.union(*map(manual_axes.varying_axes, jax.tree.leaves(region)))
    if axes and any(axes - manual_axes.varying_axes(leaf) for leaf in jax.tree.leaves(x)):
        x = manual_axes.vary(x, axes)
        return stage(fun, x, args, has_aux, value_and_grad, preconditioner, region)

    gradient = None if value_and_grad is None else trace_with(value_and_grad, x, args)
    precondition = None if preconditioner is None else program_of(preconditioner, x)
    whole = Problem(value.program(), gradient and gradient.program(), precondition, region, has_aux)
    if not (value.has_rules or (gradient and gradient.has_rules)):
        return Staged(x, whole, whole)
    # The rules show only in the gradient's trace, so the solve is keyed on that as well.
    gradient = gradient or Trace.of(_value_and_grad(whole), fun, x)
    resolved = value.program_for_values(), gradient.program_for_values()
    return Staged(x, Problem(*resolved, precondition, region, has_aux), whole)


def program_of(function: Callable[..., Any], *inputs: Tree) -> Program:
    """A function that is never differentiated, such as a preconditioner."""
    return Trace.of(function, function, *inputs).program_for_values()


def _value_and_grad(problem: Problem) -> Callable[[Tree], Any]:
    def both(x: Tree) -> Any:
        at = problem.objective.evaluate(x)
        return ((at.fun, at.aux) if problem.has_aux else at.fun), at.jac

    return both
