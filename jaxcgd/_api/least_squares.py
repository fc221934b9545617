"""``least_squares``: a fit with its errors."""

import functools
from collections.abc import Callable
from typing import Any, Never

from jaxcgd._api import fitting
from jaxcgd._api.call import exact_products
from jaxcgd._api.fit import Fit
from jaxcgd._base import checks, sizes, trees
from jaxcgd._base.checks import Number
from jaxcgd._problem.bounds import as_region
from jaxcgd._tracing.arguments import trace_with


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: tuple[Any, Any] | None = None,
    loss: str = "linear",
    f_scale: Number = 1.0,
    absolute_sigma: bool = False,
    has_aux: bool = False,
    maxfev: Number | None = None,
    progress: bool = False,
    **unknown: Never,
) -> Fit:
    """Fit parameters to data, and find their standard errors.

    It works under ``jit``, ``vmap`` and ``shard_map``, and ``fit.x``, ``fit.fun`` and ``fit.aux``
    can be differentiated. A fit that fails does not raise: ``fit.status`` says what happened.

    Args:
        residuals: A JAX function ``residuals(x, *args)`` that returns any pytree of real or complex
            arrays. Divide them by any errors that you know. One that is exactly 0 and depends on no
            variable is a gap, and is not counted.
        x0: The start, as for :func:`minimize`: at most 5,000 numbers. The Jacobian may have at
            most 2^28 elements.
        args: As for :func:`minimize`.
        bounds: As for :func:`minimize`. Equal bounds fix a variable.
        loss: SciPy's ``"linear"``, ``"huber"``, ``"soft_l1"``, ``"cauchy"`` or ``"arctan"``. With
            any but the first, the errors are sandwich estimates.
        f_scale: The size of residual from which a robust loss takes effect.
        absolute_sigma: If true, the scatter of the residuals is taken to be 1, and is not
            estimated. Sandwich estimates do not use it.
        has_aux: Whether ``residuals`` returns ``(residuals, aux)``.
        maxfev: The most evaluations; by default 2000 plus 100 for each unknown.
        progress: As for :func:`minimize`.
        **unknown: Refused, with what to do in place of a SciPy option.

    Returns:
        The parameters with their errors, and the reason for stopping.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcgd
        >>> t, y = jnp.arange(5.0), jnp.array([2.0, 1.2, 0.7, 0.5, 0.25])
        >>> fit = jaxcgd.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, jnp.ones(2))
        >>> print(fit.success, fit.x.round(2), fit.stderr.round(2))
        True [1.99 0.5 ] [0.04 0.02]
    """
    fitting.require_options("least_squares", residuals, loss, f_scale, maxfev, unknown)
    x0 = checks.as_parameters("x0", x0.x if isinstance(x0, Fit) else x0)
    if not 0 < (size := trees.size(x0)) <= sizes.DENSE:
        raise ValueError(
            f"least_squares takes 1 to {sizes.DENSE:,} unknowns, and x0 has {size:,}. Use "
            "jaxcgd.global_fit if most belong to one data set each, and otherwise jaxcgd.minimize "
            "on the sum of squares."
        )
    options = fitting.FitOptions(
        loss, f_scale, bool(absolute_sigma), bool(has_aux), maxfev, progress
    )
    trace = functools.partial(trace_with, residuals, args=checks.as_args(args))
    with exact_products():
        return fitting.fit(residuals, trace, x0, as_region(bounds, x0), options)
