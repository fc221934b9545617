"""``Solver``: a solve, one iteration at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcgd._base import checks
from jaxcgd._front.result import Result
from jaxcgd._front.setup import Setup, checked_start
from jaxcgd._solve import loops, resuming
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State
from jaxcgd._tracing import cache
from jaxcgd._tracing.objective import Evaluation
from jaxcgd._xla import manual_axes
from jaxcgd._xla.packed_loop import while_loop


class Solver:
    """The iteration of :func:`minimize`, for those who own the loop.

    Its methods are compiled, and work under ``jit``, ``vmap`` and ``scan``. For
    derivatives of the solution, pass the last state to :func:`minimize`.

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
        checks.require_size("history", history, 0)
        if unknown := sorted(set(options) - set(Options._fields)):
            raise TypeError(
                f"Solver has no option {unknown[0]!r}. It takes has_aux, history, "
                f"{', '.join(Options._fields)}."
            )
        self._fun = fun
        self._has_aux = bool(has_aux)
        self._history = int(history)
        self._options = Options(**options).checked()

    def init(self, x0: Any, args: Any = ()) -> State:
        """Evaluate at ``x0``. Given a :class:`State`, reopen it with new budgets."""
        static = self._has_aux, self._history
        return cache.call(
            _init, static, self._fun, checked_start(x0), checks.as_args(args), self._options
        )

    def step(self, state: State, args: Any = ()) -> State:
        """Take one iteration. A state that is done comes back unchanged.

        ``args`` must be those given to ``init``. To change them, call
        ``init(state, new_args)`` first.
        """
        if not isinstance(state, State):
            raise TypeError(
                f"step takes the State that init returns, not a {type(state).__name__}."
            )
        return cache.call(
            _step, (self._has_aux,), self._fun, state, checks.as_args(args), self._options
        )

    def result(self, state: State) -> Result:
        """The result so far."""
        return Result(state)


def _init(
    has_aux: bool,
    history_rows: int,
    fun: Callable[..., Any],
    start: Any,
    args: tuple[Any, ...],
    options: Options,
) -> State:
    state = Setup.of(fun, start, args, has_aux, options).first_state(start, history_rows)
    return manual_axes.vary(state, manual_axes.varying_axes(state.fun))


def _step(
    has_aux: bool, fun: Callable[..., Any], state: State, args: tuple[Any, ...], options: Options
) -> State:
    setup = Setup.of(fun, state, args, has_aux, options)
    wanted = jax.eval_shape(setup.iteration.start, setup.x0, Evaluation(state.fun, state.jac))
    resuming.require_same_layout(state.internal, wanted.internal)
    # A loop of at most one pass leaves a finished state alone without selecting vectors.
    last = state.nit + jnp.int32(1)
    return while_loop(
        lambda s: ~s.done & (s.nit < last),
        lambda s: loops.step(setup.iteration, setup.objective, s),
        state,
        state.fun,
    )
