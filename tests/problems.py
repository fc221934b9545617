"""Objectives and helpers that several test files share."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

METHODS = ["cg", "cg2005", "lbfgs", "bfgs", "dy", "dyhs", "prp+", "hs", "fr", "dl", "perry-shanno"]


NEWEST_JAX = jax.__version_info__ >= (0, 12)
ON_ACCELERATOR = jax.default_backend() != "cpu"
cpu_only = pytest.mark.skipif(ON_ACCELERATOR, reason="it tests how a CPU runs the solve")


def import_nnx():
    """Or skip. NNX leans on JAX's private names, and that of Flax 0.12.12 fails with jax 0.12.2."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def slow(*cases):
    """Parameters that only `-m slow` runs. A tuple is the arguments of one case."""
    return [pytest.param(*(c if type(c) is tuple else (c,)), marks=pytest.mark.slow) for c in cases]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock_start(n=2):
    return jnp.array(np.resize([-1.2, 1.0], n))


def spd_matrix(n, condition, seed=0):
    basis, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))
    return basis @ np.diag(np.geomspace(1, condition, n)) @ basis.T


def quadratic(x, a, b):
    return 0.5 * x @ a @ x - b @ x


def recorded(fun):
    """`fun`, and a list that receives each point at which it is evaluated."""
    points = []

    @jax.jit  # so that every call has the same host callback, and compiles once
    def spy(x, *args):
        jax.debug.callback(lambda x: points.append(np.array(x)), x, ordered=True)
        return fun(x, *args)

    return spy, points


@contextlib.contextmanager
def compilations():
    """A list that receives an entry for each program that XLA compiles."""
    compiled = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def iterates(solver, x0, count, args=()):
    """The first states of a solve."""
    states = [solver.init(x0, args)]
    while len(states) <= count and not states[-1].done:
        states.append(solver.step(states[-1], args))
    return states


# The paper's Table 5.1, from the problems' published definitions.


def fminsurf(x):
    p = x.shape[0]
    cells = (p - 1) ** 2
    diagonals = (x[:-1, :-1] - x[1:, 1:]) ** 2 + (x[1:, :-1] - x[:-1, 1:]) ** 2
    return jnp.sum(jnp.sqrt(1 + 0.5 * cells * diagonals)) / cells + jnp.sum(x) ** 2 / p**4


def fminsurf_start(p):
    t = np.linspace(0, 1, p)
    x = 1 + 8 * t[:, None] + 4 * t[None, :]
    x[1:-1, 1:-1] = 0
    return x


def noncvxu2(x):
    i = np.arange(1, x.size + 1)
    v = x + x[(3 * i - 2) % x.size] + x[(7 * i - 3) % x.size]
    return jnp.sum(v**2 + 4 * jnp.cos(v))


def dixmaane(x):
    m = x.size // 3
    weight = np.arange(1, x.size + 1) / x.size
    coupling = jnp.sum(x[: 2 * m] ** 2 * x[m:] ** 4) + jnp.sum(weight[:m] * x[:m] * x[2 * m :])
    return 1 + jnp.sum(weight * x**2) + 0.125 * coupling


def fletcbv2(x):
    h = 1 / (x.size + 1)
    return 0.5 * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) - h**2 * jnp.sum(2 * x + jnp.cos(x)) - x[-1]


def schmvett(x):
    a, b, c = x[:-2], x[1:-1], x[2:]
    terms = (
        1 / (1 + (a - b) ** 2) + jnp.sin((jnp.pi * b + c) / 2) + jnp.exp(-(((a + c) / b - 2) ** 2))
    )
    return -jnp.sum(terms)


def curly10(x):
    padded = jnp.pad(x, (0, 10))
    q = sum(padded[k : k + x.size] for k in range(11))
    return jnp.sum(q * (q * (q**2 - 20) - 0.1))


TABLE_5_1 = {
    "FMINSURF": (fminsurf, fminsurf_start(75)),
    "NONCVXU2": (noncvxu2, np.arange(1.0, 1001)),
    "DIXMAANE": (dixmaane, np.full(6000, 2.0)),
    "FLETCBV2": (fletcbv2, np.arange(1, 1001) / 1001),
    "SCHMVETT": (schmvett, np.full(10000, 0.5)),
    "CURLY10": (curly10, 1e-4 * np.arange(1, 1001) / 1001),
}
