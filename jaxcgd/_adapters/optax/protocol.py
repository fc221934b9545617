"""optax's protocol for a line search: the arguments of ``update``, and the state it leaves."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcgd._base import checks, trees
from jaxcgd._base.checks import Number
from jaxcgd._base.objective import Evaluation, Objective, as_value
from jaxcgd._base.precision import Precision
from jaxcgd._base.status import Status
from jaxcgd._base.trees import Tree
from jaxcgd._descent.linesearch import noise
from jaxcgd._descent.linesearch.constants import LineSearch
from jaxcgd._descent.linesearch.default import DEFAULT
from jaxcgd._descent.linesearch.records import Search
from jaxcgd._descent.linesearch.rules import Rules
from jaxcgd._descent.linesearch.strategy import Strategy
from jaxcgd._xla.fusion import with_all_tangents
from jaxcgd._xla.packed_loop import only_if


class SearchState(NamedTuple):
    """This is the outcome of the last search. Users store it, so its layout is a format."""

    value: jax.Array  # at the new parameters; infinite before the first update
    grad: Tree
    learning_rate: jax.Array
    status: jax.Array
    num_linesearch_steps: jax.Array
    noise: jax.Array


def real_option(value: Any) -> Any:
    """Return an option as a real number, since inject_hyperparams may cast it to complex."""
    return value.real if isinstance(value, jax.Array) else value


def checked_constants(
    max_linesearch_steps: Number, delta: Number, sigma: Number, epsilon: Number | None
) -> dict[str, Any]:
    """Return the fields of a ``LineSearch`` as a dict, which optimistix can walk."""
    checks.require("max_linesearch_steps", max_linesearch_steps, "at least 1", lambda v: v >= 1)
    constants: dict[str, Any] = {
        "max_trials": max_linesearch_steps,
        "delta": delta,
        "sigma": sigma,
        "epsilon": epsilon,
    }
    constants = {name: real_option(value) for name, value in constants.items()}
    LineSearch(**constants)
    return constants


def as_params(params: Tree) -> Tree:
    """Return the parameters as JAX arrays."""
    return jax.tree.map(jnp.asarray, checks.as_parameters("params", params))


def scalar_dtype(params: Tree) -> Any:
    """Return the dtype of stored scalars, which ``init`` chooses without the objective."""
    return Precision.of(params, jnp.float16).dtype


def init_search(params: Tree) -> SearchState:
    params = as_params(params)
    dtype = scalar_dtype(params)
    # value_and_grad_from_state needs the objective's own dtype: most likely the finest.
    reals = [jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(params)]
    value_dtype = reals[0] if len(set(reals)) == 1 else dtype
    return SearchState(
        value=jnp.full((), jnp.inf, value_dtype),
        grad=trees.zeros_like(params),
        learning_rate=jnp.zeros((), dtype),
        status=jnp.int32(Status.RUNNING),
        num_linesearch_steps=jnp.int32(0),
        noise=jnp.zeros((), dtype),
    )


def stored_like(new: Any, old: Any) -> Any:
    """Return ``new`` in the dtypes of ``old``, so that the state can be a loop's carry."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


class UpdateCall(NamedTuple):
    """This is the arguments of one ``update``."""

    params: Tree
    here: Evaluation
    objective: Objective
    rules: Rules
    conjugated: jax.Array | bool = False  # whether the caller conjugated ``grad``
    evaluations: jax.Array | int = 0  # spent on finding that out

    @classmethod
    def of(
        cls,
        params: Tree,
        state: SearchState,
        keywords: dict[str, Any],
        constants: dict[str, Any],
        max_step: Number | None,
        has_aux: bool = False,
        strategy: Strategy = DEFAULT,
    ) -> "UpdateCall":
        """Check the call, and bind the data keywords that ``value_fn`` takes."""
        data = dict(keywords)
        given = {name: data.pop(name, None) for name in ("value", "grad", "value_fn")}
        missing = [name for name, item in {"params": params, **given}.items() if item is None]
        if missing:
            raise TypeError(
                f"A line search needs {' and '.join(missing)} in update. Call it as\n"
                "    value, grad = jax.value_and_grad(loss)(params)\n"
                "    updates, state = optimiser.update(\n"
                "        grad, state, params, value=value, grad=grad, value_fn=loss\n"
                "    )"
            )
        value_fn = given["value_fn"]
        checks.require_callable("value_fn", value_fn)
        data = _accepted_by(value_fn, data)
        params = as_params(params)
        value = given["value"]
        value = as_value(value[0] if has_aux and isinstance(value, tuple) else value)
        value = jax.checkpoint(jnp.negative, prevent_cse=False, policy=_refuse_reverse_mode)(-value)
        here = Evaluation(value, checks.conform("grad", given["grad"], params))
        params, here = with_all_tangents((params, here))
        rules = Rules.of(
            LineSearch(**constants),
            real_option(max_step),
            Precision.of(params, here.fun.dtype),
            strategy,
        )
        with_aux = Objective.of(lambda p: value_fn(p, **data), has_aux=has_aux)
        call = cls(params, here, Objective(lambda p: (with_aux.value(p), None)), rules)
        is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(params)))
        return call._with_convention(state.grad) if is_complex else call

    def _with_convention(self, stored: Tree) -> "UpdateCall":
        """Find out whether ``grad`` is JAX's gradient or its conjugate: optax uses both.

        The gradient stored by the last search tells, unless it is stale. Then one more
        evaluation does.
        """
        given, precision = self.here.jac, self.rules.precision
        stored = checks.conform("The state's grad", stored, given)

        def distance(a: Tree, b: Tree) -> jax.Array:
            return trees.max_abs(jax.tree.map(jnp.subtract, a, b), precision.dtype)

        gap = jnp.minimum(distance(given, stored), distance(trees.conj(given), stored))
        stale = gap > precision.point_eps**0.5 * trees.max_abs(given, precision.dtype)
        true = only_if(stale, lambda _: self.objective.evaluate(self.params).jac, stored, gap)
        conjugated = distance(trees.conj(given), true) < distance(given, true)
        here = self.here._replace(jac=trees.where(conjugated, trees.conj(given), given))
        return self._replace(here=here, conjugated=conjugated, evaluations=stale.astype(jnp.int32))

    def ascent(self, updates: Tree) -> Tree:
        """Turn a gradient that follows the convention of ``grad`` into a direction uphill."""
        updates = checks.conform("updates", updates, self.params)
        return trees.where(self.conjugated, updates, trees.conj(updates))

    def outcome(
        self, search: Search, at: Evaluation, x: Tree, state: SearchState
    ) -> tuple[Tree, SearchState]:
        """Return the update that takes the parameters to ``x``, and the new state."""
        # A difference, so that adding it gives the very point that was evaluated.
        updates = jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(b), a - b, 0), x, self.params)
        usable = search.status != Status.NONFINITE_START
        new = SearchState(
            value=jnp.where(usable, at.fun, jnp.inf),
            grad=trees.where(usable, at.jac, trees.zeros_like(at.jac)),
            learning_rate=search.step,
            status=search.status,
            num_linesearch_steps=search.trials + self.evaluations,
            noise=noise.after_fall(noise.noise_to_remember(search), self.here.fun - at.fun),
        )
        return updates, stored_like(new, state)


def _refuse_reverse_mode(*equation: Any, **parameters: Any) -> bool:
    """JAX asks a checkpoint's policy what to keep for reverse mode, and at no other time."""
    raise TypeError(
        "An update by a line search has no reverse-mode derivative, since the search is a while "
        "loop. Take jax.jacfwd or jax.jvp of the training loop. For the derivative of the trained "
        "parameters, train by jaxcgd.minimize, which has both modes."
    )


def _accepted_by(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """A chain sends every keyword to every member, so the others are ignored."""
    if not keywords:
        return keywords
    parameters = list(inspect.signature(function).parameters.values())
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return keywords
    accepted = {p.name: keywords[p.name] for p in parameters[1:] if p.name in keywords}
    supplied = accepted.keys() | getattr(function, "keywords", {}).keys()
    defaulted = [p.name for p in parameters[1:] if p.default is not p.empty]
    unset, ignored = set(defaulted) - supplied, keywords.keys() - accepted.keys()
    if unset and ignored:
        warnings.warn(
            f"value_fn takes no {', '.join(sorted(ignored))}, so that is ignored, and it uses its "
            f"default for {', '.join(sorted(unset))}. If this is no misspelling, bind the default "
            "with functools.partial.",
            stacklevel=4,
        )
    return accepted
