"""Between a constrained solve and the state that users store."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.status import Status
from jaxcgd._base.trees import select
from jaxcgd._descent.constraints.state import Candidate, ConstrainedSolve, Ending
from jaxcgd._descent.storing import replace_nonfinite
from jaxcgd._formats.history import resize
from jaxcgd._formats.layouts import (
    CONSTRAINED_FORMAT,
    ConstrainedInternal,
    State,
    require_same_layout,
)
from jaxcgd._problem.limits import Limits


def to_state(
    limits: Limits, outer: ConstrainedSolve, as_trees: Callable[[jax.Array], Any]
) -> State:
    """Return a state that shows the solver's point while it runs, and the best point at its end."""
    iterate, penalty, values = outer.iterate, outer.penalty, outer.iterate.aux.values
    violation, no = limits.violations(values).max(), jnp.bool_(False)
    here = Candidate(iterate.x, iterate.aux, penalty.errors(limits, values)[1], violation, no)
    shown = trees.where(outer.done, outer.best, here)
    budgets = jnp.array([Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.RUNNING], jnp.int32)
    goes_on = jnp.isin(outer.status, budgets)
    detour = jax.tree.map(lambda a, b: jnp.where(goes_on, a - b, 0), iterate.x, shown.x)
    estimates = select(goes_on, penalty.multipliers, select(outer.success, shown.multipliers, 0))
    error = select(goes_on & (outer.round.error < jnp.inf), outer.round.error, 0)
    own = ConstrainedInternal(
        format=jnp.int32(CONSTRAINED_FORMAT),
        violation=shown.violation,
        multipliers=as_trees(0 - shown.multipliers),
        detour=detour,
        estimates=estimates,
        sizes=penalty.sizes,
        energy=select(goes_on | outer.success, penalty.weight, 0),
        error=error,
        first_grad=outer.first_grad,
        course=replace_nonfinite(iterate.descent),
        norm=select(iterate.working_norm < jnp.inf, iterate.working_norm, 0),
    )
    counts = outer.success, outer.status, iterate.nit, iterate.nfev, iterate.njev
    return State(shown.x, *shown.sample.own, *counts, iterate.history, own)


def resume(fresh: Any, saved: State) -> ConstrainedSolve:
    """Resume with the stored multipliers, penalty and memory of the method, but with no verdict.

    So it is also the warm start for a nearby problem. After a failure it keeps only the counts.
    """
    old: Any = saved.internal
    require_same_layout(old.course, fresh.iterate.descent)

    def like(new: Any, value: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype), new, value)

    nit, nfev, njev = like((fresh.iterate.nit,) * 3, (saved.nit, saved.nfev, saved.njev))
    weight, error, norm, first_grad = like(
        (fresh.fun_scale,) * 4, (old.energy, old.error, old.norm, old.first_grad)
    )
    history, warm = saved.history, weight > 0
    if (blank := fresh.iterate.history) is not None:
        history = resize(history, blank.nit.size, blank.fun.dtype)
    iterate = fresh.iterate._replace(
        nit=nit,
        nfev=nfev + 1,
        njev=njev + 1,
        first_nit=nit,
        first_nfev=nfev,
        history=history,
        descent=like(fresh.iterate.descent, old.course),
        norm=norm,
    )
    ending = select(warm, int(Ending.RESUMED), fresh.round.ending)
    error = select(error > 0, error, jnp.inf)
    return fresh._replace(
        iterate=iterate,
        penalty=fresh.penalty._replace(
            multipliers=like(fresh.penalty.multipliers, old.estimates),
            weight=select(warm, weight, 1),
        ),
        shown=nit,
        first_grad=select(warm, first_grad, fresh.first_grad),
        round=fresh.round._replace(nit=nit, error=error, afresh=~warm, ending=ending),
    )
