"""CUTEst problems, from the sif2jax package."""

import ast
import functools
import importlib
import importlib.util
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_PACKAGE = "sif2jax.cutest._unconstrained_minimisation"

# Each has 100,000 unknowns or more; a dozen solvers would spend most of a run on them.
_LEFT_OUT = {"INDEFM", "YATP1CLS", "YATP1LS"}

# The paper's Table 5.1: sif2jax's name, and the arguments that give the paper's size.
TABLE_5_1: dict[str, dict[str, int]] = {
    "FMINSURF": {"p": 75},
    "NONCVXU2": {"n": 1000},
    "DIXMAANE1": {"n": 6000},
    "FLETCBV2": {"n": 1000},
    "SCHMVETT": {"n": 10000},
    "CURLY10": {"n": 1000},
}


class Problem(NamedTuple):
    """An objective of one flat array, and its start."""

    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array


@functools.cache
def _index() -> ast.Module:
    """Parse the list of problems: importing it would build them all, for minutes."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise SystemExit('The benchmarks need an extra: pip install ".[benchmarks]"')
    folder = Path(spec.origin).parent.parent
    parts = _PACKAGE.split(".")
    for depth, part in enumerate(parts, start=1):
        folder = folder / part
        package = types.ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(folder)]
        sys.modules.setdefault(package.__name__, package)
    return ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))


def names() -> list[str]:
    """The unconstrained problems that sif2jax lists."""
    calls = (node.func for node in ast.walk(_index()) if isinstance(node, ast.Call))
    return sorted({call.id for call in calls if isinstance(call, ast.Name)} - _LEFT_OUT)


def load(name: str, **size: int) -> Problem:
    """Build one problem, in JAX's current default precision."""
    modules = {
        alias.name: node.module
        for node in _index().body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    module = importlib.import_module(f"{_PACKAGE}.{modules.get(name, name.lower())}")
    source: Any = getattr(module, name)(**size)
    args = source.args
    return Problem(lambda x: source.objective(x, args), jnp.asarray(source.y0, float))


def perturbed(name: str, seed: int = 0) -> tuple[Problem, float]:
    """A problem with a random start and a random factor on f, and that factor."""
    fun, x0 = load(name)
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    factor = float(10 ** random.uniform(-4, 4))
    spread = 0.1 * np.where(x0 == 0, 0.1, np.abs(x0))
    start = x0 + spread * random.uniform(-1, 1, x0.shape)
    return Problem(lambda x: factor * fun(x), start), factor
