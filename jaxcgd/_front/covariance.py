"""``covariance``: the standard errors of a fit."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import checks, flattening, sizes, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.objective import checked_output, split_aux
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._constraints.limits import Limits, Pull
from jaxcgd._constraints.surface import Surface
from jaxcgd._curvature import inverse, matrices, spectrum
from jaxcgd._derivatives.final_face import FinalFace
from jaxcgd._front.bounds import as_region
from jaxcgd._front.constraints import Constraint, Constraints
from jaxcgd._front.result import Result, brief
from jaxcgd._solve.state import State
from jaxcgd._tracing import cache
from jaxcgd._tracing.arguments import trace_with
from jaxcgd._tracing.program import Program
from jaxcgd._xla import devices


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
    constraints: Constraint | Sequence[Constraint] | None = None,
    has_aux: bool = False,
    residuals: bool = False,
) -> Covariance:
    """The standard errors and the covariance of fitted parameters.

    A standard error is 0 for a fixed variable, NaN for one that is held on a bound, and inf for
    one that the data do not determine. All are NaN if ``x`` is no minimiser, or is a
    constrained result that comes without its constraints.

    Args:
        fun: A summed negative log-likelihood ``fun(x, *args)``, whose Hessian is inverted.
        x: A :class:`Result`, or the point that any optimiser found: a pytree of at most
            5,000 real numbers.
        args: As for :func:`minimize`.
        bounds: Those of the fit, as for :func:`minimize`.
        constraints: Likewise. The errors are those on the surface of the ones that hold ``x``.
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
    multipliers = None
    if isinstance(x, Result | State):
        result = x if isinstance(x, Result) else Result(x)
        x, success, multipliers = result.x, result.success, result.multipliers
        if np.ndim(success):
            raise ValueError("x is a batch of results. Map covariance over it with jax.vmap.")
    x = checks.as_parameters("x", x)
    _require_fit(x)
    region = as_region(bounds, x)
    limits = Constraints.of(constraints, None, x)
    if multipliers is not None and (limits is None or limits.size != trees.size(multipliers)):
        success, multipliers = np.False_, None  # it was found under others
    output = trace_with(fun, x, checks.as_args(args))
    model = _Model.of(output, x, bool(has_aux), bool(residuals))
    if residuals and limits is None:
        _require_enough(jax.eval_shape(model.function, model.shape).size, x, region)
    # This trace holds the derivatives, so a compiled one can be used again whatever their rules.
    inputs = x, region, success, multipliers
    program = Program.traced(functools.partial(_estimated, model, limits), fun, *inputs)
    if checks.is_traced((program, inputs)):
        return cache.call_with_rules(_run, program, *inputs)
    inputs, program = devices.together((inputs, program))
    return cache.call(_run, (), program, *inputs)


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

    def value(self, vector: jax.Array) -> jax.Array:
        output = self.function(vector)
        return jnp.sum(output * output) / 2 if self.residuals else output

    def gradient(self, vector: jax.Array) -> jax.Array:
        return (jax.grad if matrices.reverses(self.value, vector) else jax.jacfwd)(self.value)(
            vector
        )


def _estimated(
    model: _Model,
    constraints: Constraints | None,
    x: Tree,
    region: Region,
    success: jax.Array,
    multipliers: Any,
) -> Covariance:
    dtype, eps = model.precision.dtype, model.precision.point_eps
    flat = flattening.flatten(x, dtype)
    if not flat.size:
        return Covariance(x, jnp.zeros((0, 0), dtype))
    low, up = limits = _limits(region, x, flat)
    fixed, held, inside, surface = low == up, jnp.zeros(flat.shape, bool), flat, None
    lagrangian = model.function
    if isinstance(region, Box) or constraints is not None:
        grad = model.gradient(flat)
    if constraints is not None:
        on_vector = _of_vector(constraints.limits(dtype), x)
        known = None if multipliers is None else -flattening.flatten(multipliers, dtype)
        between = (low < flat) & (flat < up)
        surface = Surface.at(on_vector, flat, grad, between, known, model.precision)
        grad += jnp.dot(surface.multipliers, surface.normals, precision="highest")
        if not model.residuals:
            lagrangian = functools.partial(_lagrangian, model, constraints, x, surface.multipliers)
    if isinstance(region, Box):
        held = ~fixed & (((flat <= low) & ~(grad < 0)) | ((flat >= up) & ~(grad > 0)))
        # From just inside a bound where the gradient is infinite, or its product with 0 is NaN.
        box, steep = Box(low, up), jnp.where(jnp.isnan(grad), jnp.inf, grad)
        inside = FinalFace.of(box, flat, steep).placed(box, flat)
    normals, clip = surface and surface.normals, lambda x: jnp.clip(x, low, up)
    point = spectrum.Point(inside, ~fixed & ~held, normals, clip, eps, model.residuals)

    def curvatures(rows: jax.Array) -> jax.Array:
        return jnp.sum(rows * rows, axis=1) if model.residuals else jnp.diagonal(rows)

    function = model.function if model.residuals else jax.grad(lagrangian)
    value, variance = model.value(flat), jnp.ones((), dtype)
    measure = matrices.exact(function, flat, symmetric=not model.residuals) or (
        matrices.by_differences(function, flat, limits, jnp.abs(value), curvatures, eps)
    )
    found, output, varies = spectrum.measured(point, measure)
    if model.residuals:
        counted = jnp.sum((output != 0) | varies).astype(dtype)  # the others are gaps
        variance = 2 * value / jnp.maximum(counted - inverse.rank(point, found), 0)
    hidden = model.precision.value_eps * jnp.abs(value)
    stderr, matrix, sound = inverse.errors(point, found, model.precision, variance, hidden)
    sound &= success & jnp.isfinite(value + variance) & ((low <= flat) & (flat <= up)).all()
    if surface is not None:
        reach = jnp.linalg.norm(surface.normals * found.sizes[None, :], axis=1) * variance**0.5
        sound &= (surface.excesses <= inverse.LONGEST_STEP * reach).all()
    stderr = jnp.where(sound & ~held, stderr, jnp.nan)
    return Covariance(flattening.unflatten(stderr, x), jnp.where(sound, matrix, jnp.nan))


def _of_vector(limits: Limits, like: Tree) -> Limits:
    def linearised(vector: jax.Array) -> tuple[jax.Array, Pull]:
        values, pull = limits.pressing(flattening.unflatten(vector, like))
        return values, lambda y: flattening.flatten(pull(y), vector.dtype)

    return limits._replace(parts=[linearised])


def _lagrangian(
    model: _Model, constraints: Constraints, like: Tree, multipliers: jax.Array, vector: jax.Array
) -> jax.Array:
    outputs = [part.fun(flattening.unflatten(vector, like)) for part in constraints.parts]
    return model.function(vector) + jnp.sum(multipliers * flattening.flatten(outputs, vector.dtype))


def _limits(region: Region, x: Tree, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
    if not isinstance(region, Box):
        return jnp.full_like(flat, -jnp.inf), jnp.full_like(flat, jnp.inf)
    low, up = (jax.tree.map(lambda b, a: jnp.broadcast_to(b, a.shape), side, x) for side in region)
    return flattening.flatten(low, flat.dtype), flattening.flatten(up, flat.dtype)
