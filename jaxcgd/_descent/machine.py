"""The whole solver as one machine, which asks for a point and is told its evaluation.

It calls no objective, so the same machine runs inside one program and from Python.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree, select
from jaxcgd._descent.iterate import Iterate
from jaxcgd._descent.iteration import Iteration
from jaxcgd._descent.linesearch import machine as line_search
from jaxcgd._descent.linesearch.records import Search
from jaxcgd._descent.probing import Probes, Probing
from jaxcgd._drivers.algorithm import Wanted
from jaxcgd._xla.packed_loop import Packed, Packing


class Work(NamedTuple):
    """This is a solve between two evaluations."""

    iterate: Iterate
    wanted: jax.Array
    point: Tree
    search: Search
    slope: jax.Array  # at the search's latest trial
    probes: Any  # None if it takes none


class Machine:
    """This has the steps of one solve. They take and give its ``Work`` packed."""

    def __init__(self, iteration: Iteration, like: Iterate) -> None:
        def parts(iterate: Iterate) -> Work:
            probes = Probing.begin(iteration, iterate)[1] if iteration.takes_probes else None
            return Work(
                iterate, iterate.phase, iterate.x, iteration.begin(iterate)[0], iterate.fun, probes
            )

        self._iteration = iteration
        self._layout = jax.eval_shape(parts, like)
        self.packing = Packing(self._layout, like.fun.dtype, by_part=True)

    def unpack(self, work: Packed) -> Work:
        return self.packing.unpack(work)

    def first_work(self, iterate: Iterate) -> Packed:
        return self.packing.pack(Work(iterate, *trees.zeros_like(self._layout[1:])))

    def ask(self, work: Packed) -> Packed:
        """Return the work with the next point, and what is wanted there."""
        steps = [self._ask_search, self._ask_probe][: 1 + self._iteration.takes_probes]
        return self.packing.switch(lambda old: old.iterate.probing, steps, work)

    def tell(self, work: Packed, at: Evaluation) -> Packed:
        """Take in that evaluation. If it ends a search or a set of probes, the iterate moves on."""
        takes_probes, takes_values = self._iteration.takes_probes, self._iteration.takes_values
        steps = [_unchanged, self._tell_search, self._tell_probe if takes_probes else _unchanged]
        steps += [self._tell_value] * takes_values
        work = self.packing.switch(lambda old: old.wanted, steps, work, at)
        work = self.packing.repeat(_ends_search, self._end_search, work, at)
        return self.packing.repeat(_ends_probing, self._end_probing, work) if takes_probes else work

    def _probing(self, iterate: Iterate, probes: Probes) -> Probing:
        return Probing.of(self._iteration, iterate, probes.extent)

    def _ask_search(self, old: Work) -> Work:
        opens, wanted = old.wanted == Wanted.NOTHING, jnp.int32(Wanted.TRIAL)
        search, by_value = self._iteration.begin(old.iterate)
        if by_value is not None:
            wanted = select(opens & by_value, int(Wanted.VALUE), wanted)
        search = trees.where(opens, search, old.search)
        point = self._iteration.ray(old.iterate).point(search)
        return old._replace(wanted=wanted, point=point, search=search)

    def _ask_probe(self, old: Work) -> Work:
        opens = old.wanted == Wanted.NOTHING
        probes = trees.where(opens, Probing.begin(self._iteration, old.iterate)[1], old.probes)
        point = self._probing(old.iterate, probes).point(probes)
        return old._replace(wanted=jnp.int32(Wanted.PROBE), point=point, probes=probes)

    def _tell_search(self, old: Work, at: Evaluation) -> Work:
        ray, line = self._iteration.ray(old.iterate), self._iteration.line(old.iterate)
        search, slope = ray.observe(self._iteration.rules, line, old.search, old.point, at)
        return old._replace(search=search, slope=slope)

    def _tell_probe(self, old: Work, at: Evaluation) -> Work:
        probing = self._probing(old.iterate, old.probes)
        return old._replace(probes=probing.observe(old.probes, old.point, at))

    def _tell_value(self, old: Work, at: Evaluation) -> Work:
        rules, line = self._iteration.rules, self._iteration.line(old.iterate)
        value = at.fun.astype(line.value.dtype)
        return old._replace(search=line_search.observe_quad_step(rules, line, old.search, value))

    def _end_search(self, old: Work, at: Evaluation) -> Work:
        iterate = self._iteration.finish(old.iterate, old.search, old.point, at, old.slope)
        return old._replace(iterate=iterate, wanted=jnp.int32(Wanted.NOTHING))

    def _end_probing(self, old: Work) -> Work:
        iterate = self._probing(old.iterate, old.probes).finish(old.probes)
        return old._replace(iterate=iterate, wanted=jnp.int32(Wanted.NOTHING))


def _unchanged(old: Work, at: Evaluation) -> Work:
    return old


def _ends_search(work: Work) -> jax.Array:
    return (work.wanted == Wanted.TRIAL) & work.search.done


def _ends_probing(work: Work) -> jax.Array:
    return (work.wanted == Wanted.PROBE) & work.probes.done
