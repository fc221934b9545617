"""A call outside ``jit``, which compiles only its objective unless the solve proves long."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from jaxcgd._base import sizes, trees
from jaxcgd._base.box import EVERYWHERE
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._directions import cost
from jaxcgd._front import preparing, programs
from jaxcgd._front.host_loop import HostLoop, HostObjective
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State, point_of
from jaxcgd._tracing import cache
from jaxcgd._tracing.program import inside_jit
from jaxcgd._tracing.staging import Problem

# After so many evaluations, a cheap objective goes on in one program with the solver. A count,
# unlike a time, gives the same answer in every call.
CHANGE_OVER = 1500
CHEAP = 1e6  # a gradient that costs less takes no longer than Python's part of an evaluation
BETWEEN_INTERRUPTS = 2000  # iterations of that program


def is_plain(problem: Problem, start: Tree | State, options: Options) -> bool:
    """Whether Python can run the solve: nothing is traced or sharded, and x is not vast."""
    arrays = [a for a in jax.tree.leaves((problem, start, options)) if isinstance(a, jax.Array)]
    return (
        not any(isinstance(a, jax.core.Tracer) or a.sharding.num_devices > 1 for a in arrays)
        and jax.sharding.get_abstract_mesh().empty
        and trees.size(point_of(start)) <= sizes.HOST_LOOP
        and not (jax.debug_nans.value or jax.debug_infs.value)  # a search may well meet NaN
        and not inside_jit()
    )


class PlainSolve:
    """A host loop on a traced objective."""

    def __init__(
        self, problem: Problem, start: Tree | State, options: Options, history_rows: int | None
    ) -> None:
        """As for ``HostLoop.begun``."""
        self._problem, self._options = problem, options
        self._objective = compiled(problem)
        self._changed_over: State | None = None
        self._loop = HostLoop.begun(self._objective, problem, start, options, history_rows)

    def advance(self, iterations: float = math.inf, may_change_over: bool = True) -> State:
        """The state after up to so many more iterations."""
        state, loop = self._changed_over, self._loop
        last = iterations + (loop.nit if state is None else int(state.nit))
        if state is None:
            limit = CHANGE_OVER if may_change_over and self._objective.cost() < CHEAP else math.inf
            loop.run(last, limit)
            state = loop.state()
            if loop.evaluations < limit:
                return state
        with jax.transfer_guard_device_to_host("allow"):
            while not state.done and (left := last - int(state.nit)) > 0:
                count = int(min(left, BETWEEN_INTERRUPTS))
                state = cache.call(programs.advance, (), self._problem, state, self._options, count)
        self._changed_over = state
        return state


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Cost:
    """A fact about a trace, which ``jit`` keeps with it."""

    value: float


def compiled(problem: Problem) -> HostObjective:
    """The objective alone."""
    problem = dataclasses.replace(problem, precondition=None, region=EVERYWHERE, constraints=None)
    problem = jax.device_put(problem)  # once for both programs
    both: Callable[[Tree], tuple[Evaluation, _Cost]] = cache.repeated(_evaluation, (), problem)
    known = _Cost(math.inf)

    def evaluate(x: Tree) -> Evaluation:
        nonlocal known
        at, known = both(x)
        return at

    value = cache.repeated(_value, (), problem)
    return HostObjective(value, evaluate, lambda: known.value, problem.value_dtype)


def _value(problem: Problem, x: Tree) -> jax.Array:
    return _widened(problem, x, preparing.objective_of(problem).value(x))


def _evaluation(problem: Problem, x: Tree) -> tuple[Evaluation, _Cost]:
    evaluate = preparing.objective_of(problem).evaluate
    at = evaluate(x)
    return at._replace(fun=_widened(problem, x, at.fun)), _Cost(cost.of_gradient(evaluate, x))


def _widened(problem: Problem, x: Tree, value: Any) -> jax.Array:
    return value.astype(Precision.of(x, problem.value_dtype).dtype)
