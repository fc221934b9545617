"""A fit's covariance from its Jacobian, to the digits that J has and J'J would lose.

J'J is factored once, and then again in the basis that this gives. What is inverted is J'J plus the
square of J's own rounding. A variable whose variance depends on that part is undetermined.
So are all, since rounding may hide how far the others move with it, unless the redundancy is in the
model itself. Then J is as singular at any point, and one near the start is tried.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening, trees
from jaxcgd._base.box import Region, flat_limits, is_held
from jaxcgd._base.trees import Tree
from jaxcgd._formats.layouts import State, is_stationary
from jaxcgd._least_squares.losses import derivative
from jaxcgd._least_squares.residuals import Residuals, gram
from jaxcgd._linear.conjugate import diagonal, inverse_root
from jaxcgd._linear.matrices import dot, with_undetermined
from jaxcgd._linear.random import times_random
from jaxcgd._xla.packed_loop import while_loop

ROUNDINGS = 20  # the error of a column of J, with a margin
SCATTER = 0.1  # of the start, which may be symmetric
UNSEEN, PLAIN = 0.02, 0.99  # of a variance: the part that depends on that


class Errors(NamedTuple):
    """As ``Fit`` has them."""

    stderr: Tree
    covariance: jax.Array
    dof: jax.Array


class _Estimate(NamedTuple):
    """From the Jacobian at one point."""

    inverse: jax.Array  # the covariance, in the units
    units: jax.Array
    undetermined: jax.Array
    nullity: jax.Array  # among the columns that are not 0
    dof: jax.Array
    reach: jax.Array  # at least a standard error, with the other variables fixed


def errors_at(
    model: Residuals, absolute_sigma: bool, region: Region, start: Tree, end: State
) -> Errors:
    """0 for a fixed variable, NaN for one that a bound holds, and inf for an undetermined one."""
    x, dtype, sound = end.x, model.precision.dtype, is_stationary(end)
    first, flat, grad, dead = (
        flattening.flatten(tree, dtype)
        for tree in (start, x, trees.conj(end.jac), end.internal.dead)
    )
    low, up = flat_limits(region, x, dtype)
    held = is_held(flat, grad, low, up)
    free = (low < up) & ~held

    def estimate(vector: jax.Array) -> _Estimate:
        point = flattening.unflatten(jnp.clip(vector, low, up), x)
        return _estimated(model, absolute_sigma, point, free & (dead == 0))

    def again(
        old: tuple[jax.Array, _Estimate, jax.Array],
    ) -> tuple[jax.Array, _Estimate, jax.Array]:
        elsewhere = first + times_random(jnp.maximum(SCATTER * abs(first), old[1].reach), 0)
        new = estimate(jnp.where(old[0] == 0, flat, elsewhere))
        return old[0] + 1, trees.where(old[0] == 0, new, old[1]), new.nullity

    # A loop, so that the second point costs no compiling, and a well-posed fit nothing.
    blank = trees.zeros_like(jax.eval_shape(estimate, flat))
    _, found, nullity = while_loop(
        lambda old: old[0] <= (old[1].nullity > UNSEEN).astype(jnp.int32),
        again,
        (jnp.int32(0), blank, blank.nullity),
        flat[0],
    )
    undetermined = free & (found.undetermined | ~(nullity >= found.nullity - UNSEEN))

    inverse, units = found.inverse, found.units
    sound &= (found.dof > 0) | (absolute_sigma and model.loss == "linear")
    stderr = jnp.where(undetermined, jnp.inf, units * jnp.sqrt(diagonal(inverse)))
    matrix = with_undetermined(units[:, None] * inverse * units[None, :], undetermined, free)
    stderr = flattening.unflatten(jnp.where(sound & ~held, stderr, jnp.nan), x)
    return Errors(stderr, jnp.where(sound, matrix, jnp.nan), found.dof)


def _estimated(model: Residuals, absolute_sigma: bool, x: Tree, wanted: jax.Array) -> _Estimate:
    dtype, eps = model.precision.dtype, model.precision.eps
    residuals, rows, _ = model.linearised(x)
    counted = jnp.sum((residuals != 0) | (rows != 0).any(axis=0), dtype=jnp.int32)
    peaks, squares = abs(rows).max(axis=1), jnp.sum(residuals * residuals)
    moves = wanted & (peaks > 0)
    rows = jnp.where(moves[:, None], rows / peaks[:, None], 0)
    norms = jnp.where(moves, jnp.linalg.norm(rows, axis=1), 1)
    rows, units = rows / norms[:, None], jnp.where(moves, 1 / norms / peaks, 0)
    blur = jnp.where(moves, (ROUNDINGS * eps) ** 2, 1).astype(dtype)
    root = _whitening(rows, blur, jnp.where(moves, 4 * eps * moves.size, 1).astype(dtype))
    inverse = gram(root.T)
    nullity = jnp.sum(jnp.where(moves, blur * diagonal(inverse), 0))
    dof = counted - jnp.sum(moves, dtype=jnp.int32) + jnp.round(nullity).astype(jnp.int32)
    shares = dot(inverse * inverse, blur) / diagonal(inverse)
    # In a true redundancy each variable moves plainly or not at all.
    undetermined = (shares > UNSEEN) | ((shares > UNSEEN) & (shares < PLAIN)).any()

    if model.loss != "linear":
        inverse = _sandwich(model, residuals, rows, root) * (counted / dof).astype(dtype)
    elif not absolute_sigma:
        inverse *= squares / dof.astype(dtype)
    return _Estimate(inverse, units, undetermined, nullity, dof, jnp.sqrt(squares) * units)


def _whitening(rows: jax.Array, blur: jax.Array, shift: jax.Array) -> jax.Array:
    """R such that R (rows rows' + blur) R' is the identity. The first pass needs more ``shift``."""

    def refined(k: jax.Array, root: jax.Array) -> jax.Array:
        added = dot(root * jnp.where(k == 0, shift, blur)[None, :], root.T)
        return dot(inverse_root(gram(dot(root, rows)) + added), root)

    return jax.lax.fori_loop(0, 2, refined, jnp.diag(jnp.ones_like(blur)) + 0 * rows[:, :1])


def _sandwich(
    model: Residuals, residuals: jax.Array, rows: jax.Array, root: jax.Array
) -> jax.Array:
    """Huber's, from the slope and the curvature of the loss at each residual."""
    slope, whitened = derivative(model.each_loss), dot(root, rows)
    bread = dot(whitened * (derivative(slope)(residuals) - 2)[None, :], whitened.T)
    bread = inverse_root(bread + 2 * jnp.eye(len(root), dtype=root.dtype))
    return gram(dot(dot(root.T, gram(bread.T)), whitened * slope(residuals)[None, :]))
