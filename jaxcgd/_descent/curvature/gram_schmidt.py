"""The whole Hessian of a small problem, as a basis of conjugate directions.

Each variable has a column. It is probed in its turn, and the later ones are made conjugate to it:
this is Gram and Schmidt's process, or a Cholesky factorisation whose pivots are measured singly.
So a column moves its own variable, and the earlier ones follow to keep f least. A valley or a
saddle then lies along one column, which is probed at a length of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening, trees
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.curvature import directional
from jaxcgd._descent.curvature.base_point import BasePoint, Probe
from jaxcgd._descent.curvature.directional import Curvature, Findings, Kind, Length, ProbeSums
from jaxcgd._problem.matrices import dot
from jaxcgd._xla.fusion import materialise

WAITING_LENGTH = 1e-3  # of x: the length at which a column waits


class Basis(NamedTuple):
    """This holds what changes from probe to probe."""

    columns: jax.Array  # C. Each is a first probe, and once it is taken has a curvature of 1
    weights: jax.Array  # of the columns in the proposed step
    stiffness: jax.Array  # about the roots of the Hessian's diagonal
    turns: jax.Array  # the greatest is probed next: 1 at first, less if put off, and 0 once taken
    place: jax.Array  # the first of them
    sign: jax.Array  # that turns its column downhill; 0 until its first probe
    length: Length
    findings: Findings

    @property
    def done(self) -> jax.Array:
        """Return whether there is no more to probe."""
        return (self.place >= self.weights.size) | self.findings.fell


class GramSchmidt(NamedTuple):
    base: BasePoint
    real_fall: jax.Array
    held: Tree | None

    def begin(self, spreads: jax.Array | None) -> Basis:
        """Begin from ``spreads``, a guess at the moves that raise f by 1.

        A bad guess only costs probes.
        """
        base, x = self.base, abs(self._flat(self.base.x))
        sizes = base.share * select(x > 0, x, base.extent)
        if spreads is not None:
            guess = lax.max(lax.sqrt(self.real_fall) * spreads, base.least_share * x)
            sizes = select((guess > 0) & (guess < base.extent), guess, sizes)
        columns = select(jnp.eye(x.size, dtype=bool), sizes[None, :], 0)
        zeros, turns = jnp.zeros_like(x), self._free.astype(x.dtype)
        length, findings = Length.first(jnp.ones_like(base.fun)), Findings.none(base.fun)
        return Basis(
            columns=columns,
            weights=zeros,
            stiffness=zeros,
            turns=turns,
            place=_first(turns),
            sign=zeros[0],
            length=length,
            findings=findings,
        )

    def move(self, basis: Basis) -> Tree:
        """Move downhill, where a plateau may end."""
        column, sign = self._current(basis)
        return flattening.unflatten(sign * basis.length.value * column, self.base.grad)

    def observe(self, basis: Basis, probe: Probe) -> Basis:
        """Take in one probe: decide what becomes of its column, and then do that."""
        base, s, y = self.base, self._flat(probe.move), self._flat(probe.change)
        stiffness = flattening.unflatten(basis.stiffness, base.grad)
        reading = ProbeSums.of(probe, self.real_fall, stiffness)
        kind = directional.classify(base, self.real_fall, reading)
        length, line = directional.take_or_resize(base, basis.length, kind, reading)
        line = line._replace(taken=line.taken & ~basis.done)  # as it is if every variable is held
        couplings = dot(y, basis.columns)
        # What the earlier variables should have done to keep f least.
        excess = select(self._free & (basis.turns == 0), couplings, 0)
        update = _ColumnUpdate.of(basis, reading, line, length, excess)

        this = jnp.arange(s.size, dtype=jnp.int32) == basis.place
        later = (basis.place + 1).astype(s.dtype) / (s.size + 1)
        turns = select(this & line.taken, 0, select(this & update.put_off, later, basis.turns))
        norming, moves_on = lax.rsqrt(line.pivot), line.taken | update.put_off
        stiffer = lax.max(basis.stiffness, abs(y) * norming)
        return Basis(
            columns=_columns_after(basis, update, line, reading.reach, s, couplings, excess),
            weights=select(this & update.eliminated, line.fall * norming, basis.weights),
            stiffness=select(update.eliminated & (kind == Kind.CURVED), stiffer, basis.stiffness),
            turns=turns,
            place=_first(turns),
            sign=select(moves_on, 0, select(update.changed, 1, self._current(basis)[1])),
            length=trees.where(moves_on, Length.first(jnp.ones_like(norming)), length),
            findings=basis.findings.include(line),
        )

    def root(self, basis: Basis) -> jax.Array:
        """Return R such that R R' is the inverse Hessian, as far as that was measured."""
        variation = lax.max(self.real_fall, select(basis.findings.fell, basis.findings.promise, 0))
        taken = self._free & (basis.turns == 0)
        return basis.columns * select(taken, 1, lax.rsqrt(variation))[None, :]

    def _current(self, basis: Basis) -> tuple[jax.Array, jax.Array]:
        column = lax.dynamic_index_in_dim(basis.columns, basis.place, 1, keepdims=False)
        uphill = jnp.sum(column * self._flat(self.base.grad)) > 0
        return column, select(basis.sign == 0, 1 - 2 * uphill.astype(column.dtype), basis.sign)

    @property
    def _free(self) -> jax.Array:
        if self.held is None:
            return jnp.ones(trees.size(self.base.x), bool)
        return self._flat(self.held) == 0

    def _flat(self, tree: Tree) -> jax.Array:
        return flattening.flatten(tree, self.base.precision.dtype)


class _ColumnUpdate(NamedTuple):
    """This says what becomes of a column that has been probed.

    If nothing, only its length changes.
    """

    eliminated: jax.Array  # from the later ones, even if it is flat
    corrected: jax.Array  # made more nearly conjugate to the earlier ones, and probed again
    put_off: jax.Array  # as by pivoting, since it would have to be as long as x

    @classmethod
    def of(
        cls, basis: Basis, reading: ProbeSums, line: Curvature, length: Length, excess: jax.Array
    ) -> "_ColumnUpdate":
        explained = jnp.sum(excess * excess)
        mends = (explained > 0) & (explained < 2 * reading.variation)
        far = abs(length.value / basis.length.value) * reading.reach > 1 / 2
        return cls(
            eliminated=line.taken & (line.pivot < jnp.inf),
            corrected=~line.taken & (line.kind <= Kind.TOO_SHORT) & mends,
            put_off=(line.kind == Kind.TOO_SHORT) & (basis.turns.max() == 1) & far,
        )

    @property
    def changed(self) -> jax.Array:
        return self.eliminated | self.corrected | self.put_off


def _columns_after(
    basis: Basis,
    update: _ColumnUpdate,
    line: Curvature,
    reach: jax.Array,
    move: jax.Array,
    couplings: jax.Array,
    excess: jax.Array,
) -> jax.Array:
    """The probed column becomes a multiple of the ``move``, and later ones lose a share of it."""
    # Columns that are put off are mixed, since a degenerate saddle falls only if several variables
    # move. They weigh about alike, but not so exactly that they cancel.
    growth = WAITING_LENGTH * (1 + basis.place % 3).astype(move.dtype) / reach
    waiting = select(basis.turns < 1, basis.turns, 0)
    mixed = update.put_off & (waiting > 0) & (waiting == waiting.max())
    excess = select(update.corrected, excess, 0) - select(mixed, 1 / growth, 0)
    move = select(update.eliminated, move, move - dot(basis.columns, excess))

    couples = update.eliminated & (line.kind != Kind.FELL) & (basis.turns > 0)
    shares = select(couples, -couplings / line.pivot, 0)
    own = select(update.put_off, growth, 1 / basis.length.value)
    own = select(update.eliminated, lax.rsqrt(line.pivot), own)
    this = (jnp.arange(move.size, dtype=jnp.int32) == basis.place) & update.changed
    move, shares = materialise((select(update.changed, move, 0), select(this, own, shares)))
    return select(this[None, :], 0, basis.columns) + jnp.outer(move, shares)


def _first(turns: jax.Array) -> jax.Array:
    # argmax of float64 cannot be compiled once the caller's x64 context has ended.
    wanted = (turns == turns.max()) & (turns > 0)
    return jnp.where(wanted, lax.iota(jnp.int32, turns.size), turns.size).min(initial=turns.size)
