"""A large batch runs in pools, and each member gets what it would get alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import slow

import jaxcgd
from jaxcgd import Status
from jaxcgd._front import watching
from jaxcgd._tracing import cache


def bowl(x, centre):
    """It takes a different number of iterations for each centre."""
    return jnp.sum(jnp.cosh(x - centre) + (x - jnp.roll(x, 1)) ** 2), x[0]


def inputs(members, n):
    random = np.random.default_rng(members)
    starts, centres = random.normal(size=(2, members, n)) * random.uniform(0, 3, (members, 1))
    starts[1, 0] = np.nan
    return starts, centres, random.choice([0, 3, 500, 500], members)


@pytest.mark.parametrize(
    ("method", "n", "members"),
    [
        ("auto", 3, pool.CPU.widest + 1),
        *slow(("auto", 3, 2 * pool.CPU.widest - 1), ("auto", 3, 65), ("auto", 150, 100)),
        *slow(("lbfgs", 4, 300), ("bfgs", 90, 70)),
    ],
)
def test_each_member_gets_what_it_would_get_alone_in_any_order(method, n, members):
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
def test_nested_batches_of_a_differentiated_solve():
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
        for members in [100_000, 2 * pool.ACCELERATOR.widest]:
            exported = jax.export.export(solve, platforms=[platform])(jnp.ones(members))
            pooled = platform == "cpu" or members > pool.ACCELERATOR.widest
            assert ("stablehlo.scatter" in exported.mlir_module()) == pooled


@pytest.mark.slow
@pytest.mark.parametrize("widest", [100, pool.ACCELERATOR.widest])
def test_an_accelerator_s_pools_give_the_same_answers(monkeypatch, widest):
    monkeypatch.setattr(pool, "CPU", pool.ACCELERATOR._replace(widest=widest))
    monkeypatch.setattr(cache, "_entries", {})

    def solve(x0, centre, maxiter):
        result = jaxcgd.minimize(bowl, x0, centre, gtol=1e-5, maxiter=maxiter, has_aux=True)
        return result.x, result.nfev

    given = inputs(250, 3)
    alone = jax.lax.map(lambda row: solve(*row), given)
    compiled = jax.jit(jax.vmap(solve)).lower(*given).compile()
    assert ("f64[100,3,3]" in compiled.as_text()) == (widest == 100)
    for found, expected in zip(compiled(*given), alone, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "layout"),
    [("Auto", (4,)), ("Explicit", (4,)), ("Auto", (2, 2)), ("Explicit", (2, 2))],
)
@pytest.mark.slow
def test_each_device_of_a_mesh_pools_its_own_members(kind, layout):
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
    assert found.sharding.is_equivalent_to(placed.sharding, 1) and ",256]" in text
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
    assert shown == [344, 88, 0] if members == 600 else shown[0] > shown[-1] == 0
    for ours, alone in zip(found, jax.lax.map(lambda c: solve(c, False), centres), strict=True):
        np.testing.assert_allclose(ours, alone, atol=1e-6)


@pytest.mark.slow
def test_each_device_of_a_shard_map_runs_its_own_pool():
    mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    solve = jax.vmap(lambda c: jaxcgd.minimize(lambda x: jnp.cosh(x - c), 0.0).x)
    centres = np.linspace(-2, 2, 400)
    split = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")))
    compiled = split.lower(centres).compile()
    assert "all-reduce" not in compiled.as_text()
    np.testing.assert_allclose(compiled(centres), centres, atol=1e-6)


@pytest.mark.slow
def test_a_hundred_thousand_dense_solves_fit_in_12_gigabytes(float32):
    solve = jax.jit(jax.vmap(lambda x: jaxcgd.minimize(lambda x: bowl(x, 1)[0], x)))
    memory = (
        solve.lower(jax.ShapeDtypeStruct((100_000, 100), "float32")).compile().memory_analysis()
    )
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 6e9
