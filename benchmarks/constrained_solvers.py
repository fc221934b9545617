"""Solvers for min f(x) within bounds, with 0 <= c(x) <= upper. Each upper limit is 0 or inf."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcgd

PEER_ITERATIONS = 3000


class Task(NamedTuple):
    """Without bounds, both of their arrays are infinite."""

    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    constraints: Callable[[jax.Array], jax.Array]
    upper: np.ndarray


class Answer(NamedTuple):
    """Multipliers are signed as jaxcgd's are. A solver that reports none is not judged by them."""

    x: Any
    claimed: bool
    evaluations: int
    multipliers: Any = None
    status: str = ""


def _ours(task: Task, budget: int) -> Answer:
    result = jaxcgd.minimize(
        task.fun,
        task.x0,
        bounds=task.bounds if np.isfinite(task.bounds).any() else None,
        constraints=jaxcgd.Constraint(task.constraints, 0, task.upper),
        maxfev=budget,
    )
    status = jaxcgd.Status(result.status).name
    return Answer(result.x, bool(result.success), int(result.nfev), result.multipliers, status)


def _as_dicts(task: Task, wrap: Callable[[Any], dict[str, Any]]) -> list[dict[str, Any]]:
    kinds = {"eq": np.flatnonzero(task.upper == 0), "ineq": np.flatnonzero(task.upper > 0)}
    return [
        {"type": kind, **wrap(lambda x, rows=rows: task.constraints(x)[rows])}
        for kind, rows in kinds.items()
        if rows.size
    ]


def _slsqp(task: Task, budget: int) -> Answer:
    both = jax.jit(jax.value_and_grad(task.fun))
    result = scipy.optimize.minimize(
        lambda x: tuple(map(np.array, both(x))),
        task.x0,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(*task.bounds),
        constraints=_as_dicts(task, lambda c: {"fun": jax.jit(c), "jac": jax.jit(jax.jacfwd(c))}),
        options={"ftol": 1e-10, "maxiter": PEER_ITERATIONS},
    )
    return Answer(result.x, bool(result.success), result.nfev)


def _slsqp_jax(task: Task, budget: int) -> Answer:
    """It counts only its steps."""
    import optimistix
    import slsqp_jax

    solution = slsqp_jax.minimize_like_scipy(
        task.fun,
        jnp.asarray(task.x0),
        bounds=scipy.optimize.Bounds(*task.bounds) if np.isfinite(task.bounds).any() else None,
        constraints=_as_dicts(task, lambda c: {"fun": c}),
        options={"max_steps": PEER_ITERATIONS},
    )
    claimed = bool(solution.result == optimistix.RESULTS.successful)
    return Answer(solution.value, claimed, int(solution.stats["num_steps"]))


def _ipopt(task: Task, budget: int) -> Answer:
    """With exact Hessians."""
    import ipyopt

    n, m, count = task.x0.size, task.upper.size, [0]
    triangle, value = np.tril_indices(n), jax.jit(task.fun)

    def counted(x: np.ndarray) -> float:
        count[0] += 1
        return float(value(x))

    def filling(function: Callable[..., jax.Array]) -> Callable[..., None]:
        compiled = jax.jit(function)
        return lambda *arguments: np.copyto(arguments[-1], np.ravel(compiled(*arguments[:-1])))

    def hessian(x: jax.Array, y: jax.Array, weight: float) -> jax.Array:
        return jax.hessian(lambda x: weight * task.fun(x) + y @ task.constraints(x))(x)[triangle]

    derivatives = jax.grad(task.fun), task.constraints, jax.jacfwd(task.constraints), hessian
    problem = ipyopt.Problem(
        *(n, *task.bounds, m, np.zeros(m), task.upper),
        *(tuple(np.indices((m, n)).reshape(2, -1)), triangle, counted),
        *map(filling, derivatives),
        ipopt_options={"print_level": 0, "sb": "yes", "max_iter": PEER_ITERATIONS},
    )
    x, _, status = problem.solve(np.array(task.x0))
    return Answer(x, status in (0, 1), count[0])


SOLVERS = {"auto": _ours, "SciPy SLSQP": _slsqp, "slsqp-jax": _slsqp_jax, "IPOPT": _ipopt}
