"""Between an iterate of Newton's loop and the state that users store, in format 5."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcgd._base import flattening, trees
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._formats import layouts
from jaxcgd._formats.history import recount
from jaxcgd._formats.layouts import NewtonConstrainedInternal, NewtonInternal, State
from jaxcgd._newton.doubt import MOST_STOPS
from jaxcgd._newton.iteration import first_iterate
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.penalty import WARM_LEVEL
from jaxcgd._newton.state import Damping, FallRecord, LocalModel, NewtonIterate


def _join(xp: Namespace, names: tuple[str, ...], dtype: Any, **fields: Array) -> Array:
    """Stack the fields in the stored order. NaN would trip ``jax_debug_nans``."""
    joined = xp.concatenate([xp.asarray(fields[name], dtype)[None] for name in names])
    return xp.where(joined == joined, joined, 0)


def store_with_constraints(
    xp: Namespace, iterate: NewtonIterate, like: Tree, as_trees: Callable[[Array], Any]
) -> State:
    """Return the state for the caller. A failure shows its best point."""
    stationary = iterate.success | (iterate.status == Status.PLATEAU)
    shown = xp.choose(iterate.done & ~stationary, iterate.best, iterate.reported)
    budget = (iterate.status == Status.MAX_ITERATIONS) | (iterate.status == Status.MAX_EVALUATIONS)
    state, penalty = store(xp, iterate._replace(reported=shown), like), iterate.penalty
    # After a failure, the multipliers and the penalty are no guide.
    estimates = xp.where(budget | ~iterate.done, penalty.multipliers, 0 * penalty.multipliers)
    level = xp.where(budget | ~iterate.done, penalty.level, 0)
    weights = penalty.roots * penalty.roots
    internal = NewtonConstrainedInternal(
        format=state.internal.format,
        violation=shown.feasibility.violation,
        multipliers=as_trees(0 - shown.feasibility.multipliers),
        detour=flattening.unflatten(
            xp.where(budget, iterate.reported.x - shown.x, 0 * shown.x), like
        ),
        estimates=xp.where(stationary, shown.feasibility.multipliers, estimates),
        weights=xp.where(weights == weights, weights, 0),
        level=xp.where(stationary, xp.minimum(penalty.level, WARM_LEVEL), level),
        rest=state.internal,
    )
    return state._replace(internal=internal)


def store(xp: Namespace, iterate: NewtonIterate, like: Tree) -> State:
    """Return the state for the caller. No solve pauses in a try, so none is stored."""
    model, doubt, dtype = iterate.model, iterate.doubt, iterate.trial.dtype
    numbers = (
        model._asdict() | iterate.damping._asdict() | iterate.falls._asdict() | iterate._asdict()
    )
    numbers |= {"start": doubt.start, "norm": xp.max(abs(iterate.reported.gradient))}
    numbers |= {"first_extent": xp.max(abs(doubt.start))}
    counts = numbers | doubt.stop._asdict() | doubt._asdict()
    counts["still_falls"] = (doubt.stops == MOST_STOPS) & (iterate.status == Status.PRECISION_LIMIT)
    internal = NewtonInternal(
        format=xp.asarray(layouts.NEWTON_FORMAT, np.int32)[()],
        counts=_join(xp, layouts.NEWTON_COUNTS, np.int32, **counts),
        numbers=_join(xp, layouts.NEWTON_NUMBERS, dtype, **numbers),
        vectors=_join(xp, layouts.NEWTON_VECTORS, dtype, **numbers),
        matrix=jax.tree.map(lambda a: xp.where(a == a, a, 0), model.matrix),
        dead=flattening.unflatten(doubt.stop.dead.astype(dtype), like),
    )
    return State(
        x=flattening.unflatten(iterate.reported.x, like),
        fun=iterate.fun,
        jac=trees.conj(flattening.unflatten(iterate.reported.gradient, like)),
        aux=iterate.reported.aux,
        success=iterate.success,
        status=iterate.status,
        nit=iterate.nit,
        nfev=iterate.nfev,
        njev=iterate.nfev,
        history=recount(iterate.history, iterate.nit, iterate.nfev, xp.library),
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

    iterate = first_iterate(xp, x, saved.aux)
    model = LocalModel(*(fields[k] for k in LocalModel._fields[:-1]))
    stop = filled(iterate.doubt.stop, "status", "rank")._replace(dead=dead != 0)
    return filled(iterate)._replace(
        reported=iterate.reported._replace(
            value=xp.asarray(saved.fun, dtype)[()], gradient=gradient
        ),
        model=model,
        damping=Damping(*(fields[k] for k in Damping._fields)),
        falls=FallRecord(*(fields[k] for k in FallRecord._fields)),
        doubt=filled(iterate.doubt)._replace(stop=stop),
        success=xp.asarray(saved.success, bool)[()],
        history=jax.tree.map(xp.array, saved.history),
        may_pause=np.True_,
    )
