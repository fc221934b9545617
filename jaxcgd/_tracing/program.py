"""A traced function as a pytree: its jaxpr is the structure, and its data are the leaves."""

import dataclasses
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var, primitives

from jaxcgd._tracing import fingerprint
from jaxcgd._tracing.fingerprint import Fingerprint, Place, inner_jaxpr

_ARRAY, _REFERENCE = "array", "reference"
_lock = threading.Lock()

# XLA turns a power with one of these exponents into something much cheaper.
_CHEAP_EXPONENTS = frozenset({-1, 0, 0.5, 1, 2, 3})


class Code:
    """This is a jaxpr without its data. With no fingerprint it equals only itself.

    ``owners`` are what a compiled solve should not outlive, since it may hold their data.
    """

    def __init__(
        self, jaxpr: Any, inputs: list[Place], found: Fingerprint | None, function: Any
    ) -> None:
        self._jaxpr, self.fingerprint = jaxpr, found
        self._inputs: list[Place] | None = inputs  # until they have been made inputs
        self.has_effects = bool(jaxpr.effects)  # which include the use of a named axis
        self.varying_axes = frozenset().union(
            *(atom.aval.manual_axis_type.varying for atom in jaxpr.outvars[:1])
        )
        self.shapes = [atom.aval for atom in jaxpr.outvars]
        self.owner = _weak(function) if found and found.has_objects else None
        self.owners = [*(found.kept if found else ()), *([self.owner] if self.owner else ())]

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Code)
            and self.fingerprint is not None
            and self.fingerprint == other.fingerprint
        )

    @property
    def jaxpr(self) -> Any:
        """Return the traced jaxpr, with its constants and those literals as first inputs."""
        with _lock:
            if self._inputs is not None:
                self._jaxpr, self._inputs = _with_inputs(self._jaxpr, self._inputs), None
            return self._jaxpr


def _with_inputs(given: Any, places: list[Place]) -> Any:
    eqns, variables = [_without_kept_traces(eqn) for eqn in given.eqns], []
    for row, column in places:
        operands = list(eqns[row].invars)
        operands[column] = Var(operands[column].aval)
        variables.append(operands[column])
        eqns[row] = eqns[row].replace(invars=operands)
    return given.replace(
        constvars=[], invars=[*given.constvars, *variables, *given.invars], eqns=eqns
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """This is a traced function with its data, and is called as that function was."""

    arrays: list[Any]
    numbers: dict[str, Any]  # a vector for each dtype, since each argument of jit has a cost
    args: list[Any]  # inputs that follow those of the call
    code: Code = jax.tree.static()
    kinds: tuple[str, ...] = jax.tree.static()  # where each constant is
    outputs: Any = jax.tree.static()

    @classmethod
    def traced(cls, function: Callable[..., Any], owner: Any, *inputs: Any) -> "Program":
        """Trace ``function`` anew. ``owner`` is the caller's function that it runs."""
        structures = []

        def flat(*inputs: Any) -> list[Any]:
            leaves, structure = jax.tree.flatten(function(*inputs))
            structures.append(structure)
            return leaves

        closed = jax.make_jaxpr(flat)(*inputs)
        _refuse_writes(closed)
        if inside_jit():
            return cls._of(closed, [], None, owner, structures[0], [])
        places = _numbers_in(inner_jaxpr(closed))
        found = Fingerprint(inner_jaxpr(closed), set(places))
        return cls._of(closed, places, found, owner, structures[0], [])

    @classmethod
    def jitted(cls, function: Any, x: Any, args: tuple[Any, ...]) -> "Program | None":
        """Return the trace that JAX keeps of a jitted function, unless some inputs are static."""
        traced = function.trace(x, *args)
        closed = traced.jaxpr
        whole = traced.in_tree == jax.tree.structure(((x, *args), {}))
        if (
            not whole
            or closed.effects
            or len(inner_jaxpr(closed).invars) != traced.in_tree.num_leaves
        ):
            return None
        found = fingerprint.of_jitted(closed, with_constants=False)
        return cls._of(closed, [], found, function, traced.out_tree, jax.tree.leaves(args))

    @classmethod
    def _of(
        cls, closed: Any, places: list[Place], found: Any, owner: Any, outputs: Any, args: list[Any]
    ) -> "Program":
        kinds = [_REFERENCE if isinstance(a, jax.Ref) else _ARRAY for a in closed.consts]
        arrays = [jax.ref.get(a, ...) if isinstance(a, jax.Ref) else a for a in closed.consts]
        numbers: dict[str, list[Any]] = {}
        for row, column in places:
            literal = closed.eqns[row].invars[column]
            kinds.append(literal.aval.dtype.type.__name__)
            numbers.setdefault(kinds[-1], []).append(literal.val)
        vectors = {name: np.array(values, name) for name, values in numbers.items()}
        code = Code(inner_jaxpr(closed), places, found, owner)
        return cls(arrays, vectors, args, code, tuple(kinds), outputs)

    @property
    def covers_derivatives(self) -> bool:
        """Return whether programs with equal code have equal derivatives, too."""
        return self.code.fingerprint is not None and not self.code.fingerprint.has_rules

    def __call__(self, *inputs: Any) -> Any:
        arrays = iter(self.arrays)
        places = {name: iter(range(len(vector))) for name, vector in self.numbers.items()}

        def constant(kind: str) -> Any:
            if kind in places:
                return lax.index_in_dim(self.numbers[kind], next(places[kind]), keepdims=False)
            return jax.new_ref(next(arrays)) if kind == _REFERENCE else next(arrays)

        values = *map(constant, self.kinds), *jax.tree.leaves(inputs), *self.args
        return jax.tree.unflatten(self.outputs, jax.core.eval_jaxpr(self.code.jaxpr, [], *values))


def inside_jit() -> bool:
    """Tell whether operations on constants are staged, as under ``jit`` or in a loop."""
    return isinstance(lax.stop_gradient(np.float32(0)), jax.core.Tracer)


def _numbers_in(jaxpr: Any) -> list[Place]:
    """Return the outermost numbers, which become data, unless XLA gains much from them."""

    def is_data(eqn: Any, column: int, literal: Any) -> bool:
        if literal.aval.shape or eqn.primitive is lax.pad_p:
            return False
        if eqn.primitive is lax.pow_p and column and complex(literal.val) in _CHEAP_EXPONENTS:
            return False
        dtype = literal.aval.dtype
        return dtype.kind in "biufc" and jax.dtypes.canonicalize_dtype(dtype) == dtype

    return [
        (row, column)
        for row, eqn in enumerate(jaxpr.eqns)
        for column, atom in enumerate(eqn.invars)
        if type(atom) is Literal and is_data(eqn, column, atom)
    ]


def _without_kept_traces(eqn: Any) -> Any:
    """Copy the trace of each jitted function, so that the original can die with the function."""
    if eqn.primitive is not primitives.jit_p or not (inner := eqn.params["jaxpr"]).consts:
        return eqn
    return eqn.replace(params={**eqn.params, "jaxpr": inner.replace()})


def _weak(function: Any) -> weakref.ref[Any]:
    """A bound method lives as long as its object. What has no weak reference counts as dead."""
    try:
        return weakref.ref(getattr(function, "__self__", function))
    except TypeError:
        return weakref.ref(lambda: None)


def _refuse_writes(jaxpr: Any) -> None:
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects):
        raise TypeError(
            "The objective writes to a jax.Ref, but it must give the same value whenever it is "
            "called at one point. It may read a Ref; return what it would write with has_aux."
        )
