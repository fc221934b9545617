"""The iteration as an inner loop, for the drivers."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening
from jaxcgd._base.trees import Tree
from jaxcgd._descent import resuming, search_loop, storing
from jaxcgd._descent.iterate import Iterate
from jaxcgd._descent.iteration import Iteration
from jaxcgd._descent.machine import Machine
from jaxcgd._descent.probing import Probes, Probing
from jaxcgd._drivers.algorithm import Opening, runs_on
from jaxcgd._formats.history import recount
from jaxcgd._formats.layouts import State
from jaxcgd._problem.functions import Functions
from jaxcgd._xla.fusion import materialise
from jaxcgd._xla.manual_axes import varying_axes
from jaxcgd._xla.packed_loop import Packed, loop_around, while_loop

# Ten times what the flat loop adds to an evaluation: a fixed cost, and one for each unknown.
FLAT_LOOP_COST, FLAT_COST_OF_UNKNOWN = 1e5, 200


@dataclasses.dataclass(frozen=True)
class DescentLoop:
    iteration: Iteration
    history_rows: int
    in_rounds: bool = False  # each with its own tolerance

    def start(self, start: Tree | State, x: Tree, opening: Opening) -> Iterate:
        """A new solve leaves its first evaluation to the loop."""
        if opening is None:
            return resuming.continue_from(self.iteration, start)
        if isinstance(start, State):
            return resuming.resume(self.iteration, start, x, opening(), self.history_rows)
        return self.blank(x, jax.eval_shape(opening).aux)

    def blank(self, x: Tree, aux: Any) -> Iterate:
        """Return the iterate before any evaluation."""
        iterate = self.iteration.blank(x, aux, self.history_rows)
        return iterate._replace(round_gtol=iterate.fun if self.in_rounds else None)

    def to_state(self, iterate: Iterate) -> State:
        return storing.to_state(
            iterate._replace(descent=storing.replace_nonfinite(iterate.descent))
        )

    def machine(self, x: Tree) -> Machine:
        return Machine(self.iteration, self.blank(x, None))

    def advance(self, functions: Functions, iterate: Iterate, last: jax.Array | None) -> Iterate:
        """The flat loop saves a copy of the gradient, and is for objectives that hide its cost."""
        iteration = self.iteration
        suits = iteration.takes_probes and not iteration.takes_values
        suits &= not (flattening.may_be_sharded(iterate) or varying_axes(iterate.fun))
        least = FLAT_LOOP_COST + FLAT_COST_OF_UNKNOWN * iteration.size
        loop = self._flat if suits and functions.cost() >= least else self._nested
        return loop(functions, iterate, last)

    def run_probes(self, functions: Functions, iterate: Iterate) -> Iterate:
        """Make the probes that the iterate waits for, if any."""

        def take_probe(probing: Probing, probes: Probes) -> Probes:
            x = materialise(probing.point(probes))
            return probing.observe(probes, x, functions.evaluate(x))

        if not self.iteration.takes_probes:
            return iterate
        probing, start = Probing.begin(self.iteration, iterate)
        # The loop carries only what the probes read, and the rest takes its x and gradient back.
        unread: dict[str, Any] = {"descent": None, "history": None, "aux": None}
        probing = probing._replace(iterate=iterate._replace(**unread))
        probing, probes = loop_around(probing, lambda p: ~p.done, take_probe, start, iterate.fun)
        iterate = iterate._replace(x=probing.base.x, jac=probing.base.jac)
        return probing._replace(iterate=iterate).finish(probes)

    def affords(self, iterate: Iterate, evaluations: Any) -> jax.Array:
        """Return whether the budget has so many evaluations left."""
        left = self.iteration.stopping.evaluations_left(iterate)
        return jnp.bool_(True) if left is None else left >= evaluations

    def charge_evaluations(self, iterate: Iterate, evaluations: Any) -> Iterate:
        """Return the iterate with so many more gradients counted."""
        nfev = iterate.nfev + evaluations
        history = recount(iterate.history, iterate.nit, nfev)
        return iterate._replace(nfev=nfev, njev=iterate.njev + evaluations, history=history)

    def _flat(self, functions: Functions, iterate: Iterate, last: jax.Array | None) -> Iterate:
        """Run one loop, which compiles the objective once."""
        machine = Machine(self.iteration, iterate)

        def take_evaluation(work: Packed) -> Packed:
            work = machine.ask(work)
            return machine.tell(work, functions.evaluate(machine.unpack(work).point))

        end = lax.while_loop(
            lambda work: runs_on(machine.unpack(work).iterate, last),
            take_evaluation,
            machine.first_work(iterate),
        )
        return machine.unpack(end).iterate

    def _nested(self, functions: Functions, iterate: Iterate, last: jax.Array | None) -> Iterate:
        """Run a loop for each search and each set of probes. That takes less time and memory."""
        iteration = self.iteration

        def take_iteration(iterate: Iterate) -> Iterate:
            ray = iteration.ray(iterate)
            line = iteration.line(iterate)
            opening = iteration.begin(iterate)
            search, at, slope = search_loop.run(functions, iteration.rules, ray, line, *opening)
            return iteration.finish(iterate, search, ray.point(search), at, slope)

        def run_searches(iterate: Iterate) -> Iterate:
            return while_loop(
                lambda new: runs_on(new, last) & new.iterating, take_iteration, iterate, iterate.fun
            )

        def both(iterate: Iterate) -> Iterate:
            return self.run_probes(functions, run_searches(iterate))

        if not iteration.takes_probes:
            return run_searches(iterate)
        return while_loop(lambda new: runs_on(new, last), both, iterate, iterate.fun)
