"""Splitting a jaxpr into code and constants.

Arrays and numbers become constants, so that new values run the same compiled program.
Whatever is not understood stays in the code, where a change means compiling again.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jax.scipy.special
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxcgd._tracing.code import Body, Code, Keyed, Operand, Step


@dataclasses.dataclass
class Reading:
    """What a jaxpr was split into."""

    code: Code
    constants: list[Any]
    number_dtypes: list[Any]  # for each constant: its dtype if it is a plain number, or None
    has_objects: bool  # whether the code holds Python objects that no jitted function owns
    has_rules: bool  # whether some of those are derivative rules, which a trace does not show


# XLA turns a power with one of these exponents into something much cheaper.
_CHEAP_EXPONENTS = frozenset({-1, 0, 0.5, 1, 2, 3})

_CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_LIBRARY_PACKAGES = frozenset({"builtins", "jax", "jaxlib", "ml_dtypes", "numpy"})
_JAX_FOLDER = str(Path(jax.__file__).parent)

# JAX's own functions with a custom rule, such as relu. Their rules never change.
_PUBLISHED = {
    name: function
    for module in (jax.nn, jax.scipy.special)
    for name, function in vars(module).items()
    if isinstance(function, jax.custom_jvp) and not function.nondiff_argnums
}

# Parameters of these types stand for themselves in a key. More are added as they are met.
_plain_types: set[type] = {type(None), bool, int, str}
_jitted: weakref.WeakKeyDictionary[Any, Reading] = weakref.WeakKeyDictionary()


def read(jaxpr: Any, keep_rules: bool = True) -> Reading:
    """Split a trace. Without its custom rules, the code is fit only to be evaluated."""
    return _Reader(lift_numbers=True, keep_rules=keep_rules).read(jaxpr)


def read_jitted(jaxpr: Any) -> Reading:
    """Split the trace of a jitted function. JAX keeps that, so it is read only once."""
    reading = _jitted.get(jaxpr)
    if reading is None:
        reading = _Reader(lift_numbers=False, keep_rules=True).read(jaxpr)
        if reading.has_objects:
            reading.code.owners = [*reading.code.owners, weakref.ref(jaxpr)]
        reading.has_objects = reading.has_rules = False
        _jitted[jaxpr] = reading
    return reading


class _Reader:
    """One pass over one jaxpr."""

    def __init__(self, lift_numbers: bool, keep_rules: bool) -> None:
        self._lift_numbers, self._keep_rules = lift_numbers, keep_rules
        self._constants: list[Any] = []
        self._number_dtypes: list[Any] = []
        self._types: list[Any] = []
        self._owners: list[weakref.ref[Any]] = []
        self._has_objects = self._has_rules = False

    def read(self, closed: Any) -> Reading:
        jaxpr = getattr(closed, "jaxpr", closed)
        self._types += [var.aval for var in jaxpr.invars]
        slots = {var: slot for slot, var in enumerate(jaxpr.invars)}
        count = len(slots)
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[var] = self._constant(value, var.aval, None)

        steps: list[Step] = []
        details = []
        for eqn in jaxpr.eqns:
            operands = tuple(
                [self._literal(a, eqn) if type(a) is Literal else slots[a] for a in eqn.invars]
            )
            operation, key, params = self._operation(eqn)
            steps.append((operation, operands, key, eqn.ctx))
            details.append((params, eqn.source_info))
            for var in eqn.outvars:
                slots[var] = count
                count += 1

        outputs = [self._literal(a) if type(a) is Literal else slots[a] for a in jaxpr.outvars]
        code = Code(tuple(self._types), tuple(steps), tuple(outputs), details)
        code.owners, code.has_effects = self._owners, bool(jaxpr.effects)
        return Reading(
            code, self._constants, self._number_dtypes, self._has_objects, self._has_rules
        )

    def _constant(self, value: Any, aval: Any, number_dtype: Any) -> int:
        self._constants.append(value)
        self._number_dtypes.append(number_dtype)
        self._types.append(aval if number_dtype is None else number_dtype)
        return ~(len(self._constants) - 1)

    def _literal(self, literal: Any, eqn: Any = None) -> Operand:
        value, aval = literal.val, literal.aval
        if aval.shape:
            return self._constant(value, aval, None)
        name = None if eqn is None else eqn.primitive.name
        simplifies = name == "pad" or (
            name == "pow" and literal is eqn.invars[1] and complex(value) in _CHEAP_EXPONENTS
        )
        passes_jit = jax.dtypes.canonicalize_dtype(aval.dtype) == aval.dtype
        if self._lift_numbers and passes_jit and not simplifies:
            return self._constant(value, aval, aval.dtype)
        return Keyed((aval, np.asarray(value).tobytes()), value)

    def _operation(self, eqn: JaxprEqn) -> tuple[Any, Hashable, dict[str, Any]]:
        """What to run, what stands for its parameters in the key, and those parameters."""
        name, params = eqn.primitive.name, eqn.params
        if not params:
            return eqn.primitive, None, params
        if name == "jit":
            inner = read_jitted(params["jaxpr"])
            if inner.constants or inner.code.owners:
                return "call", ((self._body(inner),),), {}
        elif name in _CUSTOM_DERIVATIVES:
            if (function := _published(eqn)) is not None:
                return function, None, {}
            if not self._keep_rules:
                return self._control_flow("call", [params["call_jaxpr"]])
            self._has_rules = True
        elif name == "cond" and len(params) == 1:
            return self._control_flow("cond", params["branches"])
        elif name == "while":
            counts = {key: params[key] for key in ("cond_nconsts", "body_nconsts")}
            return self._control_flow(
                "while", [params["cond_jaxpr"], params["body_jaxpr"]], **counts
            )
        elif name == "scan":
            return self._control_flow("scan", [params["jaxpr"]], **_scan_options(eqn))
        key = tuple(
            [
                (label, value if type(value) in _plain_types else self._key(value))
                for label, value in params.items()
            ]
        )
        return eqn.primitive, key, params

    def _control_flow(
        self, operation: str, jaxprs: Any, **options: Any
    ) -> tuple[str, Hashable, dict[str, Any]]:
        readings = (_Reader(self._lift_numbers, self._keep_rules).read(j) for j in jaxprs)
        return operation, (tuple(map(self._body, readings)), *options.values()), options

    def _body(self, inner: Reading) -> Body:
        body = Body(inner.code, len(self._constants))
        self._constants += inner.constants
        self._number_dtypes += inner.number_dtypes
        self._owners += inner.code.owners
        self._has_objects |= inner.has_objects
        self._has_rules |= inner.has_rules
        return body

    def _key(self, value: Any) -> Hashable:
        """What stands for one parameter of a primitive."""
        if isinstance(value, tuple | list):
            return tuple([v if type(v) in _plain_types else self._key(v) for v in value])
        if isinstance(value, ClosedJaxpr | Jaxpr):
            # The code holds this jaxpr whole, with its arrays and its rules.
            inner = read_jitted(value)
            self._has_objects |= bool(inner.constants or inner.code.owners)
            return inner.code, tuple(map(self._key, inner.constants))
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, float | complex | np.generic):
            return repr(value)  # NaN equals itself here
        if _belongs_to_library(value):
            if not callable(value):
                _plain_types.add(type(value))
            return value
        self._has_objects = True
        return value if _is_hashable(value) else Keyed(id(value), value)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _belongs_to_library(value: Any) -> bool:
    """Whether this is a constant of JAX or NumPy, which can hold nothing of the caller's."""
    named = isinstance(value, type | types.FunctionType)
    if not named and (callable(value) or hasattr(value, "call_wrapped")):
        return False
    source = value if named else type(value)
    return (
        str(source.__module__).partition(".")[0] in _LIBRARY_PACKAGES
        and "<locals>" not in source.__qualname__
        and _is_hashable(value)
    )


def _published(eqn: JaxprEqn) -> Any:
    """The function of JAX's that this equation calls with JAX's own rule, or None."""
    jaxpr = eqn.params["call_jaxpr"].jaxpr
    function = _published_at(jaxpr.debug_info.func_src_info)
    # A new rule around such a function bears its name, but holds the old one.
    rewrapped = any(inner.primitive.name in _CUSTOM_DERIVATIVES for inner in jaxpr.eqns)
    return None if rewrapped or eqn.params["num_consts"] else function


@functools.lru_cache(256)
def _published_at(place: str) -> Any:
    name, _, path = place.partition(" at ")
    return _PUBLISHED.get(name) if path.startswith(_JAX_FOLDER) else None


def _scan_options(eqn: JaxprEqn) -> dict[str, Any]:
    """The arguments of ``lax.scan``. What is scanned has one more axis outside the body."""
    body = eqn.params["jaxpr"].jaxpr

    def unscanned(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unscanned(eqn.outvars, body.outvars)
    fixed = unscanned(eqn.invars, body.invars) - carried
    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    return {"fixed": fixed, "carried": carried, **options}
