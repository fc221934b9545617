"""A traced function as a pytree: its code is the structure, and its data are the leaves."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxcgd._tracing import reading
from jaxcgd._tracing.code import Code
from jaxcgd._tracing.reading import Reading

_STATIC = {"static": True}
_REFERENCE = "reference"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Call it as the function that was traced."""

    arrays: list[Any]
    numbers: dict[str, Any]  # a vector for each dtype, since each argument of jit has a cost
    args: list[Any]  # inputs that follow those of the call
    code: Code = dataclasses.field(metadata=_STATIC)
    kinds: tuple[Any, ...] = dataclasses.field(metadata=_STATIC)  # where each constant is
    outputs: Any = dataclasses.field(metadata=_STATIC)

    @classmethod
    def of(cls, found: Reading, outputs: Any, args: list[Any]) -> "Program":
        """Take the constants as they are now."""
        arrays, kinds = [], []
        numbers: dict[Any, list[Any]] = {}
        for value, dtype in zip(found.constants, found.number_dtypes, strict=True):
            if dtype is not None:
                numbers.setdefault(dtype, []).append(value)
            elif isinstance(value, jax.Ref):
                dtype = _REFERENCE
                arrays.append(jax.ref.get(value, ...))
            else:
                arrays.append(value)
            kinds.append(dtype)
        vectors = {_name(dtype): np.array(values, dtype) for dtype, values in numbers.items()}
        return cls(arrays, vectors, args, found.code, tuple(kinds), outputs)

    def __call__(self, *inputs: Any) -> Any:
        arrays = iter(self.arrays)
        places = {name: iter(range(len(vector))) for name, vector in self.numbers.items()}

        def constant(kind: Any) -> Any:
            if kind is None:
                return next(arrays)
            if kind is _REFERENCE:
                return jax.new_ref(next(arrays))
            name = _name(kind)
            return lax.index_in_dim(self.numbers[name], next(places[name]), keepdims=False)

        constants = [constant(kind) for kind in self.kinds]
        results = self.code.run(constants, jax.tree.leaves(inputs) + self.args)
        return jax.tree.unflatten(self.outputs, results)


def _name(dtype: Any) -> str:
    return dtype.type.__name__


class Trace(NamedTuple):
    """One run of a function on tracers."""

    jaxpr: Any
    found: Reading
    outputs: Any
    args: list[Any]
    owner: Any

    @classmethod
    def of(cls, function: Callable[..., Any], owner: Any, *inputs: Any) -> "Trace":
        """Trace ``function`` anew. ``owner`` is the caller's function that it runs."""
        structures = []

        def flat(*inputs: Any) -> list[Any]:
            leaves, structure = jax.tree.flatten(function(*inputs))
            structures.append(structure)
            return leaves

        jaxpr = jax.make_jaxpr(flat)(*inputs)
        _refuse_writes(jaxpr)
        return cls(jaxpr, reading.read(jaxpr), structures[0], [], owner)

    @classmethod
    def of_jitted(cls, function: Any, x: Any, args: tuple[Any, ...]) -> "Trace | None":
        """The trace that JAX keeps of a jitted function, unless some inputs are static."""
        traced = function.trace(x, *args)
        jaxpr, leaves = traced.jaxpr, jax.tree.leaves(args)
        whole = traced.in_tree == jax.tree.structure(((x, *args), {}))
        if not whole or jaxpr.effects or len(jaxpr.in_avals) != traced.in_tree.num_leaves:
            return None
        return cls(jaxpr, reading.read_jitted(jaxpr), traced.out_tree, leaves, function)

    @property
    def has_rules(self) -> bool:
        """Whether its derivatives follow custom rules, which may change unseen."""
        return self.found.has_rules

    def program(self) -> Program:
        """The function with its derivative rules. Those are new in each trace."""
        return self._program(self.found)

    def program_for_values(self) -> Program:
        """The function without such rules, so that an unchanged trace compiles only once."""
        found = reading.read(self.jaxpr, keep_rules=False) if self.has_rules else self.found
        return self._program(found)

    def _program(self, found: Reading) -> Program:
        if found.has_objects:
            # Code with rules of its own will not be seen again, so nothing need keep it.
            found.code.owners = [*found.code.owners, _weak(None if found.has_rules else self.owner)]
        return Program.of(found, self.outputs, self.args)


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
