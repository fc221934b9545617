"""The local model at a point, from JAX's Hessian or from a fit's Jacobian."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.precision import eps
from jaxcgd._base.trees import Tree
from jaxcgd._newton.arrow import ArrowMatrix, Sets, contract
from jaxcgd._newton.state import LocalModel
from jaxcgd._problem import hessian, tangents
from jaxcgd._problem.matrices import dot
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.fusion import as_vector, materialise

HESSIAN_ULPS = 100  # roundings of f's own Hessian
FEW_ELEMENTS = 512  # of a Jacobian: one pass over them costs less than calling a matrix product


class Linearisation(NamedTuple):
    """This holds a fit's residuals and derivatives, each brought near 1 by a power of 2.

    Scaling comes before any square is taken, so whatever fits in the dtype can be fitted.
    """

    scale: jax.Array  # of the residuals
    units: jax.Array  # of the variables: 1 for one that moves no residual
    residuals: jax.Array
    rows: jax.Array  # one for each variable
    # For a robust loss: its ratio to the square, and its first and second derivatives over the
    # square's. Otherwise None.
    loss: tuple[jax.Array, jax.Array, jax.Array] | None


class Expansion(NamedTuple):
    """This holds all that one evaluation gives."""

    model: Any  # a LocalModel, or its ``pack``
    aux: Any
    linearisation: Linearisation | None = None


def binade(sizes: jax.Array) -> jax.Array:
    """Return the greatest power of 2 that is no larger, or 1 if there is no normal one."""
    kind = jnp.finfo(sizes.dtype)
    bits = lax.bitcast_convert_type(sizes, jnp.dtype(f"int{kind.bits}"))
    powers = lax.bitcast_convert_type(bits >> kind.nmant << kind.nmant, sizes.dtype)
    return jnp.where((powers > 0) & (powers < jnp.inf), powers, 1)


def expand(
    problem: Problem,
    like: Tree,
    x: jax.Array,
    start: jax.Array,
    multipliers: jax.Array | None = None,
) -> Expansion | None:
    """Evaluate at ``x``, as rounded to the dtypes of ``like``. None if JAX has no Hessian."""
    point = flattening.unflatten(x, like)
    x = flattening.flatten(point, x.dtype)
    if problem.linearise is not None:
        linearisation, aux = problem.linearise(point)
        return Expansion(_gauss_newton(x, linearisation, problem.sets), aux, linearisation)
    # A start of 0 says nothing of the unit.
    units = binade(jnp.maximum(abs(x), jnp.where(start == 0, 1, abs(start))))
    if (found := hessian.of_objective(problem, point, units)) is None:
        return None
    at, rows = found
    value, slopes = at.fun.astype(x.dtype), units * flattening.flatten(trees.conj(at.jac), x.dtype)
    model = LocalModel(x, units, jnp.ones_like(value), value, slopes, rows * units[None])
    if multipliers is None:
        return Expansion(model, at.aux)
    if (bent := tangents.with_curvature(problem.constraints, point, multipliers, units)) is None:
        return None
    # The parts cancel if f itself is constrained, and their rounding must not look like a saddle.
    matrix, error = model.matrix + bent[1], HESSIAN_ULPS * eps(x.dtype) * abs(model.matrix)
    matrix = jnp.where(abs(matrix) < error, 0, matrix)
    return Expansion(model._replace(matrix=matrix, constraints=bent[0]), at.aux)


def _gauss_newton(x: jax.Array, linearisation: Linearisation, sets: Sets | None) -> LocalModel:
    """A robust loss weights each residual by its slope alone."""
    scale, units, residuals, rows, loss = linearisation
    weighted = rows, residuals
    if loss is not None:
        weighted = rows * jnp.sqrt(loss[1])[None], residuals * jnp.sqrt(loss[1])
    if sets is None:
        gram = _gram(*weighted)
        squares, slopes, matrix = gram[-1, -1], 2 * gram[-1, :-1], 2 * gram[:-1, :-1]
    else:
        squares, slopes, matrix = _by_sets(sets, *weighted)
        units = sets.spread(units)
    value = squares if loss is None else jnp.sum(loss[0] * residuals * residuals)
    return LocalModel(x, units, scale, value, slopes, matrix)


def _by_sets(sets: Sets, rows: jax.Array, residuals: jax.Array) -> tuple[Any, Any, Any]:
    """Return the sum of squares of a global fit, with its slopes and its matrix."""
    each = jnp.concatenate([rows, residuals[None]]).reshape(len(rows) + 1, sets.number, -1)
    shared, rest = jnp.split(each, [sets.shared])
    grams = 2 * contract("knr,jnr->nkj", rest, each)
    matrix = ArrowMatrix(
        shared=2 * contract("snr,tnr->st", shared, shared),
        couplings=grams[:, :-1, : sets.shared],
        own=grams[:, :-1, sets.shared : -1],
    )
    slopes = sets.join(grams[:, -1, : sets.shared].sum(0), grams[:, :-1, -1])
    return grams[:, -1, -1].sum() / 2, slopes, matrix


def row_peaks(rows: jax.Array, last_row: jax.Array) -> jax.Array:
    """Return the greatest magnitude in each row."""
    if _is_small(rows):
        return as_vector(_reduce_in_one_pass(lax.max, [*abs(rows), abs(last_row)]))
    return jnp.append(abs(rows).max(axis=1), abs(last_row).max())


def _gram(rows: jax.Array, last_row: jax.Array) -> jax.Array:
    if not _is_small(rows):
        rows = jnp.concatenate([rows, last_row[None]])
        return dot(rows, rows.T)
    count, each = len(rows) + 1, [*materialise(rows), materialise(last_row)]
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    sums = _reduce_in_one_pass(lax.add, [lax.mul(each[i], each[j]) for i, j in pairs])
    places = [pairs.index((min(i, j), max(i, j))) for i, j in np.ndindex(count, count)]
    return as_vector([sums[k] for k in places]).reshape(count, count)


def _is_small(rows: jax.Array) -> bool:
    return (
        isinstance(rows.size, int) and len(rows) < sizes.WRITTEN_OUT and rows.size <= FEW_ELEMENTS
    )


def _reduce_in_one_pass(pairwise: Any, vectors: list[jax.Array]) -> list[jax.Array]:
    zeros = [np.zeros((), vector.dtype) for vector in vectors]
    return lax.reduce(vectors, zeros, lambda a, b: list(map(pairwise, a, b)), (0,))


def expand_packed(problem: Problem, like: Tree, *arrays: Any) -> Expansion | None:
    """Act as ``expand``, with the model in one array, since each result of a call has its cost."""
    if (found := expand(problem, like, *arrays)) is None:
        return None
    x, units, scale, value, slopes, matrix, constraints = found.model
    vectors = jnp.stack([x, units, jnp.full_like(x, scale), jnp.full_like(x, value), slopes])
    return found._replace(model=(jnp.concatenate([vectors, matrix]), constraints))


def unpack(packed: tuple[jax.Array, Any]) -> LocalModel:
    """Return the model of ``expand_packed`` in NumPy."""
    rows = np.asarray(packed[0])
    constraints = packed[1] and packed[1]._make(map(np.asarray, packed[1]))
    return LocalModel(rows[0], rows[1], rows[2, 0], rows[3, 0], rows[4], rows[5:], constraints)
