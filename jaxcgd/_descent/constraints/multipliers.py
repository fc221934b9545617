"""A large problem's multipliers, by least squares on the limits that hold.

Those of the penalty are y + rho e. Where x has few digits to spare, rho times the rounding of e
is as large as y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxcgd._base import trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.precision import eps
from jaxcgd._base.trees import Tree
from jaxcgd._descent.constraints.scales import Scales, inverse, typical_variations
from jaxcgd._problem import matrices
from jaxcgd._problem.constraints import Constraints
from jaxcgd._problem.functions import Functions

MOST_FITTING_STEPS = 2000


class Fitted(NamedTuple):
    """The sizes are typical changes of f over the variables' lengths."""

    multipliers: jax.Array
    residual: jax.Array  # of the Lagrangian's gradient
    slope: jax.Array  # of the objective's own, in the variables that no bound touches


class MultipliersAt(NamedTuple):
    """This asks for the multipliers, if they are ``wanted``.

    They have the signs of the penalty's.
    """

    x: Tree
    jac: Tree
    region: Region
    guess: jax.Array
    sides: jax.Array  # the sign that each may have; 0 if it is slack
    scales: Scales
    wanted: jax.Array

    def answer(self, functions: Functions) -> Fitted:
        """Return the guess itself, unless the fitted multipliers do better."""
        return functions.constrained(_answer, self.x, self)


def _answer(constraints: Constraints, x: Tree, asked: MultipliersAt) -> Fitted:
    limits = constraints.limits(asked.guess.dtype)
    lengths = asked.scales.lengths
    region = asked.region
    pull, dtype = limits.pressing(x)[1], asked.guess.dtype
    inside = lengths
    if isinstance(region, Box):
        inside = jax.tree.map(lambda h, on: jnp.where(on, 0, h), lengths, region.touches(x))

    def gradient(y: jax.Array) -> Tree:
        return jax.tree.map(jnp.add, asked.jac, pull(y))

    def with_residual(y: jax.Array) -> Fitted:
        residual = typical_variations(lengths, region.free_gradient(x, gradient(y)))[0]
        return Fitted(y, residual, typical_variations(inside, asked.jac)[0])

    known = with_residual(asked.guess)
    weights, shrink = abs(asked.sides) / asked.scales.sizes, inverse(known.slope)

    def scaled(tree: Tree) -> Tree:
        return jax.tree.map(lambda h, a: h * trees.cast(a, dtype), inside, tree)

    def normal(gradient: Tree) -> jax.Array:
        back = jax.vjp(lambda u: scaled(pull(weights * u)), jnp.ones_like(weights))[1]
        return back(trees.conj(gradient))[0]

    def fitted() -> Fitted:
        target = -shrink * normal(scaled(gradient(asked.guess)))
        change = cg(
            lambda u: normal(scaled(pull(weights * u))),
            target,
            tol=eps(dtype) ** 0.6,
            maxiter=MOST_FITTING_STEPS,
        )[0]
        y = asked.guess + known.slope * weights * change
        new = with_residual(jnp.where((limits.lower == limits.upper) | (y * asked.sides > 0), y, 0))
        return trees.where(new.residual < known.residual, new, known)

    return (
        lax.cond(asked.wanted, fitted, lambda: known)
        if matrices.traces(normal, scaled(asked.jac))
        else known
    )
