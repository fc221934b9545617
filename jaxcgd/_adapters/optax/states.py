"""The states of the optimisers. Users store them, so their names and layouts are formats."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcgd._adapters.optax.protocol import SearchState, as_params, init_search, scalar_dtype
from jaxcgd._base import checks, flattening, trees
from jaxcgd._base.trees import Tree
from jaxcgd._descent.directions.base import Method, SearchDirection
from jaxcgd._descent.storing import format_of
from jaxcgd._formats.layouts import Internal, Origin, Progress
from jaxcgd._tracing.program import inside_jit
from jaxcgd._xla import devices


class DirectionState(NamedTuple):
    """This is the state of ``scale_by_conjugate_gradient``."""

    count: jax.Array  # type: ignore[assignment]
    course: SearchDirection
    previous: Tree


class DescentState(NamedTuple):
    """This is the state of plain ``cg_descent``."""

    count: jax.Array  # type: ignore[assignment]
    course: SearchDirection
    search: SearchState

    @classmethod
    def first(cls, method: Method, params: Tree) -> Self:
        """Return the state before any update."""
        return cls(jnp.int32(0), no_direction(method, params), init_search(params))

    @property
    def norm(self) -> None:
        """The gradient's norm is not stored."""

    @property
    def first_value(self) -> jax.Array:
        """Return the earliest loss that is stored, which is the last."""
        return self.search.value

    def advance(
        self, course: SearchDirection, norm: jax.Array, first_value: jax.Array, search: SearchState
    ) -> Self:
        """Return the state after one more update."""
        return self._replace(count=optax.safe_increment(self.count), course=course, search=search)


class IterationState(NamedTuple):
    """This is the state of ``cg_descent`` with any other options."""

    count: jax.Array  # type: ignore[assignment]
    internal: Internal  # as in a solve's state, but only the properties below are used
    search: SearchState

    @classmethod
    def first(cls, method: Method, params: Tree) -> Self:
        """Return the state before any update."""
        course = no_direction(method, params)
        zero, count = np.zeros((), course.slope.dtype), np.int32(0)
        unused = {
            **dict.fromkeys(["norm", "resolution", "noise"], zero),
            **dict.fromkeys(["first_nit", "first_nfev"], count),
            "origin": Origin._make([zero] * 3),
            "progress": Progress._make([zero] * 2 + [count] * 3),
        }
        internal = Internal(jnp.int32(format_of(course)), course, **jax.tree.map(jnp.array, unused))
        return cls(jnp.int32(0), internal, init_search(params))

    @property
    def course(self) -> SearchDirection:
        """Return the next direction, with the method's memory."""
        return self.internal.course

    @property
    def norm(self) -> jax.Array:
        """Return the norm of the gradient that the memory is scaled by."""
        return self.internal.norm

    @property
    def first_value(self) -> jax.Array:
        """Return the loss at which the method last had no direction."""
        return self.internal.origin.fun

    def advance(
        self, course: SearchDirection, norm: jax.Array, first_value: jax.Array, search: SearchState
    ) -> Self:
        """Return the state after one more update."""
        origin = self.internal.origin._replace(fun=first_value)
        internal = self.internal._replace(course=course, norm=norm, origin=origin)
        return self._replace(
            count=optax.safe_increment(self.count), internal=internal, search=search
        )


def no_direction(method: Method, params: Tree) -> SearchDirection:
    """Return all zeros. Without a slope below 0, the next update starts the method afresh."""
    params = as_params(params)

    def start() -> SearchDirection:
        return method.start(params, jnp.ones((), scalar_dtype(params)))

    if inside_jit() or checks.is_traced(params) or flattening.may_be_sharded(params):
        return trees.zeros_like(start())
    # Outside jit, each operation of `start` would be compiled apart.
    zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(start))
    return devices.together((params, jax.device_put(zeros)))[1]
