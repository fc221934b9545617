"""A custom method for ``scipy.optimize.minimize``."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base.status import Status
from jaxcgd._front import watching
from jaxcgd._front.result import Result
from jaxcgd._linesearch import machine
from jaxcgd._linesearch.records import Search
from jaxcgd._solve import search_loop
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State
from jaxcgd._tracing import cache
from jaxcgd._tracing.objective import Evaluation, Objective, as_value

_SCIPY_SPELLINGS = {"maxfun": "maxfev"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Pass this as ``scipy.optimize.minimize(..., method=jaxcgd.scipy_method)``.

    With ``jac`` given, the objective may be any Python code. Without it, the objective
    must be a JAX function, and its gradient comes from JAX. The solve is in float64,
    whatever JAX's default, and calls the objective from Python; :func:`minimize` is faster.

    Args:
        fun: The objective.
        x0: The start.
        args: Further arguments of ``fun`` and ``jac``.
        jac: The gradient. SciPy makes this function when it is given ``jac=True``.
        hess: Not used; it draws a warning, as with SciPy's own CG.
        hessp: Likewise.
        bounds: Refused.
        constraints: Refused.
        callback: ``callback(xk)`` or ``callback(intermediate_result)``. It stops the solve
            by raising ``StopIteration`` or returning True.
        tol: The default for ``gtol``.
        disp: Whether to print the final message.
        **options: SciPy's ``options``: ``method``, ``gtol``, ``grtol``, ``maxiter``,
            ``maxfev`` (or ``maxfun``), ``first_step``, ``max_step``, ``linesearch`` and
            ``preconditioner`` (a JAX function), as for :func:`minimize`. Others draw a
            warning.

    Returns:
        A ``scipy.optimize.OptimizeResult``, whose ``status`` is a :class:`Status`.
    """
    if bounds is not None or (constraints is not None and np.size(constraints) > 0):
        raise ValueError(
            "jaxcgd is an unconstrained minimiser, and takes no bounds or constraints. "
            "Reparametrise (x = exp(z) for x > 0), or use SciPy's L-BFGS-B or SLSQP."
        )
    if hess is not None or hessp is not None:
        warnings.warn("jaxcgd does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    checked = _translated({"gtol": tol, **options})
    with jax.enable_x64(True):
        x = np.atleast_1d(np.asarray(x0, np.float64))
        result = _as_scipy(_solve(_HostObjective(fun, jac, args), x, checked, _watching(callback)))
    if disp:
        print(result.message)
    return result


def _translated(options: dict[str, Any]) -> Options:
    from scipy.optimize import OptimizeWarning

    options = {_SCIPY_SPELLINGS.get(name, name): value for name, value in options.items()}
    known = set(Options._fields) - {"value_and_grad"}
    if unknown := sorted(set(options) - known):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    return Options(**{name: options[name] for name in known & set(options)}).checked()


def _as_scipy(state: State) -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult(
        x=np.array(state.x),
        fun=float(state.fun),
        jac=np.array(state.jac),
        success=bool(state.success),
        status=Status(int(state.status)),
        message=Result(state).message.replace("result.state", "result.x"),
        nit=int(state.nit),
        nfev=int(state.nfev),
        njev=int(state.njev),
    )


def _watching(callback: Callable[..., Any] | None) -> Callable[[State], bool]:
    """SciPy tells its two kinds of callback apart by the name of the parameter."""
    if callback is None:
        return lambda state: False
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # some built-in functions have no signature
        wants_result = False
    if wants_result:
        return lambda state: watching.asks_to_stop(
            lambda r: callback(intermediate_result=r), _as_scipy(state)
        )
    return lambda state: watching.asks_to_stop(callback, np.array(state.x))


class _HostObjective:
    """An objective that is called from Python, on NumPy arrays."""

    def __init__(
        self, fun: Callable[..., Any], jac: Callable[..., Any] | None, args: tuple[Any, ...]
    ) -> None:
        self._fun, self._jac, self._args = fun, jac, args

    def value(self, x: jax.Array | np.ndarray) -> np.float64:
        if self._jac is None:
            return np.float64(cache.call(_jax_value, (), self._fun, x, self._args))
        value = np.asarray(self._fun(np.array(x), *self._args))
        if value.size != 1 or value.dtype.kind not in "fiu":
            as_value(value)  # raises, naming the mistake
        return np.float64(value.item())

    def evaluate(self, x: jax.Array | np.ndarray) -> Evaluation:
        if self._jac is None:
            at = cache.call(_jax_evaluation, (), self._fun, x, self._args)
            return Evaluation(np.float64(at.fun), at.jac)  # type: ignore[arg-type]
        value = self.value(x)
        grad = np.atleast_1d(np.array(self._jac(np.array(x), *self._args), np.float64))
        if grad.shape != x.shape:
            raise ValueError(
                f"jac must return shape {x.shape}, but it returned shape {grad.shape}."
            )
        return Evaluation(value, grad)  # type: ignore[arg-type]


def _jax_value(fun: Callable[..., Any], x: jax.Array, args: tuple[Any, ...]) -> jax.Array:
    return Objective.of(fun, args).value(x)


def _jax_evaluation(fun: Callable[..., Any], x: jax.Array, args: tuple[Any, ...]) -> Evaluation:
    return Objective.of(fun, args).evaluate(x)


def _solve(
    objective: _HostObjective, x0: np.ndarray, options: Options, watch: Callable[[State], bool]
) -> State:
    """The iteration, with Python in place of its loops, so that exceptions pass through."""
    state = cache.call(_start, (), options, x0, objective.evaluate(x0))
    while int(state.status) == Status.RUNNING:
        search, x, probe = cache.call(_begin, (), options, state)
        if probe:
            search, x = cache.call(_observe_probe, (), options, state, search, objective.value(x))
        while not search.done:
            at = objective.evaluate(x)
            search, x, slope = cache.call(_observe, (), options, state, search, at)
        state = cache.call(_finish, (), options, state, search, at, slope)
        if watch(state) and int(state.status) == Status.RUNNING:
            state = state._replace(status=jnp.int32(Status.STOPPED))
    return state


def _start(options: Options, x: jax.Array, at: Evaluation) -> State:
    return Iteration.of(options, x, x.dtype).start(x, at)


def _begin(options: Options, state: State) -> tuple[Search, jax.Array, jax.Array | None]:
    iteration = Iteration.of(options, state.x, state.x.dtype)
    search, probe = iteration.begin(state)
    return search, iteration.point(state, search), probe


def _observe_probe(
    options: Options, state: State, search: Search, value: Any
) -> tuple[Search, jax.Array]:
    iteration = Iteration.of(options, state.x, state.x.dtype)
    search = machine.observe_probe(iteration.rules, iteration.line(state), search, value)
    return search, iteration.point(state, search)


def _observe(
    options: Options, state: State, search: Search, at: Evaluation
) -> tuple[Search, jax.Array, jax.Array]:
    iteration = Iteration.of(options, state.x, state.x.dtype)
    direction = state.internal.course.direction
    search, slope = search_loop.observe(
        iteration.rules, iteration.line(state), search, direction, at
    )
    return search, iteration.point(state, search), slope


def _finish(
    options: Options, state: State, search: Search, at: Evaluation, slope: jax.Array
) -> State:
    return Iteration.of(options, state.x, state.x.dtype).finish(state, search, at, slope)
