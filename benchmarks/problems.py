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
from jax.flatten_util import ravel_pytree

_FOLDERS = (
    "_unconstrained_minimisation",
    "_bounded_minimisation",
    "_quadratic_problems",
    "_constrained_minimisation",
)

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
    """An objective of one flat array, its start and its bounds."""

    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array
    bounds: tuple[jax.Array, jax.Array] | None = None


@functools.cache
def _package() -> Path:
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise SystemExit('The benchmarks need an extra: pip install ".[benchmarks]"')
    return Path(spec.origin).parent


@functools.cache
def _index(name: str) -> ast.Module:
    """Parse the list of problems: importing it would build them all, for minutes."""
    folder, parts = _package().parent, ["sif2jax", "cutest", name]
    for depth, part in enumerate(parts, start=1):
        folder = folder / part
        package = types.ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(folder)]
        sys.modules.setdefault(package.__name__, package)
    return ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))


def _listed(node: ast.AST) -> set[str]:
    calls = (part.func for part in ast.walk(node) if isinstance(part, ast.Call))
    return {call.id for call in calls if isinstance(call, ast.Name)}


def names() -> list[str]:
    """The unconstrained problems that sif2jax lists."""
    return sorted(_listed(_index(_FOLDERS[0])) - _LEFT_OUT)


def bounded_names() -> list[str]:
    """Those with bounds alone."""
    lists = [
        node
        for folder in _FOLDERS[1:3]
        for node in _index(folder).body
        if isinstance(node, ast.Assign) and ast.unparse(node).startswith("bounded_")
    ]
    return sorted(set().union(*map(_listed, lists)))


def _source(name: str, **size: int) -> Any:
    modules = {
        alias.name: f"{folder}.{node.module}"
        for folder in reversed(_FOLDERS)
        for node in _index(folder).body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    module = modules.get(name, f"{_FOLDERS[0]}.{name.lower()}")
    return getattr(importlib.import_module(f"sif2jax.cutest.{module}"), name)(**size)


def constraints(name: str) -> tuple[Callable[[jax.Array], jax.Array], np.ndarray]:
    """All constraints as one vector, whose lower limits are 0, and its upper limits."""
    source = _source(name)

    def parts(x: jax.Array) -> list[jax.Array]:
        return [ravel_pytree(part)[0].astype(x.dtype) for part in source.constraint(x)]

    equal, unequal = jax.eval_shape(parts, jnp.asarray(source.y0, float))
    return lambda x: jnp.concatenate(parts(x)), np.repeat([0, np.inf], [equal.size, unequal.size])


def load(name: str, **size: int) -> Problem:
    """Build one problem, in JAX's current default precision."""
    source = _source(name, **size)
    args, x0, bounds = source.args, jnp.asarray(source.y0, float), getattr(source, "bounds", None)
    # Some unconstrained problems come with infinite bounds, which most peers cannot take.
    if bounds is None or not any(np.isfinite(side).any() for side in bounds):
        bounds = None
    else:
        bounds = tuple(jnp.broadcast_to(jnp.asarray(side, float), x0.shape) for side in bounds)
        x0 = jnp.clip(x0, *bounds)
    return Problem(lambda x: source.objective(x, args), x0, bounds)


def perturbed(name: str, seed: int = 0) -> tuple[Problem, float]:
    """A problem with a random start and a random factor on f, and that factor."""
    fun, x0, bounds = load(name)
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    factor = float(10 ** random.uniform(-4, 4))
    spread = 0.1 * np.where(x0 == 0, 0.1, np.abs(x0))
    start = x0 + spread * random.uniform(-1, 1, x0.shape)
    start = start if bounds is None else jnp.clip(start, *bounds)
    return Problem(lambda x: factor * fun(x), start, bounds), factor
