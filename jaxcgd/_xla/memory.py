"""The memory that a trace needs, before XLA has compiled it."""

import math
from typing import Any

import jax
from jax.extend.core import Var, jaxprs_in_params


def bytes_of(tree: Any) -> int:
    """Return the size of all the arrays in a tree."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def peak_bytes(jaxpr: Any) -> int:
    """Return the most that a jaxpr's results hold at one time. XLA's fusions need less."""
    last_use = {
        variable: place
        for place, inputs in enumerate([*(eqn.invars for eqn in jaxpr.eqns), jaxpr.outvars])
        for variable in inputs
        if isinstance(variable, Var)
    }
    freed_after = [0] * (len(jaxpr.eqns) + 1)
    live = peak = 0
    for place, eqn in enumerate(jaxpr.eqns):
        inside = max(map(peak_bytes, jaxprs_in_params(eqn.params)), default=0)
        made = 0
        for variable in eqn.outvars:
            made += (size := bytes_of([variable.aval]))
            freed_after[last_use.get(variable, place)] += size
        peak = max(peak, live + max(made, inside))
        live += made - freed_after[place]
    return peak
