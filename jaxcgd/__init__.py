"""Hager and Zhang's CG_DESCENT for JAX. The names here are the whole public interface."""

from jaxcgd import _stored  # noqa: F401
from jaxcgd._adapters.optax.cg_descent import cg_descent
from jaxcgd._adapters.optax.direction import scale_by_conjugate_gradient
from jaxcgd._adapters.optax.line_search import scale_by_hager_zhang_linesearch
from jaxcgd._adapters.scipy.scipy_method import scipy_method
from jaxcgd._api.covariance import Covariance, covariance
from jaxcgd._api.fit import Fit
from jaxcgd._api.global_fit import global_fit
from jaxcgd._api.least_squares import least_squares
from jaxcgd._api.line_search import LineSearchResult, line_search
from jaxcgd._api.minimize import minimize
from jaxcgd._api.result import Result
from jaxcgd._api.solver import Solver
from jaxcgd._base.status import Status
from jaxcgd._descent.directions.methods import CG, CG2005, LBFGS, DaiLiao
from jaxcgd._descent.linesearch.constants import LineSearch
from jaxcgd._formats.history import History
from jaxcgd._formats.layouts import State
from jaxcgd._problem.constraints import Constraint

__version__ = "0.6.0"

__all__ = [
    "CG",
    "CG2005",
    "LBFGS",
    "Constraint",
    "Covariance",
    "DaiLiao",
    "Fit",
    "History",
    "LineSearch",
    "LineSearchResult",
    "Result",
    "Solver",
    "State",
    "Status",
    "cg_descent",
    "covariance",
    "global_fit",
    "least_squares",
    "line_search",
    "minimize",
    "scale_by_conjugate_gradient",
    "scale_by_hager_zhang_linesearch",
    "scipy_method",
]
