"""The caller's function, checked and put into one form."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import checks
from jaxcgd._base.trees import Tree


class Evaluation(NamedTuple):
    """The value, JAX's gradient and the auxiliary output at one point."""

    fun: jax.Array
    jac: Tree
    aux: Any = None


class Objective(NamedTuple):
    """``fun(x, *args)`` as functions of ``x`` alone."""

    value_and_aux: Callable[[Tree], tuple[jax.Array, Any]]
    own_gradient: Callable[[Tree], Evaluation] | None = None

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        args: tuple[Any, ...] = (),
        has_aux: bool = False,
        value_and_grad: Callable[..., Any] | None = None,
    ) -> "Objective":
        """Bind the arguments. Mistakes are reported when the result is traced."""

        def value_and_aux(x: Tree) -> tuple[jax.Array, Any]:
            with _explaining_errors(fun, x, args):
                output = fun(x, *args)
            return _split(output, has_aux)

        if value_and_grad is None:
            return cls(value_and_aux)

        def own_gradient(x: Tree) -> Evaluation:
            with _explaining_errors(value_and_grad, x, args):
                output = value_and_grad(x, *args)
            if not _is_pair(output):
                raise TypeError(
                    "value_and_grad must return (value, gradient), or ((value, aux), "
                    "gradient) with has_aux=True."
                )
            value, aux = _split(output[0], has_aux)
            return Evaluation(value, checks.conform("The gradient", output[1], x), aux)

        return cls(value_and_aux, own_gradient)

    def value(self, x: Tree) -> jax.Array:
        """The value alone."""
        return self.value_and_aux(x)[0]

    def evaluate(self, x: Tree) -> Evaluation:
        """The value with the gradient."""
        if self.own_gradient is not None:
            return self.own_gradient(x)
        (value, aux), jac = jax.value_and_grad(self.value_and_aux, has_aux=True)(x)
        return Evaluation(value, jac, aux)


def _is_pair(output: Any) -> bool:
    return isinstance(output, tuple | list) and len(output) == 2


def _split(output: Any, has_aux: bool) -> tuple[jax.Array, Any]:
    """The objective's output as a real scalar and an auxiliary output."""
    if has_aux and not _is_pair(output):
        raise TypeError(
            "With has_aux=True the objective must return a pair (value, aux), but it "
            f"returned {_outline(output)}."
        )
    value, aux = output if has_aux else (output, None)
    return as_value(value), aux


def as_value(value: Any) -> jax.Array:
    """The objective's value as a real scalar that is not weakly typed."""
    if isinstance(value, tuple | list):
        raise TypeError(
            f"The objective must return a scalar, but it returned {_outline(value)}. To "
            "return (value, aux), pass has_aux=True."
        )
    if not (isinstance(value, int | float | complex) or hasattr(value, "dtype")):
        raise TypeError(f"The objective must return a scalar, but it returned {_outline(value)}.")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"The objective must return a scalar, but it returned shape {value.shape}. "
            "Reduce it first, with jnp.sum for example, or use jax.vmap for a batch."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"The objective must return a real floating-point scalar, but it returned "
            f"{value.dtype}. For a complex value take its .real or jnp.abs(value) ** 2."
        )
    return jnp.asarray(value, value.dtype).reshape(())


def _outline(output: Any) -> str:
    if isinstance(output, tuple | list):
        return f"a {type(output).__name__} of length {len(output)}"
    return "an array" if hasattr(output, "dtype") else f"a {type(output).__name__}"


@contextlib.contextmanager
def _explaining_errors(fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> Iterator[None]:
    """Name the cause and the cure of the usual reasons why ``fun`` cannot be traced."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace the objective: it passes an array to NumPy or to math, or "
            "branches on one. Write it with jax.numpy and jnp.where. For a NumPy objective "
            "with its own gradient, use scipy.optimize.minimize(..., "
            "method=jaxcgd.scipy_method)."
        ) from error
    except Exception as error:
        if isinstance(x, list | tuple) and _takes_an_array(fun, x, args):
            raise TypeError(
                f"x0 is a {type(x).__name__}, which JAX treats as a pytree, but the "
                "objective wants an array. Pass jnp.array(x0)."
            ) from error
        raise


def _takes_an_array(fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> bool:
    try:
        jax.eval_shape(lambda x: fun(jnp.array(x), *args), x)
    except Exception:
        return False
    return True
