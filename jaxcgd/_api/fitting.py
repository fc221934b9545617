"""A fit with its errors, for ``least_squares`` and ``global_fit``."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxcgd._api.call import as_constants
from jaxcgd._api.fit import Fit, Suspects
from jaxcgd._api.plans import Fitting, NewtonPlan
from jaxcgd._base import checks, flattening, sizes, trees
from jaxcgd._base.box import Region, is_held
from jaxcgd._base.checks import Number
from jaxcgd._base.objective import split_aux
from jaxcgd._base.precision import Precision
from jaxcgd._base.trees import Tree
from jaxcgd._derivatives import implicit
from jaxcgd._descent.options import Options
from jaxcgd._drivers import batches, watching
from jaxcgd._drivers.running import Run
from jaxcgd._error_bars import from_jacobian, of_global_fit
from jaxcgd._error_bars.of_fit import FitEnd, errors_of_fit
from jaxcgd._formats.layouts import State, is_stationary
from jaxcgd._newton.arrow import Sets
from jaxcgd._newton.evaluation import Evaluator
from jaxcgd._newton.loop import on_host
from jaxcgd._newton.losses import LOSSES
from jaxcgd._newton.residuals import Residuals
from jaxcgd._problem.functions import Functions
from jaxcgd._tracing import cache
from jaxcgd._tracing.program import Program, inside_jit
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla import manual_axes

SMALL_JACOBIAN = 20_000  # elements of a Jacobian: a fit takes milliseconds even as slow code

_ADVICE_FOR_FITS = {
    **dict.fromkeys(
        ["ftol", "xtol", "gtol", "tol"], "Leave it out: a fit ends when it can gain no more."
    ),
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


class FitOptions(NamedTuple):
    """These are a fit's options as the caller gave them."""

    loss: str
    f_scale: Number
    absolute_sigma: bool
    has_aux: bool
    maxfev: Number | None
    progress: bool


def fit(
    owner: Any,
    trace: Callable[[Tree], Program],
    x0: Tree,
    region: Region,
    given: FitOptions,
    sets: Sets | None = None,
) -> Fit:
    """Fit the residuals that ``trace`` gives at a point. ``owner`` is the caller's function."""
    if given.progress:
        watching.require_tqdm()
    columns = trees.size(x0) if sets is None else sets.shared + sets.own
    maxfev = 2000 + 100 * columns if given.maxfev is None else given.maxfev
    x0, model, count = _traced(trace, x0, region, given, columns, sets)
    x, constant, fixed, maxfev = as_constants((x0, model, region, maxfev))
    linearise: Any = Partial(Residuals.linearise, constant)
    # Custom rules must be traced now, since a compiled fit would outlive them.
    if not (inside_jit() or model.output.covers_derivatives):
        linearise = Program.traced(linearise, owner, x)
    problem = Problem(
        region=fixed, has_aux=True, linearise=linearise, precision=model.precision, sets=sets
    )
    fast_compile = isinstance(count, int) and count * columns <= SMALL_JACOBIAN
    planner = Fitting(NewtonPlan(model.precision, residual_count=count, sets=sets), fast_compile)
    whole = sets is not None or columns > sizes.NUMPY_FIT
    run = Run(planner, problem, x, Options(maxiter=np.inf, maxfev=maxfev), whole)
    known_noise = given.absolute_sigma and given.loss == "linear"
    if run.is_plain and not checks.is_traced((model, region, x0)):
        return _fit_in_numpy(run, known_noise, given.progress)
    state = watching.solve(run, None, given.progress)
    end = problem, x, flattening.on_mesh(state._replace(aux=None))
    with jax.debug_nans(False), jax.debug_infs(False):  # an error may well be either
        errors = cache.call(batches.in_blocks, (), _ErrorsOf(planner.plan, known_noise), *end)
    x, fun, aux = _differentiable(model, region, x0, state, owner)
    return _as_fit(state._replace(x=x, fun=fun, aux=aux), errors)


def _fit_in_numpy(run: Run, known_noise: bool, progress: bool) -> Fit:
    """Fit outside ``jit``. The errors come from the same compiled model."""
    python = run.planner.in_numpy(run.problem, run.start, run.options, reopens=True)
    state = (
        jax.device_get(watching.solve(run, None, True)) if progress else python.advance_on_host()
    )
    with on_host():
        errors = _errors(python.loop.evaluator(python.functions), known_noise, state)
        return jax.device_put(_as_fit(state, errors), python.home)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _ErrorsOf:
    """This computes the errors of a fit inside a program."""

    plan: NewtonPlan
    known_noise: bool

    def __call__(self, problem: Problem, start: Tree, end: State) -> dict[str, Any]:
        loop = self.plan.inner(problem, Options(), start)
        return _errors(loop.evaluator(Functions.traced(problem, start)), self.known_noise, end)


def _errors(evaluator: Evaluator, known_noise: bool, state: State) -> dict[str, Any]:
    """Return the fields of the fit that its Jacobian gives."""
    xp, settings = evaluator.xp, evaluator.settings
    start, x, grad, dead = (
        flattening.flatten(tree, settings.precision.dtype, xp.library)
        for tree in (evaluator.like, state.x, trees.conj(state.jac), state.internal.dead)
    )
    bounds, eps = settings.bounds, settings.precision.eps
    held: Any = np.zeros(x.shape, bool) if bounds is None else is_held(x, grad, *bounds)
    end = FitEnd(x, start, bounds, held, (dead != 0) & ~state.success, is_stationary(state))
    analyse = functools.partial(from_jacobian.estimate, xp)
    if settings.sets is not None:
        analyse = functools.partial(of_global_fit.estimate, settings.sets)

    def linearise(point: Any) -> Any:
        return evaluator.expand(point, start).linearisation

    stderr, covariance, found = errors_of_fit(xp, linearise, analyse, eps, known_noise, end)
    return {
        "stderr": flattening.unflatten(stderr, state.x),
        "covariance": covariance,
        "dof": found.dof,
        "_dead": Suspects(state.internal.dead, found.first_fault),
    }


def _as_fit(state: State, errors: dict[str, Any]) -> Fit:
    names = "x", "fun", "aux", "success", "status", "nit", "nfev"
    return Fit(**{name: getattr(state, name) for name in names}, **errors)


def require_options(
    name: str, residuals: Any, loss: Any, f_scale: Any, maxfev: Any, unknown: Any
) -> None:
    """Raise unless the options of the function of this name are sound."""
    if unknown:
        aux = "has_aux, " * (name == "least_squares")
        known = f"It takes bounds, loss, f_scale, absolute_sigma, {aux}maxfev and progress."
        raise TypeError(
            f"{name} has no option {min(unknown)!r}. {_ADVICE_FOR_FITS.get(min(unknown), known)}"
        )
    checks.require_callable("residuals", residuals)
    if not (isinstance(loss, str) and loss in LOSSES):
        raise ValueError(
            f"There is no loss {loss!r}. Choose from {', '.join(LOSSES)}, or give your own to "
            "jaxcgd.minimize."
        )
    checks.require("f_scale", f_scale, "positive", lambda v: v > 0)
    checks.require("maxfev", maxfev, "at least 1", lambda v: v >= 1)


def require_inexact(dtypes: list[Any]) -> None:
    """Raise unless the residuals have these dtypes, and there are some."""
    if not (dtypes and all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes)):
        raise TypeError("residuals must return floating-point arrays: the model less the data.")


def _traced(
    trace: Callable[[Tree], Program],
    x: Tree,
    region: Region,
    given: FitOptions,
    size: int,
    sets: Sets | None,
) -> tuple[Tree, Residuals, int]:
    """Return the start as the fit will have it, the model, and the number of residuals."""
    output = trace(x)
    axes = output.code.varying_axes | manual_axes.of_leaves(region)
    # As in staging.stage: inside shard_map, x must vary over all the axes that the data do.
    if manual_axes.lacks(x, axes):
        return _traced(trace, manual_axes.vary(x, axes), region, given, size, sets)

    like = jax.tree.leaves(
        split_aux(jax.tree.unflatten(output.outputs, output.code.shapes), given.has_aux)[0]
    )
    count = sum(a.size * (1 + jnp.issubdtype(a.dtype, jnp.complexfloating)) for a in like)
    require_inexact([a.dtype for a in like if count != 0])
    if count == 1 < size:
        raise ValueError(
            f"residuals returned one number for {size} unknowns. Return the residuals unsquared "
            "and unsummed, or give the sum to jaxcgd.minimize."
        )
    if isinstance(count, int) and count * size > sizes.LARGEST_JACOBIAN:
        raise ValueError(
            f"The Jacobian would have {count:,} x {size:,} elements, and a fit takes at "
            "most 2^28. Use jaxcgd.minimize on the sum of squares."
        )
    precision = Precision.of(x, max((a.dtype for a in like), key=lambda t: jnp.finfo(t).eps))
    scale = checks.as_scalar("f_scale", given.f_scale, precision.dtype)
    return x, Residuals(output, scale, given.loss, given.has_aux, precision, sets), count


def _differentiable(model: Residuals, region: Region, x0: Tree, state: State, owner: Any) -> Any:
    """Return ``x``, ``fun`` and ``aux``, as functions of whatever the residuals read."""
    if not checks.is_traced((model, region, x0)):
        return state.x, state.fun, state.aux
    problem = Problem(
        Program.traced(model.objective, owner, x0), region=region, has_aux=model.has_aux
    )
    inputs = problem, x0, state.x, state.jac, state.fun, state.aux, is_stationary(state)
    return cache.call_with_rules(implicit.with_derivatives, *inputs)
