"""``covariance``: the standard errors of a fit."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._api.call import exact_products
from jaxcgd._api.fit import Fit
from jaxcgd._api.result import Result
from jaxcgd._api.showing import brief
from jaxcgd._base import checks, sizes, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._error_bars.at_point import Model, errors_at_point
from jaxcgd._formats.layouts import State, is_stationary
from jaxcgd._problem.bounds import as_region
from jaxcgd._problem.constraints import Constraint, Constraints
from jaxcgd._tracing import cache
from jaxcgd._tracing.arguments import trace_with
from jaxcgd._tracing.program import Program
from jaxcgd._xla import devices, manual_axes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Covariance:
    """This pytree of arrays holds the errors of a fit, and passes through ``jit`` and ``vmap``.

    Attributes:
        stderr: The standard errors, with the structure of ``x``.
        matrix: The n x n covariance, in the order of ``jax.flatten_util.ravel_pytree``.
    """

    stderr: Any
    matrix: jax.Array

    def __repr__(self) -> str:
        return f"Covariance(stderr={brief(self.stderr)}, matrix={brief(self.matrix)})"


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: tuple[Any, Any] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    has_aux: bool = False,
    residuals: bool = False,
) -> Covariance:
    """Return the standard errors and the covariance of fitted parameters.

    A standard error is 0 for a fixed variable, NaN for one that is held on a bound, and inf for
    one that the data do not determine. The others allow for a held one. All are NaN if ``x`` is no
    minimiser, or is a constrained result that comes without its constraints.

    Args:
        fun: A summed negative log-likelihood ``fun(x, *args)``, whose Hessian is inverted.
        x: A :class:`Result`, a :class:`Fit`, or the point that any optimiser found: a pytree of
            at most 5,000 real numbers.
        args: As for :func:`minimize`.
        bounds: Those of the fit, as for :func:`minimize`.
        constraints: Likewise. The errors are those on the surface of the ones that hold ``x``.
        has_aux: Whether ``fun`` returns ``(value, aux)``.
        residuals: If true, ``fun`` returns the residuals of a least-squares fit, as any pytree.
            The covariance is then ``s^2 (J'J)^-1``, as in SciPy's ``curve_fit``, where ``s^2`` is
            their sum of squares over their number less that of the free, determined directions.
            A residual that is exactly 0 and depends on no variable is a gap, and is not counted.

    Returns:
        The standard errors and the covariance matrix.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcgd
        >>> counts = jnp.array([3.0, 5, 4, 4])
        >>> deviance = lambda rate: jnp.sum(rate - counts * jnp.log(rate))
        >>> result = jaxcgd.minimize(deviance, 1.0)
        >>> print(f"{result.x:.2f} {jaxcgd.covariance(deviance, result).stderr:.2f}")
        4.00 1.00
    """
    checks.require_callable("fun", fun)
    success: Any = np.True_
    multipliers = None
    if isinstance(x, Result | State):
        result = x if isinstance(x, Result) else Result(x)
        x, success, multipliers = result.x, is_stationary(result.state), result.multipliers
    if isinstance(x, Fit):
        x, success = x.x, x.success | (x.status == Status.PLATEAU)
    if np.ndim(success):
        raise ValueError("x is a batch of results. Map covariance over it with jax.vmap.")
    x = checks.as_parameters("x", x)
    _require_fit(x)
    with exact_products():
        model = fun, checks.as_args(args), bool(has_aux), bool(residuals)
        return _traced_and_run(*model, x, as_region(bounds, x), constraints, success, multipliers)


def _traced_and_run(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    has_aux: bool,
    residuals: bool,
    x: Tree,
    region: Region,
    constraints: Any,
    success: Any,
    multipliers: Any,
) -> Covariance:
    limits = Constraints.of(constraints, None, x)
    if multipliers is not None and (limits is None or limits.size != trees.size(multipliers)):
        success, multipliers = np.False_, None  # it was found under others
    output = trace_with(fun, x, args)
    axes = output.code.varying_axes | manual_axes.of_leaves((x, region, multipliers))
    axes |= frozenset() if limits is None else limits.varying_axes
    if manual_axes.lacks(x, axes):  # see staging.stage
        rest = region, constraints, success, multipliers
        return _traced_and_run(fun, args, has_aux, residuals, manual_axes.vary(x, axes), *rest)
    model = Model.of(output, x, has_aux, residuals)
    if model.residuals is not None and limits is None:
        _require_enough(jax.eval_shape(model.residuals.vector, x)[0].size, x, region)
    # This trace holds the derivatives, so a compiled one can be used again whatever their rules.
    inputs = x, region, success, multipliers
    program = Program.traced(functools.partial(errors_at_point, model, limits), fun, *inputs)
    if checks.is_traced((program, inputs)):
        return cache.call_with_rules(_run, program, *inputs)
    inputs, program = devices.together((inputs, program))
    return cache.call(_run, (), program, *inputs)


def _run(program: Program, *inputs: Any) -> Covariance:
    return Covariance(*program(*inputs))


def _require_fit(x: Tree) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError(
            "covariance takes no complex parameters. Split each into its real and imaginary parts."
        )
    if trees.size(x) > sizes.DENSE:
        raise ValueError(
            f"covariance takes at most {sizes.DENSE:,} unknowns, and x has {trees.size(x):,}. For "
            "a few of the errors, solve with jax.scipy.sparse.linalg.cg on Hessian-vector products."
        )


def _require_enough(count: int, x: Tree, region: Region) -> None:
    unknowns = trees.size(x)
    if isinstance(region, Box) and not checks.is_traced(region):
        fixed = region.map(lambda low, up, a: np.broadcast_to(np.equal(low, up), a.shape).sum(), x)
        unknowns -= sum(jax.tree.leaves(fixed))
    if count <= unknowns:
        raise ValueError(
            f"With residuals=True, fun must return more residuals than there are unknowns, but it "
            f"returned {count} for {unknowns}. Return them unsquared and unsummed, add data, or "
            "pass a negative log-likelihood without residuals=True."
        )
