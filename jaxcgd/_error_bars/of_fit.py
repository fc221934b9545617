"""The errors of a least-squares fit, for ``fit.stderr`` and for ``covariance`` alike.

Beside an undetermined variable all are undetermined, since rounding may hide how far the others
move with it, unless the redundancy is in the model itself. Then J is as singular at any point, and
one near the start is tried.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcgd._base import trees
from jaxcgd._base.box import clip
from jaxcgd._error_bars.from_jacobian import LEAST_DOUBT, Estimate
from jaxcgd._newton.evaluation import just_inside
from jaxcgd._newton.model import Linearisation
from jaxcgd._newton.namespace import NUMPY, Array, Namespace
from jaxcgd._newton.tries import scatter
from jaxcgd._problem.matrices import with_undetermined

START_JITTER = 0.1  # of the start, which may be symmetric

_AT_END, _JUST_INSIDE, _ELSEWHERE, _DONE = range(4)  # where J is taken next


class FitEnd(NamedTuple):
    """This says where a fit has ended, as flat vectors."""

    x: Array
    start: Array
    bounds: tuple[Array, Array] | None
    held: Array
    dead: Array  # on a plateau, the variables that have stopped mattering
    is_sound: Array  # x is stationary


class Errors(NamedTuple):
    """The errors are 0 for a fixed variable, NaN if a bound holds it, and inf if undetermined."""

    stderr: Array
    covariance: Array
    estimate: Estimate


def errors_of_fit(
    xp: Namespace,
    linearise: Callable[[Array], Linearisation],
    analyse: Callable[..., Estimate],
    eps: float,
    absolute_sigma: bool,
    end: FitEnd,
) -> Errors:
    """Return the errors. ``analyse`` takes what ``from_jacobian.estimate`` does after ``xp``."""
    x, start, bounds, held, dead, sound = end
    free = ~held if bounds is None else ~held & (bounds[0] < bounds[1])

    def estimate_at(point: Array, step: Array) -> Estimate:
        if bounds is not None:
            point = clip(*bounds, point, xp.library)
            inset = just_inside(xp, bounds, eps, point, start)
            point = xp.where((step > _AT_END) & (point == 0), inset, point)
        found = linearise(point)
        found = jax.tree.map(lambda a: np.asarray(a)[()], found) if xp is NUMPY else found
        # An infinite slope presses infinitely hard.
        return analyse(found, eps, absolute_sigma, free & ~dead, held & (step == _AT_END))

    def following(step: Array, found: Estimate) -> Array:
        """A derivative may be infinite on a bound, and is then taken just inside."""
        steep = (step == _AT_END) & (found.first_fault >= 0) & sound & bool(bounds)
        singular = (step < _ELSEWHERE) & (found.nullity > LEAST_DOUBT)
        return xp.first_that_holds([(steep, _JUST_INSIDE), (singular, _ELSEWHERE)], _DONE)

    def again(old: tuple[Any, Estimate, Array]) -> tuple[Any, Estimate, Array]:
        step, kept, _ = old
        elsewhere = start + scatter(xp, start) * xp.maximum(START_JITTER * abs(start), kept.reach)
        new = estimate_at(xp.where(step == _ELSEWHERE, elsewhere, x), step)
        return following(step, new), xp.choose(step == _ELSEWHERE, kept, new), new.nullity

    # A loop, so that further points cost no compiling, and a well-posed fit nothing.
    step: Array = np.int32(_AT_END)
    if xp is NUMPY:
        step = following(step, found := estimate_at(x, step))
    else:
        estimate_at = jax.jit(estimate_at, inline=True)  # one trace, for the shapes and the loop
        found = trees.zeros_like(jax.eval_shape(estimate_at, x, step))
    begun = step, found, found.nullity
    _, found, nullity = xp.while_loop(lambda old: old[0] < _DONE, again, begun, x[0])
    undetermined = free & (found.undetermined | ~(nullity >= found.nullity - LEAST_DOUBT))

    sound &= (found.dof > 0) | absolute_sigma
    units, size = xp.where(free, found.units, 0), len(found.inverse)
    stderr = xp.where(undetermined, np.inf, units * xp.sqrt(found.variances))
    matrix = units[:size, None] * found.inverse * units[None, :size]
    matrix = with_undetermined(matrix, undetermined[:size], free[:size], xp.library)
    stderr = xp.where(sound & ~held, stderr, np.nan)
    return Errors(stderr, xp.library.where(sound, matrix, np.nan), found)
