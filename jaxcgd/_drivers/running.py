"""The driver that a call gets."""

import functools
import math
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
        return self._python_loop().advance(may_change_over=True)

    def after(self, iterations: int, reopens: bool) -> Any:
        """Return the state after up to so many iterations. See ``Task.begin``."""
        if self.is_plain:
            return self._python_loop(reopens).advance(iterations)
        return cache.call(
            program.take_iterations, (reopens, self.planner, iterations), *self._inputs
        )

    def in_parts(self, in_step: bool) -> InParts:
        """Solve in parts.

        Unless its members must keep ``in_step``, each part of a batch finishes a few.
        """
        if self.is_plain:
            loop = self._python_loop()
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

    def _python_loop(self, reopens: bool = True) -> "HostLoop | _NumpyFirst":
        """Return the loop that runs the solve outside ``jit``."""
        if (in_numpy := self.planner.in_numpy(*self._inputs, reopens)) is None:
            return HostLoop(self.planner, *self._inputs, reopens)
        return _NumpyFirst(self, in_numpy)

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


class _NumpyFirst:
    """This runs a solve in NumPy. As with a ``HostLoop``, a long one may go on in one program."""

    def __init__(self, run: Run, in_numpy: Any) -> None:
        self._run, self._in_numpy = run, in_numpy
        self._left: float = host_loop.CHANGE_OVER  # iterations
        self._state: Any = None

    def advance(self, iterations: float = math.inf, may_change_over: bool = False) -> Any:
        """Return the state after so many more iterations, or after a program's whole stretch."""
        if not may_change_over:
            return self._in_numpy.advance(iterations)
        while True:
            if self._left > 0:
                stretch = min(iterations, self._left)
                self._state, self._left = self._in_numpy.advance(stretch), self._left - stretch
            elif host_loop.is_worth_a_program(self._run.problem, self._in_numpy.functions):
                rest = self._run._replace(start=self._state, whole=True)
                stretch = host_loop.BETWEEN_INTERRUPTS
                self._state = rest.after(host_loop.BETWEEN_INTERRUPTS, reopens=False)
            else:
                return self._in_numpy.advance(iterations)
            iterations -= stretch
            if iterations <= 0 or jax.device_get(self._state.status) != Status.RUNNING:
                return self._state
