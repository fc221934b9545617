"""The loops that feed the one iteration with evaluations.

The objective appears twice: in the iteration's loop, which makes the first evaluation too, and in
the survey's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxcgd._base import sizes, trees
from jaxcgd._base.objective import Objective
from jaxcgd._linesearch.records import Search
from jaxcgd._solve import search_loop, stopping
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.state import State
from jaxcgd._solve.survey import Probes, Survey
from jaxcgd._xla.fusion import stored
from jaxcgd._xla.packed_loop import loop_around, while_loop


class Member(NamedTuple):
    """A solve between two evaluations. ``search`` is None if it stops only between iterations."""

    state: State
    search: Search | None


class Steps(NamedTuple):
    """What the loops of one solve are made of."""

    iteration: Iteration
    advance: Callable[[Member], Member]  # as ``advanced``
    survey: Callable[[State], State]  # as ``surveyed``


def solve(steps: Steps, state: State, last: jax.Array | None = None) -> State:
    """Iterate until done, or until iteration ``last``, with surveys where they are asked for."""
    iteration = steps.iteration
    flat = last is None and iteration.size <= sizes.NO_VALUE_PROBES

    def until_survey(state: State) -> State:
        start = member(iteration, state) if flat else Member(state, None)
        return iterate(steps, start, last).state

    if not iteration.surveys:
        return until_survey(state)
    return while_loop(
        lambda s: _running(s, last) | stopping.is_waiting(s),
        lambda s: steps.survey(until_survey(s)),
        state,
        state.fun,
    )


def iterate(steps: Steps, start: Member, last: jax.Array | None = None) -> Member:
    """Go on until the solve ends, waits for a survey or reaches iteration ``last``.

    With a search in hand this is one flat loop of evaluations, in which no member of a batch waits
    for another's search. It prepares a new iteration after every trial, which suits small problems.
    """
    return while_loop(lambda m: _running(m.state, last), steps.advance, start, start.state.fun)


def _running(state: State, last: jax.Array | None) -> jax.Array:
    return ~state.done if last is None else ~state.done & (state.nit < last)


def settle(steps: Steps, state: State) -> State:
    """Make the surveys that ``state`` waits for, and no iteration."""
    if not steps.iteration.surveys:
        return state
    return while_loop(stopping.is_waiting, steps.survey, state, state.fun)


def member(iteration: Iteration, state: State) -> Member:
    """A value-only probe is another kind of evaluation, so one flat loop cannot make it."""
    return Member(state, None if iteration.probes else iteration.begin(state)[0])


def surveyed(iteration: Iteration, objective: Objective, state: State) -> State:
    """After the survey that it waits for. A state that waits for none comes back unchanged."""

    def take_probe(survey: Survey, probes: Probes) -> Probes:
        x = stored(survey.point(probes))
        return survey.observe(probes, x, objective.evaluate(x))

    survey = Survey.of(iteration, state)
    start = survey.begin(state)
    survey, probes = loop_around(survey, lambda p: ~p.done, take_probe, start, state.fun)
    return survey.finish(state._replace(x=survey.base.x, jac=survey.base.jac), probes)


def advanced(iteration: Iteration, objective: Objective, old: Member) -> Member:
    """After one more evaluation, or iteration. With a search in hand, a done state is kept."""
    state, search = old
    ray, line = iteration.ray(state), iteration.line(state)
    if search is None:
        outcome = search_loop.run(objective, iteration.rules, ray, line, *iteration.begin(state))
        return Member(iteration.finish(state, *outcome), None)
    x = ray.point(search)
    at = objective.evaluate(x)
    search, slope = ray.observe(iteration.rules, line, search, x, at)
    finished = member(iteration, iteration.finish(state, search, at, slope, x))
    return trees.where(search.done & ~state.done, finished, Member(state, search))
