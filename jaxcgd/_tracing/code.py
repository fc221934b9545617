"""A traced function without its data: a value that can key a cache, and be run.

The steps that are compared are the steps that are run, so equal code computes the same.
"""

import functools
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import Primitive


class Keyed:
    """A value that compares as its key does."""

    __slots__ = ("key", "value")

    def __init__(self, key: Hashable, value: Any) -> None:
        self.key, self.value = key, value

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self.key == other.key


# An operand is a slot (the inputs, then each step's results), ~k for constant k, or a fixed value.
Operand = int | Keyed


class Body(NamedTuple):
    """Code inside a step, and where its constants begin among those of the outer code."""

    code: "Code"
    offset: int


# The operation, its operands, what stands for its parameters, and its context.
Step = tuple[Any, tuple[Operand, ...], Any, Any]


class Code:
    """Steps on inputs and constants.

    ``owners`` is empty unless the steps hold Python objects of the caller's, such as a
    host callback. The code should then live no longer than any of its owners.
    """

    def __init__(
        self,
        types: tuple[Any, ...],
        steps: tuple[Step, ...],
        outputs: tuple[Operand, ...],
        details: list[tuple[dict[str, Any], Any]],
    ) -> None:
        self._key = types, steps, outputs
        self._hash = hash(self._key)
        self._details = details  # each step's parameters, and its place in the source
        self.has_effects = False  # which include the use of a named axis
        self.owners: Sequence[weakref.ref[Any]] = ()

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Code) and self._hash == other._hash and self._key == other._key
        )

    def run(self, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        """The outputs, as ``jax.core.eval_jaxpr`` would give them."""
        _, steps, outputs = self._key
        slots = list(inputs)

        def read(operand: Operand) -> Any:
            if isinstance(operand, Keyed):
                return operand.value
            return slots[operand] if operand >= 0 else constants[~operand]

        for (operation, operands, bodies, context), (params, source) in zip(
            steps, self._details, strict=True
        ):
            values = [read(operand) for operand in operands]
            names = source_info_util.current_name_stack() + source.name_stack
            with source_info_util.user_context(source.traceback, name_stack=names), context.manager:
                if isinstance(operation, Primitive):
                    results = operation.bind(*values, **operation.get_bind_params(params))
                    slots += results if operation.multiple_results else [results]
                elif isinstance(operation, str):
                    functions = [
                        functools.partial(body.code.run, constants[body.offset :])
                        for body in bodies[0]
                    ]
                    slots += _CONTROL_FLOW[operation](*functions, values=values, **params)
                else:
                    slots += jax.tree.leaves(operation(*values))
        return [read(operand) for operand in outputs]


def _call(body: Any, *, values: list[Any]) -> list[Any]:
    return body(values)


def _cond(*branches: Any, values: list[Any]) -> list[Any]:
    return lax.switch(values[0], branches, values[1:])


def _while(
    test: Any, body: Any, *, values: list[Any], cond_nconsts: int, body_nconsts: int
) -> list[Any]:
    first_carried = cond_nconsts + body_nconsts
    return lax.while_loop(
        lambda carry: jnp.asarray(test(values[:cond_nconsts] + carry)[0]),
        lambda carry: body(values[cond_nconsts:first_carried] + carry),
        values[first_carried:],
    )


def _scan(body: Any, *, values: list[Any], fixed: int, carried: int, **options: Any) -> list[Any]:
    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(values[:fixed] + carry + row)
        return results[:carried], results[carried:]

    carry, rows = lax.scan(
        step, values[fixed : fixed + carried], values[fixed + carried :], **options
    )
    return carry + rows


# These are traced again through JAX's own functions, so their bodies can take constants.
_CONTROL_FLOW: dict[str, Any] = {"call": _call, "cond": _cond, "while": _while, "scan": _scan}
