"""The names that pickles and exported programs know our types by. None may ever change.

A pickle names a type by its module. Public types give ``jaxcgd``, and the others this one.
"""

import sys
import types
from typing import Any

import jax

from jaxcgd._adapters.optax.protocol import SearchState
from jaxcgd._adapters.optax.states import DescentState, DirectionState, IterationState
from jaxcgd._api.covariance import Covariance
from jaxcgd._api.fit import Fit, Suspects
from jaxcgd._api.line_search import LineSearchResult
from jaxcgd._api.result import Result
from jaxcgd._base.status import Status
from jaxcgd._descent.directions.base import SearchDirection
from jaxcgd._descent.directions.bfgs import DenseMemory
from jaxcgd._descent.directions.compact_lbfgs import CompactMemory
from jaxcgd._descent.directions.conjugate import ConjugateMemory
from jaxcgd._descent.directions.lbfgs import LimitedMemory
from jaxcgd._descent.directions.methods import CG, CG2005, LBFGS, DaiLiao
from jaxcgd._descent.directions.scaled_conjugate import ScaledMemory
from jaxcgd._descent.linesearch.constants import LineSearch
from jaxcgd._formats.history import History
from jaxcgd._formats.layouts import (
    ConstrainedInternal,
    Internal,
    InternalWithStart,
    NewtonConstrainedInternal,
    NewtonInternal,
    Origin,
    Progress,
    State,
)

_PUBLIC_TUPLES = State, History
_PRIVATE_TUPLES = (
    *(Internal, InternalWithStart, ConstrainedInternal, Origin, Progress, SearchDirection),
    *(NewtonInternal, NewtonConstrainedInternal, Suspects),
    *(ConjugateMemory, DenseMemory, LimitedMemory, CompactMemory, ScaledMemory),
    *(DescentState, DirectionState, IterationState, SearchState),
)
_RECORDS = Result, Fit, Covariance, LineSearchResult, CG, CG2005, DaiLiao  # without static fields
_PUBLIC = *_PUBLIC_TUPLES, *_RECORDS, LineSearch, LBFGS, Status

# Where the pickles of releases up to 0.4.0 look for these types.
_FORMER_MODULES = """
    _history _interop _interop.optax_cg _interop.optax_search _linesearch.standalone _methods
    _progress _result _state _status _front _front.covariance _front.line_search _front.result
    _front.optax_call _front.optax_cg _front.optax_iteration _constraints.state _solve.history
    _solve.iterate _solve.recovery _solve.state _directions.base _directions.bfgs
    _directions.compact_lbfgs _directions.conjugate _directions.lbfgs _directions.methods
    _directions.scaled_conjugate _linesearch.constants _directions _linesearch _solve _constraints
    _optax _optax.any_method _optax.plain_cg _optax.protocol
"""


def _name_for_pickles() -> None:
    names: dict[str, Any] = {kind.__name__: kind for kind in (*_PUBLIC, *_PRIVATE_TUPLES)}
    for kind in names.values():
        kind.__module__ = "jaxcgd" if kind in _PUBLIC else __name__
    names["Course"] = SearchDirection  # in 0.1.0
    for name in (f"jaxcgd.{former}" for former in _FORMER_MODULES.split()):
        vars(sys.modules.setdefault(name, types.ModuleType(name))).update(names)


def _name_for_exports() -> None:
    def register(kind: type, write: Any, read: Any) -> None:
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"jaxcgd.{kind.__name__}",
            serialize_auxdata=write,
            deserialize_auxdata=read,
        )

    for kind in (*_PUBLIC_TUPLES, *_PRIVATE_TUPLES):
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"jaxcgd.{kind.__name__}"
        )
    for record in _RECORDS:
        register(record, lambda _: b"", lambda _: ())
    register(LineSearch, lambda static: bytes(map(bool, static)), lambda b: (bool(b[0]),))
    register(LBFGS, lambda m: b"%d" % m.memory_size, lambda b: LBFGS(memory_size=int(b)))


_name_for_pickles()
_name_for_exports()
