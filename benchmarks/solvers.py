"""Every solver behind one interface, with one stopping test and one budget.

A solver is a function ``(fun, x0, gtol, budget) -> Outcome``. It stops when
``max|g| <= gtol`` or after about ``budget`` gradients. Some also take ``bounds``, and g is then
the projected gradient.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcgd

Objective = Callable[[Any], jax.Array]


class Outcome(NamedTuple):
    """Where a solver ended, what that cost, and whether it claims success."""

    x: Any
    gradients: Any
    values: Any
    claimed: Any


def max_abs(tree: Any) -> jax.Array:
    """The largest magnitude in a pytree."""
    return jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree)]))


def projected(x: Any, grad: Any, bounds: Any) -> Any:
    """x - P(x - g), without the rounding of x - g."""
    return grad if bounds is None else jnp.clip(grad, x - bounds[1], x - bounds[0])


def _ours(
    fun: Objective, x0: Any, gtol: Any, budget: int, method: str, bounds: Any = None
) -> Outcome:
    result = jaxcgd.minimize(
        fun, x0, gtol=gtol, maxiter=budget, maxfev=3 * budget, method=method, bounds=bounds
    )
    return Outcome(result.x, result.njev, result.nfev - result.njev, result.success)


def _optax_lbfgs(fun: Objective, x0: Any, gtol: Any, budget: int) -> Outcome:
    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state, count, _ = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        count += optax.tree.get(state, "num_linesearch_steps").astype(count.dtype)
        norm = max_abs(optax.tree.get(state, "grad"))
        return optax.apply_updates(x, updates), state, count, norm

    start = x0, optimiser.init(x0), jnp.int32(1), jnp.full_like(max_abs(x0), jnp.inf)
    x, _, count, norm = jax.lax.while_loop(
        lambda carry: (carry[3] > gtol) & (carry[2] < budget), step, start
    )
    return Outcome(x, count, 0, norm <= gtol)


def _optimistix(kind: str, fun: Objective, x0: Any, gtol: Any, budget: int) -> Outcome:
    import optimistix

    class GradientTest(getattr(optimistix, kind)):  # type: ignore[misc]
        def terminate(self, fn, y, args, options, state, tags):  # type: ignore[no-untyped-def]
            going = state.first_step | (max_abs(state.f_info.grad) > gtol)
            return ~going, optimistix.RESULTS.successful

    solver = GradientTest(rtol=0.0, atol=0.0)
    solution = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=budget, throw=False)
    claimed = solution.result == optimistix.RESULTS.successful
    return Outcome(solution.value, solution.stats["num_steps"], 0, claimed)


def _jaxopt(
    kind: str, fun: Objective, x0: Any, gtol: Any, budget: int, bounds: Any = None
) -> Outcome:
    import jaxopt

    solver, box = getattr(jaxopt, kind)(fun, tol=0.0, maxiter=budget), [bounds] if bounds else []

    def largest(x: Any, state: Any) -> jax.Array:
        return max_abs(projected(x, state.grad, bounds))

    x, state = jax.lax.while_loop(
        lambda at: (largest(*at) > gtol) & (at[1].num_grad_eval < budget),
        lambda at: tuple(solver.update(*at, *box)),
        (x0, solver.init_state(x0, *box)),
    )
    return Outcome(x, state.num_grad_eval, 0, largest(x, state) <= gtol)


def _jax_bfgs(fun: Objective, x0: Any, gtol: Any, budget: int) -> Outcome:
    from jax.scipy.optimize import minimize

    result = minimize(fun, x0, method="BFGS", options={"gtol": gtol, "maxiter": budget})
    return Outcome(result.x, result.njev, 0, result.success)


class _OverBudget(Exception):
    pass


class _Counted:
    """A jitted objective for solvers that call it from Python."""

    def __init__(self, fun: Objective, x0: jax.Array, budget: int) -> None:
        self._value = jax.jit(fun).lower(x0).compile()
        self._both = jax.jit(jax.value_and_grad(fun)).lower(x0).compile()
        self._budget = budget
        self.reset(x0)

    def reset(self, x0: Any) -> None:
        self.gradients = self.values = 0
        self.latest = np.array(x0)

    def value(self, x: np.ndarray) -> float:
        self.values += 1
        return float(self._value(x))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self.gradients >= self._budget:
            self.latest = np.array(x)
            raise _OverBudget
        self.gradients += 1
        value, grad = self._both(x)
        return float(value), np.asarray(grad)

    def both_in_place(self, out: np.ndarray, x: np.ndarray) -> float:
        value, out[:] = self.both(x)
        return value


def _c_code(counted: _Counted, x0: np.ndarray, gtol: float, **options: Any) -> Any:
    import pycgdescent

    return pycgdescent.minimize(
        counted.value,
        x0,
        jac=counted.both_in_place,  # type: ignore[arg-type]
        funjac=counted.both_in_place,
        tol=gtol,
        options={"PrintLevel": 0, "StopRule": True, "StopFac": 0.0, **options},
    )


def _scipy(method: str, counted: _Counted, x0: np.ndarray, gtol: float, bounds: Any = None) -> Any:
    import scipy.optimize

    options = {"gtol": gtol, "maxiter": 10**9}
    if method == "L-BFGS-B":
        options |= {"ftol": 0.0, "maxfun": 10**9}
    box = bounds and scipy.optimize.Bounds(*map(np.array, bounds))
    return scipy.optimize.minimize(
        counted.both, x0, jac=True, method=method, bounds=box, options=options
    )


METHODS = [
    "auto",
    "cg",
    "cg2005",
    "lbfgs",
    "bfgs",
    "dy",
    "dyhs",
    "prp+",
    "hs",
    "fr",
    "dl",
    "perry-shanno",
]

JITTED: dict[str, Callable[..., Outcome]] = {
    **{name: functools.partial(_ours, method=name) for name in METHODS},
    "optax L-BFGS": _optax_lbfgs,
    "optimistix L-BFGS": functools.partial(_optimistix, "LBFGS"),
    "optimistix BFGS": functools.partial(_optimistix, "BFGS"),
    "optimistix CG": functools.partial(_optimistix, "NonlinearCG"),
    "jaxopt CG": functools.partial(_jaxopt, "NonlinearCG"),
    "jaxopt L-BFGS": functools.partial(_jaxopt, "LBFGS"),
    "jaxopt L-BFGS-B": functools.partial(_jaxopt, "LBFGSB"),
    "jax.scipy BFGS": _jax_bfgs,
}

_HOSTED: dict[str, Callable[..., Any]] = {
    "C default": _c_code,
    "C plain CG": functools.partial(_c_code, memory=0),
    "SciPy BFGS": functools.partial(_scipy, "BFGS"),
    "SciPy CG": functools.partial(_scipy, "CG"),
    "SciPy L-BFGS-B": functools.partial(_scipy, "L-BFGS-B"),
}

NAMES = [*JITTED, *_HOSTED]


def prepare(
    solver: str,
    fun: Objective,
    x0: jax.Array,
    budget: int,
    default_gtol: bool = False,
    bounds: Any = None,
) -> Callable[[Any], Outcome]:
    """Compile a solve, and return a function of ``gtol`` that only runs it."""
    box = {} if bounds is None else {"bounds": bounds}
    if solver in JITTED:
        solve = functools.partial(JITTED[solver], fun, budget=budget)
        compiled = jax.jit(solve).lower(x0, None if default_gtol else 1.0, **box).compile()
        return lambda gtol: jax.block_until_ready(compiled(x0, gtol, **box))

    counted = _Counted(fun, x0, budget)

    def run(gtol: float) -> Outcome:
        counted.reset(x0)
        with contextlib.suppress(_OverBudget), np.errstate(all="ignore"):
            result = _HOSTED[solver](counted, np.array(x0), gtol, **box)
            return Outcome(result.x, counted.gradients, counted.values, result.success)
        return Outcome(counted.latest, counted.gradients, counted.values, False)

    return run
