"""A constrained solve outside ``jit``, where Python runs the rounds around a host loop.

No program of the rounds holds the objective, so a new one costs only its own compiling.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcgd._base.box import EVERYWHERE
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._constraints.outer import Outer
from jaxcgd._constraints.penalty import Penalty
from jaxcgd._constraints.rounds import Rounds, inner_options
from jaxcgd._front import constrained, host_loop, joining, plain_call
from jaxcgd._front.constraints import Constraints
from jaxcgd._front.host_loop import HostLoop, HostObjective, Setting
from jaxcgd._solve.iteration import choice_for
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State
from jaxcgd._tracing import cache
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.fusion import as_vector

# Where Python code computes the constraints: at a point, a pytree to stand for each function.
Tables = Callable[[Tree], list[Any]]


class HostRounds:
    """One solve."""

    def __init__(
        self,
        objective: HostObjective,
        problem: Problem,
        start: Tree | State,
        options: Options,
        history_rows: int,
        tables: Tables | None = None,
    ) -> None:
        """With ``tables`` it works on SciPy's terms."""
        self._objective, self._solving = objective, host_loop.solving_for(tables is not None)
        self._tables: Callable[[Tree], Any] = tables or (lambda x: None)
        with self._solving():
            problem, x = host_loop.placed(problem, constrained.first_point(start))
        at, dtype = objective.evaluate(x), problem.constraints.merit_dtype(objective.value_dtype)

        def cost() -> float:
            added = 0 if tables else problem.constraints.cost(x, Precision.of(x, dtype).dtype)
            return objective.cost() + added

        choice = choice_for(options, start, cost, problem.precondition is not None)
        rows = host_loop.rows_of(start, history_rows)
        setting = Setting(dtype, choice, rows, tables is not None)
        merit = HostObjective(self._value, self._evaluate, cost, dtype)
        self._loop = HostLoop(merit, setting, problem, inner_options(options), x)
        with self._solving():
            steps = Rounds.closed, Rounds.reopened, Rounds.looked
            self._close, self._reopen, self._look = (
                cache.repeated(_stepped, (step, setting), problem, options) for step in steps
            )
            self._show = cache.repeated(_shown, (setting,), problem, options)
            self._merit_value = cache.repeated(_merit_value, (), problem.constraints)
            self._merit = cache.repeated(_merit, (), problem.constraints)
            begin = cache.repeated(_begun, (setting,), problem, options)
        self._outer, self._news = self._call(begin, x, start, at)

    @classmethod
    def plain(
        cls, problem: Problem, start: Tree | State, options: Options, history_rows: int
    ) -> "HostRounds":
        """For traced functions."""
        return cls(plain_call.compiled(problem), problem, start, options, history_rows)

    def advance(self, iterations: float = math.inf) -> State:
        """The state after up to so many more iterations."""
        with jax.transfer_guard_device_to_host("allow"):
            done, turns, nit, pause = np.asarray(self._news).tolist()
            last = nit + iterations
            while not done and (turns or nit < last):
                if turns:
                    self._step(self._close)
                    self._step(self._reopen)
                    pause = np.asarray(self._news).tolist()[-1]
                if turns or self._outer.now.history is not None:  # which a look rewrites
                    self._loop.load(self._outer.now)
                self._loop.run(min(pause, last))
                self._outer = self._outer._replace(now=self._loop.iterate())
                self._step(self._look)
                done, turns, nit, pause = np.asarray(self._news).tolist()
            return self._call(self._show, self._outer.now.x, self._outer)

    def _step(self, step: Callable[..., Any]) -> None:
        self._outer, self._news = self._call(step, self._outer.now.x, self._outer)

    def _call(self, program: Callable[..., Any], x: Tree, *arguments: Any) -> Any:
        tables = self._tables(x)
        with self._solving():
            return program(tables, x, *arguments)

    def _value(self, x: Tree) -> jax.Array:
        return self._call(self._merit_value, x, self._outer.penalty, self._objective.value(x))

    def _evaluate(self, x: Tree) -> Evaluation:
        return self._call(self._merit, x, self._outer.penalty, self._objective.evaluate(x))


def _with_tables(constraints: Constraints, tables: list[Any] | None) -> Constraints:
    if tables is None:
        return constraints
    pairs = zip(constraints.parts, tables, strict=True)
    return constraints._replace(given=[part._replace(fun=table) for part, table in pairs])


def _merit_value(
    constraints: Constraints, tables: Any, x: Tree, penalty: Penalty, fun: jax.Array
) -> jax.Array:
    limits = _with_tables(constraints, tables).limits(penalty.energy.dtype)
    return penalty.value(limits, fun, limits.values(x))


def _merit(
    constraints: Constraints, tables: Any, x: Tree, penalty: Penalty, own: Evaluation
) -> Evaluation:
    return penalty.evaluation(
        _with_tables(constraints, tables).limits(penalty.energy.dtype), x, own
    )


def _rounds(setting: Setting, problem: Problem, options: Options, tables: Any, x: Tree) -> Rounds:
    problem = dataclasses.replace(problem, constraints=_with_tables(problem.constraints, tables))
    iteration = host_loop.iteration_for(setting, problem, inner_options(options), x)
    return constrained.rounds_of(problem, iteration, options)


def _with_news(outer: Outer) -> tuple[Outer, jax.Array]:
    flags = [flag.astype(outer.now.nit.dtype) for flag in (outer.done, outer.turns)]
    return outer, as_vector([*flags, outer.now.nit, outer.pause(constrained.NEVER)])


def _begun(setting: Setting, *arguments: Any) -> tuple[Outer, jax.Array]:
    *fixed, x, start, at = arguments
    start, rounds = joining.joined(start, EVERYWHERE)[0], _rounds(setting, *fixed, x)  # type: ignore[call-arg]
    return _with_news(constrained.opened(rounds, start, x, at, setting.history_rows))


def _stepped(step: Callable[[Rounds, Outer], Outer], *arguments: Any) -> tuple[Outer, jax.Array]:
    return _with_news(step(_rounds(*arguments[:-1]), arguments[-1]))


def _shown(*arguments: Any) -> State:
    return constrained.returned(arguments[1], _rounds(*arguments[:-1]), arguments[-1])
