"""A constrained solve between two iterations, as it is worked with."""

import enum
from typing import NamedTuple

import jax

from jaxcgd._base.objective import Evaluation
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._descent.constraints.penalty import Penalty, Sample
from jaxcgd._descent.constraints.scales import Scales
from jaxcgd._descent.iterate import Iterate


class Ending(enum.IntEnum):
    """This says why a round is over."""

    NOT_YET = 0
    NEW = 1  # there has been none
    RESUMED = 2  # none in this call
    SOLVED = 3  # well enough to update the multipliers, or as far as the solver can
    CUT_SHORT = 4  # it has used its iterations
    RAN_AWAY = 5  # the penalty is too weak to hold f
    UPDATED = 6  # and the multipliers have been moved since


class Round(NamedTuple):
    """This is one minimisation of the merit.

    Its fields tell of its start, but for the last three.
    """

    x: Tree
    jac: Tree  # the objective's own
    nit: jax.Array
    violation: jax.Array  # the greatest, in the constraints' sizes
    error: jax.Array  # likewise, that the round before left; infinite if that says nothing
    afresh: jax.Array  # the method forgets what it has learnt
    look: jax.Array  # the iteration after which it is next judged
    merit: jax.Array  # when it was last judged
    ending: jax.Array


class Candidate(NamedTuple):
    """This is a point that a solve might return."""

    x: Tree
    sample: Sample
    multipliers: jax.Array
    violation: jax.Array
    nearly_feasible: jax.Array


class RoundCounts(NamedTuple):
    """This is what the rounds so far have been."""

    rounds: jax.Array
    stuck: jax.Array  # without progress, since the last that had much
    runaways: jax.Array
    softenings: jax.Array
    feasible: jax.Array  # those that ended so
    budget: jax.Array  # the iterations that the next may take


class ConstrainedSolve(NamedTuple):
    """``iterate`` is the solver's iterate for the merit, and has the counts of the whole call."""

    iterate: Iterate
    penalty: Penalty
    scales: Scales
    fun_scale: jax.Array  # the change in f over the lengths, when they were measured
    curvature: jax.Array  # likewise, over the latest round that moved
    first_grad: jax.Array  # max|g| at the start, for grtol
    round: Round
    best: Candidate  # of the points that were looked at; after a success, that point
    tally: RoundCounts
    shown: jax.Array  # the latest iteration whose row of the history holds f, and not the merit
    success: jax.Array
    status: jax.Array

    @property
    def done(self) -> jax.Array:
        """Return whether the call has ended."""
        return self.status != Status.RUNNING

    @property
    def own(self) -> Evaluation:
        """Return the objective at the solver's point."""
        return self.iterate.aux.own
