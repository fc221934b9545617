"""``minimize``: a whole solve."""

from collections.abc import Callable, Sequence
from typing import Any, Never

from jaxcgd._api.call import Call, exact_products
from jaxcgd._api.result import Result
from jaxcgd._base import checks
from jaxcgd._base.checks import Number
from jaxcgd._descent.directions.methods import MethodOption
from jaxcgd._descent.linesearch.constants import LineSearch
from jaxcgd._descent.options import Options, refuse_unknown
from jaxcgd._drivers import watching
from jaxcgd._formats.history import require_rows
from jaxcgd._problem.constraints import Constraint


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: MethodOption = "auto",
    gtol: Number | None = None,
    maxiter: Number | None = None,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    ctol: Number | None = None,
    grtol: Number | None = None,
    maxfev: Number | None = None,
    first_step: Number | None = None,
    max_step: Number | None = None,
    linesearch: LineSearch | None = None,
    preconditioner: Callable[[Any], Any] | None = None,
    value_and_grad: Callable[..., Any] | None = None,
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    **unknown: Never,
) -> Result:
    """Find a local minimiser of a smooth function.

    It works under ``jit``, ``vmap``, ``scan`` and ``shard_map``, and ``result.x``,
    ``result.fun`` and ``result.aux`` can be differentiated. Numeric options may be
    traced, except ``history``. A solve that fails does not raise: it returns its best
    point, and ``result.status`` says what happened.

    Args:
        fun: The objective ``fun(x, *args)``: a JAX function that returns a real scalar.
        x0: The start: any pytree of real or complex arrays or Python numbers. Or a
            :class:`State`, to go on from it with new budgets.
        args: Further arguments of ``fun``. Anything but a tuple is one argument.
        method: ``"auto"``, ``"newton"``, ``"cg"``, ``"cg2005"``, ``"lbfgs"``, ``"bfgs"``,
            ``"dy"``, ``"dyhs"``, ``"prp+"``, ``"hs"``, ``"fr"``, ``"dl"`` or ``"perry-shanno"``, in
            any letter case; a :class:`CG`, :class:`CG2005`, :class:`DaiLiao` or
            :class:`LBFGS`; or a function ``beta(grad, old_grad, old_direction)``.
        gtol: Stop when ``max|g| <= gtol``. Without this or ``grtol``, the solve goes on until
            the curvature shows a minimiser, whatever the units. It then aims for 1e-6 in float64,
            1e-4 in float32 and 1e-2 in half precision, or as near as rounding allows.
        maxiter: The most iterations; by default 5000 plus 200 for each unknown.
        has_aux: Whether ``fun`` returns ``(value, aux)``.
        bounds: ``(lower, upper)``. Each side is None, a number, or a pytree that is a prefix of
            ``x0``, whose leaves are None or broadcast to those of ``x0``. A dict may leave out
            keys, which are then unbounded. ``fun`` is evaluated only inside the box, and g in the
            tolerances is the projected gradient.
        constraints: A :class:`Constraint`, or a list or tuple of them. They hold at the end, and
            the start need not meet them. g in the tolerances is then the Lagrangian's gradient.
        ctol: The greatest violation of a success, in the constraints' own units. By default it
            is 1e-8 of each constraint's terms in float64, and 1e-5 in float32.
        grtol: Stop when ``max|g|`` is at most ``grtol`` times its first value. It
            replaces the default ``gtol``; if both are given, either test ends the solve.
        maxfev: The most evaluations of ``fun``, with or without the gradient.
        first_step: The Euclidean length of the very first trial step. With it, ``auto``
            starts in the caller's units. By default that step changes ``x0`` by 1% to 10%,
            or comes from the curvature.
        max_step: The greatest Euclidean length of any step.
        linesearch: The constants of the line search.
        preconditioner: A linear, symmetric, positive definite function from pytree to
            pytree that approximates the inverse Hessian. Not for ``"bfgs"``.
        value_and_grad: A function to use in place of
            ``jax.value_and_grad(fun, has_aux=has_aux)``. ``fun`` still gives values alone.
        history: The number of rows to record in ``result.history``: at most 10^8.
        callback: Called in Python after each iteration, with a :class:`Result` of NumPy
            arrays. It stops the solve by returning True or raising ``StopIteration``.
        progress: Whether to show a tqdm bar: of iterations, or of the members of a batch.
        **unknown: Refused, with the name that jaxcgd has for a SciPy option.

    Returns:
        The point reached, with its value, its gradient and the reason for stopping.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcgd
        >>> result = jaxcgd.minimize(lambda x, c: jnp.sum(jnp.cosh(x - c)), jnp.zeros(2), 3.0)
        >>> print(result.success, result.x.round(2))
        True [3. 3.]
    """
    own_options = ["has_aux", "constraints", "ctol", "history", "callback", "progress"]
    refuse_unknown("minimize", unknown, own_options)
    checks.require_callable("fun", fun)
    require_rows(history)
    if callback is not None:
        checks.require_callable("callback", callback)
    if progress:
        watching.require_tqdm()
    options = Options(
        method=method,
        gtol=gtol,
        grtol=grtol,
        maxiter=maxiter,
        maxfev=maxfev,
        first_step=first_step,
        max_step=max_step,
        linesearch=linesearch,
        preconditioner=preconditioner,
        value_and_grad=value_and_grad,
        bounds=bounds,
    ).checked()
    on_state = watching.on_states(callback, Result)
    with exact_products():
        call = Call.of(fun, x0, args, bool(has_aux), options, constraints, ctol)
        state = watching.solve(call.run(int(history)), on_state, progress)
        return Result(call.differentiable(state))
