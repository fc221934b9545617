"""The caller's residuals as one vector, with their loss and their Jacobian."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.objective import split_aux
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._least_squares.losses import LOSSES, derivative
from jaxcgd._linear import matrices
from jaxcgd._linear.matrices import dot
from jaxcgd._problem import hessian as hessians
from jaxcgd._tracing.fingerprint import holds_reverse_rules
from jaxcgd._tracing.program import Program
from jaxcgd._xla.fusion import as_vector, materialise
from jaxcgd._xla.manual_axes import vary, varying_axes

_STATIC = {"static": True}
TOGETHER = 64  # derivatives, which bounds the memory beside the Jacobian's own
FEW_ELEMENTS = 512  # of a Jacobian: one pass over them costs less than calling a matrix product


class GaussNewton(NamedTuple):
    """The ``aux`` of an evaluation."""

    matrix: jax.Array  # 2 J'WJ, which stands for the Hessian
    aux: Any  # the caller's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """A complex residual counts as two."""

    output: Program
    f_scale: jax.Array
    loss: str = dataclasses.field(metadata=_STATIC)
    has_aux: bool = dataclasses.field(metadata=_STATIC)
    precision: Precision = dataclasses.field(metadata=_STATIC)

    def vector(self, x: Tree) -> tuple[jax.Array, Any]:
        """With the auxiliary output."""
        values, aux = split_aux(self.output(x), self.has_aux)
        return flattening.flatten(values, self.precision.dtype), aux

    def each_loss(self, residuals: jax.Array) -> jax.Array:
        """Their sum is the objective."""
        if self.loss == "linear":
            return residuals * residuals
        return self.f_scale**2 * LOSSES[self.loss](jnp.square(residuals / self.f_scale))

    def objective(self, x: Tree) -> Any:
        """As for ``minimize``."""
        residuals, aux = self.vector(x)
        value = jnp.sum(self.each_loss(residuals))
        return (value, aux) if self.has_aux else value

    def linearised(self, x: Tree) -> tuple[jax.Array, jax.Array, Any]:
        """The residuals, their derivatives with a row for each variable, and ``aux``."""

        def of_vector(flat: jax.Array) -> tuple[jax.Array, Any]:
            return self.vector(flattening.unflatten(flat, x))

        def each(product: matrices.Function, like: jax.Array) -> jax.Array:
            places = lax.iota(jnp.int32, like.size)

            def one(k: jax.Array) -> jax.Array:
                return product(vary((places == k).astype(like.dtype), varying_axes(like)))

            return lax.map(one, places, batch_size=min(like.size, TOGETHER))

        flat = flattening.flatten(x, self.precision.dtype)
        # JAX takes no forward derivative of a custom_vjp, and says so only when it compiles.
        if holds_reverse_rules(self.output.code.jaxpr):
            residuals, pull, aux = jax.vjp(of_vector, flat, has_aux=True)
            return residuals, each(lambda u: pull(u)[0], residuals).T, aux
        if flat.size > TOGETHER:
            residuals, aux = of_vector(flat)
            return residuals, each(lambda v: jax.jvp(of_vector, (flat,), (v,), True)[1], flat), aux
        identity = vary(jnp.eye(flat.size, dtype=flat.dtype), varying_axes(flat))
        push = jax.vmap(lambda v: jax.jvp(of_vector, (flat,), (v,), True), out_axes=(None, 0, None))
        return push(identity)

    def evaluation(self, x: Tree) -> tuple[tuple[jax.Array, GaussNewton], Tree]:
        """As ``value_and_grad`` with ``has_aux``. A loss gives weights by its slope alone."""
        residuals, rows, aux = self.linearised(x)
        value = jnp.sum(self.each_loss(residuals))
        if self.loss != "linear":
            roots = jnp.sqrt(derivative(LOSSES[self.loss])(jnp.square(residuals / self.f_scale)))
            residuals, rows = roots * residuals, rows * roots[None, :]
        rows = jnp.concatenate([rows, residuals[None]])
        is_small = len(rows) <= sizes.WRITTEN_OUT and rows.size <= FEW_ELEMENTS
        both = 2 * (_gram_in_one_pass(rows) if is_small else gram(rows))
        grad, matrix = both[-1, :-1], both[:-1, :-1]
        return (value, GaussNewton(matrix, aux)), trees.conj(flattening.unflatten(grad, x))

    def hessian(self, x: Tree) -> jax.Array | None:
        """The whole of it, if JAX can give it."""
        if not hessians.suits(self.output):
            return None
        gradient = jax.grad(lambda x: jnp.sum(self.each_loss(self.vector(x)[0])))
        return hessians.of_gradient(gradient, x, self.precision.dtype)


def gram(rows: jax.Array) -> jax.Array:
    """The products of each with each."""
    return dot(rows, rows.T)


def _gram_in_one_pass(rows: jax.Array) -> jax.Array:
    count, each = len(rows), list(materialise(rows))
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    products = [lax.mul(each[i], each[j]) for i, j in pairs]
    zeros = [np.zeros((), product.dtype) for product in products]
    sums = lax.reduce(products, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))
    places = [pairs.index((min(i, j), max(i, j))) for i, j in np.ndindex(count, count)]
    return as_vector([sums[k] for k in places]).reshape(count, count)
