"""The errors of a global fit, from each set's rows of the Jacobian.

What a set's own unknowns can explain is taken out of the shared unknowns' rows. The rest gives
their covariance, and each set inherits from that what it needs to follow them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._error_bars import from_jacobian
from jaxcgd._error_bars.from_jacobian import Columns, Estimate, Inverse
from jaxcgd._newton.arrow import Sets, contract
from jaxcgd._newton.model import Linearisation
from jaxcgd._newton.namespace import TRACED


class _Eliminated(NamedTuple):
    """This holds one set, with its own unknowns eliminated."""

    inverse: Inverse
    shared_rows: jax.Array  # less what the own unknowns explain
    followers: jax.Array  # how each own unknown moves against each shared one
    influences: jax.Array  # of each residual on the own unknowns, with the shared ones fixed


def estimate(
    sets: Sets,
    at: Linearisation,
    eps: float,
    absolute_sigma: bool,
    free: jax.Array,
    held: jax.Array,
) -> Estimate:
    """Act as ``from_jacobian.estimate``. The inverse is that of the shared unknowns."""
    summary = from_jacobian.ResidualSummary.of(TRACED, at, absolute_sigma, free)
    own_rows = at.rows[sets.shared :].reshape(sets.own, sets.number, -1)
    (shared_free, own_free), (shared_held, own_held) = sets.split(free), sets.split(held)
    pulls = summary.pulls.reshape(sets.number, -1)
    shared = Columns.of(
        TRACED, at.rows[: sets.shared], summary.pulls, summary.variance, shared_free, shared_held
    )
    columns_of_each = jax.vmap(lambda *a: Columns.of(TRACED, *a), (1, 0, None, 0, 0))
    own = columns_of_each(own_rows, pulls, summary.variance, own_free, own_held)
    # A bound on an own unknown acts as one more residual of its set, which has no pull.
    of_bounds = jnp.sqrt(own.added)[:, :, None] * jnp.eye(sets.own, dtype=pulls.dtype)[None]
    own = own._replace(rows=jnp.concatenate([own.rows, of_bounds], 2), added=0 * own.added)

    def padded(values: jax.Array, fill: int) -> jax.Array:
        by_set = values.reshape(*values.shape[:-1], sets.number, -1)
        return jnp.pad(by_set, [(0, 0)] * values.ndim + [(0, sets.own)], constant_values=fill)

    shared_rows, pulls = padded(shared.rows, 0), padded(summary.pulls, 0)
    curvatures = None if at.loss is None else padded(at.loss[2], 1)
    each = jax.vmap(_eliminate, (0, 1, 0, None))(own, shared_rows, curvatures, eps)
    rows = jnp.moveaxis(each.shared_rows, 0, 1).reshape(sets.shared, -1)
    inverse = Inverse.of(TRACED, shared._replace(rows=rows), eps)

    rank = inverse.rank + each.inverse.rank.sum(dtype=jnp.int32)
    dof, matrix = summary.counted - rank, inverse.matrix
    variances = jnp.diagonal(each.inverse.matrix, 0, 1, 2)
    if curvatures is not None:
        influences = from_jacobian.influences(
            TRACED, inverse.root, rows, curvatures.ravel()
        ) * pulls.reshape(1, -1)
        own_influences = each.influences * pulls[:, None]
        matrix = contract("sr,tr->st", influences, influences)
        both = contract("nkr,snr->nks", own_influences, influences.reshape(shared_rows.shape))
        variances = jnp.sum(own_influences**2, 2) - 2 * jnp.sum(both * each.followers, 2)
    variances += contract("nks,st,nkt->nk", each.followers, matrix, each.followers)
    # An own unknown that follows an undetermined shared one is undetermined too.
    doubt = contract("nks,st,nkt->nk", each.followers, inverse.doubt, each.followers)
    plain = jnp.diagonal(each.inverse.matrix, 0, 1, 2)
    plain += contract("nks,st,nkt->nk", each.followers, inverse.matrix, each.followers)
    own_undetermined = each.inverse.undetermined | (doubt > from_jacobian.LEAST_DOUBT * plain)

    factor, noise_unit = summary.noise(TRACED, at, absolute_sigma, dof)
    norms = sets.join(shared.norms, own.norms)
    units = jnp.where(norms > 0, sets.spread(at.units) / norms, 0)
    return Estimate(
        inverse=factor * matrix,
        variances=factor * sets.join(jnp.diagonal(matrix), variances),
        units=units * noise_unit,
        undetermined=sets.join(inverse.undetermined, own_undetermined),
        nullity=inverse.nullity,
        dof=dof,
        reach=jnp.sqrt(summary.squares) * units,
        first_fault=summary.first_fault,
    )


def _eliminate(own: Columns, shared_rows: jax.Array, curvatures: Any, eps: float) -> _Eliminated:
    inverse = Inverse.of(TRACED, own, eps)
    influences = from_jacobian.influences(TRACED, inverse.root, own.rows, curvatures)
    weighted = influences if curvatures is None else influences * curvatures[None]
    followers: Any = 0
    left = shared_rows
    for _ in range(2):  # the second pass takes out the rounding of the first
        change = contract("kr,sr->ks", weighted, left)
        followers, left = followers + change, left - contract("ks,kr->sr", change, own.rows)
    return _Eliminated(inverse, left, followers, influences)
