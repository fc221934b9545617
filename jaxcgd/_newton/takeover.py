"""Newton's loop takes over where a descent with few unknowns has stopped.

It shares neither the descent's units nor its estimate of the noise, and it revives dead variables.
It never overrules a success by itself: only a lower end or a plateau counts. Its passes are hidden,
and join the last iteration.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import flattening, trees
from jaxcgd._base.box import Box, Region, flat_limits
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status, first_that_holds
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.iterate import Iterate
from jaxcgd._descent.loop import DescentLoop
from jaxcgd._descent.retrying import is_really_below
from jaxcgd._drivers.algorithm import Algorithm, Opening, Turn
from jaxcgd._formats.history import History, record_row
from jaxcgd._formats.layouts import State, with_start, without_start
from jaxcgd._newton.acceptance import NEAR_WEIGHT, first_damping
from jaxcgd._newton.iteration import first_iterate
from jaxcgd._newton.loop import NewtonLoop, on_host
from jaxcgd._newton.namespace import NUMPY, TRACED
from jaxcgd._newton.state import Settings
from jaxcgd._problem.functions import Functions
from jaxcgd._xla.manual_axes import vary, varying_axes


class NewtonEnd(NamedTuple):
    """This says where Newton's loop ended."""

    x: Tree
    at: Evaluation
    status: Any
    success: Any
    nfev: Any
    dead: Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NewtonFrom:
    """This is a ``Question`` that is answered by the whole loop."""

    x: Tree
    at: Evaluation
    start: Tree
    first_fun: jax.Array
    nonconvex: jax.Array
    region: Region
    gtol: jax.Array
    maxiter: jax.Array
    maxfev: jax.Array | None
    max_step: jax.Array
    status: jax.Array  # RUNNING, unless there is to be no pass
    precision: Precision = jax.tree.static()
    by_differences: bool = jax.tree.static()

    def answer(self, functions: Functions) -> NewtonEnd:
        """Run the loop."""
        if not functions.on_host:
            return self._run(TRACED, functions)
        with on_host():
            return jax.tree.map(lambda a: np.asarray(a)[()], self)._run(NUMPY, functions)

    def _run(self, xp: Any, functions: Functions) -> NewtonEnd:
        dtype, like = self.precision.dtype, self.x
        bounds = (
            flat_limits(self.region, like, dtype, xp.library)
            if isinstance(self.region, Box)
            else None
        )
        settings = Settings(
            precision=self.precision,
            bounds=bounds,
            gtol=self.gtol,
            maxiter=self.maxiter,
            maxfev=self.maxfev,
            max_step=self.max_step,
            takes_over=True,
            by_differences=self.by_differences,
        )
        x, start = (flattening.flatten(a, dtype, xp.library) for a in (like, self.start))
        iterate = first_iterate(xp, x, self.at.aux)
        iterate = iterate._replace(
            reported=iterate.reported._replace(value=self.at.fun),
            damping=first_damping(xp.zeros_like(x), NEAR_WEIGHT),
            falls=iterate.falls._replace(total=xp.maximum(self.first_fun - self.at.fun, 0)),
            doubt=iterate.doubt._replace(start=start, nonconvex=self.nonconvex),
            first_fun=self.first_fun,
            status=self.status,
        )
        iterate = (
            iterate
            if xp is NUMPY
            else vary(jax.tree.map(jnp.asarray, iterate), varying_axes(self.at.fun))
        )
        end = NewtonLoop(xp, settings, like).advance(functions, iterate, None)
        x, grad, dead = (
            flattening.unflatten(vector.astype(dtype), like)
            for vector in (end.reported.x, end.reported.gradient, end.doubt.stop.dead)
        )
        at = Evaluation(end.fun, trees.conj(grad), functions.store_aux(end.reported.aux))
        return NewtonEnd(x, at, end.status, end.success, end.nfev, dead)


class Descending(NamedTuple):
    """This is a descent that has yet to hand over, or that has."""

    iterate: Iterate
    start: Tree  # where dead variables go back to
    pending: jax.Array
    dead: Tree  # after a plateau, it is not 0 for the variables that stay dead


@dataclasses.dataclass(frozen=True)
class Takeover(Algorithm):
    """With a tolerance there is no takeover, and it only passes on the start for a later call."""

    inner: DescentLoop
    has_hessian: bool
    stores_start: bool

    @property
    def turns(self) -> list[Turn]:
        """The one turn is the whole of Newton's loop."""
        return [Turn(self._is_due, self._ask, self._adopt)] * self.inner.iteration.stopping.checks

    def start(self, start: Tree | State, x: Tree, opening: Opening) -> Descending:
        """Return the first solve. A state without its first point stands for that itself."""
        start, first = without_start(start)
        iterate, region = self.inner.start(start, x, opening), self.inner.iteration.region
        first = x if first is None else region.project(trees.cast_like(first, x))
        dead = iterate.descent.direction  # see to_state
        return Descending(iterate, first, ~iterate.done | (opening is not None), dead)

    def to_state(self, solve: Descending) -> Any:
        """Return the state, in format 4 if it keeps the start."""
        iterate, descent = solve.iterate, solve.iterate.descent
        # The stored layout keeps a plateau's dead variables in place of the next direction.
        marks = trees.where(iterate.status == Status.PLATEAU, solve.dead, descent.direction)
        state = self.inner.to_state(iterate._replace(descent=descent._replace(direction=marks)))
        return with_start(state, solve.start) if self.stores_start else state

    def _is_due(self, solve: Descending) -> jax.Array:
        """Differences are too rough to judge a stop, and serve only to find dead variables."""
        iterate = solve.iterate
        if not self.has_hessian:
            return solve.pending & iterate.success & iterate.evidence.some_flat
        return solve.pending & iterate.done & (iterate.success | iterate.has_stalled)

    def _ask(self, solve: Descending) -> NewtonFrom:
        iterate, iteration = solve.iterate, self.inner.iteration
        stopping, first_pass = iteration.stopping, 1 if self.has_hessian else 1 + iteration.size
        cases = [
            (~self._is_due(solve), Status.STOPPED),
            (~self.inner.affords(iterate, first_pass), Status.MAX_EVALUATIONS),
        ]
        return NewtonFrom(
            x=iterate.x,
            at=Evaluation(iterate.fun, None, iterate.aux),
            start=solve.start,
            first_fun=iterate.origin.fun + iterate.fall_before_retry,
            nonconvex=iterate.nonconvex,
            region=iteration.region,
            gtol=stopping.gtol,
            maxiter=jnp.maximum(stopping.maxiter - (iterate.nit - iterate.first_nit), 1),
            maxfev=stopping.evaluations_left(iterate),
            max_step=iteration.rules.max_step,
            status=first_that_holds(cases, Status.RUNNING),
            precision=iteration.precision,
            by_differences=not self.has_hessian,
        )

    def _adopt(self, solve: Descending, end: NewtonEnd) -> Descending:
        iterate, iteration = solve.iterate, self.inner.iteration
        there = iterate._replace(x=end.x, fun=end.at.fun, jac=end.at.jac, aux=end.at.aux)
        precision, fall = iteration.precision, iterate.origin.fun - iterate.fun
        lower = is_really_below(precision, there._replace(success=end.success), iterate.fun, fall)
        # Beside a jump in f, the Hessian's program may round to the other side of it.
        higher = is_really_below(precision, iterate, there.fun, fall)
        moves = (end.nfev > 0) & (lower | end.success & ~iterate.success & ~higher)
        overruled = (end.status == Status.PLATEAU) | (end.status == Status.MAX_EVALUATIONS)
        judges = moves | iterate.success & overruled
        new = self.inner.charge_evaluations(trees.where(moves, there, iterate), end.nfev)
        if new.history is not None:
            max_grad = trees.max_abs(iteration.free_gradient(new), iterate.fun.dtype)
            row = History(new.nit, new.fun, max_grad, 0 * max_grad, new.nfev)
            new = new._replace(
                history=trees.where(moves, record_row(new.history, row), new.history)
            )
        new = new._replace(
            status=select(judges, end.status, iterate.status),
            success=select(judges, end.success, iterate.success),
        )
        return solve._replace(iterate=new, pending=jnp.bool_(False), dead=end.dead)
