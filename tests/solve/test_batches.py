"""In turn, in pools or side by side, each member of a batch gets what it would get alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import ON_ACCELERATOR, cpu_only, slow

import jaxcgd
from benchmarks.zoo.work import TIMES, curve_fit, decay_residuals
from jaxcgd import Status
from jaxcgd._drivers import program, watching, widths
from jaxcgd._xla.members import Batch


def bowl(x, centre):
    """It takes a different number of iterations for each centre."""
    return jnp.sum(jnp.cosh(x - centre) + (x - jnp.roll(x, 1)) ** 2), x[0]


def inputs(members, n):
    random = np.random.default_rng(members)
    starts, centres = random.normal(size=(2, members, n)) * random.uniform(0, 3, (members, 1))
    starts[1, 0] = np.nan
    return starts, centres, random.choice([0, 3, 500, 500], members)


ON_A_CPU = [pytest.param(way, marks=cpu_only) for way in ("in turn", "pools")]


@pytest.fixture
def way(request, monkeypatch):
    """Small batches take turns, unless a test asks for another way."""
    if request.param == "pools":
        monkeypatch.setattr(widths, "SHARED_BYTES", 0)
        monkeypatch.setattr(widths, "SHARED_READS", 0)
        monkeypatch.setattr(widths, "CPU_ROOM", 2**30)
    if request.param in ("side by side", "an accelerator's pools"):
        monkeypatch.setattr(Batch, "on_cpu", False)
    if request.param == "side by side":
        monkeypatch.setattr(widths, "FEWEST_MEMBERS", 10**9)
    if request.param == "an accelerator's pools":  # so small that they are refilled
        monkeypatch.setattr(widths, "PASS_BYTES", 1)
        monkeypatch.setattr(widths, "DESCENT_BYTES", 1)
    return request.param


@pytest.mark.parametrize(
    ("way", "method", "n", "members"),
    [
        ("in turn", "auto", 3, 70),
        ("pools", "auto", 3, 257),
        *slow(("pools", "auto", 3, 65), ("in turn", "auto", 150, 100), ("pools", "lbfgs", 4, 511)),
        *slow(("pools", "bfgs", 60, 70), ("side by side", "auto", 3, 70)),
        *slow(("side by side", "cg", 30, 70), ("pools", "cg", 30, 70)),
        *slow(
            ("an accelerator's pools", "auto", 3, 257), ("an accelerator's pools", "cg", 30, 150)
        ),
    ],
    indirect=["way"],
)
def test_each_member_gets_what_it_would_get_alone_in_any_order(way, method, n, members):
    def solve(x0, centre, maxiter):
        options = {"method": method, "maxiter": maxiter, "has_aux": True, "history": 3}
        result = jaxcgd.minimize(bowl, x0, centre, gtol=1e-5, **options)
        return result.x, result.aux, result.history.fun, result.status, result.nit, result.nfev

    given, order = inputs(members, n), np.random.default_rng(0).permutation(members)
    alone, batched = jax.lax.map(lambda row: solve(*row), given), jax.jit(jax.vmap(solve))
    assert {Status.CONVERGED, Status.MAX_ITERATIONS, Status.NONFINITE_START} <= set(
        alone[3].tolist()
    )
    for chosen in [np.arange(members), order]:
        for found, expected in zip(batched(*(a[chosen] for a in given)), alone, strict=True):
            np.testing.assert_allclose(found, expected[chosen], rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "way", ["an accelerator's pools", *ON_A_CPU, "side by side"], indirect=True
)
@pytest.mark.outside_the_sample
def test_a_default_batch_checks_each_member_and_leaves_each_saddle(way):
    def wells(x, depth):
        return jnp.sum((x * x - depth) ** 2) + 1

    depths, starts = np.linspace(0.5, 3, 300), np.outer(np.arange(300) % 3, [1.0, 0, 0.5])
    solve = jax.jit(jax.vmap(lambda *a: jaxcgd.minimize(wells, *a))).lower(starts, depths)
    result = solve.compile()(starts, depths)
    assert result.success.all() and ("stablehlo.scatter" in solve.as_text()) == ("pools" in way)
    np.testing.assert_allclose(result.x**2, np.outer(depths, [1, 1, 1]), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["an accelerator's pools", ON_A_CPU[1]], indirect=True)
def test_a_pool_tries_each_doubtful_stop_again(way):
    def solve(rate):
        seen = (
            np.where(TIMES > 0, 0.2, 1) + 2 * jnp.exp(-rate * TIMES) + 0.01 * (-1) ** np.arange(32)
        )
        result = jaxcgd.minimize(lambda p: jnp.sum(decay_residuals(p, seen) ** 2), np.ones(3))
        return result.fun, result.status == Status.PLATEAU, result.nfev

    rates = np.where(np.arange(200) % 2, np.linspace(1, 2, 200), np.linspace(900, 999, 200))
    (fun, plateau, nfev), alone = jax.jit(jax.vmap(solve))(rates), jax.lax.map(solve, rates)
    assert (plateau == (rates > 2)).all()
    np.testing.assert_allclose(nfev.mean(), alone[2].mean(), rtol=0.05)
    np.testing.assert_allclose(fun, alone[0], rtol=1e-6)


def _fit(seen):
    fit = jaxcgd.least_squares(decay_residuals, np.ones(3), seen, bounds=(0, None))
    return fit.x, fit.stderr, fit.status


def _nearest_on_a_disc(seen):
    disc = jaxcgd.Constraint(lambda x: x @ x, upper=1.0)
    result = jaxcgd.minimize(lambda x: jnp.sum((x - seen[-3:]) ** 2), np.ones(3), constraints=disc)
    return result.x, result.multipliers, result.status


@pytest.mark.slow
@pytest.mark.parametrize("way", ["an accelerator's pools", ON_A_CPU[1]], indirect=True)
@pytest.mark.parametrize("solve", [_fit, _nearest_on_a_disc])
def test_every_algorithm_takes_a_pool(solve, way):
    seen = np.float64(curve_fit(300).data) * np.linspace(0.5, 3, 300)[:, None]
    seen[5] = np.nan
    batch = jax.jit(jax.vmap(solve)).lower(seen)
    found, alone = batch.compile()(seen), jax.lax.map(solve, seen)
    assert "stablehlo.scatter" in batch.as_text()
    assert np.sum(found[2] <= Status.PRECISION_LIMIT) == 299
    np.testing.assert_allclose(found[0], alone[0], atol=1e-6)
    np.testing.assert_allclose(found[1], alone[1], rtol=1e-5)


@pytest.mark.slow
@cpu_only
def test_a_straggler_finishes_as_it_would_by_itself():
    def solve(centre, max_step):
        options = {"gtol": 1e-7, "max_step": max_step, "maxiter": 900}
        result = jaxcgd.minimize(lambda x: bowl(x, centre)[0], np.zeros(2), **options)
        return result.x, result.nit, result.success

    centres, limits = np.linspace(1, 2, 2**13), np.where(np.arange(2**13) == 77, 2e-3, 1e3)
    x, nit, success = jax.jit(jax.vmap(solve))(centres, limits)
    assert success.all() and nit[77] == solve(centres[77], limits[77])[1] > 20 * np.median(nit)
    np.testing.assert_allclose(x, np.outer(centres, [1, 1]), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["in turn", "pools"], indirect=True)
def test_nested_batches_of_a_differentiated_solve(way):
    def minimiser(a, b):
        return jaxcgd.minimize(lambda x: jnp.cosh(x - a * b), 0.0, method="cg").x

    a, b = np.linspace(1, 2, 9), np.linspace(-1, 1, 11)
    both = jax.vmap(jax.vmap(jax.value_and_grad(minimiser), (None, 0)), (0, None))
    x, slope = jax.jit(both)(a, b)
    np.testing.assert_allclose(x, np.outer(a, b), atol=1e-6)
    np.testing.assert_allclose(slope, np.broadcast_to(b, (9, 11)), atol=1e-6)


@pytest.mark.slow
def test_an_objective_may_use_the_axis_name():
    def solve(x0):
        return jaxcgd.minimize(lambda x: (x - jax.lax.axis_index("batch")) ** 2, x0, gtol=1e-9).x

    found = jax.vmap(solve, axis_name="batch")(jnp.zeros(100))
    np.testing.assert_allclose(found, np.arange(100), atol=1e-9)


@pytest.mark.slow
def test_a_batch_exports_with_a_symbolic_size_and_for_accelerators():
    solve = jax.jit(jax.vmap(lambda c: jaxcgd.minimize(lambda x: jnp.cosh(x - c), 0.0).x))
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    np.testing.assert_allclose(jax.export.export(solve)(symbolic).call(jnp.ones(3)), 1, atol=1e-6)
    for platform in ["cpu", "cuda", "tpu"]:
        assert jax.export.export(solve, platforms=[platform])(jnp.ones(100)).platforms == (
            platform,
        )


@pytest.mark.slow
@cpu_only
def test_a_pool_serves_members_that_share_much_data():
    random = np.random.default_rng(0)
    features, seen = random.normal(size=(40_000, 5)), random.normal(size=40_000)
    penalties = np.geomspace(1, 1e5, 300)

    def ridge(penalty, features, seen):
        def misfit(w):
            return jnp.sum((features @ w - seen) ** 2) + penalty * w @ w

        return jaxcgd.minimize(misfit, np.zeros(5))

    solve = jax.jit(jax.vmap(ridge, (0, None, None))).lower(penalties, features, seen)
    result = solve.compile()(penalties, features, seen)
    matrices = features.T @ features + penalties[:, None, None] * np.eye(5)
    assert result.success.all() and "stablehlo.scatter" in solve.as_text()
    np.testing.assert_allclose(result.x, np.linalg.solve(matrices, seen @ features), atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "layout"),
    [("Auto", (4,)), ("Explicit", (4,)), ("Auto", (2, 2)), ("Explicit", (2, 2))],
)
@pytest.mark.slow
def test_each_device_of_a_mesh_pools_its_own_members(kind, layout, four_devices):
    kinds = (getattr(jax.sharding.AxisType, kind),) * len(layout)
    mesh = jax.make_mesh(layout, ("d", "e")[: len(layout)], axis_types=kinds)
    centres = np.linspace(-3, 3, 2400) ** 3 / 3

    # The default's larger program is compiled once for each kind of axis.
    options = {} if len(layout) == 1 else {"method": "lbfgs", "gtol": 1e-7}

    def solve(centre):
        return jaxcgd.minimize(lambda x: jnp.cosh(x - centre).sum(), jnp.zeros(2), **options).x[0]

    with jax.set_mesh(mesh):
        placed = jax.device_put(centres, jax.P("d"))
        compiled = jax.jit(jax.vmap(solve)).lower(placed).compile()
        found, text = compiled(placed), compiled.as_text()
    assert found.sharding.is_equivalent_to(placed.sharding, 1) and "scatter" in text
    np.testing.assert_allclose(found, centres, atol=1e-6)
    # As in any batched loop, the devices agree on whether to go on. Nothing else is sent.
    collectives = re.findall(r"= (\S+?)(?:{\S*})? (all-\w+|collective-\w+|reduce-scatter)", text)
    assert set(collectives) == {("pred[]", "all-reduce")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "members", "options"),
    [(jax.jit, 600, {}), (lambda f: f, 600, {"method": "bfgs", "gtol": 1e-7}), (jax.jit, 5, {})],
)
def test_a_progress_bar_counts_the_members(transform, members, options, capfd, monkeypatch):
    shown, show = [], watching._Bar.show

    def noting(bar, running, *rest):
        shown.append(int(running.sum()))
        return show(bar, running, *rest)

    def solve(centre, progress):
        result = jaxcgd.minimize(lambda x: jnp.cosh(x - centre), 0.0, progress=progress, **options)
        return result.x, result.status, result.nfev

    monkeypatch.setattr(watching._Bar, "show", noting)
    centres = jnp.linspace(-5, 5, members)
    found = jax.block_until_ready(transform(jax.vmap(lambda c: solve(c, True)))(centres))
    assert f"{members}/{members} [" in capfd.readouterr().err
    assert shown[0] > shown[-1] == 0
    assert members != 600 or ON_ACCELERATOR or shown == list(range(570, -1, -30))
    for ours, alone in zip(found, jax.lax.map(lambda c: solve(c, False), centres), strict=True):
        np.testing.assert_allclose(ours, alone, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["in turn", "pools"], indirect=True)
def test_each_device_of_a_shard_map_runs_its_own_members(way, four_devices):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    solve = jax.vmap(lambda c: jaxcgd.minimize(lambda x: jnp.cosh(x - c), 0.0).x)
    centres = np.linspace(-2, 2, 400)
    split = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")))
    compiled = split.lower(centres).compile()
    assert "all-reduce" not in compiled.as_text()
    np.testing.assert_allclose(compiled(centres), centres, atol=1e-6)


@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_the_pool_bounds_an_accelerators_memory(float32, monkeypatch):
    def work_memory(members):
        solve = jax.jit(jax.vmap(lambda x: jaxcgd.minimize(lambda x: bowl(x, 1)[0], x).x))
        starts = jax.ShapeDtypeStruct((members, 100), "float32")
        return solve.lower(starts).compile().memory_analysis().temp_size_in_bytes

    monkeypatch.setattr(Batch, "on_cpu", False)
    # Side by side, the members' matrices alone would take 40 GB.
    some, million = work_memory(100_000), work_memory(1_000_000)
    assert million < 6e9 and million - some < 3 * 900_000 * 100 * 4


@pytest.mark.slow
@pytest.mark.parametrize("output", ["x", "stderr"])
def test_a_pool_counts_the_memory_of_an_evaluation(output, float32, monkeypatch):
    times = np.linspace(0, 4, 20_000, dtype="f4")

    def solve(x0):
        fit = jaxcgd.least_squares(lambda p: p[0] * jnp.exp(-p[1] * times) + p[2] - times, x0)
        return getattr(fit, output)

    monkeypatch.setattr(Batch, "on_cpu", False)
    lowered = jax.jit(jax.vmap(solve)).lower(jax.ShapeDtypeStruct((100_000, 3), "float32"))
    # Side by side, the Jacobians alone would take 24 GB.
    assert 2**28 < lowered.compile().memory_analysis().temp_size_in_bytes < 2**32


@pytest.mark.slow
@pytest.mark.parametrize("way", ["an accelerator's pools"], indirect=True)
def test_a_pool_scatters_no_element_that_a_gpu_would_loop_over(way):
    solve = jax.vmap(lambda y: jaxcgd.least_squares(lambda z: z * z - y, 1 + 0 * y).x)
    squares = np.linspace(1, 2, 200) * np.exp(1j * np.linspace(-1, 1, 200))
    lowered = jax.jit(solve).lower(squares)
    scattered = re.findall(r"= (\w+)\[\S* scatter\(", lowered.as_text("hlo"))
    assert "f64" in scattered and "c128" not in scattered
    np.testing.assert_allclose(lowered.compile()(squares), np.sqrt(squares), rtol=1e-10)


def _outside(p):
    return jax.pure_callback(np.copy, jax.ShapeDtypeStruct(p.shape, p.dtype), p)


simulator = jax.custom_vjp(_outside)
simulator.defvjp(lambda p: (_outside(p), None), lambda _, g: (_outside(g),))


@pytest.mark.slow
@pytest.mark.parametrize("way", [*ON_A_CPU, "an accelerator's pools"], indirect=True)
@pytest.mark.parametrize("front_end", ["least_squares", "minimize"])
def test_members_take_turns_at_a_callback_that_takes_no_batch(front_end, way, float32):
    def solve(centre):
        if front_end == "minimize":
            return jaxcgd.minimize(lambda p: jnp.sum((simulator(p) - centre) ** 2), np.ones(2)).x
        fit = jaxcgd.least_squares(lambda p: [simulator(p) - centre, p - centre], np.ones(2))
        return fit.x + fit.stderr

    centres = np.linspace(2, 3, 70, dtype="f4")
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(centres).T, [centres] * 2, atol=1e-4)


@pytest.mark.slow
def test_a_batch_traces_the_solver_once(monkeypatch):
    tasks, solution = [], program.solution
    monkeypatch.setattr(program, "solution", lambda *a: tasks.append(1) or solution(*a))
    solve = jax.vmap(lambda c: jaxcgd.minimize(lambda x: jnp.cosh(x - c), 0.0, method="cg").x)
    np.testing.assert_allclose(jax.jit(solve)(np.arange(3.0)), np.arange(3), atol=1e-6)
    assert len(tasks) == 1
