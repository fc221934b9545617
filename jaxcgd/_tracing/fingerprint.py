"""A value that is equal for two jaxprs only if they compute the same from the same inputs.

It lists every equation with its operands and parameters. A parameter of a type from JAX, NumPy or
Python is compared by type and value, and any other by identity, whatever its own ``==`` says.
So one that is new in each trace costs a compilation, and never an answer.
Only custom derivative rules are left out, since they are new in each trace and evaluating a
jaxpr does not use them. ``has_rules`` then says that the fingerprint does not cover derivatives.
"""

import dataclasses
import types
import weakref
from collections.abc import Callable, Collection, Hashable
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params, primitives
from jax.sharding import Mesh

_TRUSTED = "abc", "builtins", "enum", "jax", "jaxcgd", "jaxlib", "ml_dtypes", "numpy"

Place = tuple[int, int]  # an equation, and one of its operands


class Fingerprint:
    """This identifies ``jaxpr``, but for its constants and the literals at ``inputs``."""

    def __init__(self, jaxpr: Any, inputs: Collection[Place] = ()) -> None:
        self.has_rules = False
        self.has_objects = False  # such as a host callback, which may hold the caller's data
        self.kept: list[weakref.ref[Any]] = []  # once one of these dies, no trace can match
        self._key = self._of_jaxpr(jaxpr, inputs)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fingerprint) and self._key == other._key)

    def _of_jaxpr(self, jaxpr: Any, inputs: Collection[Place] = ()) -> Hashable:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {var: number for number, var in enumerate(variables)}

        def operand(atom: Any, place: Place | None = None) -> Hashable:
            if type(atom) is not Literal:
                return numbers[atom]
            return atom.aval, None if place in inputs else np.asarray(atom.val).tobytes()

        parts: list[Hashable] = [var.aval for var in variables]
        for row, eqn in enumerate(jaxpr.eqns):
            operands = [operand(atom, (row, k)) for k, atom in enumerate(eqn.invars)]
            parts.append((eqn.primitive, eqn.ctx, self._of_parameters(eqn), *operands))
            for var in eqn.outvars:
                numbers[var] = len(variables)
                variables.append(var)
        return tuple(parts), tuple(map(operand, jaxpr.outvars))

    def _of_parameters(self, eqn: Any) -> Hashable:
        parameters = eqn.params
        if (function := _under_rule(eqn)) is not None:
            self.has_rules = True
            return self._of_value(function)
        if eqn.primitive is primitives.jit_p:
            inner = of_jitted(parameters["jaxpr"], with_constants=True)
            self.kept += inner.kept
            parameters = {**parameters, "jaxpr": inner}
        return tuple([(name, self._of_value(value)) for name, value in parameters.items()])

    def _of_value(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, str):
            return type(value), value
        if isinstance(value, tuple | list):
            return type(value), *map(self._of_value, value)
        if isinstance(value, Jaxpr) or isinstance(getattr(value, "jaxpr", None), Jaxpr):
            constants = [object() for _ in getattr(value, "consts", ())]
            self.has_objects |= bool(constants)
            return self._of_jaxpr(inner_jaxpr(value)), *constants
        if isinstance(value, float | complex | np.generic):
            return type(value).__name__, repr(value)  # 0.0 is not -0.0, and NaN is NaN
        if callable(value) and not isinstance(value, type | Mesh):
            self.has_objects |= not isinstance(value, types.FunctionType) or bool(value.__closure__)
        if type(value).__module__.partition(".")[0] not in _TRUSTED:
            self.has_objects = True
            return _Identity(value)
        if dataclasses.is_dataclass(value) and not isinstance(value, type) and callable(value):
            # JAX's wrapper of a host callback, which would compare the caller's function.
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return type(value), self._of_value(fields)
        try:
            hash(value)
        except TypeError:
            self.has_objects = True
            return object()
        return type(value), value


class _Identity:
    """This keeps its object alive, so that no other can take its address."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value


def inner_jaxpr(closed: Any) -> Any:
    """Return the jaxpr itself. Before jax 0.12, one with constants came in a wrapper."""
    return closed if isinstance(closed, Jaxpr) else closed.jaxpr


def _under_rule(eqn: Any) -> Any:
    """Return the jaxpr of a function with a custom derivative, if the equation calls one."""
    if eqn.primitive in (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p):
        return eqn.params["call_jaxpr"]
    # With jax_custom_jvp3 or vjp3. Should this form change, each call compiles, and is still right.
    call = eqn.params.get("_prim")
    if type(call).__name__ in ("CustomJVPTraced", "CustomVJPTraced"):
        return getattr(getattr(call, "traced", None), "jaxpr", None)
    return None


def holds(jaxpr: Any, wanted: Callable[[Any], bool]) -> bool:
    """Return whether the jaxpr has a ``wanted`` equation, at any depth."""
    return any(
        wanted(eqn) or any(holds(inner, wanted) for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


def holds_reverse_rules(jaxpr: Any) -> bool:
    """Return whether the jaxpr calls a ``custom_vjp``."""

    def is_one(eqn: Any) -> bool:
        kind = type(eqn.params.get("_prim")).__name__
        return eqn.primitive is primitives.custom_vjp_call_p or kind == "CustomVJPTraced"

    return holds(jaxpr, is_one)


def holds_rules(jaxpr: Any) -> bool:
    """Return whether the jaxpr calls a function with a custom derivative."""
    return holds(jaxpr, lambda eqn: _under_rule(eqn) is not None)


_of_jitted: weakref.WeakKeyDictionary[Any, dict[bool, Fingerprint]] = weakref.WeakKeyDictionary()


def of_jitted(closed: Any, with_constants: bool) -> Fingerprint:
    """Return the fingerprint of a jitted function's trace.

    JAX reuses that trace with its arrays and rules. If it has any, its identity stands for them.
    """
    known = _of_jitted.setdefault(closed, {})
    if with_constants not in known:
        found = Fingerprint(inner_jaxpr(closed))
        if found.has_rules or found.has_objects or (with_constants and closed.consts):
            found.has_rules = found.has_objects = False
            found.kept = [weakref.ref(closed)]
            found._key, found._hash = found.kept[0], id(closed)
        known[with_constants] = found
    return known[with_constants]
