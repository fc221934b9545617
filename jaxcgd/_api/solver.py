"""``Solver``: a solve, one iteration at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxcgd._api import restoring
from jaxcgd._api.call import Call, exact_products
from jaxcgd._api.result import Result
from jaxcgd._base import checks, sizes, trees
from jaxcgd._descent.options import Options, refuse_unknown
from jaxcgd._formats.history import require_rows
from jaxcgd._formats.layouts import NewtonInternal, State


class Solver:
    """This is the iteration of :func:`minimize`, for those who own the loop.

    Its methods are compiled, and work under ``jit``, ``vmap`` and ``scan``. A state has the
    derivatives of :func:`minimize`: those of the solution once it is a success, and NaN before.

    Args:
        fun: The objective, as for :func:`minimize`.
        has_aux: As for :func:`minimize`.
        history: As for :func:`minimize`.
        **options: Any other options of :func:`minimize` but ``callback`` and ``progress``.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcgd
        >>> solver = jaxcgd.Solver(lambda x: jnp.sum(jnp.cosh(x - 3)), method="cg")
        >>> state = solver.init(jnp.zeros(2))
        >>> while not state.done:
        ...     state = solver.step(state)
        >>> print(solver.result(state).x.round(2))
        [3. 3.]
    """

    def __init__(
        self, fun: Callable[..., Any], *, has_aux: bool = False, history: int = 0, **options: Any
    ) -> None:
        checks.require_callable("fun", fun)
        require_rows(history)
        refuse_unknown("Solver", options.keys() - set(Options._fields), ["has_aux", "history"])
        self._fun = fun
        self._has_aux = bool(has_aux)
        self._history = int(history)
        self._options = Options(**options).checked()

    def init(self, x0: Any, args: Any = ()) -> State:
        """Evaluate at ``x0``. Given a :class:`State`, reopen it with new budgets."""
        with exact_products():
            call = Call.of(self._fun, x0, args, self._has_aux, self._options)
            return call.differentiable(call.run(self._history).after(0, reopens=True))

    def step(self, state: State, args: Any = ()) -> State:
        """Take one iteration. A state that is done comes back unchanged.

        ``args`` must be those given to ``init``. To change them, call
        ``init(state, new_args)`` first.
        """
        if not isinstance(state, State):
            raise TypeError(
                f"step takes the State that init returns, not a {type(state).__name__}."
            )
        with exact_products():
            call = Call.of(self._fun, state, args, self._has_aux, self._options)
            return call.differentiable(call.run().after(1, reopens=False))

    def restore(self, saved: Any, x0: Any, args: Any = ()) -> State:
        """Return the state that any release stored, whichever method ``auto`` chose.

        Args:
            saved: The list of its leaves, or the tree that Orbax gives back without a target.
            x0: Any point with the structure, shapes and dtypes of the solve's.
            args: As for ``init``. Nothing is evaluated.

        Returns:
            The state as it was stored. Pass it to ``step``, ``init`` or :func:`minimize`.
        """
        return restoring.restore(saved, self._layouts(x0, args), self._options.method == "auto")

    def _layouts(self, x0: Any, args: Any) -> Iterator[State]:
        """Yield the shapes of a new state, and then of one by the other engine of ``auto``."""
        yield (fresh := jax.eval_shape(lambda: self.init(x0, args)))
        if self._options.method == "auto" and 0 < trees.size(fresh.x) <= sizes.DENSE:
            other = "cg" if isinstance(fresh.internal, NewtonInternal) else "newton"
            solver = Solver(self._fun, has_aux=self._has_aux, method=other)
            yield jax.eval_shape(lambda: solver.init(x0, args))

    def result(self, state: State) -> Result:
        return Result(state)
