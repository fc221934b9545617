"""What users store: the names that pickles and exported programs know our types by."""

import sys
import types
from typing import Any

import jax

from jaxcgd._base.status import Status
from jaxcgd._constraints.state import ConstrainedInternal
from jaxcgd._directions import base
from jaxcgd._directions.base import SearchDirection
from jaxcgd._directions.bfgs import DenseMemory
from jaxcgd._directions.compact_lbfgs import CompactMemory
from jaxcgd._directions.conjugate import ConjugateMemory
from jaxcgd._directions.lbfgs import LimitedMemory
from jaxcgd._directions.methods import CG, CG2005, LBFGS, DaiLiao
from jaxcgd._directions.scaled_conjugate import ScaledMemory
from jaxcgd._front.covariance import Covariance
from jaxcgd._front.line_search import LineSearchResult, line_search
from jaxcgd._front.minimize import minimize
from jaxcgd._front.result import Result
from jaxcgd._front.solver import Solver
from jaxcgd._linesearch.constants import LineSearch
from jaxcgd._optax.any_method import IterationState
from jaxcgd._optax.cg_descent import cg_descent
from jaxcgd._optax.line_search import scale_by_hager_zhang_linesearch
from jaxcgd._optax.plain_cg import (
    DescentState,
    DirectionState,
    scale_by_conjugate_gradient,
)
from jaxcgd._optax.protocol import SearchState
from jaxcgd._scipy.scipy_method import scipy_method
from jaxcgd._solve.history import History
from jaxcgd._solve.iterate import Origin
from jaxcgd._solve.options import Options
from jaxcgd._solve.state import Internal, Progress, State

# A pickle names each class by its module. These modules have gone.
_FORMER_MODULES: dict[str, list[Any]] = {
    # 0.1.0
    "_history": [History],
    "_interop": [],
    "_interop.optax_cg": [DescentState, DirectionState, cg_descent, scale_by_conjugate_gradient],
    "_interop.optax_search": [SearchState, scale_by_hager_zhang_linesearch],
    "_interop.scipy_method": [scipy_method],
    "_linesearch.standalone": [LineSearchResult, line_search],
    "_methods": [CG, CG2005, DaiLiao, LBFGS],
    "_minimize": [minimize],
    "_options": [Options],
    "_progress": [Origin, Progress],
    "_result": [Result],
    "_solver": [Solver],
    "_state": [Internal, State],
    "_status": [Status],
    # 0.2.0
    "_front.cg_descent": [cg_descent],
    "_front.optax_call": [SearchState],
    "_front.optax_cg": [DescentState, DirectionState, scale_by_conjugate_gradient],
    "_front.optax_iteration": [IterationState],
    "_front.optax_search": [scale_by_hager_zhang_linesearch],
    "_front.scipy_method": [scipy_method],
    # 0.2.0 and 0.3.0
    "_solve.recovery": [Origin, Progress],
}

# An exported program names them "jaxcgd.<class>". Neither kind of name may ever change.
_TUPLES = (
    *(State, Internal, ConstrainedInternal, History, Origin, Progress, SearchDirection),
    *(ConjugateMemory, DenseMemory, LimitedMemory, CompactMemory, ScaledMemory),
    *(DescentState, DirectionState, IterationState, SearchState),
)
_WITHOUT_STATIC_FIELDS = Result, Covariance, LineSearchResult, CG, CG2005, DaiLiao


def register() -> None:
    """Make old pickles load, and our pytrees pass through ``jax.export``."""
    for name, members in _FORMER_MODULES.items():
        module = sys.modules[f"jaxcgd.{name}"] = types.ModuleType(f"jaxcgd.{name}")
        vars(module).update({member.__name__: member for member in members})
    vars(base)["Course"] = SearchDirection  # its name in 0.1.0
    for kind in _TUPLES:
        jax.export.register_namedtuple_serialization(kind, serialized_name=_exported_name(kind))
    for record in _WITHOUT_STATIC_FIELDS:
        _register_node(record, lambda _: b"", lambda _: ())
    _register_node(LineSearch, lambda static: bytes(map(bool, static)), lambda b: (bool(b[0]),))
    _register_node(LBFGS, lambda m: b"%d" % m.memory_size, lambda b: LBFGS(memory_size=int(b)))


def _register_node(kind: type, write: Any, read: Any) -> None:
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=_exported_name(kind),
        serialize_auxdata=write,
        deserialize_auxdata=read,
    )


def _exported_name(kind: type) -> str:
    return f"jaxcgd.{kind.__name__}"
