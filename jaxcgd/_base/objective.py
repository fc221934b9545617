"""The caller's function, checked and put into one form."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import checks
from jaxcgd._base.mistakes import explaining_errors
from jaxcgd._base.trees import Tree


class Evaluation(NamedTuple):
    """This is the value, JAX's gradient and the auxiliary output at one point."""

    fun: jax.Array
    jac: Tree
    aux: Any = None


class Objective(NamedTuple):
    """This presents ``fun(x, *args)`` as functions of ``x`` alone."""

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
            with explaining_errors(fun, x, args):
                output = fun(x, *args)
            return split_output(output, has_aux)

        if value_and_grad is None:
            return cls(value_and_aux)

        def own_gradient(x: Tree) -> Evaluation:
            with explaining_errors(value_and_grad, x, args):
                output = value_and_grad(x, *args)
            if not _is_pair(output):
                raise TypeError(
                    "value_and_grad must return (value, gradient), or ((value, aux), "
                    "gradient) with has_aux=True."
                )
            value, aux = split_output(output[0], has_aux)
            return Evaluation(value, checks.conform("The gradient", output[1], x), aux)

        return cls(value_and_aux, own_gradient)

    def value(self, x: Tree) -> jax.Array:
        return self.value_and_aux(x)[0]

    def evaluate(self, x: Tree) -> Evaluation:
        if self.own_gradient is not None:
            return self.own_gradient(x)
        try:
            (value, aux), jac = jax.value_and_grad(self.value_and_aux, has_aux=True)(x)
        except ValueError as error:
            if "Reverse-mode differentiation does not work" in str(error):
                error.add_note(
                    "jaxcgd takes the gradient in reverse mode. If the objective has only forward "
                    "mode, pass value_and_grad=lambda x, *args: (fun(x, *args), "
                    "jax.jacfwd(fun)(x, *args)). With diffrax, its default adjoint works too."
                )
            raise
        return Evaluation(value, jac, aux)


def _is_pair(output: Any) -> bool:
    return isinstance(output, tuple | list) and len(output) == 2


def split_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    """Return the value, whatever it is, and the auxiliary output."""
    if has_aux and not _is_pair(output):
        raise TypeError(
            "With has_aux=True the objective must return a pair (value, aux), but it "
            f"returned {_outline(output)}."
        )
    return output if has_aux else (output, None)


def checked_output(output: Any, has_aux: bool) -> tuple[Any, Any]:
    """Return the value and the auxiliary output, or raise unless the value is a real scalar."""
    value, aux = split_aux(output, has_aux)
    if isinstance(value, tuple | list):
        raise TypeError(
            f"The objective must return a scalar, but it returned {_outline(value)}. To "
            "return (value, aux), pass has_aux=True."
        )
    if not (isinstance(value, int | float | complex) or hasattr(value, "dtype")):
        raise TypeError(f"The objective must return a scalar, but it returned {_outline(value)}.")
    shape = getattr(value, "shape", ())
    if math.prod(shape) != 1:
        raise ValueError(
            f"The objective must return a scalar, but it returned shape {shape}. "
            "Reduce it first, with jnp.sum for example, or use jax.vmap for a batch."
        )
    dtype = value.dtype if hasattr(value, "dtype") else jnp.result_type(value)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(
            f"The objective must return a real floating-point scalar, but it returned "
            f"{dtype}. For a complex value take its .real or jnp.abs(value) ** 2."
        )
    return value, aux


def split_output(output: Any, has_aux: bool) -> tuple[jax.Array, Any]:
    """Return the objective's output as arrays that are not weakly typed."""
    value, aux = checked_output(output, has_aux)
    return _strong(value).reshape(()), jax.tree.map(_strong, aux)


def as_value(value: Any) -> jax.Array:
    """Return the objective's value as a real scalar."""
    return split_output(value, has_aux=False)[0]


def _strong(value: Any) -> jax.Array:
    array = jnp.asarray(value)
    return jnp.asarray(array, array.dtype) if jax.typeof(array).weak_type else array


def _outline(output: Any) -> str:
    if isinstance(output, tuple | list):
        return f"a {type(output).__name__} of length {len(output)}"
    return "an array" if hasattr(output, "dtype") else f"a {type(output).__name__}"
