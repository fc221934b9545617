"""``Constraint``, and the ``constraints`` option checked and traced."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import checks, flattening, mistakes, trees
from jaxcgd._base.joined import for_joined, separate
from jaxcgd._base.trees import Tree
from jaxcgd._problem import bounds
from jaxcgd._problem.limits import Limits, Pull
from jaxcgd._tracing import cost
from jaxcgd._tracing.fingerprint import holds_rules
from jaxcgd._tracing.program import Program, inside_jit
from jaxcgd._xla import manual_axes


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """This requires ``lower <= fun(x) <= upper``, for the ``constraints`` of :func:`minimize`.

    Attributes:
        fun: A JAX function of ``x`` alone that returns any pytree of real arrays. It may close
            over data, traced or not.
        lower: None, a number, or a pytree that is a prefix of ``fun``'s output, as for ``bounds``.
        upper: Likewise. Equal limits make an equality.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcgd
        >>> circle = jaxcgd.Constraint(lambda x: x @ x, upper=2.0)
        >>> result = jaxcgd.minimize(jnp.sum, jnp.zeros(2), constraints=circle)
        >>> print(result.x.round(3), f"{result.multipliers:.2f}")
        [-1. -1.] -0.50
    """

    fun: Callable[[Any], Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        checks.require_callable("A Constraint's fun", self.fun)


class Traced(NamedTuple):
    """This is one ``Constraint``, with limits in the structure, shapes and dtypes of its output."""

    fun: Any  # a Program, or any other pytree that can be called
    pull: Program | None  # if its derivative has custom rules, which `fun` does not stand for
    lower: Tree
    upper: Tree

    def linearised(self, dtype: Any, x: Tree) -> tuple[jax.Array, Pull]:
        axes = manual_axes.of_leaves(x)

        def as_tree(y: jax.Array) -> Tree:
            return manual_axes.vary(flattening.unflatten(y, self.lower), axes)

        if self.pull is None:
            values, pull = jax.vjp(lambda x: manual_axes.vary(self.fun(separate(x)), axes), x)
            return flattening.flatten(values, dtype), lambda y: pull(as_tree(y))[0]
        values, own = self.fun(separate(x)), for_joined(self.pull)
        return flattening.flatten(values, dtype), lambda y: own(x, as_tree(y))


class Constraints(NamedTuple):
    """These are the constraints of one call."""

    given: Traced | list[Traced]  # in a list if the caller's were
    ctol: Any

    @classmethod
    def of(cls, constraints: Any, ctol: Any, x: Tree) -> "Constraints | None":
        """Trace at ``x``. None if there are none."""
        checks.require("ctol", ctol, "at least 0", lambda v: v >= 0)
        if constraints is None or (isinstance(constraints, list | tuple) and not constraints):
            return None
        if isinstance(constraints, list | tuple):
            found = cls(
                [_traced(f"constraints[{k}]", c, x) for k, c in enumerate(constraints)], ctol
            )
        else:
            found = cls(_traced("constraints", constraints, x), ctol)
        return found if found.size else None

    @property
    def parts(self) -> list[Traced]:
        """Return the constraints as a list, however they were given."""
        return self.given if isinstance(self.given, list) else [self.given]

    @property
    def size(self) -> int:
        """Return how many numbers the constraints limit."""
        return trees.size([part.lower for part in self.parts])

    @property
    def varying_axes(self) -> frozenset[Any]:
        """Return the axes of ``shard_map`` that anything in the constraints varies over."""
        return manual_axes.of_leaves(self)

    def with_functions(self, functions: list[Any]) -> "Constraints":
        """Return the constraints with these functions in place of the caller's."""
        parts = [p._replace(fun=f, pull=None) for p, f in zip(self.parts, functions, strict=True)]
        return self._replace(given=parts if isinstance(self.given, list) else parts[0])

    def without_functions(self) -> "Constraints":
        """Return the constraints' limits alone."""
        return self.with_functions([None] * len(self.parts))

    def limits(self, dtype: Any, library: Any = jnp) -> Limits:
        """Return the limits in the solver's form."""
        lower = flattening.flatten([part.lower for part in self.parts], dtype, library)
        upper = flattening.flatten([part.upper for part in self.parts], dtype, library)
        return Limits([functools.partial(p.linearised, dtype) for p in self.parts], lower, upper)

    def as_trees(self, vector: jax.Array) -> Any:
        """Return a number for each constraint, in the form of ``result.multipliers``."""
        likes = [jax.tree.map(lambda a: a.astype(vector.dtype), p.lower) for p in self.parts]
        found = flattening.unflatten(vector, likes)
        return found if isinstance(self.given, list) else found[0]

    def merit_dtype(self, value_dtype: Any) -> Any:
        """Return the coarsest of the objective's dtype and the constraints'."""
        dtypes = [a.dtype for a in jax.tree.leaves([part.lower for part in self.parts])]
        return max([value_dtype, *dtypes], key=lambda dtype: jnp.finfo(dtype).eps)

    def cost(self, x: Tree, dtype: Any) -> float:
        """Return what the constraints add to the cost of a gradient."""

        def evaluate(x: Tree) -> Tree:
            values, pull = self.limits(dtype).linearised(x)
            return pull(values)

        return cost.of_gradient(jax.make_jaxpr(evaluate)(x))


def _traced(name: str, constraint: Any, x: Tree) -> Traced:
    _require_constraint(name, constraint)

    def checked(x: Tree) -> Tree:
        try:
            output = constraint.fun(x)
        except mistakes.NEEDS_VALUES as error:
            raise TypeError(
                f"JAX cannot trace {name}.fun: it passes an array to NumPy or to math, or branches "
                "on one. Write it with jax.numpy and jnp.where. For NumPy code with its own "
                "Jacobian, use scipy.optimize.minimize(..., method=jaxcgd.scipy_method)."
            ) from error
        except TypeError as error:
            error.add_note(
                f"{name}.fun is called with x alone, and never with args. Close over them."
            )
            raise
        if output is None:
            raise TypeError(f"{name}.fun returned None. It must return the quantity to limit.")
        return jax.tree.map_with_path(functools.partial(_real, name), output)

    fun = Program.traced(checked, constraint.fun, x)
    like = jax.tree.unflatten(fun.outputs, fun.code.shapes)
    lower, upper = bounds.as_limits(name, constraint.lower, constraint.upper, like)
    has_rules = holds_rules(fun.code.jaxpr) if inside_jit() else not fun.covers_derivatives
    if not has_rules:
        return Traced(fun, None, lower, upper)
    pull = Program.traced(lambda x, y: jax.vjp(checked, x)[1](y)[0], constraint.fun, x, like)
    return Traced(fun, pull, lower, upper)


def _require_constraint(name: str, given: Any) -> None:
    if isinstance(given, Constraint):
        if given.lower is None and given.upper is None:
            raise ValueError(
                f"{name} has no limit. Give lower, upper or both: Constraint(fun, 0, 0) means "
                "fun(x) == 0, and Constraint(fun, lower=0) means fun(x) >= 0."
            )
        return
    cure = "Write jaxcgd.Constraint(fun, lower, upper), or a list of them."
    if isinstance(given, dict):
        cure = (
            "For SciPy's {'type': 'eq', 'fun': fun} write jaxcgd.Constraint(fun, 0, 0), and for "
            "'ineq' write jaxcgd.Constraint(fun, lower=0)."
        )
    elif hasattr(given, "lb"):
        function = "lambda x: c.A @ x" if hasattr(given, "A") else "c.fun"
        cure = f"For SciPy's constraint c, write jaxcgd.Constraint({function}, c.lb, c.ub)."
    raise TypeError(f"{name} must be a Constraint, but it is a {type(given).__name__}. {cure}")


def _real(name: str, path: Any, leaf: Any) -> jax.Array:
    dtype = jnp.result_type(leaf) if isinstance(leaf, int | float) else getattr(leaf, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(
            f"{name}.fun must return real floating-point arrays, but its output"
            f"{jax.tree_util.keystr(path)} is {dtype or type(leaf).__name__}. Return the quantity "
            "itself, not a comparison, and give its limits as lower and upper."
        )
    return jnp.asarray(leaf, dtype)
