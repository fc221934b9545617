"""The curvature at a minimiser along conjugate directions, as far as rounding lets it be known.

It is measured five times, in a loop that compiles the derivatives once:

1. along the variables, for their units;
2. again with other rounding, which shows those whose curvature is only noise;
3. along the eigenvectors, which resolves eigenvalues that the matrix itself had lost;
4. along the final directions, a Newton step away. In a curved valley of minimisers the curvature
   is only as small as the gradient is, so it does not survive that step;
5. a standard error or more away. A redundancy, as of collinear columns, is still flat there. A
   direction that rounding has hidden, as between two merged peaks, is not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base.flattening import on_mesh
from jaxcgd._base.precision import ROUNDINGS
from jaxcgd._base.random import times_random
from jaxcgd._error_bars.products import Products
from jaxcgd._error_bars.surface import DECOMPOSITION_ERROR, across, row_norms
from jaxcgd._problem.matrices import dot
from jaxcgd._xla.factorisations import one_at_a_time
from jaxcgd._xla.manual_axes import vary, varying_axes

OTHER_ROUNDING = 1.37  # any factor that is no power of 2
AGREEMENT = 0.1  # of the two, for a curvature to count
SLOPE_AGREEMENT = 0.01  # likewise for a slope, since two rounding errors can be alike by chance


class Point(NamedTuple):
    """This is a minimiser, as one vector."""

    x: jax.Array
    free: jax.Array
    normals: jax.Array | None  # a row for each constraint: its gradient if it holds x, or else 0
    inside: Callable[[jax.Array], jax.Array]  # the nearest point of the box
    eps: float


class Spectrum(NamedTuple):
    """Directions are rows, in units of ``sizes``. Each stage of the analysis fills in its part."""

    x: jax.Array  # for the next measurement
    basis: jax.Array  # likewise, in x's own units
    sizes: jax.Array
    counts: jax.Array  # the free variables whose curvature is known, or that a constraint ties
    some_noisy: jax.Array  # some other free variable has a curvature, which rounding changes
    coupling: jax.Array  # the most that any of those has with one that counts
    pull: jax.Array  # the most that the slope of any of the others promises
    projector: jax.Array  # onto the moves that are allowed. The rest have a curvature of 1
    directions: jax.Array  # before that projection
    floor: jax.Array  # of the curvature in the matrix itself
    values: jax.Array  # the curvature along each direction
    slopes: jax.Array
    products: jax.Array  # of the Hessian with each
    changes: jax.Array  # the curvature between directions at the fourth measurement, less `values`
    errors: jax.Array  # of the values
    redundant: jax.Array  # the directions that are flat at the last point too
    unsound: jax.Array  # the derivatives are not finite, or show a saddle

    @property
    def later(self) -> jax.Array:
        """Return the values at the fourth measurement."""
        return self.values + jnp.diagonal(self.changes)

    @property
    def squares(self) -> jax.Array:
        """Return the squares of the directions' lengths."""
        return jnp.sum(self.directions**2, axis=1)


def measure_spectrum(point: Point, measure: Products) -> Spectrum:
    """Take the five measurements. ``measure`` gives the gradient and the Hessian's products."""
    x, axes = point.x, varying_axes(point.x)
    identity = vary(jnp.diag(point.free.astype(x.dtype)), axes)
    start = Spectrum(
        **dict.fromkeys(["x", "sizes", "values", "slopes", "errors"], x),
        **dict.fromkeys(["basis", "projector", "directions", "products", "changes"], identity),
        **dict.fromkeys(["counts", "redundant"], point.free),
        **dict.fromkeys(["coupling", "pull", "floor"], jnp.zeros((), x.dtype)),
        **dict.fromkeys(["some_noisy", "unsound"], jnp.bool_(False)),
    )
    order = _find_units, _find_directions, _refine_directions, _compare_curvatures, _find_redundancy
    stages = [lambda *known, stage=stage: vary(stage(point, *known), axes) for stage in order]

    def step(k: jax.Array, old: Spectrum) -> Spectrum:
        factor = jnp.where(k % 2 == 1, OTHER_ROUNDING, 1).astype(x.dtype)
        grad, products = measure(old.x, old.basis, factor)
        products = jnp.where(point.free[None, :], products, 0)
        slopes = dot(old.basis, jnp.where(point.free, grad, 0))
        old = old._replace(unsound=old.unsound | ((k < 4) & ~jnp.isfinite(products).all()))
        return lax.switch(k, stages, old, products, slopes)

    return lax.fori_loop(0, len(stages), step, on_mesh(vary(start, axes)))


def _find_units(point: Point, old: Spectrum, products: jax.Array, slopes: jax.Array) -> Spectrum:
    roots = jnp.sqrt(abs(jnp.diagonal(products)))
    sizes = jnp.where(roots > 0, 1 / roots, 0)
    if point.normals is not None:  # a variable without curvature takes its unit from the others
        lengths = row_norms(point.normals * sizes[None, :])
        shares = point.normals / jnp.where(lengths > 0, lengths, row_norms(point.normals))[:, None]
        tied = row_norms(jnp.where(jnp.isfinite(shares), shares, 0).T)
        sizes = jnp.where((roots <= point.eps**0.5 * tied) & (tied > 0), 1 / tied, sizes)
    sizes = jnp.where(sizes > 0, sizes, 1)
    return old._replace(
        x=_nudge(point, point.x),
        basis=old.basis * sizes[None, :],
        sizes=sizes,
        slopes=sizes * slopes,
        products=sizes[:, None] * products,
    )


def _find_directions(
    point: Point, old: Spectrum, products: jax.Array, slopes: jax.Array
) -> Spectrum:
    first, unsound = _between(old.basis, old.products), old.unsound
    diagonal = jnp.diagonal(first)
    change = abs(_between(old.basis, products) - first)
    counts = jnp.diagonal(change) < AGREEMENT * abs(diagonal)
    if point.normals is not None:
        counts |= point.free & (point.normals != 0).any(axis=0)
    # A variable with no curvature of its own makes a saddle with any that it is coupled to.
    coupled = change < point.eps**0.25 * abs(first)
    unsound |= (((diagonal == 0) & ~counts)[:, None] & coupled).any()
    pulls = ~counts & (abs(slopes - old.slopes) < SLOPE_AGREEMENT * abs(old.slopes))

    coupling = jnp.where(
        (~counts & (diagonal != 0))[:, None] & counts[None, :], abs(first), 0
    ).max()

    identity = jnp.eye(counts.size, dtype=first.dtype)
    projector = identity * counts.astype(first.dtype)
    first = jnp.where(counts[:, None] & counts[None, :], first, 0)
    if point.normals is not None:
        projector = _tangent(point, projector, old.sizes)
        first = dot(projector, dot(first, projector))
    values, vectors = one_at_a_time(jnp.linalg.eigh, first + identity - projector)
    floor = DECOMPOSITION_ERROR * point.eps * abs(values).max()
    new = old._replace(
        x=point.x,
        counts=counts,
        some_noisy=(~counts & (diagonal != 0)).any(),
        coupling=coupling,
        pull=jnp.where(pulls, old.slopes**2 / abs(diagonal), 0).max(),
        projector=projector,
        directions=vectors.T * lax.rsqrt(jnp.maximum(abs(values), floor))[:, None],
        floor=floor,
        values=values,
        unsound=unsound,
    )
    return new._replace(basis=allowed(point, new) * old.sizes[None, :])


def _refine_directions(
    point: Point, old: Spectrum, products: jax.Array, slopes: jax.Array
) -> Spectrum:
    """The doubtful directions are made conjugate to the sure ones, and then to each other."""
    matrix, sure = _curvature(point, old, products), abs(old.values) > old.floor
    pivots, identity = jnp.diagonal(matrix), jnp.eye(sure.size, dtype=matrix.dtype)
    eliminates = ~sure[:, None] & (sure & (abs(pivots) > 1 / 2))[None, :]
    mixing = identity - jnp.where(eliminates, matrix / pivots[None, :], 0)
    block = jnp.where(~sure[:, None] & ~sure[None, :], dot(mixing, dot(matrix, mixing.T)), 0)
    # The sure ones get values of their own, beyond the others', so that they stay as they are.
    apart = (2 + jnp.arange(sure.size, dtype=matrix.dtype) / sure.size) * (1 + abs(block).max())
    _, vectors = one_at_a_time(jnp.linalg.eigh, block + identity * jnp.where(sure, apart, 0))
    mixing = dot(vectors.T, mixing)
    new = old._replace(
        directions=dot(mixing, old.directions),
        values=jnp.sum(dot(mixing, matrix) * mixing, axis=1),
        slopes=dot(mixing, slopes),
    )
    basis = allowed(point, new) * old.sizes[None, :]
    damped = new.values + point.eps**0.5 * new.squares
    step = -dot(jnp.where(new.values > 0, new.slopes / damped, 0), basis)
    step = jnp.where(jnp.isfinite(step).all(), step, 0)
    return new._replace(x=_nudge(point, point.x + step), basis=basis)


def _compare_curvatures(point: Point, old: Spectrum, products: jax.Array, _: jax.Array) -> Spectrum:
    changes = _curvature(point, old, products) - jnp.diag(old.values)
    errors = abs(jnp.diagonal(changes))
    away = point.inside(point.x + times_random(old.sizes, 1))
    return old._replace(x=jnp.where(point.free, away, point.x), changes=changes, errors=errors)


def _find_redundancy(point: Point, old: Spectrum, products: jax.Array, _: jax.Array) -> Spectrum:
    matrix, squares = _curvature(point, old, products), old.squares
    left = jnp.max(matrix / squares[None, :] * matrix, axis=1)
    return old._replace(redundant=left <= (DECOMPOSITION_ERROR * point.eps) ** 2 * squares)


def allowed(point: Point, spectrum: Spectrum) -> jax.Array:
    """Return the directions, projected."""
    if point.normals is None:
        return jnp.where(spectrum.counts[None, :], spectrum.directions, 0)
    return dot(spectrum.directions, spectrum.projector)


def _between(basis: jax.Array, products: jax.Array) -> jax.Array:
    matrix = dot(products, basis.T)
    return (matrix + matrix.T) / 2


def _curvature(point: Point, spectrum: Spectrum, products: jax.Array) -> jax.Array:
    rest = spectrum.directions - allowed(point, spectrum)
    return _between(spectrum.basis, products) + dot(rest, rest.T)


def _tangent(point: Point, projector: jax.Array, sizes: jax.Array) -> jax.Array:
    """Take out the constraints' normals. A variable that they fix gets a row of zeros."""
    assert point.normals is not None
    basis = across(point.normals * (jnp.diagonal(projector) * sizes)[None, :], point.eps)
    projector -= dot(basis.T, basis)
    moves = row_norms(projector) > DECOMPOSITION_ERROR * point.eps
    return jnp.where(moves[:, None] & moves[None, :], projector, 0)


def _nudge(point: Point, x: jax.Array) -> jax.Array:
    moved = x + ROUNDINGS * point.eps * times_random(x, 0)
    return jnp.where(point.free, point.inside(moved), point.x)
