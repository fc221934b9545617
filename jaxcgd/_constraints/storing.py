"""Between a constrained solve and the state that users store."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.status import Status
from jaxcgd._base.trees import select
from jaxcgd._constraints.outer import Candidate, Ending, Outer
from jaxcgd._formats.history import resized
from jaxcgd._formats.layouts import CONSTRAINED, ConstrainedInternal, State, require_same_layout
from jaxcgd._problem.limits import Limits
from jaxcgd._solve.storing import finite_descent


def stored(limits: Limits, outer: Outer, as_trees: Callable[[jax.Array], Any]) -> State:
    """While it runs it shows the solver's point, and at its end the best."""
    now, penalty, values = outer.now, outer.penalty, outer.now.aux.values
    violation, no = limits.violations(values).max(), jnp.bool_(False)
    here = Candidate(now.x, now.aux, penalty.errors(limits, values)[1], violation, no)
    shown = trees.where(outer.done, outer.best, here)
    budgets = jnp.array([Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.RUNNING], jnp.int32)
    goes_on = jnp.isin(outer.status, budgets)
    detour = jax.tree.map(lambda a, b: jnp.where(goes_on, a - b, 0), now.x, shown.x)
    estimates = select(goes_on, penalty.multipliers, select(outer.success, shown.multipliers, 0))
    error = select(goes_on & (outer.round.error < jnp.inf), outer.round.error, 0)
    own = ConstrainedInternal(
        jnp.int32(CONSTRAINED),
        shown.violation,
        as_trees(0 - shown.multipliers),
        detour,
        estimates,
        penalty.sizes,
        select(goes_on | outer.success, penalty.weight, 0),
        error,
        outer.first_grad,
        finite_descent(now.descent),
        select(now.working_norm < jnp.inf, now.working_norm, 0),
    )
    counts = outer.success, outer.status, now.nit, now.nfev, now.njev
    return State(shown.x, *shown.sample.own, *counts, now.history, own)


def resumed(fresh: Any, saved: State) -> Outer:
    """With its multipliers, its penalty and the method's memory, but no verdict.

    So it is also the warm start for a nearby problem. After a failure it keeps only the counts.
    """
    old: Any = saved.internal
    require_same_layout(old.course, fresh.now.descent)

    def like(new: Any, value: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype), new, value)

    nit, nfev, njev = like((fresh.now.nit,) * 3, (saved.nit, saved.nfev, saved.njev))
    energy, error, norm, first_grad = like(
        (fresh.fun_scale,) * 4, (old.energy, old.error, old.norm, old.first_grad)
    )
    history, warm = saved.history, energy > 0
    if (blank := fresh.now.history) is not None:
        history = resized(history, blank.nit.size, jax.tree.map(lambda a: a[0], blank))
    now = fresh.now._replace(
        nit=nit,
        nfev=nfev + 1,
        njev=njev + 1,
        first_nit=nit,
        first_nfev=nfev,
        history=history,
        descent=like(fresh.now.descent, old.course),
        norm=norm,
    )
    ending = select(warm, int(Ending.RESUMED), fresh.round.ending)
    error = select(error > 0, error, jnp.inf)
    return fresh._replace(
        now=now,
        penalty=fresh.penalty._replace(
            multipliers=like(fresh.penalty.multipliers, old.estimates),
            weight=select(warm, energy, 1),
        ),
        shown=nit,
        first_grad=select(warm, first_grad, fresh.first_grad),
        round=fresh.round._replace(nit=nit, error=error, afresh=~warm, ending=ending),
    )
