"""A solve outside ``jit``, where Python passes points and gradients to the machine.

The machine's programs hold no objective, so all models with the same unknowns share them.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._directions.auto import Choice
from jaxcgd._front import preparing
from jaxcgd._solve import resuming
from jaxcgd._solve.iterate import Phase
from jaxcgd._solve.iteration import Iteration, choice_for
from jaxcgd._solve.machine import Machine, Wanted, Work
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State, point_of
from jaxcgd._tracing import cache
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.folding import Folded, Folding
from jaxcgd._xla.fusion import as_vector
from jaxcgd._xla.packed_loop import Packed


class HostObjective(NamedTuple):
    """Functions of a joined point. Their values are in the working dtype."""

    value: Callable[[Tree], Any]
    evaluate: Callable[[Tree], Evaluation]
    cost: Callable[[], float]  # of the latter, once it has been called
    value_dtype: Any  # as the caller's function gives it


class Setting(NamedTuple):
    """What the machine's programs depend on, beside shapes and options."""

    value_dtype: Any
    choice: Choice | None
    history_rows: int
    for_scipy: bool  # whose x is float64, as is its default tolerance, whatever JAX is set to


class HostLoop:
    """One solve. It keeps the auxiliary output itself, since that may be shaped like the data."""

    def __init__(
        self,
        objective: HostObjective,
        problem: Problem,
        start: Tree | State,
        options: Options,
        history_rows: int | None,
        for_scipy: bool = False,
    ) -> None:
        """Without ``history_rows``, it goes on from a state as that stands."""
        self._objective = objective
        self._solving: Any = _in_float64 if for_scipy else contextlib.nullcontext
        problem = dataclasses.replace(problem, fun=None, value_and_grad=None, has_aux=False)
        with self._solving():
            x, region = cache.call(_placed, (), problem, point_of(start))
        at, self._aux, rows = None, None, history_rows or 0
        if isinstance(start, State):
            start, self._aux = start._replace(aux=None), start.aux
            rows = rows or (0 if start.history is None else len(start.history.fun))
        if history_rows is not None:
            at = objective.evaluate(x)
            at, self._aux = at._replace(aux=None), at.aux
        choice = choice_for(options, start, objective.cost, problem.precondition is not None)
        setting = (Setting(objective.value_dtype, choice, rows, for_scipy),)
        with self._solving():
            begun = cache.call(_begun, setting, problem, options, x, start, at)
            fixed = dataclasses.replace(problem, region=region), options, x
            self._step = cache.repeated(_step, setting, *fixed, donates=True)
            self._store = cache.repeated(_stored, setting, *fixed)
        self._work, self._at, news = begun
        self._point, self._news = x, jax.device_get(news).tolist()
        self.evaluations = 0

    @property
    def nit(self) -> int:
        """The iterations so far."""
        return self._news[2]

    def run(self, last: float, evaluations: float = np.inf) -> None:
        """Until done or iteration ``last``, or the iteration that passes so many evaluations."""
        wanted, phase, nit = self._news
        objective, at, aux = self._objective, self._at, self._aux
        with jax.transfer_guard_device_to_host("allow"):
            while phase != Phase.DONE and (phase != Phase.SEARCH or nit < last):
                if wanted == Wanted.VALUE:
                    at = Evaluation(objective.value(self._point), at.jac)
                elif wanted != Wanted.NOTHING and phase != Phase.START:
                    fun, jac, aux = objective.evaluate(self._point)
                    at = Evaluation(fun, jac)
                self.evaluations += 1
                if self.evaluations >= evaluations:
                    last = min(last, nit + 1)
                with self._solving():
                    self._work, self._point, news = self._step(self._work, at)
                wanted, phase, new_nit = self._news = np.asarray(news).tolist()
                if new_nit != nit:
                    self._aux, nit = aux, new_nit

    def state(self) -> State:
        """Where the solve stands."""
        with self._solving():
            return self._store(self._work)._replace(aux=self._aux)


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """These settings end before the caller's code runs. A search holds NaN by design."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _placed(problem: Problem, x: Tree) -> tuple[Tree, Any]:
    problem, x = preparing.joined(problem, x)
    return preparing.first_point(problem, x), problem.region


def _iteration(setting: Setting, problem: Problem, options: Options, x: Tree) -> Iteration:
    iteration = preparing.iteration_of(problem, x, options, setting.value_dtype, setting.choice)
    stopping = iteration.stopping
    if not (setting.for_scipy and stopping.by_default):
        return iteration
    gtol = jnp.full_like(stopping.gtol, Precision.of((), np.float64).default_gtol)
    return dataclasses.replace(iteration, stopping=stopping._replace(gtol=gtol))


def _machine(
    setting: Setting, problem: Problem, options: Options, x: Tree
) -> tuple[Machine, Folding[Packed]]:
    iteration = _iteration(setting, problem, options, x)
    blank = iteration.blank(x, None, setting.history_rows)
    machine = Machine(iteration, blank)
    return machine, Folding(machine.started(blank))


def _news(work: Work) -> jax.Array:
    return as_vector([work.wanted, work.now.phase, work.now.nit])


def _begun(
    setting: Setting, problem: Problem, options: Options, x: Tree, start: Any, at: Evaluation | None
) -> tuple[Folded, Evaluation, jax.Array]:
    problem, start = preparing.joined(problem, start)
    iteration = _iteration(setting, problem, options, x)
    if at is None:
        now = resuming.continued(iteration, start)
        at = Evaluation(now.fun, now.jac)
    elif isinstance(start, State):
        now = resuming.resume(iteration, start, x, at, setting.history_rows)
    else:
        now = iteration.blank(x, None, setting.history_rows)
    machine = Machine(iteration, now)
    work = machine.started(now)
    # The steps overwrite the work, so no part of it may be the caller's own array.
    return _copied(Folding(work).fold(work)), at, _news(machine.packing.unpack(work))


def _step(
    setting: Setting, problem: Problem, options: Options, x: Tree, old: Folded, at: Evaluation
) -> tuple[Folded, Tree, jax.Array]:
    machine, folding = _machine(setting, problem, options, x)
    work = machine.ask(machine.tell(folding.unfold(old), at))
    unpacked = machine.packing.unpack(work)
    return folding.fold(work), _copied(unpacked.point), _news(unpacked)


def _stored(setting: Setting, problem: Problem, options: Options, x: Tree, work: Folded) -> State:
    machine, folding = _machine(setting, problem, options, x)
    return _copied(preparing.returned(machine.packing.unpack(folding.unfold(work)).now))


def _copied(tree: Any) -> Any:
    return jax.tree.map(jnp.copy, tree)
