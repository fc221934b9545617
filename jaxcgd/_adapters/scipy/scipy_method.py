"""A custom method for ``scipy.optimize.minimize``."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcgd._adapters.scipy import solving
from jaxcgd._adapters.scipy.constraints import from_scipy
from jaxcgd._adapters.scipy.functions import jax_objective, python_objective
from jaxcgd._api.result import Result
from jaxcgd._base import checks
from jaxcgd._base.status import Status
from jaxcgd._descent.options import Options
from jaxcgd._drivers import watching
from jaxcgd._formats.layouts import State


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
    ctol: float | None = None,
    **options: Any,
) -> Any:
    """Pass this as ``scipy.optimize.minimize(..., method=jaxcgd.scipy_method)``.

    With ``jac`` given, the objective may be any Python code. Without it, the objective
    must be a JAX function, and its gradient comes from JAX. Either way it runs in your own
    precision, and is called from Python; :func:`minimize` is faster. The solve is in
    float64, unless the value and the gradient come in float32.

    Args:
        fun: The objective.
        x0: The start.
        args: Further arguments of ``fun`` and ``jac``.
        jac: The gradient. SciPy makes this function when it is given ``jac=True``.
        hess: Not used; it draws a warning, as with SciPy's own CG.
        hessp: Likewise.
        bounds: A ``scipy.optimize.Bounds``, or a ``(low, high)`` pair for each unknown.
        constraints: SciPy's dicts, ``LinearConstraint`` and ``NonlinearConstraint``. One without
            a ``jac`` must be a JAX function, whose Jacobian is then formed whole.
        callback: ``callback(xk)``, ``callback(intermediate_result)`` or ``callback(xk, result)``.
            It stops the solve by raising ``StopIteration`` or returning True.
        tol: The default for ``gtol``.
        disp: Whether to print the final message.
        ctol: One of SciPy's ``options``, as for :func:`minimize`.
        **options: SciPy's ``options``: ``method``, ``gtol``, ``grtol``, ``maxiter``,
            ``maxfev`` (or ``maxfun``), ``first_step``, ``max_step``, ``linesearch`` and
            ``preconditioner`` (a JAX function), as for :func:`minimize`. Others draw a
            warning.

    Returns:
        A ``scipy.optimize.OptimizeResult``, whose ``status`` is a :class:`Status`. With
        constraints it has ``maxcv``, the violation, and a list of ``multipliers``. They are
        positive on a lower limit, as SLSQP's are, so trust-constr's ``v`` is their negative.
    """
    checks.require("ctol", ctol, "at least 0", lambda v: v >= 0)
    if hess is not None or hessp is not None:
        warnings.warn("jaxcgd does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    checked = _translated({"gtol": tol, **options})
    x = np.atleast_1d(np.asarray(x0, np.float64))
    checked = checked._replace(bounds=_sides(bounds, x.size))
    objective = jax_objective(fun, x, args) if jac is None else python_objective(fun, jac, args)
    result = _as_scipy(
        solving.solve(objective, x, checked, from_scipy(constraints), ctol, _watching(callback))
    )
    if disp:
        print(result.message)
    return result


def _translated(options: dict[str, Any]) -> Options:
    from scipy.optimize import OptimizeWarning

    options = {"maxfev" if name == "maxfun" else name: value for name, value in options.items()}
    known = set(Options._fields) - {"value_and_grad", "bounds"}
    if unknown := sorted(set(options) - known):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    return Options(**{name: options[name] for name in known & set(options)}).checked()


def _sides(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return either of SciPy's forms as ``(lower, upper)``.

    As there, one pair serves every unknown.
    """
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return np.asarray(bounds.lb, float), np.asarray(bounds.ub, float)
    pairs = list(bounds)
    if len(pairs) not in (1, size) or any(not hasattr(p, "__len__") or len(p) != 2 for p in pairs):
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds, or {size} pairs (low, high), one for each "
            "unknown."
        )
    lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
    upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
    return np.array(lower, float), np.array(upper, float)


def _as_scipy(state: State) -> Any:
    from scipy.optimize import OptimizeResult

    result, constrained = Result(state), {}
    if result.multipliers is not None:
        multipliers = [np.array(part, np.float64) for part in result.multipliers]
        constrained = {"maxcv": float(result.violation), "multipliers": multipliers}
    return OptimizeResult(
        x=np.array(state.x, np.float64),
        fun=float(state.fun),
        jac=np.array(state.jac, np.float64),
        success=bool(state.success),
        status=Status(int(state.status)),
        message=result.message.replace("result.state", "result.x"),
        nit=int(state.nit),
        nfev=int(state.nfev),
        njev=int(state.njev),
        **constrained,
    )


def _watching(callback: Callable[..., Any] | None) -> Callable[[State], bool] | None:
    """SciPy tells its three kinds of callback apart by their parameters."""
    if callback is None:
        return None
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:  # some built-in functions have no signature
        parameters = []
    required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]

    def call(state: State) -> Any:
        if [p.name for p in parameters] == ["intermediate_result"]:
            return callback(intermediate_result=_as_scipy(state))
        x = np.array(state.x, np.float64)
        return callback(x, _as_scipy(state)) if len(required) == 2 else callback(x)

    return functools.partial(watching.asks_to_stop, call)
