"""A modified Cholesky factorisation with pivoting, as a basis of conjugate directions.

It gives what an eigendecomposition would: a step that mirrors negative curvature, a way off a
saddle, and the flat directions. But it is one short loop, where a library's routine would take
longer to load than a small solve does, and longer to call for each member of a batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base import sizes
from jaxcgd._newton.namespace import NUMPY, TRACED, Array, Namespace, is_in_blocks
from jaxcgd._xla.batching import any_member, members_last

# Gill and Murray's bound on what elimination may take from a later diagonal element, which is at
# most 1. Any bound above 1 leaves a positive matrix alone, and shows an indefinite one up.
MOST_ELEMENT_GROWTH = 2


class Directions(NamedTuple):
    """Direction k moves variable k, and those eliminated before it follow to keep f least."""

    directions: Array  # rows
    curvatures: Array  # along them; after a negative one, upper bounds
    pivots: Array  # those of a positive matrix that differs only on the diagonal

    def project(self, xp: Namespace, vectors: Array, power: int = 1) -> Array:
        """Return the products of each basis with its vector, with its elements to that power."""
        return xp.sum(self.directions**power * vectors[:, None, :], 2)

    def combine(self, xp: Namespace, shares: Array) -> Array:
        """Return the sum of each basis's directions, with these shares."""
        return xp.sum(self.directions * shares[:, :, None], 1)


def factor_scaled(xp: Namespace, matrix: Any, shrinks: Array, added: Array, shifts: Array) -> Any:
    """Return a basis for each row of ``shrinks``, which scale the matrix on both sides.

    A row of ``added`` then goes on the diagonal. It includes the ``shifts``.
    """
    if is_in_blocks(matrix):
        return matrix.factor(shrinks, added, shifts)
    diagonals = xp.where(np.eye(len(matrix), dtype=bool)[None], added[:, None, :], 0)
    return factor(xp, shrinks[:, :, None] * matrix[None] * shrinks[:, None, :] + diagonals, shifts)


def factor(xp: Namespace, matrices: Array, shifts: Array) -> Directions:
    """Return the basis of each of a few symmetric matrices, whose diagonals are at most 1.

    Each matrix includes its shifts on the diagonal, and only the rest is mirrored.
    """
    if xp is TRACED and matrices.shape[-1] <= sizes.OWN_FACTOR:
        return jax.vmap(_eliminate_traced)(matrices, shifts)
    # The library is far quicker, where it works.
    roots = xp.inverse_root(matrices) if xp is NUMPY else lax.map(xp.inverse_root, matrices)
    lengths = 1 / xp.stack([xp.diagonal(root) for root in roots])
    basis = Directions(roots * lengths[..., None], lengths * lengths, lengths * lengths)
    positive = xp.isfinite(roots).all()
    if xp is NUMPY:
        return basis if positive else _eliminate_in_numpy(matrices, shifts)

    def eliminate() -> Directions:
        return xp.choose(positive, basis, jax.vmap(_eliminate_traced)(matrices, shifts))

    return lax.cond(any_member(~positive), eliminate, lambda: basis)


class _Elimination(NamedTuple):
    """This is the work in progress.

    Its arrays may have any further axes, for many matrices at once.
    """

    # The matrix that is left. Once a variable is eliminated, its column holds how far it moves in
    # the later directions.
    rows: Array
    curvatures: Array
    pivots: Array  # negative until that variable has been eliminated

    @classmethod
    def start(cls, xp: Namespace, matrix: Array, places: Array) -> "_Elimination":
        curvatures = xp.sum(xp.where(places[:, None] == places[None], matrix, 0))
        return cls(matrix, curvatures, xp.full_like(curvatures, -1))

    def eliminate_stiffest(self, xp: Namespace, shift: Array, places: Array) -> "_Elimination":
        """Eliminate the variable with the greatest curvature, or the first of several."""
        size, left = len(self.rows), self.pivots < 0
        curvature = xp.max(xp.where(left, self.curvatures, -np.inf))
        # JAX cannot compile an argmax of float64 once `enable_x64` has been left. And a mesh
        # would gather any arithmetic on `places` itself, so the least is taken after the select.
        stiffest = xp.where(left & ~(self.curvatures < curvature[None]), places, size)
        place = xp.compute_once((-xp.max(-stiffest)).astype(shift.dtype)).astype(np.int32)
        this, row = places == place[None], xp.take_along_axis(self.rows, place[None, None], 0)[0]
        row = xp.compute_once(xp.where(this, 1, row))
        couplings, direction = xp.where(left & ~this, row, 0), xp.where(left & ~this, 0, row)
        shifted = xp.sum(shift * direction * direction)
        mirrored = shifted + abs(curvature - shifted)
        pivot = xp.maximum(mirrored, xp.max(couplings**2) / MOST_ELEMENT_GROWTH)
        shares = xp.compute_once(xp.where(couplings != 0, couplings / pivot[None], 0))
        return _Elimination(
            rows=xp.where(this[None], 0, self.rows) - shares[:, None] * row[None],
            curvatures=self.curvatures - shares * couplings,
            pivots=xp.where(this, pivot[None], self.pivots),
        )

    def basis(self, xp: Namespace, places: Array) -> Directions:
        """Return the result, in which each direction moves its own variable by 1."""
        directions = xp.where(places[:, None] == places[None], 1, self.rows)
        return Directions(directions, self.curvatures, self.pivots)


@members_last
def _eliminate_traced(matrix: jax.Array, shift: jax.Array) -> Directions:
    places = lax.broadcasted_iota(jnp.int32, matrix.shape[1:], 0)
    return lax.fori_loop(
        np.int32(0),
        np.int32(len(matrix)),
        lambda _, work: work.eliminate_stiffest(TRACED, shift, places),
        _Elimination.start(TRACED, matrix, places),
    ).basis(TRACED, places)


def _eliminate_in_numpy(matrices: np.ndarray, shifts: np.ndarray) -> Directions:
    places = np.arange(matrices.shape[-1])[:, None]
    work = _Elimination.start(NUMPY, matrices.transpose(1, 2, 0), places)
    for _ in places:
        work = work.eliminate_stiffest(NUMPY, shifts.T, places)
    directions, curvatures, pivots = work.basis(NUMPY, places)
    return Directions(directions.transpose(2, 0, 1), curvatures.T, pivots.T)
