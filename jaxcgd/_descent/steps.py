"""What a method is told of the step that a search has taken."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import trees
from jaxcgd._base.box import Region
from jaxcgd._descent import stalling
from jaxcgd._descent.directions.base import LastStep, excess
from jaxcgd._descent.directions.faces import Position
from jaxcgd._descent.linesearch import noise
from jaxcgd._descent.linesearch.conditions import Trial
from jaxcgd._descent.linesearch.records import Line, Search
from jaxcgd._descent.linesearch.rules import Rules
from jaxcgd._descent.measuring import GradientSizes


class Step(NamedTuple):
    """This is a finished search, with the value and the slope at its end."""

    start: Position
    end: Position
    line: Line
    search: Search
    value: jax.Array
    slope: jax.Array


def last_step(
    rules: Rules, region: Region, step: Step, measured: GradientSizes, old_norm: jax.Array
) -> LastStep:
    """Return the step as the free variables saw it. ``measured`` is of the gradient at its end."""
    line, search = step.line, step.search
    least = noise.least_difference(rules, line, search.noise)
    return LastStep(
        grad=trees.conj(region.free_gradient(*step.end)),
        old_grad=trees.conj(region.free_gradient(*step.start)),
        norm=measured.norm,
        old_norm=old_norm,
        overlap=measured.overlap,
        step=search.step,
        slope=step.slope,
        excess=excess(line.origin, Trial(search.step, step.value, step.slope), least),
        resolved=~stalling.is_negligible(line, search),
        informative=jnp.logical_not(line.any_step),
    )
