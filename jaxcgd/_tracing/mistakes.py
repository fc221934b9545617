"""Naming the cause and the cure of the usual reasons why a function cannot be traced."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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


def _foreign_array(args: tuple[Any, ...]) -> str | None:
    """A clause that names the first argument which is another library's array."""
    for path, leaf in jax.tree.leaves_with_path(args):
        if hasattr(leaf, "shape") and not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            package = type(leaf).__module__.partition(".")[0]
            if not package.startswith("jax"):
                return f"args{jax.tree_util.keystr(path)} is a {package} {type(leaf).__name__}"
    return None


def _takes_an_array(fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> bool:
    try:
        jax.eval_shape(lambda x: fun(jnp.array(x), *args), x)
    except Exception:  # the caller raises the first error
        return False
    return True
