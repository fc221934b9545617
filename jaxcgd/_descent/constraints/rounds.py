"""What the method of multipliers measures and records between its rounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.constraints import scales as scaling
from jaxcgd._descent.constraints.multipliers import MultipliersAt
from jaxcgd._descent.constraints.penalty import Penalty
from jaxcgd._descent.constraints.scales import Scales, ScalesAt
from jaxcgd._descent.constraints.state import Candidate, ConstrainedSolve, Ending
from jaxcgd._descent.constraints.verdict import LARGE_RAISE, LEAST_STIFFNESS, STIFFNESS
from jaxcgd._descent.iterate import Iterate
from jaxcgd._formats.history import History, record_row
from jaxcgd._problem.functions import Functions
from jaxcgd._problem.limits import Limits

RESCALING_MOVE = 0.1  # lengths, after which the scales are measured again


class RoundEnd(NamedTuple):
    """This asks for what the end of a round is judged by."""

    scales: ScalesAt
    multipliers: MultipliersAt | None

    def answer(self, functions: Functions) -> tuple[Any, Any]:
        scales = self.scales.answer(functions)
        return scales, self.multipliers and self.multipliers.answer(functions)


def go_back_to(best: Candidate, old: ConstrainedSolve) -> ConstrainedSolve:
    """Go back to a point, with a stiffer penalty."""
    return old._replace(
        iterate=old.iterate._replace(x=best.x, aux=best.sample),
        penalty=old.penalty._replace(
            weight=LARGE_RAISE * old.penalty.weight, restoring=jnp.bool_(False)
        ),
        round=old.round._replace(afresh=jnp.bool_(True)),
    )


def rescaling_move(outer: ConstrainedSolve) -> jax.Array:
    """Return the round's move, or 0 if that is too short to change the scales."""
    move = select(
        outer.round.ending <= Ending.RESUMED, jnp.inf, move_in_lengths(outer, outer.scales)
    )
    # Lengths may far exceed x, and a move as large as x changes the scales too.
    extent = _in_lengths(outer.round.x, outer.scales)
    return select(move > RESCALING_MOVE * jnp.minimum(extent, 1), move, 0)


def move_in_lengths(outer: ConstrainedSolve, scales: Scales) -> jax.Array:
    """Return the round's move so far, in the variables' lengths."""
    return _in_lengths(jax.tree.map(jnp.subtract, outer.iterate.x, outer.round.x), scales)


def _in_lengths(move: Tree, scales: Scales) -> jax.Array:
    shares = jax.tree.map(
        lambda a, h: abs(a).astype(h.dtype) * scaling.inverse(h), move, scales.lengths
    )
    return trees.max_abs(shares, scales.sizes.dtype)


def is_better(limits: Limits, new: Candidate, old: Candidate) -> jax.Array:
    """A violation costs twice what it gains, or the solution would lose to points just outside."""
    prices = 2 * jnp.maximum(abs(new.multipliers), abs(old.multipliers))
    excess = limits.violations(new.sample.values) - limits.violations(old.sample.values)
    lower = new.sample.own.fun + jnp.sum(prices * excess) < old.sample.own.fun
    nearer = new.nearly_feasible | (new.violation < old.violation)
    return select(old.nearly_feasible, new.nearly_feasible & lower, nearer)


def first_penalty(old: ConstrainedSolve, scales: Scales, fun_scale: jax.Array) -> Penalty:
    size = select(fun_scale > 0, fun_scale, select(old.own.fun != 0, abs(old.own.fun), 1))
    resumed = jnp.maximum(old.penalty.weight, LEAST_STIFFNESS * fun_scale)
    weight = select(old.round.ending == Ending.NEW, STIFFNESS * size, resumed)
    return old.penalty._replace(sizes=scales.sizes, weight=weight)


def with_first_row(iterate: Iterate, max_grad: jax.Array) -> History | None:
    if iterate.history is None:
        return None
    row = History(
        iterate.nit, iterate.aux.own.fun, max_grad, jnp.zeros_like(max_grad), iterate.nfev
    )
    empty = (
        iterate.history.nit[jnp.minimum(iterate.nit, iterate.history.nit.size - 1)] != iterate.nit
    )
    return trees.where(empty, record_row(iterate.history, row), iterate.history)


def with_own_value(iterate: Iterate) -> History | None:
    """The solver has written the merit in the latest row."""
    if iterate.history is None:
        return None
    row = jnp.minimum(iterate.nit, iterate.history.nit.size - 1)
    return iterate.history._replace(
        fun=lax.dynamic_update_index_in_dim(iterate.history.fun, iterate.aux.own.fun, row, 0)
    )
