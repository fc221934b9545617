"""Hager and Zhang's CG_DESCENT for JAX. The names here are the whole public interface."""

from jaxcgd._history import History
from jaxcgd._interop.optax_cg import cg_descent, scale_by_conjugate_gradient
from jaxcgd._interop.optax_search import scale_by_hager_zhang_linesearch
from jaxcgd._interop.scipy_method import scipy_method
from jaxcgd._linesearch.constants import LineSearch
from jaxcgd._linesearch.standalone import LineSearchResult, line_search
from jaxcgd._methods import CG, CG2005, LBFGS, DaiLiao
from jaxcgd._minimize import minimize
from jaxcgd._result import Result
from jaxcgd._solver import Solver
from jaxcgd._state import State
from jaxcgd._status import Status

__version__ = "0.1.0"

__all__ = [
    "CG",
    "CG2005",
    "LBFGS",
    "DaiLiao",
    "History",
    "LineSearch",
    "LineSearchResult",
    "Result",
    "Solver",
    "State",
    "Status",
    "cg_descent",
    "line_search",
    "minimize",
    "scale_by_conjugate_gradient",
    "scale_by_hager_zhang_linesearch",
    "scipy_method",
]
