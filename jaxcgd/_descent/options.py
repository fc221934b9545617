"""The options that every front end to the iteration shares."""

import difflib
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from jaxcgd._base import checks
from jaxcgd._base.checks import Number
from jaxcgd._base.trees import Preconditioner
from jaxcgd._descent.directions import methods
from jaxcgd._descent.directions.methods import MethodOption
from jaxcgd._descent.linesearch.constants import LineSearch, require_constants


class Options(NamedTuple):
    """This pytree holds the caller's options, which ``minimize`` documents."""

    method: MethodOption = "auto"
    gtol: Number | None = None
    grtol: Number | None = None
    maxiter: Number | None = None
    maxfev: Number | None = None
    first_step: Number | None = None
    max_step: Number | None = None
    linesearch: LineSearch | None = None
    preconditioner: Preconditioner | None = None
    value_and_grad: Callable[..., Any] | None = None
    bounds: Any = None

    @property
    def has_tolerance(self) -> bool:
        """Return whether the caller gave a tolerance for the gradient."""
        return self.gtol is not None or self.grtol is not None

    def checked(self) -> "Options":
        """Raise on a bad option, and spell the method's name one way."""
        for name in ("gtol", "grtol", "maxiter"):
            checks.require(name, getattr(self, name), "at least 0", lambda v: v >= 0)
        checks.require("maxfev", self.maxfev, "at least 1", lambda v: v >= 1)
        for name in ("first_step", "max_step"):
            checks.require(name, getattr(self, name), "positive", lambda v: v > 0)
        require_constants(self.linesearch)
        for name in ("preconditioner", "value_and_grad"):
            if getattr(self, name) is not None:
                checks.require_callable(name, getattr(self, name))
        # jit takes no Python integer beyond 32 bits.
        fitting = Options._make(float(v) if type(v) is int and v >= 2**31 else v for v in self)
        return fitting._replace(method=methods.canonical(self.method))


# What users of SciPy, jaxopt and optimistix type.
_ADVICE = {
    "tol": "Use gtol, the tolerance on max|g|.",
    "atol": "Use gtol, the tolerance on max|g|.",
    "rtol": "Use grtol, the tolerance relative to the first gradient.",
    "ftol": "Leave it out: by default a solve ends when f can fall no further.",
    "xtol": "Leave it out: by default a solve ends when f can fall no further.",
    "jac": "JAX supplies the gradient; to give your own, pass value_and_grad.",
    "options": "Pass each option as a keyword, such as gtol=1e-8 or maxiter=500.",
    "hess": "No Hessian is needed; pass an approximate inverse as preconditioner.",
    "hessp": "No Hessian is needed; pass an approximate inverse as preconditioner.",
    "maxfun": "Use maxfev.",
    "max_steps": "Use maxiter.",
    "constraints": "Use jaxcgd.minimize, which takes constraints.",
    "ctol": "Use jaxcgd.minimize, which takes constraints.",
    "disp": "Print result.message, or give minimize progress=True.",
}


def refuse_unknown(caller: str, unknown: Collection[str], further: list[str]) -> None:
    """Raise if there are ``unknown`` options. ``further`` are the caller's own."""
    if not unknown:
        return
    name, known = min(unknown), [*Options._fields, *further]
    close = difflib.get_close_matches(name, known, n=1)
    advice = _ADVICE.get(name) or (
        f"Did you mean {close[0]}?" if close else f"It takes {', '.join(known)}."
    )
    raise TypeError(f"{caller} has no option {name!r}. {advice}")
