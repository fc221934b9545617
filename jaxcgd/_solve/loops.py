"""The loops that feed the solver with evaluations, inside one program."""

from collections.abc import Callable

import jax
from jax import lax

from jaxcgd._base import flattening
from jaxcgd._base.objective import Objective
from jaxcgd._solve import search_loop
from jaxcgd._solve.iterate import Iterate, Phase
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.machine import Machine
from jaxcgd._solve.survey import Probes, Survey
from jaxcgd._xla.fusion import stored
from jaxcgd._xla.manual_axes import varying_axes
from jaxcgd._xla.packed_loop import Packed, loop_around, while_loop

# Ten times what the flat loop adds to an evaluation: so much, and so much more for each unknown.
FLAT_LOOP_COST = 1e5, 200


def suited(iteration: Iteration, now: Iterate, cost: Callable[[], float]) -> Callable[..., Iterate]:
    """The flat loop saves a copy of the gradient, and is for objectives that hide its cost."""
    suits = iteration.surveys and not iteration.takes_values
    suits &= not (flattening.may_be_sharded(now) or varying_axes(now.fun))
    least = FLAT_LOOP_COST[0] + FLAT_LOOP_COST[1] * iteration.size
    return flat if suits and cost() >= least else nested


def flat(
    iteration: Iteration, objective: Objective, now: Iterate, last: jax.Array | None
) -> Iterate:
    """Until done, or iteration ``last``, in one loop that compiles the objective once."""
    machine = Machine(iteration, now)
    unpack = machine.packing.unpack

    def evaluated(work: Packed) -> Packed:
        work = machine.ask(work)
        return machine.tell(work, objective.evaluate(unpack(work).point))

    end = lax.while_loop(lambda w: _goes_on(unpack(w).now, last), evaluated, machine.started(now))
    return unpack(end).now


def nested(
    iteration: Iteration, objective: Objective, now: Iterate, last: jax.Array | None
) -> Iterate:
    """Likewise, with a loop for each search and each survey. That takes less time and memory."""

    def iterated(now: Iterate) -> Iterate:
        ray, line, opening = iteration.ray(now), iteration.line(now), iteration.begin(now)
        search, at, slope = search_loop.run(objective, iteration.rules, ray, line, *opening)
        return iteration.finish(now, search, ray.point(search), at, slope)

    def searched(now: Iterate) -> Iterate:
        return while_loop(lambda new: _goes_on(new, last) & ~new.surveying, iterated, now, now.fun)

    def both(now: Iterate) -> Iterate:
        return surveyed(iteration, objective, searched(now))

    if not iteration.surveys:
        return searched(now)
    return while_loop(lambda new: _goes_on(new, last), both, now, now.fun)


def surveyed(iteration: Iteration, objective: Objective, now: Iterate) -> Iterate:
    """After the survey that it waits for, if any."""

    def probed(survey: Survey, probes: Probes) -> Probes:
        x = stored(survey.point(probes))
        return survey.observe(probes, x, objective.evaluate(x))

    if not iteration.surveys:
        return now
    survey, start = Survey.opened(iteration, now)
    # The loop carries only what the probes read, and the rest takes its x and gradient back.
    survey = survey._replace(now=now._replace(heading=None, history=None, aux=None))  # type: ignore[arg-type]
    survey, probes = loop_around(survey, lambda p: ~p.done, probed, start, now.fun)
    return survey._replace(now=now._replace(x=survey.base.x, jac=survey.base.jac)).closed(probes)


def _goes_on(now: Iterate, last: jax.Array | None) -> jax.Array:
    """A solve pauses only before a search."""
    if last is None:
        return ~now.done
    return ~now.done & ((now.nit < last) | (now.phase != Phase.SEARCH))
