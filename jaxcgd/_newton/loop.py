"""Newton's loop from its start to its stored state, inside a program or in NumPy."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import flattening, trees
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._drivers.algorithm import Opening, runs_on
from jaxcgd._formats.history import resize
from jaxcgd._formats.layouts import State, require_same_layout
from jaxcgd._newton import storing
from jaxcgd._newton.evaluation import Evaluator
from jaxcgd._newton.iteration import first_iterate, take_pass
from jaxcgd._newton.namespace import NUMPY, TRACED, Array, Namespace
from jaxcgd._newton.penalty import first_penalty
from jaxcgd._newton.state import NewtonIterate, Settings
from jaxcgd._newton.step import project
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.functions import Functions
from jaxcgd._xla.manual_axes import vary, varying_axes

_PAUSES = Status.MAX_ITERATIONS, Status.STOPPED, Status.RUNNING

# All models with the same unknowns share its trace, and so does a batch with its single member.
_traced_pass = jax.jit(functools.partial(take_pass, TRACED), inline=True)


@dataclasses.dataclass(frozen=True)
class NewtonLoop:
    xp: Namespace
    settings: Settings
    like: Tree
    history_rows: int = 0
    constraints: Constraints | None = None

    def start(self, start: Tree | State, x: Tree, opening: Opening) -> NewtonIterate:
        """Return the first iterate. A call that opens leaves its first evaluation to the loop."""
        xp, dtype = self.xp, self.settings.precision.dtype
        vector = project(xp, self.settings, flattening.flatten(x, dtype, xp.library))
        aux, axes = None, frozenset[Any]()
        if xp is not NUMPY and opening is not None:
            first = jax.eval_shape(opening)
            aux, axes = trees.zeros_like(first.aux), varying_axes(first.fun)
        limits = self.settings.limits
        iterate = first_iterate(
            xp, vector, aux, limits and xp.zeros_like(limits[0]), self.settings.sets
        )
        if isinstance(start, State):
            require_same_layout(start.internal, self.to_state(iterate).internal)
            if limits is not None:
                own, start = start.internal, start._replace(internal=start.internal.rest)
                penalty = first_penalty(xp.asarray(own.estimates, dtype), xp.zeros_like(vector))
                level = xp.maximum(xp.asarray(own.level, dtype)[()], penalty.level)
                iterate = iterate._replace(penalty=penalty._replace(level=level))
            saved = storing.load(xp, start, dtype)
            iterate = saved if opening is None else self._reopen(iterate, saved)
        if self.history_rows and opening is not None:
            history = resize(iterate.history, self.history_rows, dtype, xp.library)
            iterate = iterate._replace(history=history)
        return iterate if xp is NUMPY else vary(jax.tree.map(jnp.asarray, iterate), axes)

    def _reopen(self, fresh: NewtonIterate, saved: NewtonIterate) -> NewtonIterate:
        """Give a stored solve new budgets. Only one that was interrupted keeps its damping."""
        xp = self.xp
        interrupted = xp.any(saved.status == np.array(_PAUSES, np.int32))
        interrupted &= ~xp.any(saved.reported.x != fresh.trial)
        learnt = (
            (saved.damping, saved.falls, saved.doubt.stops),
            (fresh.damping, fresh.falls, fresh.doubt.stops),
        )
        damping, falls, stops = xp.choose(interrupted, *learnt)
        start = project(xp, self.settings, saved.doubt.start)
        return fresh._replace(
            reported=fresh.reported._replace(value=saved.fun),
            damping=damping,
            falls=falls,
            doubt=fresh.doubt._replace(start=start, stops=stops, nonconvex=saved.doubt.nonconvex),
            **{k: getattr(saved, k) for k in ("nit", "nfev", "history", "first_fun", "first_grad")},
            first_nit=saved.nit,
            first_nfev=saved.nfev,
        )

    def to_state(self, iterate: NewtonIterate) -> State:
        """Return the state as the caller gets it."""
        if self.constraints is None:
            return storing.store(self.xp, iterate, self.like)
        return storing.store_with_constraints(
            self.xp, iterate, self.like, self.constraints.as_trees
        )

    def advance(
        self, functions: Functions, iterate: NewtonIterate, last: Array | None
    ) -> NewtonIterate:
        """Take passes until the solve is done, or may pause after iteration ``last``."""
        return self.xp.while_loop(
            lambda new: runs_on(new, last),
            functools.partial(self.take_pass, functions),
            iterate,
            iterate.noise,
        )

    def take_pass(self, functions: Functions, iterate: NewtonIterate) -> NewtonIterate:
        """Return the iterate after one more evaluation."""
        evaluator = self.evaluator(functions, iterate.penalty and iterate.penalty.at_trial)
        found = evaluator.evaluate(iterate.trial, iterate.doubt.start)
        if self.xp is NUMPY:
            return take_pass(NUMPY, self.settings, iterate, *found)
        return _traced_pass(self.settings, iterate, *found)

    def evaluator(self, functions: Functions, multipliers: Array = None) -> Evaluator:
        """Return what gives this loop its local models."""
        return Evaluator(self.xp, self.settings, functions, self.like, multipliers)


class NumpyRun:
    """This is one solve outside ``jit``, where only the local model is compiled."""

    def __init__(
        self, loop: NewtonLoop, functions: Functions, start: Any, reopens: bool, home: Any
    ) -> None:
        """Begin a solve whose results go ``home``.

        A stored state goes on as it is, unless it ``reopens``.
        """
        self.loop, self.functions, self.home = loop, functions, home
        self._iterate = loop.start(
            start, loop.like, functools.partial(functions.evaluate, loop.like) if reopens else None
        )

    def advance_on_host(self, iterations: float = np.inf) -> State:
        """Return the state after up to so many more iterations, in NumPy."""
        with on_host():
            self._iterate = self.loop.advance(
                self.functions, self._iterate, int(self._iterate.nit) + iterations
            )
            # Later passes write to the history in place.
            return self.loop.to_state(
                self._iterate._replace(history=jax.tree.map(np.copy, self._iterate.history))
            )

    def advance(self, iterations: float = np.inf) -> State:
        """Act as ``advance_on_host``, but return the state on the device."""
        return jax.device_put(self.advance_on_host(iterations), self.home)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Let NumPy read device arrays, and compute on both branches of a ``where`` in silence."""
    with np.errstate(all="ignore"), jax.transfer_guard("allow"):
        yield
