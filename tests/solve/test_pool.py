"""A large batch runs in pools, and each member gets what it would get alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import slow

import jaxcgd
from jaxcgd import Status
from jaxcgd._solve import pool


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
        ("auto", 3, pool.WIDEST + 1),
        *slow(("auto", 3, 2 * pool.WIDEST - 1), ("auto", 3, 65), ("auto", 150, 100)),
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
    for platform, pooled in [("cpu", True), ("cuda", False), ("tpu", False)]:
        exported = jax.export.export(solve, platforms=[platform])(jnp.ones(1000))
        assert ("stablehlo.scatter" in exported.mlir_module()) == pooled


@pytest.mark.slow
def test_each_device_of_a_shard_map_runs_its_own_pool():
    mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    solve = jax.vmap(lambda c: jaxcgd.minimize(lambda x: jnp.cosh(x - c), 0.0).x)
    centres = np.linspace(-2, 2, 400)
    split = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")))
    compiled = split.lower(centres).compile()
    assert "all-reduce" not in compiled.as_text()
    np.testing.assert_allclose(compiled(centres), centres, atol=1e-6)


def test_a_hundred_thousand_dense_solves_fit_in_12_gigabytes(float32):
    solve = jax.jit(jax.vmap(lambda x: jaxcgd.minimize(lambda x: bowl(x, 1)[0], x)))
    memory = (
        solve.lower(jax.ShapeDtypeStruct((100_000, 100), "float32")).compile().memory_analysis()
    )
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 6e9
