"""The cost of a traced function, in the time of one addition in a long vector.

XLA's own analysis counts a loop's body once. The figures are rough, and come from a CPU;
they only have to tell a stencil from a simulator.
"""

import math
from typing import Any

from jax.extend.core import JaxprEqn, jaxprs_in_params

STORING_FACTOR = 1.5  # the gradient also keeps and reads again what the value computed
LOOP_PASS = 100  # for each operation in a loop's body, however small its arrays
UNKNOWN_LENGTH = 30  # the passes of a while loop, or the length of a symbolic axis
HOST_CALL = 1e6  # a call into Python
MULTIPLY_ADD = 0.5  # in a matrix product, which runs near the machine's peak

_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose"}
_BY_ELEMENT = {
    **dict.fromkeys(["div", "sqrt", "rsqrt", "gather", "scatter", "scatter-add"], 4),
    **dict.fromkeys(["exp", "expm1", "log", "log1p", "logistic", "tanh", "erf"], 10),
    **dict.fromkeys(["sin", "cos", "tan", "atan2", "sinh", "cosh", "pow", "lgamma"], 30),
    **dict.fromkeys(["fft", "sort"], 30),
}
_CUBIC = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}


def of_gradient(jaxpr: Any) -> float:
    """Return the cost of a trace that gives a gradient."""
    return STORING_FACTOR * _of_jaxpr(jaxpr, in_loop=False)


def _of_jaxpr(jaxpr: Any, in_loop: bool) -> float:
    """What does not depend on the inputs is counted too, since XLA seldom hoists it."""
    return sum(_of_equation(eqn, in_loop) for eqn in jaxpr.eqns)


def _of_equation(eqn: JaxprEqn, in_loop: bool) -> float:
    name = eqn.primitive.name
    inner = list(jaxprs_in_params(eqn.params))
    if name in ("scan", "while"):
        passes = _size([eqn.params.get("length")])
        return passes * sum(_of_jaxpr(jaxpr, in_loop=True) for jaxpr in inner)
    if inner and not name.startswith("scatter"):
        return max(_of_jaxpr(jaxpr, in_loop) for jaxpr in inner)
    if name in _FREE:
        return 0
    return LOOP_PASS * in_loop + _of_arrays(eqn)


def _of_arrays(eqn: JaxprEqn) -> float:
    name = eqn.primitive.name
    inputs, outputs = (
        [getattr(v.aval, "shape", ()) for v in vs] for vs in (eqn.invars, eqn.outvars)
    )
    largest = max(map(_size, inputs + outputs), default=0)
    if name in ("pure_callback", "io_callback", "ffi_call"):
        return HOST_CALL + largest
    if name == "dot_general":
        contracted = [inputs[0][axis] for axis in eqn.params["dimension_numbers"][0][0]]
        return MULTIPLY_ADD * _size(outputs[0]) * _size(contracted)
    if name == "conv_general_dilated":
        features = inputs[1][eqn.params["dimension_numbers"].rhs_spec[0]]
        return MULTIPLY_ADD * _size(outputs[0]) * _size(inputs[1]) / _size([features])
    if name in _CUBIC:
        return _size(outputs[0]) * _size(inputs[0][-1:])
    return _BY_ELEMENT.get(name, 1) * largest


def _size(shape: Any) -> float:
    return math.prod(length if isinstance(length, int) else UNKNOWN_LENGTH for length in shape)
