"""A solve between two iterations, as the solver works with it. ``state.py`` has the stored form."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base.trees import Tree
from jaxcgd._directions.base import SearchDirection
from jaxcgd._solve.history import History


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    DONE = 0
    START = 1  # at x itself
    SEARCH = 2
    # The others are surveys: probes around x.
    FIRST_UNITS = 3  # are the caller's units fit to start in?
    REVIEW_UNITS = 4  # would CG do better in others?
    NEW_UNITS = 5  # after a stall, with a tolerance
    CHECK = 6  # is this a minimiser?


class Origin(NamedTuple):
    """The sizes of things at the start. A check takes from them only a limit on noise."""

    fun: jax.Array
    max_grad: jax.Array
    max_x: jax.Array


class Records(NamedTuple):
    """A solve makes progress while it sets records, in its value or its gradient."""

    fun: jax.Array  # the value to beat: the least so far, or a real fall below the latest check
    norm: jax.Array
    nit: jax.Array  # of the latest
    idle: jax.Array  # the steps since then that showed no more to be had


class Standing(NamedTuple):
    """What stalls and checks have shown since the last progress."""

    retries: jax.Array  # stalls; under the default tolerance, checks that did not pass
    perturbs: jax.Array  # the next step is only to a neighbouring point
    passed: jax.Array  # a check
    some_flat: jax.Array  # it found f flat in some direction
    all_flat: jax.Array

    @classmethod
    def clear(cls) -> "Standing":
        """Nothing."""
        return cls(jnp.int32(0), *[jnp.bool_(False)] * 4)


class Iterate(NamedTuple):
    """While it waits for a check, ``status`` is the one that holds if that changes nothing."""

    x: Tree
    fun: jax.Array
    jac: Tree
    aux: Any
    success: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    njev: jax.Array
    history: History | None
    phase: jax.Array
    heading: SearchDirection
    norm: jax.Array  # of the gradient
    resolution: jax.Array  # see GradientSizes
    noise: jax.Array  # see Search
    origin: Origin
    records: Records
    standing: Standing
    first_nit: jax.Array  # budgets count from here
    first_nfev: jax.Array

    @property
    def done(self) -> jax.Array:
        """Whether the solve has ended, for whatever reason."""
        return self.phase == Phase.DONE

    @property
    def surveying(self) -> jax.Array:
        """Whether probes come next."""
        return self.phase > Phase.SEARCH

    @property
    def rounding(self) -> jax.Array:
        """The change in f from rounding x."""
        return self.resolution * self.norm
