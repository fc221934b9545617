"""A solve as one program, which holds one copy of the inner loop however often that is run."""

import functools
from typing import Any, NamedTuple, cast

import jax
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.joined import separate
from jaxcgd._base.trees import Tree
from jaxcgd._drivers.algorithm import Algorithm, PassByPass, Plan, Planner, Turn
from jaxcgd._problem import joining
from jaxcgd._problem.functions import Functions
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.manual_axes import vary, varying_axes
from jaxcgd._xla.packed_loop import Packed, Packing

LONG_ROUND = 32  # iterations, which then share the cost of any member's probes or turns


class Task(NamedTuple):
    """This is one solve, with its small leaves joined."""

    algorithm: Algorithm
    functions: Functions
    start: Any
    x: Tree

    @classmethod
    def of(cls, planner: Planner, problem: Problem, start: Any, options: Any) -> "Task":
        """Make the task for ``start``, which is a point or a stored state."""
        problem, start, x = joining.prepare(problem, start)
        functions = Functions.traced(problem, x)
        plan: Plan = planner(functions, problem, start, options)
        return cls(plan.algorithm(problem, options, x), functions, start, x)

    def begin(self, reopens: bool = True) -> Any:
        """Begin the solve. A stored state goes on as it stands, unless the solve ``reopens`` it."""
        opening = functools.partial(self.functions.evaluate, self.x) if reopens else None
        return vary(self.algorithm.start(self.start, self.x, opening), self._axes)

    def advance(self, solve: Any, last: jax.Array | None) -> Any:
        """Advance until the solve is done, or pauses after iteration ``last``."""
        algorithm = self.algorithm

        def run_inner_loop(solve: Any) -> Any:
            pause = algorithm.until(solve, last)
            iterate = algorithm.inner.advance(self.merit(solve), solve.iterate, pause)
            return vary(algorithm.after_pause(solve._replace(iterate=iterate)), self._axes)

        if not algorithm.turns:
            return run_inner_loop(solve)
        packing = Packing(solve, solve.iterate.fun.dtype, by_part=True)
        packed = lax.while_loop(
            lambda old: algorithm.goes_on(packing.unpack(old), last),
            lambda old: self.take_turns(packing, packing.pack(run_inner_loop(packing.unpack(old)))),
            packing.pack(solve),
        )
        return packing.unpack(packed)

    @property
    def takes_passes(self) -> bool:
        """Return whether a round of a pool is one pass, and not some iterations of a descent."""
        return isinstance(self.algorithm.inner, PassByPass) and not self.algorithm.turns

    def advance_briefly(self, solve: Any) -> Any:
        """Return the solve after one round of a pool. One that has ended stays as it is."""
        inner, iterate = self.algorithm.inner, solve.iterate
        if not self.takes_passes:
            return self.advance(solve, iterate.nit + LONG_ROUND)
        after = cast(PassByPass, inner).take_pass(self.functions, iterate)
        return solve._replace(iterate=trees.where(iterate.done, iterate, after))

    def merit(self, solve: Any) -> Functions:
        """Return the functions that the inner loop sees."""
        return self.algorithm.merit(solve).answer(self.functions)

    def take_turns(self, packing: Packing[Any], packed: Packed) -> Packed:
        """Return the solve after each kind of turn, for as long as it is due."""

        def taken(turn: Turn, solve: Any) -> Any:
            return vary(turn.tell(solve, turn.ask(solve).answer(self.functions)), self._axes)

        for turn in self.algorithm.turns:
            packed = packing.repeat(turn.due, functools.partial(taken, turn), packed)
        return packed

    def to_state(self, solve: Any) -> Any:
        return vary(separate(self.algorithm.to_state(solve)), self._axes)

    @property
    def _axes(self) -> frozenset[Any]:
        """Return the axes of ``shard_map`` that the value varies over."""
        return varying_axes(jax.eval_shape(self.functions.evaluate, self.x).fun)


# Each takes the planner, the problem, the start and the options.


def solution(*inputs: Any) -> Any:
    """Return the last state."""
    task = Task.of(*inputs)
    return task.to_state(task.advance(task.begin(), None))


def take_iterations(reopens: bool, planner: Planner, iterations: int, *inputs: Any) -> Any:
    """Return the state after up to so many iterations."""
    task = Task.of(planner, *inputs)
    solve = task.begin(reopens)
    return task.to_state(task.advance(solve, solve.iterate.nit + iterations))


def begin(*inputs: Any) -> Any:
    """Begin the solve, for ``advance`` and ``to_state``."""
    return Task.of(*inputs).begin()


def advance(planner: Planner, inputs: Any, solve: Any, iterations: Any) -> Any:
    """Advance by up to so many iterations."""
    return Task.of(planner, *inputs).advance(solve, solve.iterate.nit + iterations)


def to_state(planner: Planner, inputs: Any, solve: Any) -> Any:
    return Task.of(planner, *inputs).to_state(solve)
