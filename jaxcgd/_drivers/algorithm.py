"""What a driver asks of an algorithm.

An algorithm never calls the caller's functions. Its inner loop minimises a merit, and asks for
one evaluation at a time. When that loop pauses or ends, the algorithm may take turns, each of which
asks one question. It is done once the loop has ended and no turn is due.

A solve is a named tuple whose field ``iterate`` is the inner loop's iterate. That has ``x``,
``fun``, ``aux`` and ``nit``, and the flags ``done`` and ``may_pause``.
"""

import dataclasses
import enum
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp

from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree
from jaxcgd._problem.functions import Functions
from jaxcgd._tracing.staging import Problem

NEVER = 2**30  # iterations

# Gives the evaluation at the start. None if a stored state is to go on as it stands.
Opening: TypeAlias = Callable[[], Evaluation] | None


class Question(Protocol):
    """A question is a pytree, so that it can leave one program and be answered by another."""

    def answer(self, functions: Functions) -> Any:
        """Answer by calling the functions and nothing else, since Python may be running this."""


class Turn(NamedTuple):
    """This is one step of an algorithm between two runs of its inner loop. Each takes the solve."""

    due: Callable[[Any], jax.Array]
    ask: Callable[[Any], Question]
    tell: Callable[[Any, Any], Any]  # and the answer


class Wanted(enum.IntEnum):
    """This is the evaluation that a machine waits for."""

    NOTHING = 0  # it has not been asked yet
    TRIAL = 1
    PROBE = 2
    VALUE = 3  # alone


class AskAndTell(Protocol):
    """This is an inner loop, one evaluation at a time. Its work is a pytree."""

    def first_work(self, iterate: Any) -> Any:
        """Return the work as it is before the first ``ask``."""

    def ask(self, work: Any) -> Any:
        """Return the work with the next point."""

    def tell(self, work: Any, at: Evaluation) -> Any:
        """Take in the evaluation there."""

    def unpack(self, work: Any) -> Any:
        """Return a record of ``iterate``, the ``point``, and what is ``wanted`` there."""


class InnerLoop(Protocol):
    """This is a method that minimises within bounds."""

    def start(self, start: Any, x: Tree, opening: Opening) -> Any:
        """Return the first iterate, from a point or a stored state. ``x`` is within the bounds."""

    def to_state(self, iterate: Any) -> Any:
        """Return the iterate as the caller gets it."""

    def advance(self, functions: Functions, iterate: Any, last: jax.Array | None) -> Any:
        """Advance in one program until done, or until it may pause after iteration ``last``."""


@runtime_checkable
class PassByPass(InnerLoop, Protocol):
    """This loop has one kind of pass, so that the members of a batch always have the same work."""

    def take_pass(self, functions: Functions, iterate: Any) -> Any:
        """Return the iterate after one more evaluation."""


class AskingLoop(InnerLoop, Protocol):
    """Python can run this loop, which compiles too slowly to be compiled for each model."""

    def machine(self, x: Tree) -> AskAndTell:
        """Return the machine for iterates without ``aux``."""


class Solve(NamedTuple):
    """This is the solve of an inner loop alone."""

    iterate: Any


class OwnObjective(NamedTuple):
    """This is the merit of most algorithms."""

    def answer(self, functions: Functions) -> Functions:
        return functions


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """This runs an inner loop alone. An algorithm with a loop around it overrides what it needs."""

    inner: InnerLoop

    @property
    def turns(self) -> Sequence[Turn]:
        """Return the turns, of which the first that is due is taken."""
        return ()

    def start(self, start: Any, x: Tree, opening: Opening) -> Any:
        return Solve(self.inner.start(start, x, opening))

    def to_state(self, solve: Any) -> Any:
        return self.inner.to_state(solve.iterate)

    def merit(self, solve: Any) -> Question:
        """Return the question whose answer is the functions that the inner loop sees."""
        return OwnObjective()

    def pause(self, solve: Any) -> jax.Array | None:
        """Return the iteration after which the inner loop should next pause."""
        return None

    def after_pause(self, solve: Any) -> Any:
        """Update the solve after the inner loop has paused or ended."""
        return solve

    def goes_on(self, solve: Any, last: jax.Array | None) -> jax.Array:
        """Tell whether the solve goes on: it is neither done nor paused after ``last``."""
        due = (turn.due(solve) for turn in self.turns)
        return functools.reduce(operator.or_, due, runs_on(solve.iterate, last))

    def until(self, solve: Any, last: jax.Array | None) -> jax.Array | None:
        """Return the iteration after which the inner loop next pauses, for any reason."""
        wanted = [a for a in (self.pause(solve), last) if a is not None]
        return functools.reduce(jnp.minimum, wanted) if wanted else None


def runs_on(iterate: Any, last: jax.Array | None) -> jax.Array:
    """Tell whether the inner loop goes on."""
    return (
        ~iterate.done
        if last is None
        else ~iterate.done & ((iterate.nit < last) | ~iterate.may_pause)
    )


class Plan(Protocol):
    """This is all that an algorithm's programs depend on, beside shapes and options."""

    def __hash__(self) -> int: ...

    def inner(self, problem: Problem, options: Any, x: Tree) -> InnerLoop:
        """Build the inner loop, for a problem without its objective and its constraints."""

    def algorithm(self, problem: Problem, options: Any, x: Tree) -> Algorithm:
        """Build the algorithm, for a problem without its objective."""


class Planner(Protocol):
    """A planner chooses the plan of a call."""

    def __hash__(self) -> int: ...

    def __call__(self, functions: Functions, problem: Problem, start: Any, options: Any) -> Plan:
        """Return the plan."""

    def in_numpy(self, problem: Problem, start: Any, options: Any, reopens: bool) -> Any:
        """Return a ``NumpyRun`` if NumPy can run the plan, and otherwise None."""
