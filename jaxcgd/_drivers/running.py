"""The driver that a call gets."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcgd._base import sizes, trees
from jaxcgd._base.status import Status
from jaxcgd._drivers import batches, host_loop, program
from jaxcgd._drivers.algorithm import Planner
from jaxcgd._drivers.host_loop import HostLoop
from jaxcgd._formats.layouts import point_of
from jaxcgd._tracing import cache
from jaxcgd._tracing.program import inside_jit
from jaxcgd._tracing.staging import Problem


class InParts(NamedTuple):
    """This is a solve that is taken on a few iterations at a time."""

    first: Any
    advance: Callable[[Any, Any], Any]  # by up to so many
    state_of: Callable[[Any], Any]


class Run(NamedTuple):
    """This is one solve, from a point or from a stored state."""

    planner: Planner
    problem: Problem
    start: Any
    options: Any
    whole: bool = False  # Python must not run it

    def solution(self) -> Any:
        """Return the last state."""
        if not self.is_plain:
            return cache.call(batches.solution, (self.planner,), *self._inputs)
        loop = self.python_loop()
        if isinstance(loop, HostLoop):
            return loop.advance(may_change_over=True)
        state = loop.advance(host_loop.CHANGE_OVER)
        if loop.done:
            return state
        if not host_loop.is_worth_a_program(self.problem, loop.functions):
            return loop.advance()
        while jax.device_get(state.status) == Status.RUNNING:
            rest = self._replace(start=state, whole=True)
            state = rest.after(host_loop.BETWEEN_INTERRUPTS, reopens=False)
        return state

    def after(self, iterations: int, reopens: bool) -> Any:
        """Return the state after up to so many iterations. See ``Task.begin``."""
        if self.is_plain:
            return self.python_loop(reopens).advance(iterations)
        return cache.call(
            program.take_iterations, (reopens, self.planner, iterations), *self._inputs
        )

    def in_parts(self, in_step: bool) -> InParts:
        """Solve in parts.

        Unless its members must keep ``in_step``, each part of a batch finishes a few.
        """
        if self.is_plain:
            loop = self.python_loop()
            return InParts(
                loop.advance(0), lambda _, n: loop.advance(int(n), not in_step), lambda s: s
            )
        static, inputs = (self.planner,), self._inputs
        advanced = program.advance if in_step else batches.advance_in_any_order
        return InParts(
            cache.call(program.begin, static, *inputs),
            functools.partial(cache.call, advanced, static, inputs),
            functools.partial(cache.call, program.to_state, static, inputs),
        )

    def python_loop(self, reopens: bool = True) -> Any:
        """Return the run in NumPy if there is one, and otherwise a ``HostLoop``."""
        in_numpy = self.planner.in_numpy(*self._inputs, reopens)
        return in_numpy or HostLoop(self.planner, *self._inputs, reopens)

    @property
    def _inputs(self) -> tuple[Problem, Any, Any]:
        return self.problem, self.start, self.options

    @property
    def is_plain(self) -> bool:
        """Tell whether Python can run it: nothing is traced or sharded, and x is not vast."""
        arrays = [a for a in jax.tree.leaves(self._inputs) if isinstance(a, jax.Array)]
        return (
            not self.whole
            and not any(
                isinstance(a, jax.core.Tracer) or a.sharding.num_devices > 1 for a in arrays
            )
            and all(jax.typeof(a).sharding.mesh.empty for a in arrays)
            and jax.sharding.get_abstract_mesh().empty
            and trees.size(point_of(self.start)) <= sizes.HOST_LOOP
            and not (jax.debug_nans.value or jax.debug_infs.value)  # a search may well meet NaN
            and not inside_jit()
        )
