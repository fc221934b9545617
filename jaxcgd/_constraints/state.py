"""The stored state of a constrained solve, which is format 3, and its translation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree, select
from jaxcgd._constraints.outer import Candidate, Ending, Outer
from jaxcgd._constraints.rounds import Rounds
from jaxcgd._directions.base import SearchDirection
from jaxcgd._solve.history import resized
from jaxcgd._solve.iteration import working_norm
from jaxcgd._solve.resuming import require_same_layout
from jaxcgd._solve.state import State, finite_heading

FORMAT = 3


class ConstrainedInternal(NamedTuple):
    """In place of ``Internal``. The vectors have all the constraints in order."""

    format: jax.Array
    violation: jax.Array
    multipliers: Any  # as the caller gets them
    detour: Tree  # from x, which is the best point, to where an interrupted round stood
    estimates: jax.Array  # the multipliers to go on with, as Penalty has them
    sizes: jax.Array
    energy: jax.Array
    error: jax.Array  # see Round; 0 for infinity
    first_grad: jax.Array
    course: SearchDirection
    norm: jax.Array


def has_constraints(start: Any) -> bool:
    """Whether this is the state of a constrained solve."""
    return isinstance(start, State) and isinstance(start.internal, ConstrainedInternal)


def stored(rounds: Rounds, outer: Outer, as_trees: Callable[[jax.Array], Any]) -> State:
    """While it runs it shows the solver's point, and at its end the best."""
    now, penalty, values = outer.now, outer.penalty, outer.now.aux.values
    violation, no = rounds.limits.violations(values).max(), jnp.bool_(False)
    here = Candidate(now.x, now.aux, penalty.errors(rounds.limits, values)[1], violation, no)
    shown = trees.where(outer.done, outer.best, here)
    budgets = jnp.array([Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.RUNNING], jnp.int32)
    goes_on = jnp.isin(outer.status, budgets)
    detour = jax.tree.map(lambda a, b: jnp.where(goes_on, a - b, 0), now.x, shown.x)
    estimates = select(goes_on, penalty.multipliers, select(outer.success, shown.multipliers, 0))
    error = select(goes_on & (outer.round.error < jnp.inf), outer.round.error, 0)
    own = ConstrainedInternal(
        jnp.int32(FORMAT),
        shown.violation,
        as_trees(0 - shown.multipliers),
        detour,
        estimates,
        penalty.sizes,
        select(goes_on | outer.success, penalty.energy, 0),
        error,
        outer.first_grad,
        finite_heading(now.heading),
        select(working_norm(now) < jnp.inf, working_norm(now), 0),
    )
    counts = outer.success, outer.status, now.nit, now.nfev, now.njev
    return State(shown.x, *shown.sample.own, *counts, now.history, own)  # type: ignore[arg-type]


def point_to_resume(saved: State) -> Tree:
    """Where the solver stood."""
    own: Any = saved.internal
    return jax.tree.map(lambda a, b: a + jnp.asarray(b, a.dtype), saved.x, own.detour)


def resumed(rounds: Rounds, saved: State, x: Tree, at: Evaluation, history_rows: int) -> Outer:
    """With its multipliers, its penalty and the method's memory, but no verdict.

    So it is also the warm start for a nearby problem. After a failure it keeps only the counts.
    """
    fresh: Any = rounds.first(x, at, history_rows)
    old: Any = saved.internal
    if jnp.shape(old.estimates) != fresh.penalty.multipliers.shape:
        raise ValueError(
            f"This state has multipliers of shape {jnp.shape(old.estimates)}, but there are "
            f"{fresh.penalty.multipliers.size} constraints. Pass the constraints that made it, use "
            "jax.vmap for a batch, or start afresh from state.x."
        )
    require_same_layout(old.course, fresh.now.heading)

    def like(new: Any, value: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype), new, value)

    nit, nfev, njev = like((fresh.now.nit,) * 3, (saved.nit, saved.nfev, saved.njev))
    energy, error, norm, first_grad = like(
        (fresh.force,) * 4, (old.energy, old.error, old.norm, old.first_grad)
    )
    history, warm = saved.history, energy > 0
    if history_rows:
        history = resized(history, history_rows, jax.tree.map(lambda a: a[0], fresh.now.history))
    now = fresh.now._replace(
        nit=nit,
        nfev=nfev + 1,
        njev=njev + 1,
        first_nit=nit,
        first_nfev=nfev,
        history=history,
        heading=like(fresh.now.heading, old.course),
        norm=norm,
    )
    ending = select(warm, int(Ending.RESUMED), fresh.round.ending)
    error = select(error > 0, error, jnp.inf)
    return fresh._replace(
        now=now,
        penalty=fresh.penalty._replace(
            multipliers=like(fresh.penalty.multipliers, old.estimates),
            energy=select(warm, energy, 1),
        ),
        first_grad=select(warm, first_grad, fresh.first_grad),
        round=fresh.round._replace(nit=nit, error=error, afresh=~warm, ending=ending),
    )
