"""Naming the cause and the cure of the usual reasons why a function cannot be traced."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base.containers import named_leaves
from jaxcgd._base.trees import Tree

NEEDS_VALUES = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError


class NotTraceable(TypeError):
    """The objective is not written in JAX."""


@contextlib.contextmanager
def explaining_errors(fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> Iterator[None]:
    """Wrap a call of ``fun(x, *args)`` on tracers."""
    try:
        yield
    except Exception as error:
        if isinstance(error, (*NEEDS_VALUES, TypeError, ValueError)) and (
            foreign := _foreign_array(args)
        ):
            raise TypeError(
                f"The objective raised {type(error).__name__}, perhaps because {foreign}, which "
                "does not work with JAX arrays. Convert it first: jnp.asarray for a dense array, "
                "jax.experimental.sparse.BCOO.from_scipy_sparse for a sparse matrix."
            ) from error
        if isinstance(error, NEEDS_VALUES):
            raise NotTraceable(
                "JAX cannot trace the objective: it passes an array to NumPy or to math, or "
                "branches on one. Write it with jax.numpy and jnp.where. For a NumPy objective "
                "with its own gradient, use scipy.optimize.minimize(..., "
                "method=jaxcgd.scipy_method)."
            ) from error
        if isinstance(x, list | tuple) and _takes_an_array(fun, x, args):
            raise TypeError(
                f"x0 is a {type(x).__name__}, which JAX treats as a pytree, but the "
                "objective wants an array. Pass jnp.array(x0)."
            ) from error
        raise


def is_missing_rule(error: Exception) -> bool:
    """Return whether a derivative failed for want of a rule, and not by a fault of ours.

    JAX has no type of error for that. It arises while the caller's trace is evaluated, or in the
    derivative that is being taken, with no other call of ours in between.
    """
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    ours = [
        frame for frame in frames if str(frame.f_globals.get("__package__")).startswith("jaxcgd")
    ]
    is_ours = ours[-1] is frames[-1]
    return isinstance(error, TypeError | ValueError | NotImplementedError) and not is_ours


def is_foreign_array(leaf: Any) -> bool:
    """Return whether the leaf is an array of another library, or a masked one."""
    if isinstance(leaf, np.ndarray):
        return isinstance(leaf, np.ma.MaskedArray)
    native = isinstance(leaf, jax.Array | np.generic | type) or _package(leaf).startswith("jax")
    return not native and hasattr(leaf, "shape")


def describe_argument(name: str, leaf: Any) -> str:
    """Describe an argument, as in "args[0] is a pandas Series"."""
    return f"{name} is a {_package(leaf)} {type(leaf).__name__}"


def _package(leaf: Any) -> str:
    return type(leaf).__module__.partition(".")[0]


def _foreign_array(args: tuple[Any, ...]) -> str | None:
    found = (
        describe_argument(name, leaf) for name, leaf in named_leaves(args) if is_foreign_array(leaf)
    )
    return next(found, None)


def _takes_an_array(fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> bool:
    try:
        jax.eval_shape(lambda x: fun(jnp.array(x), *args), x)
    except Exception:  # the caller raises the first error
        return False
    return True
