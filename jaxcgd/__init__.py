"""Hager and Zhang's CG_DESCENT for JAX. The names here are the whole public interface."""

from jaxcgd import _stored
from jaxcgd._base.status import Status
from jaxcgd._directions.methods import CG, CG2005, LBFGS, DaiLiao
from jaxcgd._front.constraints import Constraint
from jaxcgd._front.covariance import Covariance, covariance
from jaxcgd._front.line_search import LineSearchResult, line_search
from jaxcgd._front.minimize import minimize
from jaxcgd._front.result import Result
from jaxcgd._front.solver import Solver
from jaxcgd._linesearch.constants import LineSearch
from jaxcgd._optax.cg_descent import cg_descent
from jaxcgd._optax.line_search import scale_by_hager_zhang_linesearch
from jaxcgd._optax.plain_cg import scale_by_conjugate_gradient
from jaxcgd._scipy.scipy_method import scipy_method
from jaxcgd._solve.history import History
from jaxcgd._solve.state import State

_stored.register()

__version__ = "0.4.0"

__all__ = [
    "CG",
    "CG2005",
    "LBFGS",
    "Constraint",
    "Covariance",
    "DaiLiao",
    "History",
    "LineSearch",
    "LineSearchResult",
    "Result",
    "Solver",
    "State",
    "Status",
    "cg_descent",
    "covariance",
    "line_search",
    "minimize",
    "scale_by_conjugate_gradient",
    "scale_by_hager_zhang_linesearch",
    "scipy_method",
]
