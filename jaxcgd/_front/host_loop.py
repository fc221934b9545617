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

from jaxcgd._base.box import EVERYWHERE
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._directions.auto import Choice
from jaxcgd._front import joining, preparing
from jaxcgd._solve import resuming
from jaxcgd._solve.iterate import Iterate, Phase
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
        setting: Setting,
        problem: Problem,
        options: Options,
        x: Tree,
    ) -> None:
        """``problem`` and ``x`` are from ``placed``. It has no iterate yet."""
        self._objective, self._solving = objective, solving_for(setting.for_scipy)
        problem = dataclasses.replace(problem, constraints=None)
        self._fixed: tuple[Any, ...] = (setting,), problem, options, x
        self._programs: dict[Any, Callable[..., Any]] = {}
        with self._solving():
            self._step = cache.repeated(_step, *self._fixed, donates=True)
        self._point, self.evaluations = x, 0

    @classmethod
    def begun(
        cls,
        objective: HostObjective,
        problem: Problem,
        start: Tree | State,
        options: Options,
        history_rows: int | None,
        for_scipy: bool = False,
    ) -> "HostLoop":
        """Without ``history_rows``, it goes on from a state as that stands."""
        with solving_for(for_scipy)():
            problem, x = placed(problem, point_of(start))
        at, aux, rows = None, None, rows_of(start, history_rows or 0)
        if isinstance(start, State):
            start, aux = start._replace(aux=None), start.aux
        if history_rows is not None:
            at = objective.evaluate(x)
            at, aux = at._replace(aux=None), at.aux
        choice = choice_for(options, start, objective.cost, problem.precondition is not None)
        setting = Setting(objective.value_dtype, choice, rows, for_scipy)
        loop = cls(objective, setting, problem, options, x)
        loop._load(_begun, aux, start, at)
        return loop

    def load(self, now: Iterate) -> None:
        """Go on from this iterate."""
        self._load(_loaded, now.aux, now._replace(aux=None))

    def _load(self, function: Callable[..., Any], aux: Any, *arguments: Any) -> None:
        self._work, self._at, news = self._call(function, *arguments)
        self._aux, self._news = aux, jax.device_get(news).tolist()

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._solving():
            if function not in self._programs:
                self._programs[function] = cache.repeated(function, *self._fixed)
            return self._programs[function](*arguments)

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

    def advance(self, iterations: float) -> State:
        """The state after up to so many more iterations."""
        self.run(self.nit + iterations)
        return self.state()

    def state(self) -> State:
        """Where the solve stands."""
        return self._call(_stored, self._work)._replace(aux=self._aux)

    def iterate(self) -> Iterate:
        """Likewise, as the solver has it."""
        return self._call(_unloaded, self._work)._replace(aux=self._aux)


def solving_for(scipy: bool) -> Callable[[], Any]:
    """The context in which the machine's programs run."""
    return _in_float64 if scipy else contextlib.nullcontext


def placed(problem: Problem, x: Tree) -> tuple[Problem, Tree]:
    """The problem without its objective, and the first point. Both are joined."""
    bare = Problem(None, None, problem.precondition, problem.region, False)
    x, region = cache.call(_placed, (), bare, x)
    return dataclasses.replace(bare, region=region, constraints=problem.constraints), x


def rows_of(start: Tree | State, history_rows: int) -> int:
    """A state keeps its history unless another is asked for."""
    kept = start.history if isinstance(start, State) else None
    return history_rows or (0 if kept is None else len(kept.fun))


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """These settings end before the caller's code runs. A search holds NaN by design."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _placed(problem: Problem, x: Tree) -> tuple[Tree, Any]:
    problem, x = preparing.joined(problem, x)
    return preparing.first_point(problem, x), problem.region


def iteration_for(setting: Setting, problem: Problem, options: Options, x: Tree) -> Iteration:
    """That of the machine's programs."""
    iteration = preparing.iteration_of(problem, x, options, setting.value_dtype, setting.choice)
    stopping = iteration.stopping
    if not (setting.for_scipy and stopping.by_default):
        return iteration
    gtol = jnp.full_like(stopping.gtol, Precision.of((), np.float64).default_gtol)
    return dataclasses.replace(iteration, stopping=stopping._replace(gtol=gtol))


def _machine(
    setting: Setting, problem: Problem, options: Options, x: Tree
) -> tuple[Machine, Folding[Packed]]:
    iteration = iteration_for(setting, problem, options, x)
    blank = iteration.blank(x, None, setting.history_rows)
    machine = Machine(iteration, blank)
    return machine, Folding(machine.started(blank))


def _news(work: Work) -> jax.Array:
    return as_vector([work.wanted, work.now.phase, work.now.nit])


def _begun(
    setting: Setting, problem: Problem, options: Options, x: Tree, start: Any, at: Evaluation | None
) -> tuple[Folded, Evaluation, jax.Array]:
    start = joining.joined(start, EVERYWHERE)[0]
    iteration = iteration_for(setting, problem, options, x)
    if at is None:
        now = resuming.continued(iteration, start)
        at = Evaluation(now.fun, now.jac)
    elif isinstance(start, State):
        now = resuming.resume(iteration, start, x, at, setting.history_rows)
    else:
        now = iteration.blank(x, None, setting.history_rows)
    work, _, news = _loaded(setting, problem, options, x, now)
    return work, at, news


def _loaded(
    setting: Setting, problem: Problem, options: Options, x: Tree, now: Iterate
) -> tuple[Folded, Evaluation, jax.Array]:
    machine = Machine(iteration_for(setting, problem, options, x), now)
    work, at = machine.started(now), Evaluation(now.fun, now.jac)
    # The steps overwrite the work, so no part of it may be the caller's own array.
    return _copied(Folding(work).fold(work)), at, _news(machine.packing.unpack(work))


def _step(
    setting: Setting, problem: Problem, options: Options, x: Tree, old: Folded, at: Evaluation
) -> tuple[Folded, Tree, jax.Array]:
    machine, folding = _machine(setting, problem, options, x)
    work = machine.ask(machine.tell(folding.unfold(old), at))
    unpacked = machine.packing.unpack(work)
    return folding.fold(work), _copied(unpacked.point), _news(unpacked)


def _unloaded(setting: Setting, problem: Problem, options: Options, x: Tree, work: Any) -> Iterate:
    machine, folding = _machine(setting, problem, options, x)
    return _copied(machine.packing.unpack(folding.unfold(work)).now)


def _stored(*arguments: Any) -> State:
    return preparing.returned(_unloaded(*arguments))


def _copied(tree: Any) -> Any:
    return jax.tree.map(jnp.copy, tree)
