"""The caller's functions, traced as they compute now.

Each call traces them again, and the compiled solve is keyed on the traces. So whatever
they read (attributes, globals, closures) is current, and is an argument of the solve.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcgd._base import checks
from jaxcgd._base.box import EVERYWHERE, Region
from jaxcgd._base.objective import Objective, checked_output, split_output
from jaxcgd._base.trees import Preconditioner, Tree
from jaxcgd._tracing.arguments import trace_with
from jaxcgd._tracing.fingerprint import holds_rules
from jaxcgd._tracing.program import Program, inside_jit
from jaxcgd._xla import manual_axes

# The code of objectives that had custom rules. Tracing their value first would be wasted.
_had_rules: weakref.WeakSet[Any] = weakref.WeakSet()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """This holds the caller's functions of x, and bounds. Its leaves are all that they read."""

    fun: Program | None = None  # if None, the value comes with the gradient
    value_and_grad: Program | None = None
    precondition: Program | None = None
    region: Region = EVERYWHERE
    has_aux: bool = jax.tree.static(default=False)
    constraints: Any = None
    hessian: Program | None = None  # only if the others do not stand for it
    own_gradient: bool = jax.tree.static(default=False)  # the caller's
    # A fit has these in place of the first two.
    linearise: Any = None
    precision: Any = jax.tree.static(default=None)
    sets: Any = jax.tree.static(default=None)  # of a global fit

    @property
    def for_gradient(self) -> Program:
        """Return the function that the gradient comes from."""
        return self.value_and_grad or self.fun  # type: ignore[return-value]

    @property
    def objective(self) -> Objective:
        """Return the value and the gradient."""
        both = self.value_and_grad
        return Objective.of(self.fun or (lambda x: both(x)[0]), (), self.has_aux, both)  # type: ignore[misc]

    @property
    def value_dtype(self) -> Any:
        if self.precision is not None:
            return self.precision.dtype
        return (self.fun or self.value_and_grad).code.shapes[0].dtype  # type: ignore[union-attr]

    @property
    def preconditioner(self) -> Preconditioner | None:
        return as_preconditioner(self.precondition)


def as_preconditioner(function: Preconditioner | None) -> Preconditioner | None:
    """Return ``function``, with its result checked and in the dtypes of its argument."""
    if function is None:
        return None
    return lambda v: checks.conform("The preconditioner's result", function(v), v)


class Staged(NamedTuple):
    """These are one call's traces."""

    x: Tree  # typed as the solve will have it
    to_solve: Problem
    to_differentiate: Callable[[], Problem]  # with the value's own trace, and so all its rules


def stage(
    fun: Callable[..., Any],
    x: Tree,
    args: tuple[Any, ...],
    has_aux: bool = False,
    value_and_grad: Callable[..., Any] | None = None,
    preconditioner: Preconditioner | None = None,
    region: Region = EVERYWHERE,
) -> Staged:
    """Trace at ``x``.

    A solve takes the value and the gradient, and no other derivative. So it is decided by the
    value's trace, or where that has custom rules, by the gradient's.
    """

    def checked(bound: Callable[[Tree], Any]) -> Callable[[Tree], Any]:
        def value_of(x: Tree) -> Any:
            checked_output(output := bound(x), has_aux)
            return output

        return value_of

    def with_gradient(bound: Callable[[Tree], Any]) -> Callable[[Tree], Any]:
        def both(x: Tree) -> Any:
            at = Objective(lambda x: split_output(bound(x), has_aux)).evaluate(x)
            return ((at.fun, at.aux) if has_aux else at.fun), at.jac

        return both

    source, plain = _source_of(fun), inside_jit()
    skips_value = source in _had_rules and value_and_grad is None and not plain
    value = None if skips_value else trace_with(fun, x, args, checked)
    gradient: Program | None
    if value_and_grad is not None:
        gradient = trace_with(value_and_grad, x, args)
    elif value is not None and plain:
        # Only the gradient's trace shows what a custom rule closes over.
        has_rules = holds_rules(value.code.jaxpr)
        gradient = Program.traced(with_gradient(value), fun, x) if has_rules else None
    elif value is not None and value.covers_derivatives:
        gradient = None
    else:
        _had_rules.add(source)
        gradient = trace_with(fun, x, args, with_gradient, same_function=False)

    # In shard_map a start that all devices share must still become a point for each, or
    # their gradients would be summed.
    axes = (value or gradient).code.varying_axes  # type: ignore[union-attr]
    axes |= manual_axes.of_leaves(region)
    if manual_axes.lacks(x, axes):
        x = manual_axes.vary(x, axes)
        return stage(fun, x, args, has_aux, value_and_grad, preconditioner, region)

    precondition = None if preconditioner is None else program_of(preconditioner, x)
    problem = functools.partial(Problem, precondition=precondition, region=region, has_aux=has_aux)
    if gradient is None or value_and_grad is not None:
        whole = problem(fun=value, value_and_grad=gradient, own_gradient=value_and_grad is not None)
        return Staged(x, whole, lambda: whole)
    return Staged(
        x,
        problem(value_and_grad=gradient),
        lambda: problem(fun=value or trace_with(fun, x, args, checked)),
    )


def _source_of(fun: Any) -> Any:
    if isinstance(fun, functools.partial):
        return _source_of(fun.func)
    return getattr(fun, "__code__", type(fun))


def program_of(function: Callable[..., Any], *inputs: Tree) -> Program:
    """Trace a function that is never differentiated, such as a preconditioner."""
    return Program.traced(function, function, *inputs)
