"""Each direction against its textbook formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from directions import plain_broyden as broyden
from problems import iterates, quadratic, rosenbrock, spd_matrix

import jaxcgd
from jaxcgd._descent.directions import bfgs, methods
from jaxcgd._descent.directions.base import LastStep, Metric, NewBatch
from jaxcgd._descent.directions.compact_lbfgs import CompactBFGS
from jaxcgd._descent.directions.scaled_conjugate import ScaledConjugateGradient

N = 8
A = spd_matrix(N, 20)
P = spd_matrix(N, 3, seed=1)


def bowl(x):
    return 0.5 * x @ A @ x + jnp.sum(jnp.cosh(x - 1))


def path(method, count, **options):
    states = iterates(
        jaxcgd.Solver(bowl, method=method, gtol=0, **options), np.linspace(-2, 3, N), count
    )
    return np.array([s.x for s in states]), np.array([s.jac for s in states])


def assert_parallel(a, b):
    np.testing.assert_allclose(a / np.linalg.norm(a), b / np.linalg.norm(b), atol=1e-7)


def hager_zhang(g, h, d, s, p):
    y = g - h
    beta = y @ p @ g / (d @ y) - (y @ p @ y) * (d @ g) / (d @ y) ** 2
    return max(beta, 0.4 * (d @ h) / (d @ np.linalg.solve(p, d)))


BETAS = {
    "cg": hager_zhang,
    "hs": lambda g, h, d, s, p: (g - h) @ p @ g / (d @ (g - h)),
    "fr": lambda g, h, d, s, p: g @ p @ g / (h @ p @ h),
    "prp+": lambda g, h, d, s, p: max(0, (g - h) @ p @ g / (h @ p @ h)),
    "dy": lambda g, h, d, s, p: g @ p @ g / (d @ (g - h)),
    "dyhs": lambda *v: max(0, min(BETAS["hs"](*v), BETAS["dy"](*v))),
    "dl": lambda g, h, d, s, p: (p @ (g - h) - 0.1 * s) @ g / (d @ (g - h)),
}


@pytest.mark.parametrize(("method", "p"), [*((name, None) for name in BETAS), ("cg", P), ("dl", P)])
def test_beta_formulas(method, p):
    xs, gs = path(method, 5, preconditioner=None if p is None else lambda v: p @ v)
    p = np.eye(N) if p is None else p
    d = -p @ gs[0]
    betas = []
    for s, h, g in zip(np.diff(xs, axis=0), gs, gs[1:], strict=False):
        assert_parallel(s, d)
        powell_restart = method == "cg" and abs(g @ p @ h) > 0.5 * g @ p @ g
        betas.append(0 if powell_restart else BETAS[method](g, h, d, s, p))
        d = -p @ g + betas[-1] * d
    assert np.count_nonzero(betas[:-1]) >= 2


def inverse_update(h, s, y):
    v = np.eye(N) - np.outer(s, y) / (s @ y)
    return v @ h @ v.T + np.outer(s, s) / (s @ y)


@pytest.mark.parametrize(
    ("method", "memory", "p"),
    [("perry-shanno", 1, None), (jaxcgd.LBFGS(memory_size=3), 3, None), ("lbfgs", 10, P)],
)
def test_limited_memory_directions_match_dense_updates(method, memory, p):
    xs, gs = path(method, 6, preconditioner=None if p is None else lambda v: p @ v)
    p = np.eye(N) if p is None else p
    steps, changes = np.diff(xs, axis=0), np.diff(gs, axis=0)
    for k in range(1, 6):
        h = p * (steps[k - 1] @ changes[k - 1]) / (changes[k - 1] @ p @ changes[k - 1])
        for i in range(max(0, k - memory), k):
            h = inverse_update(h, steps[i], changes[i])
        assert_parallel(steps[k], -h @ gs[k])


def test_bfgs_matches_the_scaled_inverse_update():
    states = iterates(
        jaxcgd.Solver(quadratic, method="bfgs", gtol=0), np.linspace(-2, 3, N), 6, (A, np.ones(N))
    )
    xs, gs = np.array([s.x for s in states]), np.array([s.jac for s in states])
    h = np.eye(N)
    for k, (s, y) in enumerate(zip(np.diff(xs, axis=0), np.diff(gs, axis=0), strict=True)):
        assert_parallel(s, -h @ gs[k])
        fit = s @ y / (y @ h @ y)
        h = inverse_update(h * (fit if k == 0 else max(fit, 1)), s, y)


@pytest.mark.slow
def test_a_long_dense_solve_turns_to_self_scaled_broyden():
    """Against the benchmark's peer, which keeps the whole matrix and follows the formulas."""
    method, random = bfgs.DenseBFGS(self_scales=True), np.random.default_rng(0)
    advance, g, h = jax.jit(method.advance), random.normal(size=N), np.eye(N)
    current = method.start(jnp.array(g), jnp.linalg.norm(g))
    h /= np.linalg.norm(g)
    current = current._replace(memory=current.memory._replace(age=bfgs.BEFORE_SELF_SCALING))
    seen = []
    for curvature in [0.1, 3, 0.01, 0.5, 20, 0.02, 1, 0.1]:
        length = 0.1 * float(current.step)
        s = length * np.asarray(current.direction)
        y = curvature * A @ s
        norms = np.linalg.norm(g + y), np.linalg.norm(g)
        last = LastStep(g + y, g, *norms, 0.0, length, (g + y) @ s / length, 0.0)
        seen.append(s @ np.linalg.solve(h, s) / (s @ y))
        current, g, h = advance(current, last, False), g + y, broyden.updated(h, s, y, seen[-1])
        np.testing.assert_allclose(current.step * current.direction, -h @ g, rtol=1e-7)
    assert min(seen) < 1 < max(seen)  # both branches of the formulas


@pytest.mark.slow
def test_own_beta_rule_gets_the_textbook_vectors():
    own, _ = path(lambda g, h, d: g @ g / (d @ (g - h)), 5)
    np.testing.assert_allclose(own, path("dy", 5)[0], atol=1e-9)


def test_a_rule_that_loses_descent_is_restarted():
    def uphill(g, h, d):
        return jnp.where(g[0] > 0, jnp.nan, 2 * (g @ g) / (g @ d))

    xs, gs = path(uphill, 5)
    for step, g in zip(np.diff(xs, axis=0), gs, strict=False):
        assert_parallel(step, -g)


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
@pytest.mark.slow
def test_a_preconditioner_cuts_the_iterations(method):
    scales = np.geomspace(1, 1e5, 300)

    def fun(x):
        return jnp.sum(scales * jnp.cosh(x - 1))

    plain = jaxcgd.minimize(fun, np.zeros(300), method=method)
    helped = jaxcgd.minimize(fun, np.zeros(300), method=method, preconditioner=lambda v: v / scales)
    assert plain.success and helped.success and 10 * helped.nit < plain.nit


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
@pytest.mark.slow
def test_a_preconditioner_that_points_uphill_fails_unless_newton_takes_over(method):
    options = {"method": method, "preconditioner": lambda v: -v}
    result = jaxcgd.minimize(bowl, np.ones(N), gtol=1e-6, **options)
    assert result.status == jaxcgd.Status.LINE_SEARCH_FAILED and result.fun <= bowl(np.ones(N))
    result = jaxcgd.minimize(bowl, np.ones(N), **options)
    assert result.success and abs(jax.grad(bowl)(result.x)).max() < 1e-5


def regression(x):
    return jnp.sum(jnp.tanh(jnp.ones((2000, x.size)) @ x))


def simulator(x):
    return jax.lax.scan(lambda y, _: (jnp.sin(y * x), None), x, length=500)[0].sum()


@pytest.mark.parametrize(
    ("fun", "n", "method"),
    [
        (rosenbrock, 100, "bfgs"),
        (rosenbrock, 300, "cg"),
        (rosenbrock, 10**6, "cg"),
        (regression, 500, "bfgs"),
        (regression, 5000, "lbfgs"),
        (simulator, 10**4, "lbfgs"),
        (simulator, 10**8, "cg"),
    ],
)
def test_auto_chooses_by_size_and_cost(fun, n, method):
    x0 = jax.ShapeDtypeStruct((n,), float)
    assert jax.eval_shape(lambda x: jaxcgd.minimize(fun, x), x0).method == method


@pytest.mark.parametrize("size", [3, 150])
def test_compact_lbfgs_matches_dense_updates_of_its_learnt_diagonal(size):
    """Seven pairs pass through a short ring, or into a long one."""
    method, random = CompactBFGS(size), np.random.default_rng(0)
    advance, g = jax.jit(method.advance), random.normal(size=N)
    current, pairs, b = method.start(jnp.array(g), jnp.linalg.norm(g)), [], np.ones(N)
    for length in random.uniform(0.05, 0.1, 7):
        s = length * np.asarray(current.direction)
        y = A @ s
        norms = np.linalg.norm(g + y), np.linalg.norm(g)
        last = LastStep(g + y, g, *norms, 0.0, length, (g + y) @ s / length, 0.0)
        current, g, pairs = advance(current, last, False), g + y, [*pairs, (s, y)][-size:]
        b *= (y @ (y / b)) / (s @ y)  # Gilbert and Lemarechal's (4.9)
        b += y**2 / (s @ y) - (b * s) ** 2 / (s @ (b * s))
        least, most = (s @ y) / (y @ (y / b)), (s @ (b * s)) / (s @ y)
        h = np.diag(1 / b) * least * (1 if size == 3 else np.sqrt(most / least))
        for pair in pairs:
            h = inverse_update(h, *pair)
        last_fall = ((g - y) @ s) ** 2 / (s @ y)
        share = 1 if size == 3 else min(last_fall / (g @ h @ g), 1)
        np.testing.assert_allclose(current.step * current.direction, -share * h @ g, rtol=1e-8)
    # The same batch gets the same matrix, and a very different one the least initial matrix.
    cautious = np.diag(least / b)
    for pair in pairs:
        cautious = inverse_update(cautious, *pair)
    for new, matrix in [(g, h), (-g, cautious)]:
        turned = method.redirect(current, NewBatch(new, g, np.linalg.norm(new), norms[0], new))
        share = 1 if size == 3 else min(-current.step * current.slope / (new @ matrix @ new), 1)
        np.testing.assert_allclose(turned.step * turned.direction, -share * matrix @ new, rtol=1e-8)


@pytest.mark.slow
def test_scaled_cg_is_cg_with_that_preconditioner():
    scale = np.geomspace(0.1, 1, N).astype(np.float32)
    scaled = ScaledConjugateGradient(methods.build("dy", N, None))
    given = methods.build("dy", N, lambda v: v * scale * scale)
    g = jnp.array(np.random.default_rng(0).normal(size=N))
    b = given.start(g, jnp.linalg.norm(g))
    a = scaled.restart(b, g, jnp.linalg.norm(g), Metric(scale, None))
    for _ in range(4):
        length = -0.9 * b.slope / (b.direction @ A @ b.direction)
        new = g + length * A @ b.direction
        norm = jnp.linalg.norm(new)
        last = LastStep(
            new, g, norm, jnp.linalg.norm(g), new @ g / norm**2, length, new @ b.direction, 1.0
        )
        a, b, g = scaled.advance(a, last, False), given.advance(b, last, False), new
        np.testing.assert_allclose(a.direction, b.direction, atol=1e-10)
        assert float(a.step) == pytest.approx(float(b.step)) and b.memory.age > 0
