"""Between an iterate of Newton's loop and the state that users store, in format 5."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcgd._base import flattening, trees
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._formats import layouts
from jaxcgd._formats.history import recounted
from jaxcgd._formats.layouts import NewtonConstrainedInternal, NewtonInternal, State
from jaxcgd._newton.doubt import MOST_STOPS
from jaxcgd._newton.iteration import first_iterate
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.penalty import WARM_LEVEL
from jaxcgd._newton.state import Advance, Damping, LocalModel, NewtonIterate


def _join(xp: Namespace, names: tuple[str, ...], dtype: Any, **fields: Array) -> Array:
    """Stack the fields in the stored order. NaN would trip ``jax_debug_nans``."""
    joined = xp.concatenate([xp.asarray(fields[name], dtype)[None] for name in names])
    return xp.where(joined == joined, joined, 0)


def store_with_constraints(
    xp: Namespace, now: NewtonIterate, like: Tree, as_trees: Callable[[Array], Any]
) -> State:
    """Return the state for the caller. A failure shows its best point."""
    stationary = now.success | (now.status == Status.PLATEAU)
    shown = xp.choose(now.done & ~stationary, now.best, now.reported)
    budget = (now.status == Status.MAX_ITERATIONS) | (now.status == Status.MAX_EVALUATIONS)
    state, penalty = store(xp, now._replace(reported=shown), like), now.penalty
    # After a failure, the multipliers and the penalty are no guide.
    estimates = xp.where(budget | ~now.done, penalty.multipliers, 0 * penalty.multipliers)
    level = xp.where(budget | ~now.done, penalty.level, 0)
    weights = penalty.roots * penalty.roots
    internal = NewtonConstrainedInternal(
        format=state.internal.format,
        violation=shown.standing.violation,
        multipliers=as_trees(0 - shown.standing.multipliers),
        detour=flattening.unflatten(xp.where(budget, now.reported.x - shown.x, 0 * shown.x), like),
        estimates=xp.where(stationary, shown.standing.multipliers, estimates),
        weights=xp.where(weights == weights, weights, 0),
        level=xp.where(stationary, xp.minimum(penalty.level, WARM_LEVEL), level),
        rest=state.internal,
    )
    return state._replace(internal=internal)


def store(xp: Namespace, now: NewtonIterate, like: Tree) -> State:
    """Return the state for the caller. No solve pauses in a try, so none is stored."""
    model, doubt, dtype = now.model, now.doubt, now.trial.dtype
    numbers = model._asdict() | now.damping._asdict() | now.advance._asdict() | now._asdict()
    numbers |= {"start": doubt.start, "norm": xp.max(abs(now.reported.gradient))}
    numbers |= {"first_extent": xp.max(abs(doubt.start))}
    counts = numbers | doubt.stop._asdict() | doubt._asdict()
    counts["still_falls"] = (doubt.stops == MOST_STOPS) & (now.status == Status.PRECISION_LIMIT)
    internal = NewtonInternal(
        format=xp.asarray(layouts.NEWTON, np.int32)[()],
        counts=_join(xp, layouts.NEWTON_COUNTS, np.int32, **counts),
        numbers=_join(xp, layouts.NEWTON_NUMBERS, dtype, **numbers),
        vectors=_join(xp, layouts.NEWTON_VECTORS, dtype, **numbers),
        matrix=jax.tree.map(lambda a: xp.where(a == a, a, 0), model.matrix),
        dead=flattening.unflatten(doubt.stop.dead.astype(dtype), like),
    )
    return State(
        x=flattening.unflatten(now.reported.x, like),
        fun=now.fun,
        jac=trees.conj(flattening.unflatten(now.reported.gradient, like)),
        aux=now.reported.aux,
        success=now.success,
        status=now.status,
        nit=now.nit,
        nfev=now.nfev,
        njev=now.nfev,
        history=recounted(now.history, now.nit, now.nfev, xp.library),
        internal=internal,
    )


def load(xp: Namespace, saved: State, dtype: Any) -> NewtonIterate:
    """Return the iterate that was stored, with its budgets."""
    own = saved.internal
    parts = (
        (layouts.NEWTON_COUNTS, own.counts, np.int32),
        (layouts.NEWTON_NUMBERS, own.numbers, dtype),
        (layouts.NEWTON_VECTORS, own.vectors, dtype),
    )
    fields = {
        name: value
        for names, values, kind in parts
        for name, value in zip(names, xp.asarray(values, kind), strict=True)
    }
    x, gradient, dead = (
        flattening.flatten(tree, dtype, xp.library)
        for tree in (saved.x, trees.conj(saved.jac), own.dead)
    )
    fields |= {"x": x, "matrix": xp.asarray(own.matrix, dtype)}
    fields |= {
        name: xp.asarray(getattr(saved, name), np.int32)[()] for name in ("status", "nit", "nfev")
    }
    fields |= {name: fields[name] != 0 for name in ("free", "nonconvex", "some_flat", "all_flat")}

    def filled(record: Any, *left_out: str) -> Any:
        return record._replace(
            **{k: fields[k] for k in record._fields if k in fields and k not in left_out}
        )

    now, model = (
        first_iterate(xp, x, saved.aux),
        LocalModel(*(fields[k] for k in LocalModel._fields[:-1])),
    )
    stop = filled(now.doubt.stop, "status", "rank")._replace(dead=dead != 0)
    return filled(now)._replace(
        reported=now.reported._replace(value=xp.asarray(saved.fun, dtype)[()], gradient=gradient),
        model=model,
        damping=Damping(*(fields[k] for k in Damping._fields)),
        advance=Advance(*(fields[k] for k in Advance._fields)),
        doubt=filled(now.doubt)._replace(stop=stop),
        success=xp.asarray(saved.success, bool)[()],
        history=jax.tree.map(xp.array, saved.history),
        may_pause=np.True_,
    )
