"""The loops that feed the one iteration with evaluations."""

from typing import NamedTuple

import jax

from jaxcgd._base import sizes, trees
from jaxcgd._base.objective import Objective
from jaxcgd._linesearch.records import Search
from jaxcgd._solve import search_loop, stopping
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.probing import Probes
from jaxcgd._solve.state import State
from jaxcgd._solve.survey import Survey
from jaxcgd._xla.packed_loop import while_loop


class Member(NamedTuple):
    """A solve between two evaluations. ``search`` is None if it stops only between iterations."""

    state: State
    search: Search | None


def step(iteration: Iteration, objective: Objective, state: State) -> State:
    """One iteration, with a loop of its own for the search."""
    search, probe = iteration.begin(state)
    ray = iteration.ray(state)
    outcome = search_loop.run(objective, iteration.rules, ray, iteration.line(state), search, probe)
    return iteration.finish(state, *outcome)


def solve(
    iteration: Iteration, objective: Objective, state: State, last: jax.Array | None = None
) -> State:
    """Iterate until done, or until iteration ``last``, with surveys where they are asked for."""
    flat = last is None and iteration.size <= sizes.NO_VALUE_PROBES
    start = member(iteration, state) if flat else Member(state, None)
    if not iteration.surveys:
        return iterate(iteration, objective, start, last).state
    return while_loop(
        lambda m: _running(m.state, last) | stopping.is_waiting(m.state),
        lambda m: iterate(iteration, objective, surveyed(iteration, objective, m), last),
        start,
        start.state.fun,
    ).state


def iterate(
    iteration: Iteration, objective: Objective, start: Member, last: jax.Array | None = None
) -> Member:
    """Go on until the solve ends, waits for a survey or reaches iteration ``last``.

    With a search in hand this is one flat loop of evaluations, in which no member of a batch waits
    for another's search. It prepares a new iteration after every trial, which suits small problems.
    """
    return while_loop(
        lambda m: _running(m.state, last),
        lambda m: advanced(iteration, objective, m),
        start,
        start.state.fun,
    )


def _running(state: State, last: jax.Array | None) -> jax.Array:
    return ~state.done if last is None else ~state.done & (state.nit < last)


def settle(iteration: Iteration, objective: Objective, state: State) -> State:
    """Make the surveys that ``state`` waits for, and no iteration."""
    if not iteration.surveys:
        return state
    return while_loop(
        stopping.is_waiting, lambda s: _survey(iteration, objective, s), state, state.fun
    )


def _survey(iteration: Iteration, objective: Objective, state: State) -> State:
    """A state that waits for none comes back unchanged."""
    survey = Survey.of(iteration, state)

    def take_probe(probes: Probes) -> Probes:
        x = survey.point(probes)
        return survey.observe(probes, x, objective.evaluate(x))

    return survey.finish(while_loop(lambda p: ~p.done, take_probe, survey.begin(), state.fun))


def member(iteration: Iteration, state: State) -> Member:
    """A value-only probe is another kind of evaluation, so one flat loop cannot make it."""
    return Member(state, None if iteration.probes else iteration.begin(state)[0])


def surveyed(iteration: Iteration, objective: Objective, old: Member) -> Member:
    """After the survey that it waits for, if any."""
    if not iteration.surveys:
        return old
    state = _survey(iteration, objective, old.state)
    if old.search is None:
        return Member(state, None)
    waited = stopping.is_waiting(old.state)
    return Member(state, trees.where(waited, iteration.begin(state)[0], old.search))


def advanced(iteration: Iteration, objective: Objective, old: Member) -> Member:
    """After one more evaluation, or iteration. With a search in hand, a done state is kept."""
    state, search = old
    if search is None:
        return Member(step(iteration, objective, state), None)
    ray = iteration.ray(state)
    x = ray.point(search)
    at = objective.evaluate(x)
    search, slope = ray.observe(iteration.rules, iteration.line(state), search, x, at)
    finished = member(iteration, iteration.finish(state, search, at, slope, x))
    return trees.where(search.done & ~state.done, finished, Member(state, search))
