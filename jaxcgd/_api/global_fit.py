"""``global_fit``: many data sets, with a few shared unknowns and a few for each."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Never

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._api import fitting
from jaxcgd._api.call import exact_products
from jaxcgd._api.fit import Fit, Suspects
from jaxcgd._base import checks, flattening, sizes, trees
from jaxcgd._base.box import Box
from jaxcgd._base.checks import Number
from jaxcgd._base.trees import Tree
from jaxcgd._newton.arrow import Sets
from jaxcgd._problem.bounds import as_region
from jaxcgd._tracing.arguments import trace_with


def global_fit(
    residuals: Callable[..., Any],
    shared: Any,
    own: Any,
    data: Any,
    args: Any = (),
    *,
    bounds: tuple[Any, Any] | None = None,
    loss: str = "linear",
    f_scale: Number = 1.0,
    absolute_sigma: bool = False,
    maxfev: Number | None = None,
    progress: bool = False,
    **unknown: Never,
) -> Fit:
    """Fit many data sets at once, with some parameters in common, and find all standard errors.

    Time and memory grow in proportion to the number of sets. It works under ``jit``, ``vmap`` and
    ``grad``, and with ``data`` split over devices by its rows. A set that cannot determine its own
    parameters gets inf for their errors, and spoils neither the other sets nor ``success``.

    Args:
        residuals: A JAX function ``residuals(shared, own, data, *args)`` of one set, as for
            :func:`least_squares`. Gaps let the sets differ in length.
        shared: The start of the parameters that all sets share: any pytree of 1 to 1,000 numbers.
        own: The start of the others: a pytree whose leaves have a row for each set, with 1 to 40
            numbers for each in all.
        data: A pytree whose leaves have a row for each set.
        args: Further arguments of ``residuals``, which are the same for all sets.
        bounds: As for :func:`least_squares`, on the pair ``(shared, own)``.
        loss: As for :func:`least_squares`.
        f_scale: Likewise.
        absolute_sigma: Likewise. Otherwise one scatter is estimated for all sets.
        maxfev: The most evaluations of all the sets; by default 2000 plus 100 for each parameter
            of one set.
        progress: As for :func:`minimize`.
        **unknown: Refused, as by :func:`least_squares`.

    Returns:
        A fit whose ``x`` and ``stderr`` are pairs ``(shared, own)``, and whose ``covariance`` is
        that of the shared parameters. A set's errors include what it inherits from those.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcgd
        >>> t, y = jnp.arange(3.0), jnp.array([[2.0, 1.1, 0.5], [4.0, 1.9, 1.0]])
        >>> decay = lambda rate, height, y: height * jnp.exp(-rate * t) - y
        >>> rate, heights = jaxcgd.global_fit(decay, 1.0, jnp.ones(2), y).x
        >>> print(f"{rate:.2f}", heights.round(1))
        0.70 [2. 4.]
    """
    fitting.require_options("global_fit", residuals, loss, f_scale, maxfev, unknown)
    start = checks.as_parameters("shared", shared), checks.as_parameters("own", own)
    data = jax.tree.map(jnp.asarray, data)
    layout = _Layout(jax.eval_shape(lambda: start), _sizes(*start, data))
    region = as_region(bounds, start)
    if isinstance(region, Box):
        region = Box(*map(layout.pack, region.in_shapes_of(start)))

    def trace(x: Tree) -> Any:
        def of_all(bound: Callable[..., Any]) -> Callable[[Tree], Any]:
            return functools.partial(_of_all_sets, bound, layout, data)

        return trace_with(residuals, x, checks.as_args(args), of_all, False, _spread)

    with exact_products():
        options = fitting.FitOptions(loss, f_scale, bool(absolute_sigma), False, maxfev, progress)
        fit = fitting.fit(residuals, trace, layout.pack(start), region, options, layout.sets)
    dead = Suspects(layout.unpack(fit._dead.variables), fit._dead.residual)
    return dataclasses.replace(
        fit, x=layout.unpack(fit.x), stderr=layout.unpack(fit.stderr), _dead=dead
    )


@dataclasses.dataclass(frozen=True)
class _Layout:
    """This converts the caller's pair to a vector, and a matrix with a row for each set."""

    like: tuple[Tree, Tree]
    sets: Sets

    def pack(self, pair: tuple[Tree, Tree]) -> tuple[jax.Array, jax.Array]:
        dtype = jnp.finfo(np.result_type(*(a.dtype for a in jax.tree.leaves(self.like)))).dtype
        flatten = functools.partial(flattening.flatten, dtype=dtype)
        return flatten(pair[0]), jax.vmap(flatten)(flattening.replicated(pair[1]))

    def unpack(self, packed: tuple[jax.Array, jax.Array]) -> tuple[Tree, Tree]:
        shared, own = jax.tree.map(lambda a: np.empty(a.shape, a.dtype), self.like)
        one = jax.tree.map(lambda a: a[0, ...], own)
        rows = jax.vmap(lambda row: flattening.unflatten(row, one))(packed[1])
        return flattening.unflatten(packed[0], shared), rows


def _spread(function: Callable[..., Any], inputs: tuple[Any, ...], *args: Any) -> Any:
    return function(*inputs, *args)


def _of_all_sets(of_one: Callable[..., Any], layout: _Layout, data: Tree, x: Tree) -> jax.Array:
    """Return a row of real residuals for each set."""

    def row(own: Tree, data: Tree) -> jax.Array:
        found = of_one((shared, own, data))
        dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(found)]
        fitting.require_inexact(dtypes)
        coarsest = max(dtypes, key=lambda dtype: jnp.finfo(dtype).eps)
        return flattening.flatten(found, jnp.finfo(coarsest).dtype)

    shared, own = layout.unpack(x)
    split = next(filter(flattening.is_sharded, jax.tree.leaves(data)), None)
    if split is not None:  # vmap needs all its inputs split alike
        sharding = jax.typeof(split).sharding
        own, data = jax.sharding.reshard((own, data), sharding.update(spec=jax.P(sharding.spec[0])))
    return jax.vmap(row)(own, data)


def _sizes(shared: Tree, own: Tree, data: Tree) -> Sets:
    named = [
        (f"{name}{jax.tree_util.keystr(path)}", leaf.shape)
        for name, tree in (("own", own), ("data", data))
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
    for name, shape in named:
        if not shape or shape[0] != named[0][1][0]:
            other = f", and {named[0][0]} has {named[0][1]}" * (name != named[0][0])
            raise ValueError(
                f"Each leaf of own and data must have one row for each set, but {name} has shape "
                f"{shape}{other}. Pass what all sets have in common in args."
            )
    number = named[0][1][0] if named else 0
    sets = Sets(number, trees.size(shared), trees.size(own) // max(number, 1))
    if not (0 < sets.shared <= sizes.SHARED_UNKNOWNS and 0 < sets.own <= sizes.OWN_FACTOR):
        raise ValueError(
            f"global_fit takes 1 to {sizes.SHARED_UNKNOWNS:,} shared unknowns and 1 to "
            f"{sizes.OWN_FACTOR} for each set, but there are {sets.shared:,} and {sets.own:,}. "
            "With none shared, map jaxcgd.least_squares over the sets with jax.vmap. With only "
            "shared ones, call it once. With more, use jaxcgd.minimize on the sum of squares."
        )
    if math.prod([number, sets.own, sets.shared + sets.own]) > sizes.LARGEST_JACOBIAN:
        raise ValueError(f"With {number:,} such sets, J'J would pass 2^28 elements.")
    return sets
