"""From a model and a point to standard errors, on the face that bounds and constraints leave."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening, trees
from jaxcgd._base.box import Box, Region, flat_limits, is_held
from jaxcgd._base.objective import checked_output, split_aux
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._derivatives.final_face import FinalFace
from jaxcgd._error_bars import inverse, spectrum
from jaxcgd._error_bars.held import with_held
from jaxcgd._error_bars.surface import Surface
from jaxcgd._linear import matrices
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.limits import Limits, Pull
from jaxcgd._tracing.program import Program


class Model(NamedTuple):
    """The caller's function of one vector: the objective, or the residuals as one vector."""

    function: matrices.Function
    shape: jax.ShapeDtypeStruct
    precision: Precision
    residuals: bool

    @classmethod
    def of(cls, output: Program, x: Tree, has_aux: bool, residuals: bool) -> "Model":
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


def estimated(
    model: Model,
    constraints: Constraints | None,
    x: Tree,
    region: Region,
    success: jax.Array,
    multipliers: Any,
) -> tuple[Tree, jax.Array]:
    """The standard errors and the covariance."""
    dtype, eps = model.precision.dtype, model.precision.point_eps
    flat = flattening.flatten(x, dtype)
    if not flat.size:
        return x, jnp.zeros((0, 0), dtype)
    low, up = limits = flat_limits(region, x, dtype)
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
        held = is_held(flat, grad, low, up)
        # From just inside a bound where the gradient is infinite, or its product with 0 is NaN.
        box, steep = Box(low, up), jnp.where(jnp.isnan(grad), jnp.inf, grad)
        inside = FinalFace.of(box, flat, steep).placed(box, flat)
    normals, clip = surface and surface.normals, lambda x: jnp.clip(x, low, up)
    value, variance = model.value(flat), jnp.ones((), dtype)
    noise = jnp.sqrt(2 * value) if model.residuals else variance
    point = spectrum.Point(inside, ~fixed & ~held, normals, clip, eps, noise, model.residuals)

    def curvatures(rows: jax.Array) -> jax.Array:
        return jnp.sum(rows * rows, axis=1) if model.residuals else jnp.diagonal(rows)

    function = model.function if model.residuals else jax.grad(lagrangian)
    measure = matrices.exact(function, flat, symmetric=not model.residuals) or (
        matrices.by_differences(function, flat, limits, jnp.abs(value), curvatures, eps)
    )
    found, output, varies = spectrum.measured(point, measure)
    if model.residuals:
        counted = jnp.sum((output != 0) | varies).astype(dtype)  # the others are gaps
        variance = 2 * value / jnp.maximum(counted - inverse.rank(point, found), 0)
    hidden = model.precision.value_eps * jnp.abs(value)
    stderr, matrix, sound = inverse.errors(point, found, model.precision, variance, hidden)
    if isinstance(region, Box):
        along = functools.partial(_curvature_along, model, measure, inside, fixed)
        stderr, matrix = with_held(stderr, matrix, variance, grad, held, point, along)
    sound &= success & jnp.isfinite(value + variance) & ((low <= flat) & (flat <= up)).all()
    if surface is not None:
        reach = jnp.linalg.norm(surface.normals * found.sizes[None, :], axis=1) * variance**0.5
        sound &= (surface.excesses <= inverse.LONGEST_STEP * reach).all()
    stderr = jnp.where(sound & ~held, stderr, jnp.nan)
    return flattening.unflatten(stderr, x), jnp.where(sound, matrix, jnp.nan)


def _curvature_along(
    model: Model, measure: matrices.Products, x: jax.Array, fixed: jax.Array, moves: jax.Array
) -> jax.Array:
    """Return the Hessian, or J'J, times each row."""
    one = jnp.ones((), x.dtype)
    if not model.residuals:
        return measure(x, moves, one)[1]
    rows = measure(x, jnp.diag((~fixed).astype(x.dtype)), one)[1]
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    return matrices.dot(matrices.dot(moves, rows), rows.T)


def _of_vector(limits: Limits, like: Tree) -> Limits:
    def linearised(vector: jax.Array) -> tuple[jax.Array, Pull]:
        values, pull = limits.pressing(flattening.unflatten(vector, like))
        return values, lambda y: flattening.flatten(pull(y), vector.dtype)

    return limits._replace(parts=[linearised])


def _lagrangian(
    model: Model, constraints: Constraints, like: Tree, multipliers: jax.Array, vector: jax.Array
) -> jax.Array:
    outputs = [part.fun(flattening.unflatten(vector, like)) for part in constraints.parts]
    return model.function(vector) + jnp.sum(multipliers * flattening.flatten(outputs, vector.dtype))
