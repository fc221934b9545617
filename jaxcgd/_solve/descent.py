"""The iteration as an inner loop, for the drivers."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcgd._base import flattening
from jaxcgd._base.trees import Tree
from jaxcgd._drivers.algorithm import Opening, runs_on
from jaxcgd._formats.history import recounted
from jaxcgd._formats.layouts import State
from jaxcgd._problem.functions import Functions
from jaxcgd._solve import resuming, search_loop, storing
from jaxcgd._solve.iterate import Iterate
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.machine import Machine
from jaxcgd._solve.probing import Probes, Probing
from jaxcgd._xla.fusion import materialise
from jaxcgd._xla.manual_axes import varying_axes
from jaxcgd._xla.packed_loop import Packed, loop_around, while_loop

# Ten times what the flat loop adds to an evaluation: so much, and so much more for each unknown.
FLAT_LOOP_COST = 1e5, 200


@dataclasses.dataclass(frozen=True)
class DescentLoop:
    """See ``InnerLoop``."""

    iteration: Iteration
    history_rows: int

    def start(self, start: Tree | State, x: Tree, opening: Opening) -> Iterate:
        """A new solve leaves its first evaluation to the loop."""
        if opening is None:
            return resuming.continued(self.iteration, start)
        if isinstance(start, State):
            return resuming.resume(self.iteration, start, x, opening(), self.history_rows)
        return self.iteration.blank(x, jax.eval_shape(opening).aux, self.history_rows)

    def stored(self, now: Iterate) -> State:
        """With no NaN in it."""
        return storing.stored(now._replace(descent=storing.finite_descent(now.descent)))

    def machine(self, x: Tree) -> Machine:
        """For a Python loop."""
        return Machine(self.iteration, self.iteration.blank(x, None, self.history_rows))

    def advance(self, functions: Functions, now: Iterate, last: jax.Array | None) -> Iterate:
        """The flat loop saves a copy of the gradient, and is for objectives that hide its cost."""
        iteration = self.iteration
        suits = iteration.takes_probes and not iteration.takes_values
        suits &= not (flattening.may_be_sharded(now) or varying_axes(now.fun))
        least = FLAT_LOOP_COST[0] + FLAT_LOOP_COST[1] * iteration.size
        loop = self._flat if suits and functions.cost() >= least else self._nested
        return loop(functions, now, last)

    def settled(self, functions: Functions, now: Iterate) -> Iterate:
        """After the probes that it waits for, if any."""

        def probed(probing: Probing, probes: Probes) -> Probes:
            x = materialise(probing.point(probes))
            return probing.observe(probes, x, functions.evaluate(x))

        if not self.iteration.takes_probes:
            return now
        probing, start = Probing.begun(self.iteration, now)
        # The loop carries only what the probes read, and the rest takes its x and gradient back.
        unread: dict[str, Any] = {"descent": None, "history": None, "aux": None}
        probing = probing._replace(now=now._replace(**unread))
        probing, probes = loop_around(probing, lambda p: ~p.done, probed, start, now.fun)
        now = now._replace(x=probing.base.x, jac=probing.base.jac)
        return probing._replace(now=now).finished(probes)

    def affords(self, now: Iterate, evaluations: Any) -> jax.Array:
        """Return whether the budget has so many evaluations left."""
        left = self.iteration.stopping.evaluations_left(now)
        return jnp.bool_(True) if left is None else left >= evaluations

    def charged(self, now: Iterate, evaluations: Any) -> Iterate:
        """Return the iterate with so many more gradients counted."""
        nfev = now.nfev + evaluations
        history = recounted(now.history, now.nit, nfev)
        return now._replace(nfev=nfev, njev=now.njev + evaluations, history=history)

    def _flat(self, functions: Functions, now: Iterate, last: jax.Array | None) -> Iterate:
        """One loop, which compiles the objective once."""
        machine = Machine(self.iteration, now)

        def evaluated(work: Packed) -> Packed:
            work = machine.ask(work)
            return machine.tell(work, functions.evaluate(machine.unpacked(work).point))

        end = lax.while_loop(
            lambda work: runs_on(machine.unpacked(work).now, last), evaluated, machine.started(now)
        )
        return machine.unpacked(end).now

    def _nested(self, functions: Functions, now: Iterate, last: jax.Array | None) -> Iterate:
        """A loop for each search and each set of probes. That takes less time and memory."""
        iteration = self.iteration

        def iterated(now: Iterate) -> Iterate:
            ray, line, opening = iteration.ray(now), iteration.line(now), iteration.begin(now)
            search, at, slope = search_loop.run(functions, iteration.rules, ray, line, *opening)
            return iteration.finish(now, search, ray.point(search), at, slope)

        def searched(now: Iterate) -> Iterate:
            return while_loop(
                lambda new: runs_on(new, last) & new.iterating, iterated, now, now.fun
            )

        def both(now: Iterate) -> Iterate:
            return self.settled(functions, searched(now))

        if not iteration.takes_probes:
            return searched(now)
        return while_loop(lambda new: runs_on(new, last), both, now, now.fun)
