"""Whether an objective is made of pieces, as with ``abs``, ``maximum`` or ``where(x > 0, ...)``.

A Hessian does not see where two pieces meet, so Newton's steps can stall there. A quasi-Newton
method learns that from its steps.
"""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Var, jaxprs_in_params

_STEPS = {
    "lt",
    "le",
    "gt",
    "ge",
    "sign",
    "floor",
    "ceil",
    "round",
    "argmax",
    "argmin",
    "sort",
    "top_k",
    "reduce_max",  # even as the shift in a softmax, whose flat direction has only rounding error
}


class Dependence(enum.IntEnum):
    """This says how a value depends on x."""

    NONE = 0
    SMOOTH = 1
    PIECEWISE = 2


def has_kinks(gradient: Any) -> bool:
    """Return whether the results of this jaxpr, which takes x, choose between pieces by x."""
    return Dependence.PIECEWISE in _of_results(gradient, [Dependence.SMOOTH] * len(gradient.invars))


def _of_results(jaxpr: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Dependence:
        return known.get(atom, Dependence.NONE) if isinstance(atom, Var) else Dependence.NONE

    for eqn in jaxpr.eqns:
        found = _of_equation(eqn, [*map(read, eqn.invars)])
        known.update(zip(eqn.outvars, found, strict=True))
    return [*map(read, jaxpr.outvars)]


def _of_equation(eqn: Any, inputs: list[Dependence]) -> list[Dependence]:
    name, most = eqn.primitive.name, max(inputs, default=Dependence.NONE)
    if not most:
        return [Dependence.NONE] * len(eqn.outvars)
    inner = list(jaxprs_in_params(eqn.params))
    if len(inner) == 1 and name not in ("scan", "while"):
        shapes = [(len(part.invars), len(part.outvars)) for part in (inner[0], eqn)]
        if shapes[0] == shapes[1]:
            return _of_results(inner[0], inputs)
    for jaxpr in inner:  # any input may reach any result
        most = max(most, *_of_results(jaxpr, [most] * len(jaxpr.invars)))
    # The derivative of a maximum asks which operand equals it. A test against a constant only
    # guards a special value.
    compares = name in _STEPS or (name == "eq" and all(inputs))
    if compares and jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating):
        most = Dependence.PIECEWISE
    return [most] * len(eqn.outvars)
