"""What the next Newton step says of a point: it is the distance from the KKT conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._active_set.local_model import LagrangianModel
from jaxcgd._active_set.quadratic import Solution
from jaxcgd._constraints.tolerance import Tolerance
from jaxcgd._linear.matrices import dot

ULPS = 2  # of a variable's length: a shorter step is lost in rounding
POLISH = 1e-3  # of a negligible fall, since one more step costs so little
IMBALANCE = 0.1  # of the gradient. Where x has few digits, rounding it leaves nearly so much
CLOSE = 10  # default gtols: of the distance from the start, or of the gradient's scale


class Optimality(NamedTuple):
    """Of a point."""

    distance: jax.Array  # the step's, in lengths
    promise: jax.Array  # what it would change f by
    multipliers: jax.Array  # to report
    exact: jax.Array  # the conditions hold, and no step could add a digit that matters
    level: jax.Array  # they hold as well as f can show
    close: jax.Array  # the step is short, which is enough if steps converge slowly
    noisy: jax.Array  # it only answers errors within the tolerance, which is enough if steps stall
    concave: jax.Array  # along the limits that hold
    touched: jax.Array  # by some other limit, which may block the way down

    @classmethod
    def of(
        cls,
        model: LagrangianModel,
        found: Solution,
        tolerance: Tolerance,
        travelled: jax.Array,
        lengths: jax.Array,
        fun_scale: jax.Array,
    ) -> "Optimality":
        """``travelled`` is from the start, in the model's lengths. Unlike x, it has no offset.

        ``lengths`` are from before it was balanced, since huge multipliers inflate the model's.
        """
        precision = model.precision
        (sides, multipliers), values, size = found.guess, model.values, model.lengths.size
        distance, fun = (
            jnp.max(abs(found.newton.step) / model.lengths),
            abs(model.at.sample.own.fun),
        )
        violations = jnp.maximum(jnp.maximum(model.lower - values, values - model.upper), 0)
        gaps = abs(values - jnp.where(sides > 0, model.upper, model.lower))
        errors = jnp.where(multipliers != 0, gaps, violations)
        promise = found.newton.energy + jnp.sum(abs(multipliers) * errors)
        promise = jnp.where(distance < 1, promise, jnp.inf)  # or only the damping holds the step
        # A variable that a bound holds must be on it.
        met = found.solved & (errors[size:] <= tolerance.needed).all() & (errors[:size] == 0).all()
        # A short step shows little if it leaves a gradient that it does not account for. And near a
        # point without multipliers the Hessian is huge, so it accounts for any.
        scale = jnp.maximum(jnp.max(abs(model.at.grad) * lengths), fun_scale) / lengths
        accounted = 2 * dot(abs(model.hessian), abs(found.newton.step))
        most = jnp.minimum(accounted + CLOSE * precision.default_gtol * scale, IMBALANCE * scale)
        balanced = (model.at.imbalance(multipliers) <= most).all()
        reported = jnp.where(balanced, multipliers, found.fitted)
        met &= (model.at.imbalance(reported) <= most).all()
        negligible = promise <= POLISH * precision.default_ftol * fun
        negligible &= (errors[size:] <= tolerance.wanted).all()
        near = distance <= CLOSE * precision.default_gtol * jnp.minimum(travelled, 1)
        room = jnp.minimum(values - model.lower, model.upper - values)
        margin = jnp.concatenate([precision.default_gtol * model.lengths, tolerance.nearly])
        return cls(
            distance=distance,
            promise=promise,
            multipliers=reported,
            exact=met & (negligible | (distance <= ULPS * precision.point_eps)),
            level=met & (promise <= precision.real_share * fun),
            close=met & near,
            noisy=met & near & (found.newton.energy <= precision.real_share * fun),
            concave=(found.escape != 0).any(),
            touched=((room <= margin) & (multipliers == 0) & (model.lower < model.upper)).any(),
        )
