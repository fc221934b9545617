import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from problems import slow

import jaxcgd

RANDOM = np.random.default_rng(0)
START = {"w": np.zeros((256, 4)), "b": np.zeros(4)}
DATA = RANDOM.uniform(1, 5, (256, 4))


def energy(p, data):
    return (
        jnp.sum(data * jnp.cosh(p["w"] - p["b"] - data))
        + jnp.sum(p["w"] ** 2)
        + jnp.sum(p["b"] ** 2)
    )


@pytest.fixture(params=[AxisType.Explicit, *slow(AxisType.Auto)])
def mesh(request, four_devices):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(request.param,))
    with jax.set_mesh(mesh):
        yield mesh


def placed(mesh):
    rows, everywhere = NamedSharding(mesh, P("d")), NamedSharding(mesh, P())
    return jax.device_put((START, DATA), ({"w": rows, "b": everywhere}, rows))


def run_sharded(function, mesh):
    start, data = placed(mesh)
    compiled = jax.jit(function).lower(start, data).compile()
    assert "all-gather" not in compiled.as_text() and "all-reduce" in compiled.as_text()
    answer = compiled(start, data)
    assert answer["w"].sharding.is_equivalent_to(start["w"].sharding, 2)
    return answer


@pytest.fixture(scope="module")
def on_one_device():
    return np.asarray(jaxcgd.minimize(energy, START, DATA, gtol=1e-9).x["w"])


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.slow
def test_minimize_stays_sharded(on_one_device, mesh, method):
    answer = run_sharded(
        lambda p, data: jaxcgd.minimize(energy, p, data, method=method, gtol=1e-9).x, mesh
    )
    np.testing.assert_allclose(answer["w"], on_one_device, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_bounds_stay_sharded(mesh, method):
    def solve(p, data):
        bounds = {"w": data / 2, "b": 0}, {"w": 2.5, "b": None}
        return jaxcgd.minimize(energy, p, data, method=method, bounds=bounds).x

    x = jax.device_get(run_sharded(solve, mesh))
    gradient = jax.device_get(jax.grad(energy)(x, DATA))["w"]
    assert 0.1 < (x["w"] == DATA / 2).mean() < 0.99
    assert np.abs(np.clip(gradient, x["w"] - 2.5, x["w"] - DATA / 2)).max() <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": "auto"}, {"method": "lbfgs", "bounds": (-9, 9)}]
)
def test_the_optax_adapter_stays_sharded(on_one_device, mesh, options):
    optimiser = jaxcgd.cg_descent(**options)

    def train(params, data):
        def step(_, carry):
            params, state = carry
            value, grad = optax.value_and_grad_from_state(energy)(params, data, state=state)
            updates, state = optimiser.update(
                grad, state, params, value=value, grad=grad, value_fn=energy, data=data
            )
            return optax.apply_updates(params, updates), state

        return jax.lax.fori_loop(0, 150, step, (params, optimiser.init(params)))[0]

    np.testing.assert_allclose(run_sharded(train, mesh)["w"], on_one_device, atol=1e-8)


@pytest.mark.slow
def test_derivatives_stay_sharded(mesh):
    def pulled(start, data):
        def total(data):
            x = jaxcgd.minimize(lambda w: jnp.sum(data * w**2 / 2 - w), start["w"], gtol=1e-10).x
            return jnp.sum(x)

        return {"w": jax.grad(total)(data)}

    np.testing.assert_allclose(run_sharded(pulled, mesh)["w"], -1 / DATA**2, atol=1e-8)


@pytest.mark.slow
def test_vmap_over_a_sharded_batch(mesh):
    def solve(row):
        return jaxcgd.minimize(lambda x: jnp.sum(jnp.cosh(x - row)), np.zeros(4)).x

    data = placed(mesh)[1]
    found = jax.jit(jax.vmap(solve))(data)
    assert found.sharding.is_equivalent_to(data.sharding, 2)
    np.testing.assert_allclose(found, DATA, atol=1e-6)


@pytest.mark.slow
def test_dense_bfgs_takes_sharded_parameters(mesh):
    x0 = jax.device_put(np.zeros(8), NamedSharding(mesh, P("d")))
    result = jaxcgd.minimize(lambda x: jnp.sum(jnp.cosh(x - np.arange(8))), x0)
    np.testing.assert_allclose(result.x, np.arange(8), atol=1e-6)


@pytest.mark.parametrize(("method", "n"), [("auto", 3), ("cg", 300), ("lbfgs", 3), ("auto", 300)])
@pytest.mark.slow
def test_shard_map_splits_a_batch_from_one_shared_start(method, n, four_devices):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))

    def solve(centre):
        return jaxcgd.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), jnp.zeros(n), method=method)

    centres = RANDOM.normal(size=(8, n))
    split = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=P("d"), out_specs=P("d")))
    compiled = split.lower(centres).compile()
    assert "all-reduce" not in compiled.as_text()
    result = compiled(centres)
    assert result.success.all()
    np.testing.assert_allclose(result.x, centres, atol=1e-6)


@pytest.mark.slow
def test_shard_map_with_a_loss_summed_over_devices(four_devices):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))

    def mean(rows):
        return jaxcgd.minimize(
            lambda x: jax.lax.psum(jnp.sum((rows - x) ** 2), "d"), jnp.zeros(4)
        ).x

    found = jax.jit(jax.shard_map(mean, mesh=mesh, in_specs=P("d"), out_specs=P()))(DATA)
    np.testing.assert_allclose(found, DATA.mean(0), atol=1e-8)


@pytest.mark.slow
def test_a_costly_objective_takes_lbfgs_and_stays_sharded(mesh):
    def costly(p, data):
        return sum(energy(p, data + k / 8) for k in range(6))

    def solve(p, data):
        result = jaxcgd.minimize(costly, p, data)
        assert result.method == "lbfgs"
        return result.x

    gradient = jax.jit(jax.grad(costly))(run_sharded(solve, mesh), placed(mesh)[1])
    assert np.abs(gradient["w"]).max() <= 1e-6
