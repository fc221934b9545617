"""What a driver asks of an algorithm.

An algorithm never calls the caller's functions. Its inner loop minimises a merit, and asks for
one evaluation at a time. When that loop pauses or ends, the algorithm may take turns, each of which
asks one question. It is done once the loop has ended and no turn is due.

A solve is a named tuple whose field ``now`` is the inner loop's iterate. That has ``x``, ``fun``,
``aux`` and ``nit``, and the flags ``done`` and ``may_pause``.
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
    """A pytree, so that it can leave one program and be answered by another."""

    def answer(self, functions: Functions) -> Any:
        """It only calls the functions, since Python may be running it."""


class Turn(NamedTuple):
    """One step of an algorithm between two runs of its inner loop. Each takes the solve."""

    due: Callable[[Any], jax.Array]
    ask: Callable[[Any], Question]
    tell: Callable[[Any, Any], Any]  # and the answer


class Wanted(enum.IntEnum):
    """The evaluation that a machine waits for."""

    NOTHING = 0  # it has not been asked yet
    TRIAL = 1
    PROBE = 2
    VALUE = 3  # alone


class AskAndTell(Protocol):
    """An inner loop, one evaluation at a time. Its work is a pytree."""

    @property
    def layout(self) -> Any:
        """The shapes of its work."""

    def started(self, now: Any) -> Any:
        """Before the first ``ask``."""

    def ask(self, work: Any) -> Any:
        """With the next point."""

    def tell(self, work: Any, at: Evaluation) -> Any:
        """Take in the evaluation there."""

    def unpacked(self, work: Any) -> Any:
        """A record of ``now``, the ``point``, and what is ``wanted`` there."""


class InnerLoop(Protocol):
    """A method that minimises within bounds."""

    def start(self, start: Any, x: Tree, opening: Opening) -> Any:
        """The first iterate, from a point or a stored state. ``x`` is within the bounds."""

    def stored(self, now: Any) -> Any:
        """As the caller gets it."""

    def advance(self, functions: Functions, now: Any, last: jax.Array | None) -> Any:
        """Until done, or until it may pause after iteration ``last``, in one program."""


@runtime_checkable
class PassByPass(InnerLoop, Protocol):
    """One with a single kind of pass, so that the members of a batch always have the same work."""

    def take_pass(self, functions: Functions, now: Any) -> Any:
        """Return the iterate after one more evaluation."""


class AskingLoop(InnerLoop, Protocol):
    """One that Python can run, since it compiles too slowly to be compiled for each model."""

    def machine(self, x: Tree) -> AskAndTell:
        """For iterates without ``aux``."""


class Solve(NamedTuple):
    """That of an inner loop alone."""

    now: Any


class NoQuestion(NamedTuple):
    """The question of a turn that needs no answer."""

    @classmethod
    def of(cls, solve: Any) -> "NoQuestion":
        """Return it, whatever the solve."""
        return cls()

    def answer(self, functions: Functions) -> None:
        """Return nothing."""


class OwnObjective(NamedTuple):
    """The merit of most algorithms."""

    def answer(self, functions: Functions) -> Functions:
        """As they are."""
        return functions


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """An inner loop alone. An algorithm with a loop around it overrides what it needs."""

    inner: InnerLoop

    @property
    def turns(self) -> Sequence[Turn]:
        """The first that is due is taken."""
        return ()

    def start(self, start: Any, x: Tree, opening: Opening) -> Any:
        """As for the inner loop."""
        return Solve(self.inner.start(start, x, opening))

    def stored(self, solve: Any) -> Any:
        """As the caller gets it."""
        return self.inner.stored(solve.now)

    def merit(self, solve: Any) -> Question:
        """Its answer is the functions that the inner loop sees."""
        return OwnObjective()

    def pause(self, solve: Any) -> jax.Array | None:
        """The iteration after which it next wants the inner loop to pause."""
        return None

    def paused(self, solve: Any) -> Any:
        """After it has paused or ended."""
        return solve

    def goes_on(self, solve: Any, last: jax.Array | None) -> jax.Array:
        """Unless it is done, or may pause after iteration ``last``."""
        due = (turn.due(solve) for turn in self.turns)
        return functools.reduce(operator.or_, due, runs_on(solve.now, last))

    def until(self, solve: Any, last: jax.Array | None) -> jax.Array | None:
        """The iteration after which the inner loop next pauses, for the algorithm or a driver."""
        wanted = [a for a in (self.pause(solve), last) if a is not None]
        return functools.reduce(jnp.minimum, wanted) if wanted else None


def runs_on(now: Any, last: jax.Array | None) -> jax.Array:
    """Whether an inner loop does."""
    return ~now.done if last is None else ~now.done & ((now.nit < last) | ~now.may_pause)


class Plan(Protocol):
    """All that an algorithm's programs depend on, beside shapes and options."""

    def __hash__(self) -> int: ...

    def inner(self, problem: Problem, options: Any, x: Tree) -> InnerLoop:
        """For a problem without its objective and its constraints."""

    def algorithm(self, problem: Problem, options: Any, x: Tree) -> Algorithm:
        """For one without its objective."""


class Planner(Protocol):
    """What chooses the plan of a call."""

    def __hash__(self) -> int: ...

    def __call__(self, functions: Functions, problem: Problem, start: Any, options: Any) -> Plan:
        """Return the plan."""

    def in_numpy(self, problem: Problem, start: Any, options: Any, reopens: bool) -> Any:
        """Return a run like a ``HostLoop`` if NumPy can run the plan, and otherwise None."""
