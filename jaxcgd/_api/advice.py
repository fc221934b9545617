"""What happened to a solve, and the option most likely to help."""

from typing import NamedTuple

import numpy as np

from jaxcgd._base import sizes
from jaxcgd._base.status import Status

SLOW_ITERATIONS = 2000
FAR_FROM_START = 1e5  # times the size of the start
SHORTEST_CHAIN = 20  # constraints: fewer are no chain of time steps
SLOW_FOR_BFGS = 20  # more for each unknown, since it has a whole matrix to learn


class Outcome(NamedTuple):
    """This holds all that the advice depends on."""

    status: int
    success: bool
    slow: bool
    flat: bool  # f does not change around the start, in any direction
    some_flat: bool  # it does not change around the end, in some direction
    still_falls: bool  # each new try has ended lower
    dead: str  # the names of the variables, on a plateau
    runaway: float  # about max |x|, if that has outgrown the start by far; otherwise 0
    method: str
    size: int
    double: bool
    finds_units: bool  # if not, the caller named a method or gave a preconditioner
    constraints: int


_ENDINGS = {
    Status.CONVERGED: "Converged: the gradient is within the tolerance.",
    Status.PRECISION_LIMIT: "Rounding error stopped progress before the stopping test held.",
    Status.MAX_ITERATIONS: "Out of iterations. Raise maxiter, or pass result.state as x0 to go on.",
    Status.MAX_EVALUATIONS: (
        "Out of evaluations. Raise maxfev, or pass result.state as x0 to go on."
    ),
    Status.NONFINITE_START: (
        "The start, its value or its gradient is not finite (NaN or infinity). Start "
        "inside the objective's domain."
    ),
    Status.UNBOUNDED: (
        "The objective appears to be unbounded below. Check its sign, or add a regulariser."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed, after retries too. Check the gradient "
        "(jax.test_util.check_grads), and that the objective is smooth and finite near x. If it "
        "runs an adaptive solver, as for an ODE, tighten that solver's tolerances."
    ),
    Status.STOPPED: "Stopped by the callback. Pass result.state as x0 to go on.",
    Status.INVALID_BOUNDS: (
        "The bounds leave no point: they hold NaN, or lower > upper. bounds is (lower, upper)."
    ),
    Status.RUNNING: "Still running.",
}
_WITH_CONSTRAINTS = {
    Status.CONVERGED: "Converged: the constraints are met, and f can fall no further along them.",
    Status.INFEASIBLE: (
        "The constraints cannot all be met near x: their violation is at a local minimum above "
        "zero. See if they contradict each other or the bounds, or start elsewhere."
    ),
    Status.NONFINITE_START: (
        "The start, the objective, a constraint or a gradient is not finite (NaN or infinity). "
        "Start inside their domains, and write norm(x) == 1 as sum(x**2) == 1."
    ),
    Status.UNBOUNDED: (
        "The objective appears to be unbounded below, on the constraints or just off them. Check "
        "its sign and theirs, or add bounds."
    ),
    Status.INVALID_BOUNDS: (
        "The bounds or a constraint's limits leave no point: they hold NaN, or lower > upper."
    ),
}
_OF_FITS = {
    Status.PRECISION_LIMIT: (
        "The fit did not settle. Rounding may hide the way down: centre any variable that is far "
        "from 0, such as a year, or use float64. Or the minimum may be at infinity: bound the "
        "variables, or simplify the model."
    ),
    Status.MAX_EVALUATIONS: "Out of evaluations. Raise maxfev, or start again from fit.x.",
    Status.LINE_SEARCH_FAILED: (
        "No step lowers the sum, though its slopes promise a fall. Start nearer, or use float64. "
        "Check that the model is smooth and finite near x. If it runs an adaptive solver, tighten "
        "that solver's tolerances."
    ),
}


def is_slow(nit: np.ndarray, method: str, size: int) -> np.ndarray:
    """Return whether another option would probably have been much quicker."""
    return nit > SLOW_ITERATIONS + (SLOW_FOR_BFGS * size if method == "bfgs" else 0)


def describe(solve: Outcome) -> str:
    """Return one solve's message."""
    doubtful = solve.some_flat or not (solve.success or solve.status == Status.UNBOUNDED)
    if not (solve.runaway and doubtful):
        return _describe_status(solve)
    return (
        f"{_describe_status(solve)} x has run far from its start, to about {solve.runaway:.0e}, so "
        "the minimum may be at infinity."
    )


def _describe_status(solve: Outcome) -> str:
    if solve.status == Status.PLATEAU:
        return _on_plateau(solve.dead)
    if solve.still_falls and not solve.success:
        return (
            "The objective still falls after each new start, so its minimum may be at infinity. "
            "Bound the variables, or simplify the model."
        )
    if solve.status == Status.PRECISION_LIMIT and not solve.success and solve.constraints:
        return (
            "The constraints and their multipliers could not be settled to the tolerance: see "
            "result.violation. Some may be nearly dependent, or have no gradient at the solution."
            + ("" if solve.double else " Use float64 (jax_enable_x64) for more digits.")
        )
    if solve.status == Status.PRECISION_LIMIT and not solve.success:
        return f"{_ENDINGS[Status(solve.status)]} {_against_rounding(solve)}"
    if solve.success and solve.flat:
        return (
            "The objective is flat around the start, so nothing was fitted. If the model "
            "underflows or saturates there, start nearer the data."
        )
    ending = (_ENDINGS | _WITH_CONSTRAINTS if solve.constraints else _ENDINGS)[Status(solve.status)]
    if solve.status == Status.PRECISION_LIMIT:
        ending = "Converged to working precision: rounding error hides any further descent."
    if solve.success and solve.some_flat:
        ending += (
            " The objective is flat in some direction, so it may not determine every variable. "
            "For a fit, jaxcgd.covariance shows which."
        )
    out_of_budget = solve.status in (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS)
    if out_of_budget or (solve.slow and solve.success):
        return f"{ending} {_against_slowness(solve)}"
    return ending


def describe_fit(
    status: int,
    success: bool,
    some_flat: bool,
    all_flat: bool,
    no_errors: bool,
    dead: str,
    residual: int,
) -> str:
    """Return the message of ``least_squares``. ``residual`` is the first that is not finite."""
    if status == Status.PLATEAU and dead:
        return _on_plateau(dead)
    if status == Status.PLATEAU:
        return (
            "The fit ended on a plateau: some change of the variables does not move the model "
            "there, as when a peak is lost, two parts have merged, or a valley leads to infinity. "
            "New tries gained nothing. Start nearer the data, bound the variables, or simplify the "
            "model."
        )
    if status == Status.NONFINITE_START:
        first = f" The first is number {residual}." if residual >= 0 else ""
        return (
            f"A residual or its derivative is not finite (NaN or infinity) at the start.{first} If "
            "the data have gaps, replace them by any number and multiply those residuals by 0. A "
            "power or a root of exactly 0 has no derivative, so raise such a datum to a tiny "
            "number. Otherwise start inside the model's domain."
        )
    if not success:
        return (_ENDINGS | _OF_FITS)[Status(status)]
    if no_errors:
        return (
            "Converged, but no error is known. That takes a free variable, more points than "
            "variables, and with a robust loss an f_scale of two or three times the noise."
        )
    if all_flat:
        return "Converged, but the data determine no variable. Simplify the model, or start nearer."
    return "Converged." + " The data do not determine the variables whose error is inf." * some_flat


def _on_plateau(dead: str) -> str:
    return (
        f"The solve ended on a plateau, where the objective no longer depends on {dead}. Putting "
        "them back to their starts gained nothing. Start them nearer the answer, bound them, or "
        "leave them out of the model."
    )


def _against_slowness(solve: Outcome) -> str:
    if solve.constraints >= SHORTEST_CHAIN:
        return "If the constraints are a chain of time steps, eliminate the states with lax.scan."
    if solve.method in ("bfgs", "newton"):
        return "If this method needs so many steps, the minimum may be at infinity: regularise."
    if not solve.finds_units:
        return 'Try method="auto". If you gave a preconditioner, try a better one, or none.'
    if solve.size <= sizes.AUTO_DENSE:
        return 'method="bfgs" is likely to need far fewer evaluations.'
    return "A preconditioner is the likeliest way to fewer iterations."


def _against_rounding(solve: Outcome) -> str:
    cures = ["If you gave a tolerance, it may be out of reach."]
    if not solve.double:
        cures.append("Use float64 (jax_enable_x64) for more digits.")
    if not solve.finds_units:
        cures.append('Without a preconditioner, method="auto" scales the variables.')
    return " ".join([*cures, "If the gradient is still large, check that the objective is smooth."])
