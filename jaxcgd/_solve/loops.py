"""Two ways to run the one iteration to its end."""

import jax

from jaxcgd._base import sizes, trees
from jaxcgd._linesearch.records import Search
from jaxcgd._solve import search_loop, stopping
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.probing import Probes
from jaxcgd._solve.state import State
from jaxcgd._solve.survey import Survey
from jaxcgd._tracing.objective import Evaluation, Objective
from jaxcgd._xla.packed_loop import while_loop


def step(iteration: Iteration, objective: Objective, state: State) -> State:
    """One iteration, with a loop of its own for the search."""
    search, probe = iteration.begin(state)
    here = Evaluation(state.fun, state.jac, state.aux)
    ray = search_loop.Ray(state.x, here, state.internal.course.direction)
    outcome = search_loop.run(objective, iteration.rules, ray, iteration.line(state), search, probe)
    return iteration.finish(state, *outcome)


def solve(
    iteration: Iteration, objective: Objective, state: State, last: jax.Array | None = None
) -> State:
    """Iterate until done, or until iteration ``last``, with surveys where they are asked for."""

    def running(state: State) -> jax.Array:
        return ~state.done if last is None else ~state.done & (state.nit < last)

    def iterate(state: State) -> State:
        if last is None and iteration.size <= sizes.NO_VALUE_PROBES and not iteration.probes:
            return _iterate_flat(iteration, objective, state)
        return while_loop(running, lambda s: step(iteration, objective, s), state, state.fun)

    if not iteration.surveys:
        return iterate(state)
    return while_loop(
        lambda s: running(s) | stopping.is_waiting(s),
        lambda s: iterate(_survey(iteration, objective, s)),
        state,
        state.fun,
    )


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
        return survey.observe(probes, objective.evaluate(survey.point(probes)).jac)

    return survey.finish(while_loop(lambda p: ~p.done, take_probe, survey.begin(), state.fun))


def _iterate_flat(iteration: Iteration, objective: Objective, state: State) -> State:
    """One loop of evaluations: under ``vmap`` no member waits for another's search.

    It prepares a new iteration after every trial, which is cheap only on small problems.
    """

    def body(carry: tuple[State, Search]) -> tuple[State, Search]:
        state, search = carry
        at = objective.evaluate(iteration.point(state, search))
        direction = state.internal.course.direction
        search, slope = search_loop.observe(
            iteration.rules, iteration.line(state), search, direction, at
        )
        finished = iteration.finish(state, search, at, slope)
        return trees.where(search.done, (finished, iteration.begin(finished)[0]), (state, search))

    start = state, iteration.begin(state)[0]
    return while_loop(lambda carry: ~carry[0].done, body, start, state.fun)[0]
