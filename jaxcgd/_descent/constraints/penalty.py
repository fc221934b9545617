"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, which each round minimises."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.objective import Evaluation
from jaxcgd._base.trees import Tree
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.functions import Functions
from jaxcgd._problem.limits import Limits


class Sample(NamedTuple):
    """This holds what went into a merit's evaluation, and is that evaluation's ``aux``."""

    own: Evaluation  # the objective's
    values: jax.Array  # the constraints'


class Penalty(NamedTuple):
    """The merit is f + sum(e (y + rho e / 2)), where rho = weight / sizes^2.

    The error e is the distance from the limit that holds a constraint, or else -y / rho.
    """

    multipliers: jax.Array  # y: positive on an upper limit, so the public ones are -y
    sizes: jax.Array
    weight: jax.Array
    restoring: jax.Array  # f is left out, so that the violation alone is minimised

    def errors(self, limits: Limits, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return e, and the next multipliers y + rho e, which are 0 where no limit holds."""
        shift = self.multipliers * self.sizes / self.weight * self.sizes
        below, above = values - limits.lower, values - limits.upper
        errors = jnp.where(below + shift < 0, below, jnp.where(above + shift > 0, above, -shift))
        held = (below + shift < 0) | (above + shift > 0)
        return errors, jnp.where(held, (errors + shift) / self.sizes * self.weight / self.sizes, 0)

    def value(self, limits: Limits, fun: jax.Array, values: jax.Array) -> jax.Array:
        """Return the merit, which is NaN wherever f or a constraint is not finite."""
        errors, following = self.errors(limits, values)
        fun = fun.astype(values.dtype)
        terms = errors * (self.multipliers + following) / 2 + 0 * values
        return jnp.where(self.restoring, 0 * fun, fun) + jnp.sum(terms)

    def evaluation(self, limits: Limits, x: Tree, own: Evaluation) -> Evaluation:
        """Return the merit with its gradient, which is the Lagrangian's at the next multipliers."""
        values, pull = limits.pressing(x)
        pressure = pull(self.errors(limits, values)[1])
        jac = jax.tree.map(lambda g, p: jnp.where(self.restoring, p, g + p), own.jac, pressure)
        own = own._replace(fun=own.fun.astype(values.dtype))
        return Evaluation(self.value(limits, own.fun, values), jac, Sample(own, values))


class Merit(NamedTuple):
    """This is the function that the inner loop minimises."""

    penalty: Penalty

    def answer(self, functions: Functions) -> Functions:
        penalty, constrained = self.penalty, functions.constrained
        return functions._replace(
            value=lambda x: constrained(_value, x, penalty, functions.value(x)),
            evaluate=lambda x: constrained(_evaluation, x, penalty, functions.evaluate(x)),
        )


class MeritAt(NamedTuple):
    """This asks for the merit at a point whose objective is known."""

    x: Tree
    penalty: Penalty
    own: Evaluation

    def answer(self, functions: Functions) -> Evaluation:
        return functions.constrained(_evaluation, *self)


def _value(constraints: Constraints, x: Tree, penalty: Penalty, fun: jax.Array) -> jax.Array:
    limits = constraints.limits(penalty.weight.dtype)
    return penalty.value(limits, fun, limits.values(x))


def _evaluation(constraints: Constraints, x: Tree, penalty: Penalty, own: Evaluation) -> Evaluation:
    return penalty.evaluation(constraints.limits(penalty.weight.dtype), x, own)
