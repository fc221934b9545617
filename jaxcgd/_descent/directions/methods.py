"""The ``method`` option: names and configuration objects."""

import dataclasses
import difflib
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax

from jaxcgd._base import checks, sizes
from jaxcgd._base.checks import Number
from jaxcgd._base.trees import Preconditioner
from jaxcgd._descent.directions import beta, conjugate
from jaxcgd._descent.directions.base import Method
from jaxcgd._descent.directions.bfgs import DenseBFGS
from jaxcgd._descent.directions.conjugate import ConjugateGradient
from jaxcgd._descent.directions.lbfgs import LimitedMemoryBFGS
from jaxcgd._descent.linesearch.paper import PAPER

# A memory that is both this long and this large is a mistake, and would only exhaust the machine.
_PAIRS_AT_ANY_SIZE = 1000
_MOST_STORED_NUMBERS = 2**30


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class CG:
    """This is the method ``"cg"``, with its constants, which may be traced.

    Attributes:
        theta: The weight of the correction to the Hestenes-Stiefel beta, above 1/4.
            Every direction has ``g.d <= -(1 - 1/(4 theta)) g.g``.
        eta: beta is at least ``eta * d.g / d.d``, taken at the old point.
    """

    theta: Number = 1.0
    eta: Number = 0.4

    def __post_init__(self) -> None:
        checks.require("theta", self.theta, "above 0.25", lambda v: v > 0.25)
        checks.require("eta", self.eta, "at least 0", lambda v: v >= 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class CG2005:
    """This is the method ``"cg2005"``, with its constant, which may be traced.

    Attributes:
        eta: The constant in the bound (1.6). Zero gives the untruncated (1.2)-(1.3).
    """

    eta: Number = 0.01

    def __post_init__(self) -> None:
        checks.require("eta", self.eta, "at least 0", lambda v: v >= 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class DaiLiao:
    """This is the method ``"dl"``, with its constant, which may be traced.

    Attributes:
        t: The constant in (1.7).
    """

    t: Number = 0.1

    def __post_init__(self) -> None:
        checks.require("t", self.t, "at least 0", lambda v: v >= 0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS:
    """This is the method ``"lbfgs"``, with its constant.

    Attributes:
        memory_size: How many pairs of vectors are kept. More than 1,000 are refused if
            they would hold over 2^30 numbers.
    """

    memory_size: int = 10

    def __post_init__(self) -> None:
        checks.require_size("memory_size", self.memory_size, 1)


MethodOption: TypeAlias = str | CG | CG2005 | DaiLiao | LBFGS | Callable[[Any, Any, Any], Any]

_CONFIGURED = {"cg": CG(), "cg2005": CG2005(), "dl": DaiLiao(), "lbfgs": LBFGS()}
_FORMULAS = {
    "dy": beta.dai_yuan,
    "dyhs": beta.dai_yuan_hybrid,
    "prp+": beta.polak_ribiere_plus,
    "hs": beta.hestenes_stiefel,
    "fr": beta.fletcher_reeves,
    "perry-shanno": beta.perry_shanno,
}
_NAMES = {
    name.replace("-", ""): name for name in ("auto", "newton", "bfgs", *_CONFIGURED, *_FORMULAS)
}


def canonical(method: Any) -> MethodOption:
    """Check the option, and give a name its one spelling."""
    if isinstance(method, str):
        key = method.lower().replace("-", "").replace("_", "")
        if key in _NAMES:
            return _NAMES[key]
        close = difflib.get_close_matches(key, _NAMES, n=1)
        hint = f" Did you mean {_NAMES[close[0]]!r}?" if close else ""
        raise ValueError(
            f"Unknown method {method!r}.{hint} Choose from {', '.join(_NAMES.values())}."
        )
    if isinstance(method, type) or not (
        isinstance(method, CG | CG2005 | DaiLiao | LBFGS) or callable(method)
    ):
        raise TypeError(
            "method must be a name, an object such as jaxcgd.CG(), or a function "
            f"beta(grad, old_grad, old_direction), but it is {method!r}."
        )
    return method


def build(method: MethodOption, size: int, precondition: Preconditioner | None) -> Method:
    """Return the direction rule for a canonical option other than ``auto``."""
    if method == "newton":
        raise ValueError("method='newton' is only for jaxcgd.minimize and jaxcgd.Solver.")
    if method == "bfgs":
        return _dense(size, precondition)

    def with_formula(formula: Callable[..., jax.Array], **choices: Any) -> Method:
        return ConjugateGradient(conjugate.from_products(formula), precondition, **choices)

    match _CONFIGURED.get(method, method) if isinstance(method, str) else method:
        case str(name):
            return with_formula(_FORMULAS[name], three_term=name == "perry-shanno")
        case CG(theta=theta, eta=eta):
            formula = functools.partial(beta.hager_zhang, theta=theta, eta=eta)
            return with_formula(formula, restarts=conjugate.adaptive)
        case CG2005(eta=eta):
            formula = functools.partial(beta.hager_zhang_2005, eta=eta)
            return with_formula(formula, restarts=conjugate.never, strategy=PAPER)
        case DaiLiao(t=t):
            return with_formula(functools.partial(beta.dai_liao, t=t))
        case LBFGS(memory_size=memory_size):
            return _limited_memory(memory_size, size, precondition)
        case rule:
            assert callable(rule)
            return ConjugateGradient(conjugate.from_vectors(rule), precondition)


def _limited_memory(pairs: int, size: int, precondition: Preconditioner | None) -> Method:
    if pairs > _PAIRS_AT_ANY_SIZE and 2 * pairs * size > _MOST_STORED_NUMBERS:
        raise ValueError(
            f"A memory_size above {_PAIRS_AT_ANY_SIZE} may store at most "
            f"{_MOST_STORED_NUMBERS:,} numbers, and {pairs} pairs of {size} unknowns are "
            f"{2 * pairs * size:,}. More than 100 pairs seldom help."
        )
    return LimitedMemoryBFGS(pairs, precondition)


def _dense(size: int, precondition: Preconditioner | None) -> Method:
    if size > sizes.DENSE:
        raise ValueError(
            f"method='bfgs' takes at most {sizes.DENSE} unknowns, and this problem would "
            f"need a {size} x {size} matrix. Use method='lbfgs' or method='cg'."
        )
    if precondition is not None:
        raise ValueError(
            "method='bfgs' takes no preconditioner. Use method='lbfgs' or method='cg'."
        )
    return DenseBFGS()
