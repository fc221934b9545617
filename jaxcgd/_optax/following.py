"""Following an objective that changes between iterations, as a training loop's may."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Box
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import NewBatch, SearchDirection
from jaxcgd._solve.iterate import Iterate
from jaxcgd._solve.iteration import Iteration
from jaxcgd._xla.packed_loop import only_if


def followed(iteration: Iteration, now: Iterate, before: Evaluation, ascent: Tree) -> Iterate:
    """``now`` has the new objective's value and gradient, and the rest is from ``before``.

    The method keeps its memory, unless that gives no direction downhill.
    """
    here, free = Evaluation(now.fun, now.jac), iteration.region.free_gradient
    # Only the sizes of `fresh` are used, so its direction is never computed.
    fresh = iteration.start(now.x, here)

    def redirected(descent: SearchDirection) -> SearchDirection:
        grad, old_grad = (trees.conj(free(now.x, at.jac)) for at in (here, before))
        batch = NewBatch(grad, old_grad, fresh.norm, now.norm, free(now.x, ascent))
        return iteration.confined(now.x, now.jac, iteration.method.redirected(descent, batch))

    differs = jax.tree.map(
        lambda g, a, old: (g != old) | (a != old.conj()), now.jac, ascent, before.jac
    )
    # Rounding may have left a variable just off the bound that held it.
    changed = (trees.count(differs) > 0) | isinstance(iteration.region, Box)
    changed &= now.descent.slope < 0
    descent = only_if(changed, redirected, now.descent, now.fun)
    unfit = ~(descent.slope < 0)
    if isinstance(iteration.region, Box):
        unfit |= iteration.region.is_empty()
    descent = only_if(unfit, lambda _: iteration.start(now.x, here).descent, descent, now.fun)

    # The records move with the objective, so that only our own steps can break them.
    records = now.records._replace(
        fun=now.records.fun + (now.fun - jnp.asarray(before.fun, now.fun.dtype)),
        norm=now.records.norm * (fresh.norm / now.norm),
    )
    moved = now._replace(norm=fresh.norm, resolution=fresh.resolution, records=records)
    counts: Any = {"nit": now.nit, "nfev": now.nfev, "njev": now.njev}
    fresh = fresh._replace(
        records=fresh.records._replace(nit=now.nit), descent=now.descent, **counts
    )
    return trees.where(unfit, fresh, trees.where(changed, moved, now))._replace(descent=descent)
