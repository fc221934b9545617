"""The options that every front end to the iteration shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcgd._base import checks
from jaxcgd._base.checks import Number
from jaxcgd._base.trees import Preconditioner
from jaxcgd._directions import methods
from jaxcgd._directions.methods import MethodOption
from jaxcgd._linesearch.constants import LineSearch, require_constants


class Options(NamedTuple):
    """The caller's options, as a pytree. ``minimize`` documents them."""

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
        return self._replace(method=methods.canonical(self.method))
