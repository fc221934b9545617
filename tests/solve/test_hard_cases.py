"""Inputs that break other solvers. Each method compiles once for a whole family."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    METHODS,
    ON_ACCELERATOR,
    TABLE_5_1,
    recorded,
    rosenbrock,
    rosenbrock_start,
    slow,
)

import jaxcgd
from jaxcgd import Status


@jax.custom_jvp
def nan_slope_in_band(x):
    return x


nan_slope_in_band.defjvp(
    lambda x, t: (x[0], t[0] * jnp.where((x[0] > 1) & (x[0] < 2.9), jnp.nan, 1))
)


def huge_first_gradient(x):
    s = jnp.sum(jnp.arange(1, 7, dtype=x.dtype) * x) / 2
    return jnp.sum(x**2) + s**2 + s**4


def noisy(x):
    noise = jax.lax.stop_gradient(1e-5 * jnp.sin(1e9 * jnp.sum(x)))
    return rosenbrock(x) + 1 + noise


# Each takes six variables, and ignores those that it does not need.
FAMILY = {
    "beta 0/0": lambda x: 100 - x[0] + jnp.exp(x[0] - 100),
    "log": lambda x: x[0] - 10 * jnp.log(x[0]),
    "nan band": lambda x: jnp.where(
        (x[0] > 1) & (x[0] < 2.9), jnp.nan, (x[0] - 3) ** 2 + x[1] ** 2
    ),
    "nan slope": lambda x: (nan_slope_in_band(x[0]) - 3) ** 2 + x[1] ** 2,
    "nan wall": lambda x: jnp.where(x[0] > 1, jnp.nan, (x[0] - 3) ** 2),
    "cliff": lambda x: (x[0] - 3) ** 2 + 1e10 * (x[0] > 1).astype(x.dtype),
    "huge gradient": huge_first_gradient,
    "below zero": lambda x: jnp.sum(x[:2] ** 2) - 2,
    "shifted": lambda x: jnp.sum((x - 1) ** 2) - 6,
    "fig 4.1": lambda x: 1 - 2 * x[0] + x[0] ** 2,
    "rosenbrock": lambda x: rosenbrock(x[:2]),
    "offset": lambda x: 1e12 + rosenbrock(x[:2]),
    "noisy": lambda x: noisy(x[:2]),
    "valley": lambda x: (3 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2,
    "exp": lambda x: x[0] ** 2 + jnp.exp(x[0]),
    "flat": lambda x: (0.1 * x[0] + 0.2 * x[1] - 0.3 * x[2]) ** 2 / 2,
    "abs": lambda x: jnp.abs(x[0]),
    "ridge": lambda x: 10 * jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 9) ** 2 / 10,
    "linear": lambda x: -jnp.sum(x),
    "concave": lambda x: -jnp.sum(x**2),
    "trough": lambda x: x[0] ** 2 - x[1],
    "sqrt": lambda x: jnp.sqrt(x[0]),
    "wrong sign": lambda x: 2 * jax.lax.stop_gradient(jnp.sum(x**2)) - jnp.sum(x**2),
}


@jax.jit  # or each solve would trace the whole family again
def member(x, which, f_scale, x_scale):
    return f_scale * jax.lax.switch(which, list(FAMILY.values()), x / x_scale)


@jax.jit
def member_and_gradient(x, which, f_scale, x_scale):
    branches = [jax.value_and_grad(f) for f in FAMILY.values()]
    value, gradient = jax.lax.switch(which, branches, x / x_scale)
    return f_scale * value, f_scale / x_scale * gradient


def solve(
    method,
    dtype,
    name,
    start,
    *,
    gtol=None,
    f_scale=1.0,
    x_scale=1.0,
    max_step=np.inf,
    maxiter=5000,
):
    x0 = np.zeros(6, dtype)
    x0[: np.size(start)] = start
    args = list(FAMILY).index(name), dtype(f_scale), dtype(x_scale)
    options = {"gtol": gtol, "max_step": dtype(max_step), "maxiter": maxiter}
    result = jaxcgd.minimize(
        member, x0, args, method=method, value_and_grad=member_and_gradient, **options
    )
    return jax.tree.map(np.asarray, result)


# All CG formulas share the code that float32 strains.
QUICK = ["cg", "bfgs"]


@pytest.mark.parametrize("method", [*QUICK, *slow(*(m for m in METHODS if m not in QUICK))])
def test_float64(method, subtests):
    run = functools.partial(solve, method, np.float64, gtol=1e-8)

    minimisers = [
        ("beta 0/0", 0, [100]),
        ("log", 1.6, [10]),
        ("log", 500, [10]),
        ("huge gradient", [600, 700, 200, 100, 90, 1e4], np.zeros(6)),
        ("below zero", [1, 1], [0, 0]),
        ("shifted", 0, np.ones(6)),
        ("noisy", [-1.2, 1], [1, 1]),
    ]
    for name, start, expected in minimisers:
        with subtests.test(name):
            result = run(name, start)
            assert result.success
            np.testing.assert_allclose(result.x[: len(expected)], expected, atol=1e-6)

    for name, start in [("fig 4.1", -3.3), ("fig 4.1", 1 + 1e-8), ("offset", [-1.2, 1])]:
        with subtests.test(f"{name} is flat long before its gradient is"):
            result = run(name, start, gtol=1e-12)
            assert result.success and abs(result.x[0] - 1) < 1e-11

    for f_scale, x_scale in [(1e20, 1), (1e-20, 1), (1e200, 1), (1e-200, 1), (1, 1e6), (1, 1e-6)]:
        with subtests.test("scale", f=f_scale, x=x_scale):
            start, gtol = x_scale * np.array([-1.2, 1]), 1e-8 * f_scale / x_scale
            result = run("rosenbrock", start, gtol=gtol, f_scale=f_scale, x_scale=x_scale)
            assert result.success
            np.testing.assert_allclose(result.x[:2], x_scale, rtol=1e-6)

    for name in ["nan band", "nan slope", "nan wall", "cliff"]:
        with subtests.test(name):
            result = run(name, [0, 0.5])
            assert np.isfinite([*result.x, *result.jac]).all() and result.fun < 5
            assert result.success == (np.abs(result.jac).max() <= 1e-8)
            assert result.nfev < 3000

    for name, start in [("rosenbrock", [-1.2, 1]), ("exp", 1), ("log", 3)]:
        with subtests.test(f"restart {name} with gtol=0"):
            first = run(name, start, gtol=1e-12)
            again = run(name, first.x, gtol=0.0)
            assert again.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
            assert again.nfev < 500 and again.fun <= first.fun + 1e-14 * abs(first.fun) + 1e-28

    with subtests.test("flat up to rounding"):
        np.testing.assert_allclose(run("flat", [1, 1, 1], gtol=0.0).x[:3], 1, rtol=1e-14)

    with subtests.test("a failed search keeps its best point"):
        result = run("abs", 1.1)
        assert result.fun == abs(result.x[0]) < 1e-8 and result.nfev < 3000

    for name in ["linear", "concave"]:
        with subtests.test(f"{name} is unbounded"):
            result = run(name, np.ones(6))
            assert result.status == Status.UNBOUNDED and result.nfev < 100
            assert np.isfinite([*result.x, result.fun]).all() and result.fun < -1e100
            capped = run(name, np.ones(6), max_step=0.5, maxiter=10)
            assert capped.status == Status.MAX_ITERATIONS
            assert np.linalg.norm(capped.x - 1) == pytest.approx(5)

    for name, start in [
        ("exp", np.nan),
        ("exp", [0, np.inf]),
        ("exp", [0, np.nan]),
        ("log", -1),
        ("log", 0),
        ("sqrt", 0),
    ]:
        with subtests.test("bad start", name=name, start=str(start)):
            result = run(name, start)
            assert (result.status, result.nit, result.success) == (Status.NONFINITE_START, 0, False)

    with subtests.test("start at the solution"):
        result = run("below zero", 0)
        assert (result.success, result.nit, result.nfev) == (True, 0, 1)

    with subtests.test("a zero gradient leaves no NaN anywhere"):
        for start in [0, [1, 1]]:
            assert all(
                np.isfinite(a).all() for a in jax.tree.leaves(run("below zero", start, gtol=0.0))
            )

    with subtests.test("wrong gradient"):
        result = run("wrong sign", np.ones(6))
        assert result.status == Status.LINE_SEARCH_FAILED and "Check the gradient" in result.message
        assert (result.x == 1).all() and result.fun == 6


@pytest.mark.parametrize("method", [*QUICK, "cg2005", "lbfgs"])
@pytest.mark.slow
def test_float32(method, subtests, float32):
    run = functools.partial(solve, method, np.float32)

    with subtests.test("defaults"):
        for start in np.random.default_rng(0).normal(size=(30, 2)):
            result = run("valley", start)
            assert result.success
            np.testing.assert_allclose(result.x[:2], [3, 9], atol=2e-2)

    for start in [1.6, 500]:
        with subtests.test("a trial leaves the domain", start=start):
            result = run("log", start)
            assert result.success and result.x[0] == pytest.approx(10, abs=2e-3)

    with subtests.test("a large scale puts the default tolerance out of reach"):
        result = run("log", 3, f_scale=1e9, x_scale=0.7)
        assert result.success and result.x[0] == pytest.approx(7, rel=1e-5)

    for name, start in [
        ("nan wall", 0),
        ("cliff", 0),
        ("wrong sign", [1, 2]),
        ("trough", [1, 1]),
        ("abs", 1.1),
    ]:
        with subtests.test(f"{name} is no success"):
            assert not run(name, start).success

    with subtests.test("stuck on a kink is no success"):
        result = run("ridge", [1, 2])
        assert not result.success or abs(result.x[0] - 4.5) < 1e-2

    with subtests.test("tolerance out of reach"):
        result = run("exp", 1, gtol=1e-10)
        assert result.status in (Status.CONVERGED, Status.PRECISION_LIMIT) and result.nfev < 150
        assert result.success == (abs(result.jac[0]) <= 1e-10)
        assert result.x[0] == pytest.approx(-0.35173, abs=1e-5)

    for scale in [1e-20, 1e23]:
        with subtests.test("squares leave the range", scale=scale):
            result = run("rosenbrock", [-1.2, 1], f_scale=scale, gtol=1e-3 * scale)
            assert result.success
            np.testing.assert_allclose(result.x[:2], 1, atol=1e-2)

    for name in ["linear", "concave"]:
        with subtests.test(f"{name} is unbounded"):
            result = run(name, np.ones(6), gtol=1e-4)
            assert result.status == Status.UNBOUNDED and np.isfinite(result.fun)


@pytest.mark.slow
def test_large_problems_survive_squares_that_leave_the_range(float32):
    """Large problems take plain inner products, and must notice when those fail."""
    weights = np.linspace(1, 30, 500, dtype=np.float32)
    for scale in [1e25, 1.0, 1e-25]:
        result = jaxcgd.minimize(
            lambda x, s, w: s * jnp.sum(w * jnp.cosh(x - 1)),
            np.zeros(500),
            (scale, weights),
            gtol=1e-4 * scale,
        )
        assert result.success and result.nit < 100
        np.testing.assert_allclose(result.x, 1, atol=2e-4)


@pytest.mark.parametrize(("method", "n"), [("bfgs", 2), ("cg", 2), ("cg", 300)])
@pytest.mark.slow
def test_a_budget_that_ends_mid_search_keeps_the_best_point(method, n):
    spy, points = recorded(rosenbrock)
    both = jax.jit(jax.value_and_grad(rosenbrock))
    for budget in range(1, 30):
        points.clear()
        result = jaxcgd.minimize(spy, rosenbrock_start(n), method=method, maxfev=budget)
        jax.effects_barrier()
        assert result.status == Status.MAX_EVALUATIONS
        assert budget - 2 <= result.nfev == len(points) <= budget
        value, gradient = both(result.x)
        np.testing.assert_allclose(result.fun, value, rtol=1e-12)
        np.testing.assert_allclose(result.jac, gradient, rtol=1e-9, atol=1e-9)
        assert value <= min(both(point)[0] for point in points) * (1 + 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "cg2005"])
def test_bad_members_leave_the_rest_of_a_batch_alone(method, capfd):
    def fun(x, sign, wall):
        return jnp.where(x[0] > wall, jnp.nan, sign * rosenbrock(x))

    run = jax.jit(jax.vmap(lambda x, *args: jaxcgd.minimize(fun, x, args, method=method)))
    starts = np.tile([-1.2, 1.0], (4, 1))
    clean = run(starts, np.ones(4), np.full(4, 9.0))
    starts[1, 0] = np.nan
    mixed = run(starts, np.array([1.0, 1, -1, 1]), np.array([9.0, 9, np.inf, 0]))
    expected = [
        Status.CONVERGED,
        Status.NONFINITE_START,
        Status.UNBOUNDED,
        Status.LINE_SEARCH_FAILED,
    ]
    assert mixed.status.tolist() == expected
    assert (mixed.x[0] == clean.x[0]).all() and mixed.nfev[0] == clean.nfev[0]
    assert mixed.message.count("1 of 4") == 4
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_a_long_solve_goes_on_where_f_shows_nothing():
    result = jaxcgd.minimize(lambda x: 1e25 + rosenbrock(x), rosenbrock_start(100))
    assert result.status == Status.CONVERGED and result.nit > 300


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.slow
def test_a_badly_scaled_fit_is_solved(method, float32):
    """The rate's rounding error drowns out the amplitude's gradient."""
    pressure = np.linspace(80, 800, 14, dtype=np.float32)
    volume = 240 * (1 - np.exp(-5.5e-4 * pressure)) + 1e-3 * np.cos(pressure)

    def misfit(b):
        return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * pressure)) - volume) ** 2)

    for start in [500, 1e-4] * np.random.default_rng(0).normal(1, 0.05, (30, 2)):
        result = jaxcgd.minimize(misfit, start, method=method)
        assert result.success and abs(result.x[0] - 240) < 0.1


@pytest.mark.slow
def test_a_tolerance_at_the_noise_floor_is_met_by_shaking():
    """At this rank-one minimum the gradient's rounding error is several times gtol."""
    rows, columns = np.arange(1.0, 401), np.arange(1.0, 201)

    def solve(x0):
        return jaxcgd.minimize(
            lambda x: jnp.sum((np.outer(rows, columns) @ x - 1) ** 2), x0, gtol=1e-6
        )

    starts = np.random.default_rng(0).uniform(0.5, 1.5, (20, 200))
    assert jax.lax.map(solve, starts).success.sum() >= (9 if ON_ACCELERATOR else 16)


@pytest.mark.slow
def test_gtol_0_stops_soon_after_the_gradient_reaches_its_floor():
    fun, x0 = TABLE_5_1["FLETCBV2"]
    result = jaxcgd.minimize(fun, x0, method="cg", gtol=0, history=20_000)
    norms = np.asarray(result.history.grad_norm[: result.nit + 1])
    assert result.status == Status.PRECISION_LIMIT and norms.min() < 1e-15
    assert result.nit <= 1.6 * np.argmax(norms <= 3 * norms.min())
