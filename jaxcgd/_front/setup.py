"""From the caller's arguments to an iteration that is ready to run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxcgd._base import checks
from jaxcgd._base.trees import Tree
from jaxcgd._front.result import Result
from jaxcgd._solve import resuming
from jaxcgd._solve.iteration import Iteration
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import State
from jaxcgd._tracing import staging
from jaxcgd._tracing.objective import Objective
from jaxcgd._tracing.staging import Data, Staged


def checked_start(x0: Any) -> Any:
    """Checks on ``x0`` that need its values, and so come before compiling."""
    if isinstance(x0, Result):
        raise TypeError("x0 is a Result. Pass result.state to resume, or result.x to start afresh.")
    if isinstance(x0, State):
        resuming.require_known_format(x0)
    return x0


class Setup(NamedTuple):
    """One problem, inside a trace. Only ``data`` and ``x0`` carry derivatives."""

    iteration: Iteration
    objective: Objective
    staged: Staged
    data: Data
    x0: Tree

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        start: Tree | State,
        args: tuple[Any, ...],
        has_aux: bool,
        options: Options,
    ) -> "Setup":
        """Trace the caller's functions at a point, or at the point of a state."""
        x0 = checks.as_parameters("x0", start.x if isinstance(start, State) else start)
        objective = Objective.of(fun, args, has_aux, options.value_and_grad)

        def preconditioner(vector: Tree) -> Tree:
            assert options.preconditioner is not None
            return checks.conform(
                "The preconditioner's result", options.preconditioner(vector), vector
            )

        staged, data, x0 = staging.stage(
            objective, None if options.preconditioner is None else preconditioner, x0
        )
        constants = lax.stop_gradient(data)
        options = jax.tree.map(
            lambda a: lax.stop_gradient(a) if isinstance(a, jax.Array) else a, options
        )
        objective = staged.objective(constants)
        iteration = Iteration.of(
            options._replace(preconditioner=staged.preconditioner(constants)),
            x0,
            staged.value_dtype,
        )
        return cls(iteration, objective, staged, data, x0)

    def first_state(self, start: Tree | State, history_rows: int) -> State:
        """Evaluate at the start, and begin or resume."""
        x = lax.stop_gradient(self.x0)
        at = self.objective.evaluate(x)
        if isinstance(start, State):
            return resuming.resume(self.iteration, lax.stop_gradient(start), x, at, history_rows)
        return self.iteration.start(x, at, history_rows)
