"""Following an objective that changes between iterations, as a training loop's may."""

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Box
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import NewBatch
from jaxcgd._solve import measuring
from jaxcgd._solve.iterate import Iterate
from jaxcgd._solve.iteration import Iteration
from jaxcgd._xla.packed_loop import only_if


def followed(iteration: Iteration, now: Iterate, before: Evaluation, ascent: Tree) -> Iterate:
    """``now`` has the new objective's value and gradient, and the rest is from ``before``.

    The method keeps its memory, unless that gives no direction downhill.
    """

    def start_afresh(now: Iterate) -> Iterate:
        fresh = iteration.start(now.x, Evaluation(now.fun, now.jac))
        records = fresh.records._replace(nit=now.nit)
        return fresh._replace(nit=now.nit, nfev=now.nfev, njev=now.njev, records=records)

    differs = jax.tree.map(
        lambda g, a, old: (g != old) | (a != old.conj()), now.jac, ascent, before.jac
    )
    # Rounding may have left a variable just off the bound that held it.
    changed = (trees.count(differs) > 0) | isinstance(iteration.region, Box)
    now = only_if(
        changed & (now.heading.slope < 0),
        lambda now: _redirected(iteration, now, before, ascent),
        now,
        now.fun,
    )
    unfit = ~(now.heading.slope < 0)
    if isinstance(iteration.region, Box):
        unfit |= iteration.region.is_empty()
    return only_if(unfit, start_afresh, now, now.fun)


def _redirected(iteration: Iteration, now: Iterate, before: Evaluation, ascent: Tree) -> Iterate:
    jac, old_jac, ascent = (
        iteration.region.free_gradient(now.x, g) for g in (now.jac, before.jac, ascent)
    )
    measured = measuring.in_full(now.x, jac, jac, iteration.precision)
    batch = NewBatch(trees.conj(jac), trees.conj(old_jac), measured.norm, now.norm, ascent)
    heading = iteration.method.redirected(now.heading, batch)
    # The records move with the objective, so that only our own steps can break them.
    records = now.records._replace(
        fun=now.records.fun + (now.fun - jnp.asarray(before.fun, now.fun.dtype)),
        norm=now.records.norm * (measured.norm / now.norm),
    )
    return now._replace(
        heading=iteration.confined(now.x, now.jac, heading),
        norm=measured.norm,
        resolution=measured.resolution,
        records=records,
    )
