"""A small quadratic program, by the dual active-set method of Goldfarb and Idnani.

The multipliers always have the right signs. Each pass minimises on one face, and then drops a limit
whose multiplier would change sign, or else adds the one that is most violated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._active_set.face import DEPENDENT, Face
from jaxcgd._base import trees
from jaxcgd._linear.conjugate import ConjugateBasis
from jaxcgd._linear.matrices import dot
from jaxcgd._xla.packed_loop import while_loop

ROUNDINGS = 8  # of its terms: a smaller slope or multiplier is none
REACH = 10  # lengths: where f is straight, a step is about so long
PASSES = 10, 2  # so many, and so many more for each unknown


class Guess(NamedTuple):
    """For each row. A multiplier is positive on an upper limit."""

    sides: jax.Array  # 1 on the upper limit, -1 on the lower, or 0
    multipliers: jax.Array


class Newton(NamedTuple):
    """The minimiser on a face."""

    step: jax.Array
    energy: jax.Array  # the curvature along it


class Solution(NamedTuple):
    """Where the method stands."""

    guess: Guess
    newton: Newton
    fitted: jax.Array  # the multipliers that best balance the gradient at the origin
    residual: jax.Array  # of the first guess at the origin, as a change of f over the lengths
    hopeless: jax.Array  # the rows that the others keep from being met
    passes: jax.Array
    solved: jax.Array
    along: jax.Array  # the projector of the last face
    escape: jax.Array  # a direction along it with a curvature of -1, or else 0


class Quadratic(NamedTuple):
    """Minimise grad'u + u' hessian u / 2, with lower <= rows u <= upper. See ``Face`` for rows."""

    hessian: jax.Array
    grad: jax.Array
    rows: jax.Array
    lower: jax.Array
    upper: jax.Array
    slack: jax.Array  # what rounding does to each row
    lengths: jax.Array
    eps: float
    bend: float  # of the Hessian: a flat direction may seem to bend down so far

    def solution(self, guess: Guess, once: jax.Array) -> Solution:
        """If it passes only ``once``, the guess gets the multipliers of least squares."""
        zero, no = jnp.zeros_like(self.grad[0]), jnp.bool_(False)
        nothing = Newton(0 * self.grad, zero)
        # A limit that only touches is let go, so that the curvature off it is seen.
        touches = ~once & (guess.multipliers == 0) & (self.lower < self.upper)
        guess = guess._replace(sides=jnp.where(touches, 0, guess.sides))
        start = Solution(
            guess=guess,
            newton=nothing,
            fitted=guess.multipliers,
            residual=zero,
            hopeless=jnp.zeros(len(self.rows), bool),
            passes=jnp.int32(0),
            solved=no,
            along=0 * self.hessian,
            escape=0 * self.grad,
        )
        most = jnp.where(once, 1, PASSES[0] + PASSES[1] * self.grad.size)
        end = while_loop(
            lambda at: ~at.solved & (at.passes < most),
            lambda at: self._pass(at, once),
            start,
            self.grad[0],
        )
        return end._replace(escape=self._escape(end.along))

    def _escape(self, along: jax.Array) -> jax.Array:
        basis, size = _factored(self.hessian, along, self.bend)
        eigenvalues = basis.curvatures / basis.squares
        least = lax.argmin(eigenvalues, 0, jnp.int32)
        curvature = size * (basis.curvatures - self.bend * basis.squares)[least]
        return jnp.where(
            eigenvalues[least] < 0, dot(basis.directions[least], along) * lax.rsqrt(-curvature), 0
        )

    def _pass(self, old: Solution, once: jax.Array) -> Solution:
        sides, known = old.guess
        face = Face.of(self.rows, sides != 0, self.eps)
        sides = jnp.where(face.by_row(jnp.ones_like(self.grad)) > 0, sides, 0)
        residual = jnp.where(old.passes == 0, self._residual(face, sides), old.residual)
        newton, found, errors = self._on_face(face, sides, residual, once)
        wrong = (self.lower < self.upper) & (sides * found < -errors)
        found = jnp.where(abs(found) > errors, found, 0)

        values = dot(self.rows, newton.step)
        slack = self.slack + DEPENDENT * self.eps * dot(abs(self.rows), abs(newton.step))
        excess = jnp.maximum(self.lower - values, values - self.upper) - slack
        excess = jnp.where((sides == 0) & ~old.hopeless, excess, 0)
        adds = (excess.max() > 0) & ~wrong.any()
        added, hopeless = self._added(face, Guess(sides, found), excess, values)
        dropped = _dropped(Guess(sides, jnp.where(sides != 0, known, 0)), found - known, wrong)[0]
        guess = trees.where(adds, added, trees.where(wrong.any(), dropped, Guess(sides, found)))
        guess = trees.where(once, Guess(sides, jnp.where(wrong, 0, found)), guess)
        solved = ~adds & ~wrong.any()
        fitted = face.multipliers(self.grad)
        return old._replace(
            guess=guess,
            newton=newton,
            fitted=jnp.where((self.lower < self.upper) & (sides * fitted < 0), 0, fitted),
            residual=residual,
            hopeless=old.hopeless | (adds & hopeless),
            passes=old.passes + 1,
            solved=solved,
            along=face.projector,
        )

    def _residual(self, face: Face, sides: jax.Array) -> jax.Array:
        errors = ROUNDINGS * self.eps * abs(self.grad)
        found = face.multipliers(self.grad)
        wrong = (self.lower < self.upper) & (sides * found < -face.most_multipliers(errors))
        left = face.slopes(self.grad, errors) - dot(jnp.where(wrong, found, 0), self.rows)
        return jnp.max(abs(left) * self.lengths)

    def _on_face(
        self, face: Face, sides: jax.Array, residual: jax.Array, once: jax.Array
    ) -> tuple[Newton, jax.Array, jax.Array]:
        """With its multipliers, and their rounding errors."""
        # The damping vanishes with the residual, so Newton's steps still converge quadratically.
        hessian = self.hessian + jnp.diag(residual / REACH / self.lengths / self.lengths)
        across = face.reaching(jnp.where(sides > 0, self.upper, self.lower))
        errors = ROUNDINGS * self.eps * (abs(self.grad) + dot(abs(hessian), abs(across)))
        slopes = face.slopes(self.grad + dot(hessian, across), errors)

        basis, size = _factored(hessian, face.projector, ROUNDINGS * self.eps)
        pivots = size * lax.max(abs(basis.curvatures), ROUNDINGS * self.eps * basis.squares)
        step = across + dot(basis.combined(-basis.slopes(slopes) / pivots), face.projector)
        change = dot(hessian, step)
        newton = Newton(step, abs(dot(step, change)))
        found = face.multipliers(self.grad + jnp.where(once, 0, change))
        return newton, found, face.most_multipliers(errors + ROUNDINGS * self.eps * abs(change))

    def _added(
        self, face: Face, old: Guess, excess: jax.Array, values: jax.Array
    ) -> tuple[Guess, jax.Array]:
        """With the most violated row. If the others span it, one of them makes way, if any can."""
        worst = lax.argmax(excess, 0, jnp.int32)
        this, side = lax.iota(jnp.int32, excess.size) == worst, jnp.sign(values - self.lower)[worst]
        spanned = jnp.linalg.norm(face.rest[worst]) <= DEPENDENT * self.eps
        rates = -side * face.by_row(face.shares[worst])
        yields = (self.lower < self.upper) & (old.sides * rates < -DEPENDENT * self.eps)
        swapped, amount = _dropped(old, rates, yields)
        new = trees.where(spanned, swapped, old)
        new = Guess(
            jnp.where(this, side, new.sides),
            jnp.where(this & spanned, side * amount, new.multipliers),
        )
        hopeless = spanned & ~yields.any()
        return trees.where(hopeless, old, new), this & hopeless


def _factored(
    hessian: jax.Array, along: jax.Array, shift: float
) -> tuple[ConjugateBasis, jax.Array]:
    """The Hessian along a face, over its size and shifted, with a curvature of 1 across it."""
    size = abs(hessian).max()
    size = jnp.where(size > 0, size, 1)
    across = (1 + shift) * jnp.eye(len(along), dtype=along.dtype) - dot(along, along.T)
    matrix = dot(along, dot(hessian / size, along.T)) + across
    return ConjugateBasis.of_mostly_positive(matrix), size


def _dropped(old: Guess, rates: jax.Array, falling: jax.Array) -> tuple[Guess, jax.Array]:
    """The multipliers move at these rates until one that is falling is 0; and how far that is."""
    distances = jnp.where(falling, jnp.maximum(-old.multipliers / rates, 0), jnp.inf)
    first = lax.iota(jnp.int32, rates.size) == lax.argmin(distances, 0, jnp.int32)
    leaves = first | (old.sides == 0)
    moved = old.multipliers + distances.min() * rates
    return Guess(jnp.where(leaves, 0, old.sides), jnp.where(leaves, 0, moved)), distances.min()
