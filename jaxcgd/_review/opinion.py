"""What the Hessian says of a point where a solve has stopped.

It shares neither the solve's units nor its estimate of the noise. It never overrules a stop by
itself: it only says where to start again, and a lower end is what counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base.precision import Precision
from jaxcgd._linear.conjugate import ConjugateBasis, diagonal

FLOOR = 4  # roundings: the error of an eigenvalue, beside a diagonal of 1
DOUBTFUL = 20  # likewise: a smaller one does not show a minimum
REACH = 0.1  # of a variable's length: the longest move by a doubtful Hessian
ESCAPE = 1e-2  # of f: the fall that a move along negative curvature aims at
DUST = 16  # times what rounding x adds to f: a smaller fall is out of reach
VANISHED = 100  # likewise: a smaller f is as good as 0


class Stop(NamedTuple):
    """As vectors."""

    x: jax.Array
    fun: jax.Array
    grad: jax.Array
    start: jax.Array
    free: jax.Array  # not held by a bound
    some_flat: jax.Array  # the solve itself has found f flat in some direction

    @property
    def lengths(self) -> jax.Array:
        """A large move of each variable."""
        return lax.max(abs(self.x), abs(self.x - self.start))


class Opinion(NamedTuple):
    """If it has ``doubts``, the solve starts again from ``restart``."""

    doubts: jax.Array
    restart: jax.Array
    dead: jax.Array  # they have moved, and now f does not depend on them

    @classmethod
    def of_curvatures(cls, stop: Stop, curvatures: jax.Array, precision: Precision) -> "Opinion":
        """The diagonal alone shows dead variables."""
        size, lengths = abs(stop.fun), stop.lengths
        change = (abs(curvatures) * lengths + abs(stop.grad)) * lengths
        vanished = size <= VANISHED * _dust(stop, curvatures, precision) + precision.underflow
        dead = (change < dead_share(precision) * size) & (stop.x != stop.start)
        # The check has looked about as far as x is large. Beyond, a very flat minimum may rise.
        dead &= stop.some_flat & (lengths <= 2 * abs(stop.x).max()) & ~vanished
        return cls(dead.any(), jnp.where(dead, stop.start, stop.x), dead)

    @classmethod
    def of_hessian(cls, stop: Stop, hessian: jax.Array, precision: Precision) -> "Opinion":
        """It confirms a stop if it is clearly positive, and Newton's step promises nothing."""
        curvatures, size, eps = diagonal(hessian), abs(stop.fun), precision.point_eps
        revival = cls.of_curvatures(stop, curvatures, precision)
        moves = stop.free & (curvatures != 0)
        units = jnp.where(moves, lax.rsqrt(abs(curvatures)), 0)
        scaled = jnp.where(
            moves[:, None] & moves[None, :], units[:, None] * hessian * units[None, :], 0
        )
        basis = ConjugateBasis.of(
            scaled + jnp.diag(jnp.where(moves, FLOOR * eps, 1).astype(size.dtype))
        )

        slopes = basis.slopes(jnp.where(moves, units * stop.grad, 0))
        eigenvalues = basis.curvatures / basis.squares
        least = eigenvalues.min()
        pivots = lax.max(abs(basis.curvatures), FLOOR * eps * basis.squares)
        newton = jnp.where(basis.curvatures > 0, -slopes / pivots, 0)
        escape = jnp.where(slopes > 0, -1, 1).astype(size.dtype) * lax.sqrt(
            2 * ESCAPE * size / pivots
        )
        step = units * basis.combined(
            jnp.where((eigenvalues == least) & (least < 0), escape, newton)
        )

        is_clear = least > DOUBTFUL * eps
        reach = jnp.where(stop.lengths > 0, abs(step) / stop.lengths, 0).max()
        step = jnp.where(is_clear, step, step / jnp.maximum(reach / REACH, 1))
        unseen = promise_share(precision) * size + DUST * _dust(stop, curvatures, precision)
        confirms = is_clear & (-jnp.sum(newton * slopes) / 2 <= unseen + precision.underflow)
        revives = revival.doubts
        restart = jnp.where(revives | ~jnp.isfinite(step), revival.restart, stop.x + step)
        return cls(revives | ~confirms, restart, revival.dead)


def promise_share(precision: Precision) -> float:
    """A fall of f that is worth a new start: about 1e-5 in float32, and 1e-7 in float64."""
    return min(max(25 * precision.real_share, 1e-7), 2e-3)


def dead_share(precision: Precision) -> float:
    """A solve may stop on a tail that still changes f by so much, over a variable's length."""
    return min(2e3 * precision.real_share, 1e-2)


def _dust(stop: Stop, curvatures: jax.Array, precision: Precision) -> jax.Array:
    """What rounding x adds to f."""
    ulps = precision.point_eps * stop.x
    return jnp.sum(jnp.where(stop.free, abs(curvatures) * ulps * ulps, 0))
