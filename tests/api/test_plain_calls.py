"""Outside jit Python runs the solve, so a new model compiles only itself."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import compilations, rosenbrock, rosenbrock_start, slow

import jaxcgd
from jaxcgd._drivers import host_loop
from jaxcgd._drivers.running import Run


def assert_same(a, b):
    jax.tree.map(lambda u, v: np.testing.assert_array_equal(u, v, strict=True), a, b)


def fit(curve, points, x0, **options):
    times = np.linspace(0, 4, points)
    seen = np.asarray(curve(2.0, 1.5, times))

    def misfit(p):
        residuals = curve(p["a"], p["b"], times) - seen
        return 1 + residuals @ residuals, residuals

    with compilations() as compiled:
        result = jaxcgd.minimize(misfit, x0, has_aux=True, **options)
    assert result.success and result.x == pytest.approx({"a": 2, "b": 1.5}, rel=1e-5)
    np.testing.assert_allclose(result.aux, misfit(result.x)[1], atol=1e-14)
    return len(compiled)


@pytest.mark.parametrize(
    ("options", "programs"),
    [({}, 1), *slow(({"bounds": (0, 5), "history": 4}, 1), ({"method": "bfgs"}, 2))],
)
def test_a_new_model_or_length_of_data_compiles_only_its_derivatives(options, programs):
    def decay(a, b, t):
        return a * jnp.exp(-b * t)

    x0 = {"a": 1.0, "b": 1.0}
    fit(decay, 21, x0, **options)
    assert fit(decay, 21, x0, **options) == 0
    assert fit(decay, 33 + len(options), x0, **options) == programs
    assert fit(lambda a, b, t: a * t / (b + t), 41 + len(options), x0, **options) == programs


@pytest.mark.slow
def test_large_models_of_about_one_cost_share_the_solver():
    random, counts = np.random.default_rng(0), []
    for rows in 800, 850, 900:
        features = random.normal(size=(rows, 2000)) / 50
        with compilations() as compiled:
            result = jaxcgd.minimize(
                lambda w, a: jnp.sum((a @ w - 1) ** 2) + w @ w, np.zeros(2000), features
            )
        assert result.success and result.method == "lbfgs"
        counts.append(len(compiled))
    assert counts[1:] == [1, 1]


@pytest.mark.slow
def test_data_that_is_committed_to_a_device_compiles_no_step_twice(four_devices):
    def solve(centre):
        with compilations() as compiled:
            result = jaxcgd.minimize(lambda x, c: jnp.sum(jnp.cosh(x - c)), np.zeros(17), centre)
        assert result.success and result.x.devices() == centre.devices()
        return len(compiled)

    assert solve(jax.device_put(np.ones(17), jax.devices()[1])) <= 8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cg", "lbfgs"])
def test_both_routes_take_the_same_steps(method):
    def solve(x0):
        return jaxcgd.minimize(rosenbrock, x0, method=method, maxiter=12, history=13).history

    plain, jitted = solve(rosenbrock_start(30)), jax.jit(solve)(rosenbrock_start(30))
    np.testing.assert_array_equal(plain.nfev, jitted.nfev)
    np.testing.assert_allclose(plain.fun, jitted.fun, rtol=1e-7)


@pytest.mark.slow
def test_a_long_solve_changes_over_to_one_program_at_the_same_place_each_time(monkeypatch):
    monkeypatch.setattr(host_loop, "CHANGE_OVER", 40)
    monkeypatch.setattr(host_loop, "BETWEEN_INTERRUPTS", 7)

    def solve(**options):
        fun = lambda x: (rosenbrock(x), x[0])  # noqa: E731
        with compilations() as compiled:
            result = jaxcgd.minimize(fun, rosenbrock_start(13), has_aux=True, history=99, **options)
        return result, len(compiled)

    solve(maxiter=3)
    assert solve(maxiter=4)[1] == 0
    first, compiled = solve(maxiter=500)
    assert compiled and first.success and first.nfev > 60 and first.aux == first.x[0]
    assert first.history.nit[: first.nit].tolist() == list(range(first.nit))
    assert_same(first, solve(maxiter=500)[0])
    assert_same(first, solve(maxiter=500, progress=True)[0])
    assert solve(maxiter=50)[0].nit == 50


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"maxiter": 30}, {"maxfev": 30}, {"bounds": (-2, 0.9)}, {"progress": True}]
)
def test_a_long_solve_in_numpy_goes_on_in_one_program_to_the_same_end(monkeypatch, options):
    def solve():
        fun = lambda p: (rosenbrock(jnp.append(p["a"], p["b"])), p["b"])  # noqa: E731
        start = {"a": jnp.array([-1.2, 1]), "b": -1.0}
        return jaxcgd.minimize(fun, start, has_aux=True, history=99, max_step=0.1, **options)

    in_numpy = solve()
    monkeypatch.setattr(host_loop, "CHANGE_OVER", 10)
    monkeypatch.setattr(host_loop, "BETWEEN_INTERRUPTS", 7)
    programs, after = [], Run.after
    monkeypatch.setattr(Run, "after", lambda *a, **k: programs.append(a) or after(*a, **k))
    result = solve()
    assert len(programs) >= (result.nit - 10) / 7
    assert result.nit > 20 and result.status == in_numpy.status and result.aux == result.x["b"]
    np.testing.assert_allclose(result.x["a"], in_numpy.x["a"], rtol=1e-7)
    assert result.history.nit[: result.nit].tolist() == list(range(result.nit))


@pytest.mark.slow
def test_a_long_fit_ends_in_the_same_place_with_a_progress_bar(monkeypatch):
    def fit(**options):
        residuals = lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0], 0.1 * x[1]])  # noqa: E731
        return jaxcgd.least_squares(residuals, jnp.array([-1.2, 1]), **options)

    monkeypatch.setattr(host_loop, "CHANGE_OVER", 3)
    plain, shown = fit(), fit(progress=True)
    assert plain.success and shown.success and shown.nit > 3
    np.testing.assert_allclose(shown.x, plain.x, rtol=1e-7)
    np.testing.assert_allclose(shown.stderr, plain.stderr, rtol=1e-6)


def test_the_caller_s_arrays_outlive_the_solve():
    x0 = jnp.array([-1.2, 1.0])
    state = jaxcgd.minimize(rosenbrock, x0, maxiter=3).state
    kept = jax.tree.map(np.array, state)
    assert jaxcgd.minimize(rosenbrock, state).success and jaxcgd.Solver(rosenbrock).step(state).done
    assert_same(jax.device_get(state), kept)
    assert x0[0] == -1.2


@pytest.mark.slow
def test_an_objective_that_shards_its_own_work(four_devices):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P("d")), out_specs=jax.P())
    def misfit(x, data):
        return jax.lax.psum(jnp.sum((x - data) ** 2), "d")

    result = jaxcgd.minimize(misfit, np.zeros(()), np.arange(8.0))
    assert result.success and result.x == pytest.approx(3.5)


@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_another_process_finds_the_solver_in_jax_s_cache(tmp_path):
    program = f"""
import sys, jax, jax.numpy as jnp, jaxcgd
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
assert jaxcgd.minimize(lambda x: jnp.sum(getattr(jnp, sys.argv[1])(x - 1)), jnp.zeros(20)).success
"""
    entries = []
    for model in "cosh", "square":
        subprocess.run([sys.executable, "-c", program, model], check=True)
        entries.append(len(list(tmp_path.glob("jit_jaxcgd*"))))
    assert entries[0] > 1 and entries[1] == entries[0] + 2


def test_a_costly_objective_is_compiled_once_under_jit_and_again_for_the_hessian():
    data = np.ones((3000, 30))

    def copies(**options):
        solve = functools.partial(jaxcgd.minimize, lambda w: jnp.sum(jnp.tanh(data @ w)), **options)
        return jax.jit(solve).lower(np.ones(30)).as_text().count("stablehlo.tanh")

    assert copies(gtol=1e-6) == 1 and copies() == 2
