"""From a model and a point to standard errors, on the face that bounds and constraints leave."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening
from jaxcgd._base.box import Box, Region, clip, flat_limits, is_held
from jaxcgd._base.objective import checked_output, split_aux
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._derivatives.final_face import FinalFace
from jaxcgd._error_bars import from_jacobian, inverse, products
from jaxcgd._error_bars.from_jacobian import LONGEST_STEP
from jaxcgd._error_bars.held import with_held
from jaxcgd._error_bars.of_fit import FitEnd, errors_of_fit
from jaxcgd._error_bars.spectrum import Point, measure_spectrum
from jaxcgd._error_bars.surface import Surface, row_norms
from jaxcgd._newton.namespace import TRACED
from jaxcgd._newton.residuals import Residuals
from jaxcgd._problem import matrices
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.limits import Limits, Pull
from jaxcgd._tracing.program import Program


class Model(NamedTuple):
    """A model is a likelihood or a fit's residuals, at points like ``like``."""

    output: Program
    like: Tree
    has_aux: bool
    precision: Precision
    residuals: Residuals | None

    @classmethod
    def of(cls, output: Program, x: Tree, has_aux: bool, residuals: bool) -> "Model":
        """Check what it returns."""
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
        fit = Residuals(output, None, "linear", has_aux, precision) if residuals else None
        return cls(output, x, has_aux, precision, fit)

    def value(self, vector: jax.Array) -> jax.Array:
        """Return the negative log-likelihood, which for residuals is half their sum of squares."""
        found = split_aux(self.output(flattening.unflatten(vector, self.like)), self.has_aux)[0]
        flat = flattening.flatten(found, self.precision.dtype)
        return flat[0] if self.residuals is None else jnp.sum(flat * flat) / 2

    def gradient(self, vector: jax.Array) -> jax.Array:
        """Return the gradient by whichever mode JAX has."""
        mode = jax.grad if matrices.reverses(self.value, vector) else jax.jacfwd
        return mode(self.value)(vector)


class _ActiveLimits(NamedTuple):
    """This holds what bounds and constraints make of a point, which is one vector."""

    x: jax.Array
    limits: tuple[jax.Array, jax.Array]
    box: Box | None
    held: jax.Array
    grad: Any  # of the Lagrangian; None if nothing limits x
    surface: Surface | None


def errors_at_point(
    model: Model,
    constraints: Constraints | None,
    x: Tree,
    region: Region,
    success: jax.Array,
    multipliers: Any,
) -> tuple[Tree, jax.Array]:
    """Return the standard errors and the covariance, or NaN unless x is a minimiser."""
    dtype = model.precision.dtype
    flat = flattening.flatten(x, dtype)
    if not flat.size:
        return x, jnp.zeros((0, 0), dtype)
    low, up = limits = flat_limits(region, x, dtype)
    box, surface = Box(low, up) if isinstance(region, Box) else None, None
    grad: Any = model.gradient(flat) if box or constraints else None
    if constraints is not None:
        on_vector = _of_vector(constraints.limits(dtype), x)
        known = None if multipliers is None else -flattening.flatten(multipliers, dtype)
        between = (low < flat) & (flat < up)
        surface = Surface.at(on_vector, flat, grad, between, known, model.precision)
        grad += matrices.dot(surface.multipliers, surface.normals)
    held = is_held(flat, grad, low, up) if box else jnp.zeros(flat.shape, bool)
    face = _ActiveLimits(flat, limits, box, held, grad, surface)

    if model.residuals is None:
        stderr, matrix, sizes, sound = _of_likelihood(model, constraints, face)
    else:
        stderr, matrix, sizes, sound = _of_residuals(model.residuals, x, face)
    sound &= success & ((low <= flat) & (flat <= up)).all()
    if surface is not None:
        reach = row_norms(surface.normals * sizes[None, :])
        sound &= (surface.excesses <= LONGEST_STEP * reach).all()
    stderr = jnp.where(sound & ~held, stderr, jnp.nan)
    return flattening.unflatten(stderr, x), jnp.where(sound, matrix, jnp.nan)


def _of_residuals(residuals: Residuals, like: Tree, face: _ActiveLimits) -> tuple[jax.Array, ...]:
    """Return the errors, the covariance, each error with the rest fixed, and if these are sound."""
    x, precision = face.x, residuals.precision
    end = FitEnd(x, x, face.box, face.held, jnp.zeros_like(face.held), jnp.bool_(True))
    stderr, matrix, found = errors_of_fit(
        TRACED,
        lambda point: residuals.linearise(flattening.unflatten(point, like))[0],
        functools.partial(from_jacobian.estimate, TRACED, surface=face.surface),
        precision.eps,
        False,
        end,
    )
    # The rounding of x excuses a step.
    hidden = jnp.where(found.reach > 0, inverse.HIDDEN_STEP * precision.default_xtol * x, 0)
    hidden = jnp.sum(jnp.where(hidden != 0, hidden / found.reach, 0) ** 2)
    sound = ~(found.shortfall > hidden) & (found.first_fault < 0)
    return stderr, matrix, found.reach / jnp.sqrt(found.dof.astype(x.dtype)), sound


def _of_likelihood(model: Model, constraints: Any, face: _ActiveLimits) -> tuple[jax.Array, ...]:
    """Return the same from the Hessian of the Lagrangian."""
    (x, (low, up), box, held, grad, surface), eps = face, model.precision.point_eps
    lagrangian, inside = model.value, x
    if surface is not None:
        lagrangian = functools.partial(_lagrangian, model, constraints, surface.multipliers)
    if box is not None:
        # From just inside a bound where the gradient is infinite, or its product with 0 is NaN.
        inside = FinalFace.of(box, x, jnp.where(jnp.isnan(grad), jnp.inf, grad)).placed(box, x)
    normals, size = surface and surface.normals, abs(model.value(x))
    point = Point(inside, (low != up) & ~held, normals, functools.partial(clip, low, up), eps)
    gradient = jax.grad(lagrangian)
    measure = products.exact(gradient, x)
    measure = measure or products.by_differences(gradient, x, low, up, size, eps)
    found = measure_spectrum(point, measure)
    hidden = model.precision.value_eps * size
    stderr, matrix, sound = inverse.errors(point, found, model.precision, hidden)
    if box is not None:
        one = jnp.ones_like(size)
        stderr, matrix = with_held(
            stderr, matrix, grad, held, point, lambda a: measure(inside, a, one)[1]
        )
    return stderr, matrix, found.sizes, sound & jnp.isfinite(size)


def _of_vector(limits: Limits, like: Tree) -> Limits:
    def linearised(vector: jax.Array) -> tuple[jax.Array, Pull]:
        values, pull = limits.pressing(flattening.unflatten(vector, like))
        return values, lambda y: flattening.flatten(pull(y), vector.dtype)

    return limits._replace(parts=[linearised])


def _lagrangian(
    model: Model, constraints: Constraints, multipliers: jax.Array, vector: jax.Array
) -> jax.Array:
    outputs = [part.fun(flattening.unflatten(vector, model.like)) for part in constraints.parts]
    return model.value(vector) + jnp.sum(multipliers * flattening.flatten(outputs, vector.dtype))
