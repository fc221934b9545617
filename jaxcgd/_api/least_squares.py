"""``least_squares``: a fit with its errors."""

import dataclasses
from collections.abc import Callable
from typing import Any, Never

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxcgd._api.call import as_constants, exact_products
from jaxcgd._api.fit import Fit, Suspects
from jaxcgd._api.plans import Fitting, NewtonPlan
from jaxcgd._base import checks, flattening, sizes, trees
from jaxcgd._base.box import Region
from jaxcgd._base.checks import Number
from jaxcgd._base.objective import split_aux
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._derivatives import implicit
from jaxcgd._drivers import batches, watching
from jaxcgd._drivers.running import Run
from jaxcgd._formats.layouts import State, is_stationary
from jaxcgd._least_squares.errors import Errors, errors_at
from jaxcgd._least_squares.losses import LOSSES
from jaxcgd._least_squares.residuals import Residuals
from jaxcgd._newton.loop import on_host
from jaxcgd._problem.bounds import as_region
from jaxcgd._problem.functions import Functions
from jaxcgd._solve.options import Options
from jaxcgd._tracing import cache
from jaxcgd._tracing.arguments import trace_with
from jaxcgd._tracing.program import Program, inside_jit
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla import manual_axes

MAXFEV = 2000, 100  # the default: so many, and so many more for each unknown
BRIEF = 20_000  # elements of a Jacobian: a fit takes milliseconds even as slow code

_TOLERANCE = "Leave it out: a fit ends when the sum can fall no further."
_ADVICE = {
    **dict.fromkeys(["ftol", "xtol", "gtol", "tol"], _TOLERANCE),
    **dict.fromkeys(["jac", "diff_step", "jac_sparsity"], "JAX supplies the Jacobian."),
    **dict.fromkeys(
        ["method", "tr_solver", "tr_options"], "There is one method, which takes bounds."
    ),
    **dict.fromkeys(["max_nfev", "maxiter"], "Use maxfev."),
    **dict.fromkeys(["sigma", "weights"], "Divide the residuals by their errors."),
    **dict.fromkeys(
        ["constraints", "callback", "history"], "Use jaxcgd.minimize on the sum of squares."
    ),
    "x_scale": "Leave it out: the variables are scaled by the Jacobian.",
    "verbose": "Print the fit, or pass progress=True.",
    "kwargs": "Use args, or functools.partial.",
    "p0": "Pass the start as x0, and a function that returns the residuals.",
}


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
    _require_options(residuals, loss, f_scale, maxfev, unknown)
    if progress:
        watching.require_tqdm()
    x0 = checks.as_parameters("x0", x0.x if isinstance(x0, Fit) else x0)
    region = as_region(bounds, x0)
    maxfev = MAXFEV[0] + MAXFEV[1] * trees.size(x0) if maxfev is None else maxfev
    with exact_products():
        x0, model, count = _traced(
            residuals, x0, checks.as_args(args), region, loss, f_scale, bool(has_aux)
        )
        x, constant, fixed, maxfev = as_constants((x0, model, region, maxfev))
        linearise: Any = Partial(Residuals.linearise, constant)
        # Custom rules must be traced now, since a compiled fit would outlive them.
        if not (inside_jit() or model.output.covers_derivatives):
            linearise = Program.traced(linearise, residuals, x)
        problem = Problem(
            None, None, None, fixed, True, linearise=linearise, precision=model.precision
        )
        elements = count * trees.size(x) if isinstance(count, int) else BRIEF + 1
        planner = Fitting(NewtonPlan(model.precision, residual_count=count), elements <= BRIEF)
        options = Options(maxiter=np.inf, maxfev=maxfev)
        run = Run(planner, problem, x, options, whole=trees.size(x) > sizes.NUMPY_FIT)
        known_noise = bool(absolute_sigma) and loss == "linear"
        if run.is_plain and not checks.is_traced((model, region, x0)):
            return _fit_in_numpy(run, known_noise, progress)
        state = watching.solve(run, None, progress)
        end = problem, x, flattening.on_mesh(state._replace(aux=None))
        with jax.debug_nans(False), jax.debug_infs(False):  # an error may well be either
            errors = cache.call(batches.in_blocks, (), _ErrorsOf(planner.plan, known_noise), *end)
        x, fun, aux = _differentiable(model, region, x0, state, residuals)
        return _as_fit(state._replace(x=x, fun=fun, aux=aux), errors)


def _fit_in_numpy(run: Run, known_noise: bool, progress: bool) -> Fit:
    """Fit outside ``jit``. The errors come from the same compiled model."""
    python = run.python_loop()
    state = (
        jax.device_get(watching.solve(run, None, True)) if progress else python.advance_on_host()
    )
    with on_host():
        errors = errors_at(
            python.loop.evaluator(python.functions), known_noise, python.loop.like, state
        )
        return jax.device_put(_as_fit(state, errors), python.home)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _ErrorsOf:
    """The errors of a fit, inside a program."""

    plan: NewtonPlan
    known_noise: bool

    def __call__(self, problem: Problem, start: Tree, end: State) -> Errors:
        evaluator = self.plan.inner(problem, Options(), start).evaluator(
            Functions.traced(problem, start)
        )
        return errors_at(evaluator, self.known_noise, start, end)


def _as_fit(state: State, errors: Errors) -> Fit:
    return Fit(
        **{
            name: getattr(state, name)
            for name in ("x", "fun", "aux", "success", "status", "nit", "nfev")
        },
        stderr=errors.stderr,
        covariance=errors.covariance,
        dof=errors.dof,
        _dead=Suspects(state.internal.dead, errors.first_fault),
    )


def _require_options(residuals: Any, loss: Any, f_scale: Any, maxfev: Any, unknown: Any) -> None:
    if unknown:
        known = "It takes bounds, loss, f_scale, absolute_sigma, has_aux, maxfev and progress."
        raise TypeError(
            f"least_squares has no option {min(unknown)!r}. {_ADVICE.get(min(unknown), known)}"
        )
    checks.require_callable("residuals", residuals)
    if not (isinstance(loss, str) and loss in LOSSES):
        raise ValueError(
            f"There is no loss {loss!r}. Choose from {', '.join(LOSSES)}, or give your own to "
            "jaxcgd.minimize."
        )
    checks.require("f_scale", f_scale, "positive", lambda v: v > 0)
    checks.require("maxfev", maxfev, "at least 1", lambda v: v >= 1)


def _traced(
    residuals: Any, x: Tree, args: Any, region: Region, loss: str, f_scale: Any, has_aux: bool
) -> tuple[Tree, Residuals, int]:
    """The start as the fit will have it, the model, and the number of residuals."""
    size = trees.size(x)
    if not 0 < size <= sizes.DENSE:
        raise ValueError(
            f"least_squares takes 1 to {sizes.DENSE:,} unknowns, and x0 has {size:,}. Use "
            "jaxcgd.minimize on the sum of squares."
        )
    output = trace_with(residuals, x, args)
    axes = output.code.varying_axes | manual_axes.of_leaves(region)
    # As in staging.stage: inside shard_map, x must vary over all the axes that the data do.
    if manual_axes.lacks(x, axes):
        return _traced(residuals, manual_axes.vary(x, axes), args, region, loss, f_scale, has_aux)

    like = jax.tree.leaves(
        split_aux(jax.tree.unflatten(output.outputs, output.code.shapes), has_aux)[0]
    )
    count = sum(a.size * (1 + jnp.issubdtype(a.dtype, jnp.complexfloating)) for a in like)
    if count == 0 or not all(jnp.issubdtype(a.dtype, jnp.inexact) for a in like):
        raise TypeError("residuals must return floating-point arrays: the model less the data.")
    if count == 1 < size:
        raise ValueError(
            f"residuals returned one number for {size} unknowns. Return the residuals unsquared "
            "and unsummed, or give the sum to jaxcgd.minimize."
        )
    if isinstance(count, int) and count * size > sizes.LARGEST_JACOBIAN:
        raise ValueError(
            f"The Jacobian would have {count:,} x {size:,} elements, and least_squares takes at "
            "most 2^28. Use jaxcgd.minimize on the sum of squares."
        )
    precision = Precision.of(x, max((a.dtype for a in like), key=lambda t: jnp.finfo(t).eps))
    scale = checks.as_scalar("f_scale", f_scale, precision.dtype)
    return x, Residuals(output, scale, loss, has_aux, precision), count


def _differentiable(model: Residuals, region: Region, x0: Tree, state: State, owner: Any) -> Any:
    """``x``, ``fun`` and ``aux``, as functions of whatever the residuals read."""
    if not checks.is_traced((model, region, x0)):
        return state.x, state.fun, state.aux
    problem = Problem(Program.traced(model.objective, owner, x0), None, None, region, model.has_aux)
    inputs = problem, x0, state.x, state.jac, state.fun, state.aux, is_stationary(state)
    return cache.call_with_rules(implicit.with_derivatives, *inputs)
