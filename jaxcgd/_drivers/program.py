"""A solve as one program, which holds one copy of the inner loop however often that is run."""

import functools
from typing import Any, NamedTuple, cast

import jax
from jax import lax

from jaxcgd._base import trees
from jaxcgd._base.joined import separated
from jaxcgd._base.trees import Tree
from jaxcgd._drivers.algorithm import Algorithm, PassByPass, Plan, Planner, Turn
from jaxcgd._problem import joining
from jaxcgd._problem.functions import Functions
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.manual_axes import vary, varying_axes
from jaxcgd._xla.packed_loop import Packed, Packing

LONG_ROUND = 32  # iterations, which then share the cost of any member's probes or turns


class Task(NamedTuple):
    """One solve, with its small leaves joined."""

    algorithm: Algorithm
    functions: Functions
    start: Any
    x: Tree

    @classmethod
    def of(cls, planner: Planner, problem: Problem, start: Any, options: Any) -> "Task":
        """``start`` is a point or a stored state."""
        problem, start, x = joining.prepared(problem, start)
        functions = Functions.traced(problem, x)
        plan: Plan = planner(functions, problem, start, options)
        return cls(plan.algorithm(problem, options, x), functions, start, x)

    def begun(self, reopens: bool = True) -> Any:
        """Unless it ``reopens`` a stored state, that goes on as it stands."""
        opening = functools.partial(self.functions.evaluate, self.x) if reopens else None
        return vary(self.algorithm.start(self.start, self.x, opening), self._axes)

    def advanced(self, solve: Any, last: jax.Array | None) -> Any:
        """Until it is done, or pauses after iteration ``last``."""
        algorithm = self.algorithm

        def descended(solve: Any) -> Any:
            pause = algorithm.until(solve, last)
            now = algorithm.inner.advance(self.merit(solve), solve.now, pause)
            return vary(algorithm.paused(solve._replace(now=now)), self._axes)

        if not algorithm.turns:
            return descended(solve)
        packing = Packing(solve, solve.now.fun.dtype, by_part=True)
        packed = lax.while_loop(
            lambda old: algorithm.goes_on(packing.unpack(old), last),
            lambda old: self.turned(packing, packing.pack(descended(packing.unpack(old)))),
            packing.pack(solve),
        )
        return packing.unpack(packed)

    @property
    def takes_passes(self) -> bool:
        """Whether a round of a pool is one pass, and not some iterations of a descent."""
        return isinstance(self.algorithm.inner, PassByPass) and not self.algorithm.turns

    def advance_briefly(self, solve: Any) -> Any:
        """Return the solve after one round of a pool. One that has ended stays as it is."""
        inner, now = self.algorithm.inner, solve.now
        if not self.takes_passes:
            return self.advanced(solve, now.nit + LONG_ROUND)
        after = cast(PassByPass, inner).take_pass(self.functions, now)
        return solve._replace(now=trees.where(now.done, now, after))

    def merit(self, solve: Any) -> Functions:
        """What the inner loop sees."""
        return self.algorithm.merit(solve).answer(self.functions)

    def turned(self, packing: Packing[Any], packed: Packed) -> Packed:
        """Return the solve after each kind of turn, for as long as it is due."""

        def taken(turn: Turn, solve: Any) -> Any:
            return vary(turn.tell(solve, turn.ask(solve).answer(self.functions)), self._axes)

        for turn in self.algorithm.turns:
            packed = packing.repeat(turn.due, functools.partial(taken, turn), packed)
        return packed

    def stored(self, solve: Any) -> Any:
        """As the caller gets it."""
        return vary(separated(self.algorithm.stored(solve)), self._axes)

    @property
    def _axes(self) -> frozenset[Any]:
        """Those of ``shard_map`` that the value varies over."""
        return varying_axes(jax.eval_shape(self.functions.evaluate, self.x).fun)


# Each takes the planner, the problem, the start and the options.


def solution(*inputs: Any) -> Any:
    """The last state."""
    task = Task.of(*inputs)
    return task.stored(task.advanced(task.begun(), None))


def stepped(reopens: bool, planner: Planner, iterations: int, *inputs: Any) -> Any:
    """The state after up to so many iterations."""
    task = Task.of(planner, *inputs)
    solve = task.begun(reopens)
    return task.stored(task.advanced(solve, solve.now.nit + iterations))


def begun(*inputs: Any) -> Any:
    """The solve, for ``advanced`` and ``stored``."""
    return Task.of(*inputs).begun()


def advanced(planner: Planner, inputs: Any, solve: Any, iterations: Any) -> Any:
    """Up to so many iterations on."""
    return Task.of(planner, *inputs).advanced(solve, solve.now.nit + iterations)


def stored(planner: Planner, inputs: Any, solve: Any) -> Any:
    """Where it stands."""
    return Task.of(planner, *inputs).stored(solve)
