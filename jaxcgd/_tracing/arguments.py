"""Tracing an objective on the caller's arguments.

They are passed as they are. Only if JAX cannot trace the objective on them do stand-ins take
their place.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcgd._base import containers, mistakes, stand_ins
from jaxcgd._base.trees import Tree
from jaxcgd._tracing.program import Program, inside_jit

_JITTED = type(jax.jit(abs))


def trace_with(
    fun: Callable[..., Any],
    x: Tree,
    args: tuple[Any, ...],
    transform: Callable[[Callable[[Tree], Any]], Callable[[Tree], Any]] | None = None,
    same_function: bool = True,
    call: Callable[..., Any] = operator.call,
) -> Program:
    """Trace ``fun(x, *args)`` as a function of x, or the ``transform`` of that.

    If that leaves it the ``same_function``, the trace that JAX keeps of a jitted one will do.
    ``call`` takes the function and its arguments.
    """

    def attempt(function: Callable[..., Any], given: tuple[Any, ...]) -> Program:
        def bound(x: Tree) -> Any:
            return call(function, x, *given)

        return Program.traced(transform(bound) if transform else bound, fun, x)

    try:
        with mistakes.explaining_errors(fun, x, args):
            if same_function and isinstance(fun, _JITTED) and not inside_jit() and _pass_jit(args):
                kept = Program.jitted(fun, x, args)
                if kept is not None:
                    return kept
            return attempt(fun, containers.map_leaves(_read_only, args, deeply=False))
    except Exception as error:
        failure = error
    # Under its own jit, the objective would get plain arrays in place of another library's.
    foreign = any(mistakes.is_foreign_array(leaf) for _, leaf in containers.named_leaves(args))
    function = fun.__wrapped__ if foreign and isinstance(fun, _JITTED) else fun  # type: ignore[attr-defined]
    for stand_in in stand_ins.for_arrays, stand_ins.for_numbers_too:
        if (given := containers.map_leaves(stand_in, args)) is not args:
            stand_ins.require_aligned(args)
            try:
                return attempt(function, given)
            except stand_ins.Refusal:
                raise
            except Exception as error:
                if isinstance(failure, mistakes.NotTraceable) and not isinstance(
                    error, mistakes.NEEDS_VALUES
                ):
                    failure = error
    raise failure


def _pass_jit(args: tuple[Any, ...]) -> bool:
    return all(
        isinstance(a, jax.Array | np.ndarray) or stand_ins.is_number(a)
        for a in jax.tree.leaves(args)
    )


def _read_only(name: str, leaf: Any) -> Any:
    """The objective must not change the caller's arrays, and JAX knows an array by identity."""
    if type(leaf) is not np.ndarray:
        return leaf
    view = leaf.view()
    view.flags.writeable = False
    return view
