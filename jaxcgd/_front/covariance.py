"""``covariance``: the standard errors of a fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks, flattening, sizes, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.objective import checked_output, split_aux
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._curvature import inverse, matrices
from jaxcgd._derivatives.final_face import FinalFace
from jaxcgd._front.bounds import as_region
from jaxcgd._front.result import Result, brief
from jaxcgd._solve.state import State
from jaxcgd._tracing import cache
from jaxcgd._tracing.arguments import trace_with
from jaxcgd._tracing.program import Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Covariance:
    """The errors of a fit: a pytree of arrays, which passes through ``jit`` and ``vmap``.

    Attributes:
        stderr: The standard errors, with the structure of ``x``.
        matrix: The n x n covariance, in the order of ``jax.flatten_util.ravel_pytree``.
    """

    stderr: Any
    matrix: jax.Array

    def __repr__(self) -> str:
        return f"Covariance(stderr={brief(self.stderr)}, matrix={brief(self.matrix)})"


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: tuple[Any, Any] | None = None,
    has_aux: bool = False,
    residuals: bool = False,
) -> Covariance:
    """The standard errors and the covariance of fitted parameters.

    A standard error is 0 for a fixed variable, NaN for one that is held on a bound, and inf for
    one that the data do not determine. All are NaN if ``x`` is no minimiser.

    Args:
        fun: A summed negative log-likelihood ``fun(x, *args)``, whose Hessian is inverted.
        x: A :class:`Result`, or the point that any optimiser found: a pytree of at most
            5,000 real numbers.
        args: As for :func:`minimize`.
        bounds: Those of the fit, as for :func:`minimize`.
        has_aux: Whether ``fun`` returns ``(value, aux)``.
        residuals: If true, ``fun`` returns the residuals of a least-squares fit, as any pytree.
            The covariance is then ``s^2 (J'J)^-1``, as in SciPy's ``curve_fit``, where ``s^2`` is
            their sum of squares over their number less that of the free, determined directions.
            A residual that is exactly 0 and depends on no variable is a gap, and is not counted.

    Returns:
        The standard errors and the covariance matrix.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcgd
        >>> counts = jnp.array([3.0, 5, 4, 4])
        >>> deviance = lambda rate: jnp.sum(rate - counts * jnp.log(rate))
        >>> result = jaxcgd.minimize(deviance, 1.0)
        >>> print(f"{result.x:.2f} {jaxcgd.covariance(deviance, result).stderr:.2f}")
        4.00 1.00
    """
    checks.require_callable("fun", fun)
    success: Any = np.True_
    if isinstance(x, Result | State):
        x, success = x.x, x.success
        if np.ndim(success):
            raise ValueError("x is a batch of results. Map covariance over it with jax.vmap.")
    x = checks.as_parameters("x", x)
    _require_fit(x)
    region = as_region(bounds, x)
    output = trace_with(fun, x, checks.as_args(args))
    model = _Model.of(output, x, bool(has_aux), bool(residuals))
    if residuals:
        _require_enough(jax.eval_shape(model.function, model.shape).size, x, region)
    # This trace holds the derivatives, so a compiled one can be used again whatever their rules.
    program = Program.traced(functools.partial(_estimated, model), fun, x, region, success)
    if checks.is_traced((program, x, region)):
        return cache.call_with_rules(_run, program, x, region, success)
    return cache.call(_run, (), program, x, region, success)


def _run(program: Program, *inputs: Any) -> Covariance:
    return program(*inputs)


def _require_fit(x: Tree) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError(
            "covariance takes no complex parameters. Split each into its real and imaginary parts."
        )
    if trees.size(x) > sizes.DENSE:
        raise ValueError(
            f"covariance takes at most {sizes.DENSE:,} unknowns, and x has {trees.size(x):,}. For "
            "a few of the errors, solve with jax.scipy.sparse.linalg.cg on Hessian-vector products."
        )


def _require_enough(count: int, x: Tree, region: Region) -> None:
    unknowns = trees.size(x)
    if isinstance(region, Box) and not checks.is_traced(region):
        fixed = region.map(lambda low, up, a: np.broadcast_to(np.equal(low, up), a.shape).sum(), x)
        unknowns -= sum(jax.tree.leaves(fixed))
    if count <= unknowns:
        raise ValueError(
            f"With residuals=True, fun must return more residuals than there are unknowns, but it "
            f"returned {count} for {unknowns}. Return them unsquared and unsummed, add data, or "
            "pass a negative log-likelihood without residuals=True."
        )


class _Model(NamedTuple):
    """The caller's function of one vector: the objective, or the residuals as one vector."""

    function: matrices.Function
    shape: jax.ShapeDtypeStruct
    precision: Precision
    residuals: bool

    @classmethod
    def of(cls, output: Program, x: Tree, has_aux: bool, residuals: bool) -> "_Model":
        like = jax.eval_shape(lambda x: split_aux(output(x), has_aux)[0], x)
        leaves = jax.tree.leaves(like)
        if not residuals and sum(leaf.size for leaf in leaves) > 1 and not isinstance(like, tuple):
            raise ValueError(
                "fun must return a scalar, the summed negative log-likelihood. If it returns the "
                "residuals of a least-squares fit, pass residuals=True."
            )
        if not residuals:
            checked_output(like, has_aux=False)
        precision = Precision.of(x, jnp.result_type(float, *leaves))

        def function(vector: jax.Array) -> jax.Array:
            value = split_aux(output(flattening.unflatten(vector, x)), has_aux)[0]
            flat = flattening.flatten(value, precision.dtype)
            return flat if residuals else flat[0]

        return cls(
            function, jax.ShapeDtypeStruct((trees.size(x),), precision.dtype), precision, residuals
        )


def _estimated(model: _Model, x: Tree, region: Region, success: jax.Array) -> Covariance:
    dtype, eps = model.precision.dtype, model.precision.point_eps
    flat = flattening.flatten(x, dtype)
    if not flat.size:
        return Covariance(x, jnp.zeros((0, 0), dtype))
    low, up = limits = _limits(region, x, flat)
    function = model.function if model.residuals else jax.grad(model.function)
    output = model.function(flat)
    value = jnp.sum(output * output) / 2 if model.residuals else output

    def curvatures(rows: jax.Array) -> jax.Array:
        return jnp.sum(rows * rows, axis=1) if model.residuals else jnp.diagonal(rows)

    rows = matrices.exact(function, flat, symmetric=not model.residuals) or (
        matrices.by_differences(function, flat, limits, jnp.abs(value), curvatures, eps)
    )
    slopes = rows(flat, 1.0) if model.residuals else None
    grad = function(flat) if slopes is None else jnp.sum(slopes * output[None, :], axis=1)
    fixed = low == up
    held = ~fixed & (((flat <= low) & ~(grad < 0)) | ((flat >= up) & ~(grad > 0)))
    free, inside = ~fixed & ~held, flat
    if isinstance(region, Box):
        # From just inside a bound where the gradient is infinite, or its product with 0 is NaN.
        box = Box(low, up)
        inside = FinalFace.of(box, flat, jnp.where(jnp.isnan(grad), jnp.inf, grad)).placed(
            box, flat
        )
        grad = jnp.sum(rows(inside, 1.0) * output[None, :], axis=1) if model.residuals else grad
    point = inverse.Point(
        inside, jnp.where(free, grad, 0), free, lambda x: jnp.clip(x, low, up), model.precision
    )

    spectrum = (inverse.of_jacobian if model.residuals else inverse.of_hessian)(point, rows)
    variance = jnp.ones_like(value)
    if slopes is not None:
        counted = jnp.sum((output != 0) | (slopes != 0).any(axis=0))  # the others are gaps
        variance = 2 * value / jnp.maximum(counted - spectrum.rank, 0).astype(dtype)
    hidden = model.precision.value_eps * jnp.abs(value)
    stderr, matrix, sound = inverse.errors(point, spectrum, variance, hidden)
    sound &= success & jnp.isfinite(value + variance) & ((low <= flat) & (flat <= up)).all()
    stderr = jnp.where(sound & ~held, stderr, jnp.nan)
    return Covariance(flattening.unflatten(stderr, x), jnp.where(sound, matrix, jnp.nan))


def _limits(region: Region, x: Tree, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
    if not isinstance(region, Box):
        return jnp.full_like(flat, -jnp.inf), jnp.full_like(flat, jnp.inf)
    low, up = (jax.tree.map(lambda b, a: jnp.broadcast_to(b, a.shape), side, x) for side in region)
    return flattening.flatten(low, flat.dtype), flattening.flatten(up, flat.dtype)
