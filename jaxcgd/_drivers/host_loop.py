"""A solve outside ``jit``, where Python passes questions and answers between programs.

The algorithm's programs hold no objective, so all models with the same unknowns share them.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base import sizes, trees
from jaxcgd._base.box import EVERYWHERE
from jaxcgd._base.joined import separate
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import first_that_holds
from jaxcgd._base.trees import Tree
from jaxcgd._drivers.algorithm import (
    NEVER,
    Algorithm,
    AskAndTell,
    AskingLoop,
    Plan,
    Planner,
    Wanted,
)
from jaxcgd._drivers.aux_store import AuxStore
from jaxcgd._formats.layouts import State, point_of, point_to_resume
from jaxcgd._problem import joining
from jaxcgd._problem.functions import Functions
from jaxcgd._tracing import cache
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.fusion import as_vector

# After so many evaluations, or iterations in NumPy, a cheap objective goes on in one program. A
# count, unlike a time, gives the same answer in every call.
CHANGE_OVER = 1500
# A gradient that costs less takes no longer than Python's part of an evaluation.
CHEAP_GRADIENT = 1e6
BETWEEN_INTERRUPTS = 2000  # iterations of that program
NO_TURN = -1


def is_worth_a_program(problem: Problem, functions: Functions) -> bool:
    """Return whether a long solve is so cheap that it should go on in one program."""
    return problem.constraints is None and functions.cost() < CHEAP_GRADIENT


class _Signals(NamedTuple):
    """This holds what Python must know of the inner loop."""

    wanted: int
    done: bool
    started: bool
    may_pause: bool
    nit: int

    @classmethod
    def read(cls, vector: jax.Array) -> "_Signals":
        return cls(*np.asarray(vector).tolist())

    def runs_on(self, last: float) -> bool:
        return not self.done and (self.nit < last or not self.may_pause)


class _Paused(NamedTuple):
    """This is a solve between two runs of its inner loop."""

    work: Any  # the machine's, which each step overwrites
    rest: Any  # the solve, with only the aux of its iterate
    at: Evaluation  # anything of that shape
    merit: Any
    questions: list[Any]
    signals: jax.Array
    schedule: jax.Array  # the turn that is due, and the next pause


class HostLoop:
    """This runs one solve: our programs in the ``context``, and the caller's outside it."""

    def __init__(
        self,
        planner: Planner,
        problem: Problem,
        start: Any,
        options: Any,
        reopens: bool = True,
        functions: Functions | None = None,
        context: Callable[[], Any] = contextlib.nullcontext,
    ) -> None:
        """Begin a solve. A stored state goes on as it stands, unless the solve ``reopens`` it."""
        self._context, self._aux_store, self._evaluations = context, AuxStore(), 0
        bare = Problem(precondition=problem.precondition, region=problem.region)
        self._fast_compile = trees.size(point_of(start)) <= sizes.FAST_COMPILE
        with context():
            x, region = cache.call(_place_start, (), bare, point_to_resume(start))
        functions = functions or Functions.compiled(problem, x)
        self._functions = functions._replace(
            evaluate=self._aux_store.wrap(functions.evaluate), store_aux=self._aux_store.store
        )
        self._first = self._functions.evaluate(x) if reopens else None
        if isinstance(start, State):
            start = start._replace(aux=None if reopens else self._aux_store.store(start.aux))

        bare, limits = dataclasses.replace(bare, region=region), problem.constraints
        self._plan, self._options, self._x = planner(functions, problem, start, options), options, x
        self._bare = dataclasses.replace(bare, constraints=limits and limits.without_functions())
        self._whole, self._point = dataclasses.replace(problem, region=region), x
        self._programs: dict[Any, Callable[..., Any]] = {}
        with context():
            self._step = cache.repeated(
                _step,
                (self._plan,),
                bare,
                options,
                x,
                donates=True,
                fast_compile=self._fast_compile,
            )
        self._load(self._program(_begin)(start, self._first))

    def advance(self, iterations: float = math.inf, may_change_over: bool = False) -> Any:
        """Return the state after up to so many more iterations."""
        last = self._signals.nit + iterations
        changes_over = may_change_over and is_worth_a_program(self._whole, self._functions)
        limit = CHANGE_OVER if changes_over else math.inf
        with jax.transfer_guard_device_to_host("allow"):
            while self._turn != NO_TURN or self._signals.runs_on(last):
                turn, answer = self._turn, None
                pause = min(last, self._pause)
                if turn != NO_TURN:
                    answer, self._first = self._questions[turn].answer(self._functions), None
                elif self._evaluations >= limit and self._signals.started:
                    self._run_as_program(min(pause, self._signals.nit + BETWEEN_INTERRUPTS))
                else:
                    self._run(pause, limit)
                if self._questions:
                    self._load(self._program(_tell, turn)(self._work, self._rest, answer))
            return self._aux_store.restore(self._program(_to_state)(self._work, self._rest))

    def _program(self, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        def called(*arguments: Any) -> Any:
            with self._context():
                if (key := (function, *static)) not in self._programs:
                    fixed = self._bare, self._options, self._x
                    self._programs[key] = cache.repeated(
                        function,
                        (*static, self._plan),
                        *fixed,
                        donates=function is _tell,
                        fast_compile=self._fast_compile,
                    )
                return self._programs[key](*arguments)

        return called

    def _load(self, paused: _Paused) -> None:
        self._work, self._rest, self._at, merit, self._questions = paused[:5]
        self._merit = merit.answer(self._functions)
        signals, schedule = jax.device_get((paused.signals, paused.schedule))
        self._signals = _Signals.read(signals)
        self._turn, self._pause = schedule.tolist()
        self._aux_store.keep(self._rest)

    def _run(self, last: float, limit: float) -> None:
        """Run the inner loop, which also pauses once it has passed so many evaluations."""
        old, merit, at, point, aux = self._signals, self._merit, self._at, self._point, None
        while old.runs_on(last):
            if old.wanted == Wanted.VALUE:
                at = Evaluation(merit.value(point), at.jac)
            elif old.wanted != Wanted.NOTHING:
                fun, jac, aux = (not old.started and self._first) or merit.evaluate(point)
                at, self._first = Evaluation(fun, jac), None
            self._evaluations += 1
            if self._evaluations >= limit:
                last = min(last, old.nit + 1)
            with self._context():
                self._work, point, signals = self._step(self._work, at)
            new = _Signals.read(signals)
            if (new.nit, new.started) != (old.nit, old.started):
                self._rest = self._rest._replace(iterate=aux)
                self._aux_store.drop_unused()
            old = new
        self._signals, self._point = old, point

    def _run_as_program(self, last: float) -> None:
        aux = self._aux_store.restore(self._rest.iterate)
        inputs = self._whole, self._options, self._x, self._work, aux, np.int32(last)
        self._work, aux, signals = cache.call(_advance, (self._plan,), *inputs)
        self._rest = self._rest._replace(iterate=self._aux_store.store(aux))
        self._signals = _Signals.read(signals)


def _place_start(problem: Problem, x: Tree) -> tuple[Tree, Any]:
    problem, _, x = joining.prepare(problem, x)
    return x, problem.region


class _Hosted(NamedTuple):
    """This is a machine whose work passes between programs."""

    machine: AskAndTell

    @classmethod
    def of(cls, plan: Plan, problem: Problem, options: Any, x: Tree) -> "_Hosted":
        return cls(cast(AskingLoop, plan.inner(problem, options, x)).machine(x))

    def load(self, iterate: Any) -> tuple[Any, jax.Array]:
        work = self.machine.first_work(iterate._replace(aux=None))
        return _copy(work), self.signals(work)

    def iterate(self, work: Any, aux: Any) -> Any:
        return self.machine.unpack(work).iterate._replace(aux=aux)

    def signals(self, work: Any) -> jax.Array:
        iterate, wanted = (unpacked := self.machine.unpack(work)).iterate, unpacked.wanted
        flags = wanted, iterate.done, iterate.started, iterate.may_pause, iterate.nit
        return as_vector([flag.astype(jnp.int32) for flag in flags])

    def after_pause(self, algorithm: Algorithm, solve: Any) -> _Paused:
        (work, signals), iterate, turns = self.load(solve.iterate), solve.iterate, algorithm.turns
        due = first_that_holds([(turn.due(solve), k) for k, turn in enumerate(turns)], NO_TURN)
        schedule = due, algorithm.pause(solve)
        return _Paused(
            work=work,
            rest=solve._replace(iterate=iterate.aux),
            at=Evaluation(iterate.fun, iterate.jac),
            merit=algorithm.merit(solve),
            questions=[turn.ask(solve) for turn in turns],
            signals=signals,
            schedule=as_vector([jnp.int32(NEVER if a is None else a) for a in schedule]),
        )


def _begin(plan: Plan, problem: Problem, options: Any, x: Tree, start: Any, at: Any) -> _Paused:
    algorithm = plan.algorithm(problem, options, x)
    start = joining.join_problem(start, EVERYWHERE)[0]
    solve = algorithm.start(start, x, at and (lambda: at))
    return _Hosted.of(plan, problem, options, x).after_pause(algorithm, solve)


def _step(plan: Plan, problem: Problem, options: Any, x: Tree, old: Any, at: Evaluation) -> Any:
    hosted = _Hosted.of(plan, problem, options, x)
    machine = hosted.machine
    work = machine.ask(machine.tell(old, at))
    return work, _copy(machine.unpack(work).point), hosted.signals(work)


def _advance(
    plan: Plan, problem: Problem, options: Any, x: Tree, work: Any, aux: Any, last: jax.Array
) -> Any:
    hosted, inner = _Hosted.of(plan, problem, options, x), plan.inner(problem, options, x)
    iterate = inner.advance(Functions.traced(problem, x), hosted.iterate(work, aux), last)
    work, signals = hosted.load(iterate)
    return work, iterate.aux, signals


def _tell(
    turn: int, plan: Plan, problem: Problem, options: Any, x: Tree, work: Any, *rest: Any
) -> _Paused:
    hosted = _Hosted.of(plan, problem, options, x)
    algorithm, (solve, answer) = plan.algorithm(problem, options, x), rest
    solve = solve._replace(iterate=hosted.iterate(work, solve.iterate))
    new = (
        algorithm.after_pause(solve)
        if turn == NO_TURN
        else algorithm.turns[turn].tell(solve, answer)
    )
    return hosted.after_pause(algorithm, new)


def _to_state(plan: Plan, problem: Problem, options: Any, x: Tree, work: Any, rest: Any) -> Any:
    iterate = _Hosted.of(plan, problem, options, x).iterate(work, rest.iterate)
    state = plan.algorithm(problem, options, x).to_state(rest._replace(iterate=iterate))
    return _copy(separate(state))


def _copy(tree: Any) -> Any:
    """The steps overwrite the work, so no part of it may be an array that someone else holds."""
    return jax.tree.map(jnp.copy, tree)
