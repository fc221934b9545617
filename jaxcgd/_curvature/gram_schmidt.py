"""The whole Hessian of a small problem, as a basis of conjugate directions.

Each column of the basis is probed in turn, and the later ones are made conjugate to it: this is
Gram and Schmidt's process, or a Cholesky factorisation whose pivots are measured one by one. A
saddle shows as a negative pivot. A valley, however flat, is probed at a length of its own.

The columns are first mixed at random, which does the job of pivoting: flat directions come last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base import flattening, trees
from jaxcgd._base.box import Box
from jaxcgd._base.trees import Tree, select
from jaxcgd._curvature import directional
from jaxcgd._curvature.base_point import BasePoint, Probe
from jaxcgd._curvature.directional import Aim, Findings, Length
from jaxcgd._xla.fusion import once, stored

# Changes in a gradient, relative to it. At a smooth minimum some probe changes it many times over.
STEADY = 1 / 8
JUMP = 3
LARGE = 1e-3  # of the first gradient: no rounding error

PURITY = 0.5  # the share of a column's curvature that may be that of earlier ones


class Basis(NamedTuple):
    """What changes from probe to probe."""

    columns: jax.Array  # C. Once all are probed, C C' is the energy times the inverse of |H|
    weights: jax.Array  # of the columns in the proposed step
    response: jax.Array  # the greatest change in each variable's gradient; infinite if it is held
    place: jax.Array  # the column being probed
    length: Length
    findings: Findings

    @property
    def done(self) -> jax.Array:
        """Whether every column has been probed."""
        return self.place >= self.weights.size


class GramSchmidt(NamedTuple):
    """What is fixed."""

    base: BasePoint
    aim: Aim
    held: Tree | None
    to_the_end: jax.Array  # even past a concave column

    def begin(self, root: jax.Array | None = None) -> Basis:
        """From a ``root`` R with R R' near the inverse Hessian; without one, it waits for sizes."""
        base, zeros = self.base, jnp.zeros_like(self._flat(self.base.x))
        if root is None:
            columns = zeros[:, None] * zeros[None, :]
        else:
            if isinstance(base.region, Box):
                # On a bound a variable needs a column of its own.
                own = jnp.diag(jnp.abs(root).sum(axis=1))
                root = select(self._is_inside().all(), root, own)
            columns = lax.sqrt(self.aim.energy) * jnp.dot(root, self._mixing(), precision="highest")
        response = (
            zeros if self.held is None else select(self._flat(self.held) == 0, zeros, jnp.inf)
        )
        length, index = Length.first(jnp.ones_like(base.fun)), self._next(jnp.int32(-1))
        return Basis(columns, zeros, response, index, length, Findings.none(base.fun))

    def move(self, basis: Basis, sizes: Tree) -> Tree:
        """Downhill, where a plateau may end."""
        column = lax.dynamic_index_in_dim(basis.columns, basis.place, 1, keepdims=False)
        uphill = jnp.sum(column * self._flat(self.base.grad)) > 0
        length = select(uphill, -basis.length.value, basis.length.value)
        return flattening.unflatten(length * column, self.base.grad)

    def observe(self, basis: Basis, sizes: Tree, probe: Probe, opening: jax.Array) -> Basis:
        """Take in one probe. While ``opening`` that was not ours, and only the sizes are new."""
        s, y, energy = self._flat(probe.move), self._flat(probe.change), self.aim.energy
        places = jnp.arange(s.size, dtype=jnp.int32)
        couplings = jnp.dot(y, basis.columns, precision="highest")
        # A column that must grow much would magnify the error of its elimination. Its coupling to
        # the earlier ones shows that error, which is taken out before the next try.
        earlier = (places < basis.place) & ~basis.findings.concave
        if self.held is not None:
            earlier &= self._flat(self.held) == 0
        error = jnp.dot(basis.columns, select(earlier, couplings, 0) / energy, precision="highest")
        explained = jnp.sum(error * y)
        length, line = directional.measured(
            self.base, self.aim, basis.length, probe, ~opening, explained
        )
        used = line.taken & (line.shrink > 0)
        last = line.concave & (~self.to_the_end | line.escapes)
        later, this = used & (places > basis.place), used & (places == basis.place)
        later &= ~last
        if self.held is not None:
            later &= self._flat(self.held) == 0
        # A flat column is eliminated too. If it is coupled to a later one, that turns concave.
        norming = lax.sqrt(self.aim.energy / lax.abs(line.pivot))
        coupled, own = line.shrink * line.shrink / line.pivot, -line.shrink * norming
        coupled, own, weight = once((coupled, own, line.fall * norming / self.aim.energy))
        shares = select(this, own, select(later, coupled * couplings, 0))
        grows = ~opening & ~line.taken & (length.too_short == lax.abs(basis.length.value))
        grows &= explained > PURITY * lax.abs(jnp.sum(s * y))
        purified = grows & (places == basis.place)
        shares = select(purified, -1 / lax.abs(basis.length.value), shares)
        s, shares, replaced = stored(
            (select(grows, s - error, s), shares, (this | purified).astype(s.dtype))
        )
        units = flattening.flatten_sizes(sizes, self.base.x, s.dtype)
        columns = select(opening, units[:, None] * self._mixing(), basis.columns)
        columns = select(replaced[None, :] > 0, 0, columns) - s[:, None] * shares[None, :]
        following = select(last, s.size, self._next(basis.place))
        return Basis(
            columns=columns,
            weights=select(this, weight, basis.weights),
            response=select(~opening & (abs(y) > basis.response), abs(y), basis.response),
            place=select(line.taken, following, basis.place),
            length=trees.where(line.taken | opening, Length.first(jnp.ones_like(own)), length),
            findings=basis.findings.including(line),
        )

    def step(self, basis: Basis) -> Tree:
        """Newton's, and downhill along every concave direction."""
        step = jnp.dot(basis.columns, basis.weights, precision="highest")
        return flattening.unflatten(step, self.base.grad)

    def doubts(self, basis: Basis, first_grad: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether some variable was hardly probed, as with an enormous unit, or is on a kink."""
        g = abs(self._flat(self.base.grad))
        kinked = (basis.response < JUMP * g) & (g > LARGE * first_grad)
        worst = select(basis.response < STEADY * g, 2, kinked.astype(jnp.int32)).max()
        return worst == 2, worst == 1

    def _mixing(self) -> jax.Array | np.ndarray:
        """Triangular, so that it is regular for any set of variables."""
        size, dtype = trees.size(self.base.x), self.base.precision.dtype
        below = np.tril(np.random.default_rng(0).normal(size=(size, size)), -1) / size**0.5
        mixed, identity = (np.eye(size) + below).astype(dtype), np.eye(size, dtype=dtype)
        if self.held is None:
            return mixed
        inside = self._is_inside()
        return select(inside[:, None] & inside[None, :], mixed, identity)

    def _is_inside(self) -> jax.Array:
        assert isinstance(self.base.region, Box)
        return self._flat(self.held) + self._flat(self.base.region.touches(self.base.x)) == 0

    def _next(self, index: jax.Array) -> jax.Array:
        if self.held is None:
            return index + 1
        held = self._flat(self.held)
        places = jnp.arange(held.size, dtype=jnp.int32)
        return jnp.min(jnp.where((places > index) & (held == 0), places, held.size))

    def _flat(self, tree: Tree) -> jax.Array:
        return flattening.flatten(tree, self.base.precision.dtype)
