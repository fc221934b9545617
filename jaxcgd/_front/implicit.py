"""Derivatives of the solution, by the implicit function theorem.

The solve runs on constants. Its results then pass through identity functions whose
derivative rules hold the mathematics, so a solve that is not differentiated pays nothing.
Each rule is itself differentiable, which gives higher orders.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg

from jaxcgd._base import trees
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._solve.state import State
from jaxcgd._tracing.staging import Data, Staged


def with_derivatives(
    staged: Staged, data: Data, x0: Tree, state: State, precision: Precision
) -> State:
    """Make ``x``, ``fun`` and ``aux`` differentiable in ``data``. Failure gives NaN."""

    @jax.custom_jvp
    def solution(data: Data, x0: Tree, x: Tree, success: jax.Array) -> Tree:
        return x

    def solution_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
        data, _, _, success = primals
        x, change = solution(*primals), _Change(data, tangents[0])
        x_dot = change.or_nan(lambda: _solution_tangent(staged, change, x, success, precision), x)
        return x, _spoiled_by_start(x_dot, tangents[1], success)

    @jax.custom_jvp
    def minimum(data: Data, x0: Tree, x: Tree, fun: jax.Array, success: jax.Array) -> jax.Array:
        return fun

    def minimum_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        data, _, x, fun, success = primals
        change = _Change(data, tangents[0])

        def envelope() -> jax.Array:
            if not change.values:
                return jnp.zeros_like(fun)
            # The gradient in x is zero, so the tangent of x and its linear solve drop out.
            partial = jax.grad(lambda v: staged.objective(change.data(v)).value(x))(change.values)
            slope = trees.dot(trees.conj(partial), change.tangents, fun.dtype)
            return slope * jnp.where(success, 1, jnp.nan).astype(fun.dtype)

        fun_dot = _spoiled_by_start(change.or_nan(envelope, fun), tangents[1], success)
        return minimum(*primals), fun_dot

    @jax.custom_jvp
    def auxiliary(data: Data, x: Tree, aux: Any) -> Any:
        return aux

    def auxiliary_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        data, x, aux = primals
        change = _Change(data, tangents[0])

        def total() -> Any:
            return jax.jvp(
                lambda v, x: staged.objective(change.data(v)).value_and_aux(x)[1],
                (change.values, x),
                (change.tangents, _instantiated(tangents[1])),
            )[1]

        return auxiliary(*primals), change.or_nan(total, aux)

    solution.defjvp(solution_jvp, symbolic_zeros=True)
    minimum.defjvp(minimum_jvp, symbolic_zeros=True)
    auxiliary.defjvp(auxiliary_jvp, symbolic_zeros=True)
    x = solution(data, x0, state.x, state.success)
    aux = auxiliary(data, x, state.aux) if jax.tree.leaves(state.aux) else state.aux
    return state._replace(x=x, fun=minimum(data, x0, x, state.fun, state.success), aux=aux)


class _Change:
    """The leaves of the data that are being differentiated, with their tangents."""

    def __init__(self, data: Data, data_dot: Data) -> None:
        self._leaves, self._structure = jax.tree.flatten(data)
        moved = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(data_dot))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        self._indices = list(moved)
        self.values = [self._leaves[index] for index in moved]
        self.tangents = list(moved.values())

    def data(self, values: list[Any]) -> Data:
        """The data with these values in place of the moved ones."""
        moved = dict(zip(self._indices, values, strict=True))
        leaves = [moved.get(index, leaf) for index, leaf in enumerate(self._leaves)]
        return jax.tree.unflatten(self._structure, leaves)

    def or_nan(self, tangent: Callable[[], Any], like: Any) -> Any:
        """``tangent()``, or NaN if JAX cannot differentiate the objective that far.

        All rules are traced whichever output is wanted, so raising here would also refuse
        the derivatives that do exist.
        """
        try:
            return tangent()
        except (TypeError, ValueError, NotImplementedError):
            poison = jnp.nan * trees.total(jnp.real, jnp.float32, self.tangents)

            def spoiled(leaf: jax.Array) -> Any:
                if not jnp.issubdtype(leaf.dtype, jnp.inexact):
                    return np.zeros(leaf.shape, jax.dtypes.float0)
                return jnp.ones_like(leaf) * poison.astype(leaf.dtype)

            return jax.tree.map(spoiled, like)


def _spoiled_by_start(tangent: Tree, x0_dot: Tree, success: jax.Array) -> Tree:
    """A solution does not depend on the start, but the end of a failed solve does."""
    moved = [t for t in jax.tree.leaves(x0_dot) if not isinstance(t, SymbolicZero)]
    if not moved:
        return tangent
    poison = jnp.where(success, 0, jnp.nan).astype(jnp.float32) * trees.total(
        jnp.real, jnp.float32, moved
    )
    return jax.tree.map(lambda t: t + poison.astype(t.dtype), tangent)


def _instantiated(tangent: Tree) -> Tree:
    return jax.tree.map(
        lambda t: jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t, tangent
    )


def _solution_tangent(
    staged: Staged, change: _Change, x: Tree, success: jax.Array, precision: Precision
) -> Tree:
    """Solve ``H x_dot = -d(gradient)``, in real coordinates, where H is symmetric."""
    if not change.values:
        return trees.zeros_like(x)

    def gradient(values: list[Any], point: list[jax.Array]) -> list[jax.Array]:
        jac = staged.objective(change.data(values)).evaluate(_from_reals(point, x)).jac
        return _as_reals(trees.conj(jac), precision)

    point = _as_reals(x, precision)
    _, pull = jax.jvp(lambda values: gradient(values, point), (change.values,), (change.tangents,))
    # Reverse mode twice, because an objective with a custom_vjp has no forward mode.
    _, transposed = jax.vjp(lambda point: gradient(change.values, point), point)
    precondition = staged.preconditioner(lax.stop_gradient(change.data(change.values)))

    def real_preconditioner(vector: list[jax.Array]) -> list[jax.Array]:
        return (
            vector
            if precondition is None
            else _as_reals(precondition(_from_reals(vector, x)), precision)
        )

    def checked_solve(hessian: Callable[[Any], Any], target: list[jax.Array]) -> list[jax.Array]:
        # The check is in here so that it applies to the transposed solve too.
        magnitude = trees.max_abs(target, precision.dtype)
        target = trees.scale(trees.reciprocal(magnitude), target)
        answer = _linear_cg(hessian, real_preconditioner, target, precision)
        residual = trees.norm(jax.tree.map(jnp.subtract, hessian(answer), target), precision.dtype)
        solved = success & (
            residual <= precision.point_eps ** (1 / 3) * trees.norm(target, precision.dtype)
        )
        answer = trees.scale(jnp.where(solved, magnitude, jnp.nan), answer)
        # Zero stays zero, so that a failed member of a batch can be masked out.
        unmoved = trees.total(jnp.abs, precision.dtype, target) == 0
        return trees.where(unmoved, target, answer)

    step = lax.custom_linear_solve(lambda v: transposed(v)[0], pull, checked_solve, symmetric=True)
    return _from_reals([-leaf for leaf in step], x)


def _linear_cg(
    hessian: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    target: list[jax.Array],
    precision: Precision,
) -> list[jax.Array]:
    """JAX's linear CG. Its inner products need automatic mesh axes, so it is given them."""
    limits = {
        "tol": precision.point_eps**0.85,
        "maxiter": min(1000 + 20 * trees.size(target), 2**30),
    }
    shardings = [jax.typeof(leaf).sharding for leaf in target]
    mesh = next((s.mesh for s in shardings if s.mesh.explicit_axes), None)
    if mesh is None:
        return cg(hessian, target, M=precondition, **limits)[0]
    axes, specs = mesh.explicit_axes, [sharding.spec for sharding in shardings]
    hessian, precondition = (
        jax.sharding.explicit_axes(f, axes=axes, in_sharding=(specs,))
        for f in (hessian, precondition)
    )

    def solve(target: list[jax.Array]) -> list[jax.Array]:
        return cg(hessian, target, M=precondition, **limits)[0]

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(solve, axes=axes, out_sharding=specs)(target)


def _as_reals(tree: Tree, precision: Precision) -> list[jax.Array]:
    leaves = [trees.cast(leaf, precision.dtype) for leaf in jax.tree.leaves(tree)]
    return [part for a in leaves for part in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]


def _from_reals(parts: list[jax.Array], like: Tree) -> Tree:
    remaining = iter(parts)

    def rebuild(leaf: jax.Array) -> jax.Array:
        real = next(remaining)
        return (lax.complex(real, next(remaining)) if jnp.iscomplexobj(leaf) else real).astype(
            leaf.dtype
        )

    return jax.tree.map(rebuild, like)
