"""Derivatives of the solution, by the implicit function theorem.

The solve runs on constants. Its results then pass through identity functions whose
derivative rules hold the mathematics, so a solve that is not differentiated pays nothing.
Each rule is itself differentiable, which gives higher orders.
"""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxcgd._base import mistakes, trees
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._derivatives import linear_solve
from jaxcgd._derivatives.final_face import FinalFace
from jaxcgd._tracing.staging import Problem


def with_derivatives(
    problem: Problem,
    x0: Tree,
    x: Tree,
    jac: Tree,
    fun: jax.Array,
    aux: Any,
    success: jax.Array,
    solver: Partial | None = None,
) -> tuple[Tree, jax.Array, Any]:
    """Make ``x``, ``fun`` and ``aux`` differentiable in ``problem``. Failure gives NaN.

    A Hessian that is not positive needs a ``solver`` in place of ``linear_solve.solve``.
    """
    face = FinalFace.of(problem.region, x, jac)
    x = _solution(problem, x0, x, face, success, solver or Partial(linear_solve.solve))
    aux = _auxiliary(problem, x, aux) if jax.tree.leaves(aux) else aux
    return x, _minimum(problem, x0, x, face, fun, success), aux


@jax.custom_jvp
def _solution(
    problem: Problem, x0: Tree, x: Tree, face: FinalFace, success: jax.Array, solver: Partial
) -> Tree:
    return x


def _solution_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    problem, _, _, face, success, solver = primals
    x, change = _solution(*primals), _Change(problem, tangents[0])
    x_dot = change.or_nan(
        "result.x", lambda: _solution_tangent(change, x, face, success, solver), x
    )
    return x, _add_nan_from_start(x_dot, tangents[1], success)


@jax.custom_jvp
def _minimum(
    problem: Problem, x0: Tree, x: Tree, face: FinalFace, fun: jax.Array, success: jax.Array
) -> jax.Array:
    return fun


def _minimum_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    problem, _, x, face, fun, success = primals
    change = _Change(problem, tangents[0])

    def envelope() -> jax.Array:
        # The gradient in the free variables is zero, so their tangent and its solve drop out.
        slope = change.slope(
            lambda moved: moved.objective.value(face.placed(moved.region, x)).astype(fun.dtype)
        )
        return slope + _nan_unless(success, slope)

    fun_dot = change.or_nan("result.fun", envelope, fun) if change.values else jnp.zeros_like(fun)
    return _minimum(*primals), _add_nan_from_start(fun_dot, tangents[1], success)


@jax.custom_jvp
def _auxiliary(problem: Problem, x: Tree, aux: Any) -> Any:
    return aux


def _auxiliary_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, x, aux = primals
    change = _Change(problem, tangents[0])
    x_dot = jax.tree.map(
        lambda t: jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t, tangents[1]
    )

    def total() -> Any:
        return jax.jvp(
            lambda values, x: change.problem(values).objective.value_and_aux(x)[1],
            (change.values, x),
            (change.tangents, x_dot),
        )[1]

    return _auxiliary(*primals), change.or_nan("result.aux", total, aux)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)
_minimum.defjvp(_minimum_jvp, symbolic_zeros=True)
_auxiliary.defjvp(_auxiliary_jvp, symbolic_zeros=True)


class _Change:
    """This holds the leaves of a problem that are being differentiated, with their tangents."""

    def __init__(self, problem: Problem, problem_dot: Problem) -> None:
        self._leaves, self._structure = jax.tree.flatten(problem)
        moved = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(problem_dot))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        self._indices = list(moved)
        self.values = [self._leaves[index] for index in moved]
        self.tangents = list(moved.values())

    def problem(self, values: list[Any]) -> Problem:
        """Return the problem with these values in place of the moved ones."""
        moved = dict(zip(self._indices, values, strict=True))
        leaves = [moved.get(index, leaf) for index, leaf in enumerate(self._leaves)]
        return jax.tree.unflatten(self._structure, leaves)

    def slope(self, function: Callable[[Problem], jax.Array]) -> jax.Array:
        """Return the derivative of a scalar along the tangents."""

        def of_values(values: list[Any]) -> jax.Array:
            return function(self.problem(values))

        # A custom_vjp has only reverse mode, and a while_loop only forward mode.
        try:
            value, gradient = jax.value_and_grad(of_values)(self.values)
        except Exception as error:
            if not mistakes.is_missing_rule(error):
                raise
            return jax.jvp(of_values, (self.values,), (self.tangents,))[1]
        return trees.dot(trees.conj(gradient), self.tangents, value.dtype)

    def or_nan(self, field: str, tangent: Callable[[], Any], like: Any) -> Any:
        """Return ``tangent()``, or NaN and a warning if JAX cannot differentiate that far.

        All rules are traced whichever output is wanted, so raising here would also refuse
        the derivatives that do exist. The warning comes when the NaN is computed.
        """
        try:
            return tangent()
        except Exception as error:
            if not mistakes.is_missing_rule(error):
                raise
            reason = (
                f"The derivative of {field} is NaN, because JAX cannot differentiate the "
                f"objective far enough: {type(error).__name__}: {error}\n"
                "result.x needs second derivatives, in reverse mode. Use lax.scan in place of "
                "lax.while_loop, make custom rules differentiable themselves, and with diffrax "
                "pass adjoint=diffrax.DirectAdjoint()."
            )

        def solve(_: Any, target: jax.Array) -> jax.Array:
            shape = jax.ShapeDtypeStruct((), target.dtype)
            return target * jax.pure_callback(lambda: _warned_nan(reason), shape)

        total = trees.total(jnp.real, jnp.float32, self.tangents)
        poison = lax.custom_linear_solve(lambda v: v, total, solve, symmetric=True)
        return jax.tree.map(lambda leaf: _filled(leaf, poison), like)


def _warned_nan(reason: str) -> np.float32:
    try:
        warnings.warn(reason, RuntimeWarning, stacklevel=1)
    except RuntimeWarning:  # warnings are errors, but none can leave a host callback whole
        logging.getLogger("jaxcgd").warning(reason)
    return np.float32(np.nan)


def _filled(like: jax.Array, value: jax.Array) -> Any:
    if not jnp.issubdtype(like.dtype, jnp.inexact):
        return np.zeros(like.shape, jax.dtypes.float0)
    return jnp.ones_like(like) * value.astype(like.dtype)


def _solve_symmetric(
    matrix: Callable[[Tree], Tree], target: Tree, solve: Callable[..., Tree]
) -> Tree:
    """Call ``custom_linear_solve``, which JAX transposes only if every leaf is a tangent."""
    if len(jax.tree.leaves(target)) > 1:
        anchor = trees.total(jnp.real, jnp.float32, target)
        target = jax.tree.map(lambda a: jnp.where(False, anchor.astype(a.dtype), a), target)
    return lax.custom_linear_solve(matrix, target, solve, symmetric=True)


def _nan_unless(success: jax.Array, tangent: Tree) -> Tree:
    """Return zero after a success and NaN after a failure, in forward and in reverse mode.

    A tangent of zero stays zero, so that a failed solve can be masked out.
    """

    def solve(_: Any, target: Tree) -> Tree:
        harmless = success | (
            trees.total(jnp.abs, jnp.float32, jax.tree.map(jnp.sign, target)) == 0
        )
        return jax.tree.map(lambda a: _filled(a, jnp.where(harmless, 0, jnp.nan)), target)

    return _solve_symmetric(lambda v: v, tangent, solve)


def _add_nan_from_start(tangent: Tree, x0_dot: Tree, success: jax.Array) -> Tree:
    """A solution does not depend on the start, but the end of a failed solve does."""
    moved = [t for t in jax.tree.leaves(x0_dot) if not isinstance(t, SymbolicZero)]
    if not moved:
        return tangent
    poison = trees.total(jnp.real, jnp.float32, _nan_unless(success, moved))
    spread = _nan_unless(success, jax.tree.map(lambda t: _filled(t, poison), tangent))
    return jax.tree.map(jnp.add, tangent, spread)


def _solution_tangent(
    change: _Change, x: Tree, face: FinalFace, success: jax.Array, solver: Partial
) -> Tree:
    """Solve ``H x_dot = -d(gradient)`` on the face, in real coordinates, where H is symmetric."""
    if not change.values or not trees.size(x):
        return trees.zeros_like(x)
    here = change.problem(lax.stop_gradient(change.values))
    precision = Precision.of(x, jax.eval_shape(here.objective.value, x).dtype)

    def gradient(values: list[Any], point: list[jax.Array]) -> list[jax.Array]:
        moved = change.problem(values)
        jac = moved.objective.evaluate(face.placed(moved.region, _from_reals(point, x))).jac
        return _as_reals(trees.conj(face.free_part(jac)), precision)

    point = _as_reals(x, precision)
    _, pull = jax.jvp(lambda values: gradient(values, point), (change.values,), (change.tangents,))
    # Reverse mode twice, because an objective with a custom_vjp has no forward mode.
    _, transposed = jax.vjp(lambda point: gradient(change.values, point), point)
    given = here.preconditioner
    precondition = given and (
        lambda v: _as_reals(face.free_part(given(_from_reals(v, x))), precision)
    )

    def solve(hessian: Callable[[Any], Any], target: list[jax.Array]) -> list[jax.Array]:
        return solver(hessian, precondition, target, success, precision)

    step = _solve_symmetric(lambda v: transposed(v)[0], pull, solve)
    x_dot = face.free_part(_from_reals([-leaf for leaf in step], x))
    if face.sides is None:
        return x_dot
    # The variables on a bound follow it.
    _, followed = jax.jvp(
        lambda values: face.placed(change.problem(values).region, x),
        (change.values,),
        (change.tangents,),
    )
    return jax.tree.map(lambda a, b, c: a + b + c, x_dot, followed, _nan_unless(success, followed))


def _as_reals(tree: Tree, precision: Precision) -> list[jax.Array]:
    leaves = [trees.cast(leaf, precision.dtype) for leaf in jax.tree.leaves(tree)]
    return [part for a in leaves for part in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]


def _from_reals(parts: list[jax.Array], like: Tree) -> Tree:
    remaining = iter(parts)

    def rebuild(leaf: jax.Array) -> jax.Array:
        real = next(remaining)
        whole = lax.complex(real, next(remaining)) if jnp.iscomplexobj(leaf) else real
        return whole.astype(leaf.dtype)

    return jax.tree.map(rebuild, like)
