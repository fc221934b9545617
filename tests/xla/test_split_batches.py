"""Each front end on every device at once, with enough unknowns for the library's factorisations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from problems import ON_ACCELERATOR

import jaxcgd

pytestmark = pytest.mark.slow

SIZE = 48
RANDOM = np.random.default_rng(0)
DESIGN, DATA = RANDOM.normal(size=(80, SIZE)), RANDOM.normal(size=(256, 80))
ANSWERS, INVERSE = DATA @ np.linalg.pinv(DESIGN).T, np.linalg.inv(DESIGN.T @ DESIGN)
ERRORS = np.broadcast_to(np.diag(INVERSE) ** 0.5, ANSWERS.shape)
# With the unknowns summing to 1, by Lagrange's multiplier.
SHIFT = INVERSE.sum(0) / INVERSE.sum()
SUMMING = ANSWERS + np.outer(1 - ANSWERS.sum(1), SHIFT)
SUM_ERRORS = np.broadcast_to(
    np.diag(INVERSE - np.outer(INVERSE.sum(0), SHIFT)) ** 0.5, ERRORS.shape
)
SUM = jaxcgd.Constraint(jnp.sum, 1, 1)


def misfit(x, y):
    return jnp.sum((DESIGN @ x - y) ** 2) / 2


def fitted(y):
    fit = jaxcgd.least_squares(lambda x: DESIGN @ x - y, np.zeros(SIZE), absolute_sigma=True)
    return fit.success, fit.x, fit.stderr


def with_errors(y):
    x = jnp.dot(np.linalg.pinv(DESIGN), y)
    errors = jaxcgd.covariance(misfit, x, (y,)).stderr
    return jnp.isfinite(errors).all(), x, errors


def constrained(y):
    options = {"bounds": (-9, 9), "constraints": SUM}
    end = jaxcgd.minimize(misfit, np.zeros(SIZE), (y,), **options)
    return end.success, end.x, jaxcgd.covariance(misfit, end, (y,), **options).stderr


@pytest.mark.parametrize("solve", [fitted, with_errors, constrained])
@pytest.mark.parametrize("axes", [AxisType.Manual, AxisType.Explicit, AxisType.Auto])
def test_a_split_batch(solve, axes, four_devices):
    mesh = jax.make_mesh((4,), ("d",), (AxisType.Auto if axes == AxisType.Manual else axes,))
    batch = jax.vmap(solve)
    if axes == AxisType.Manual:
        batch = jax.shard_map(batch, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    with jax.set_mesh(mesh):
        success, x, errors = jax.jit(batch)(jax.device_put(DATA, jax.P("d")))
    right = (SUMMING, SUM_ERRORS) if solve is constrained else (ANSWERS, ERRORS)
    assert np.all(np.asarray(success))
    np.testing.assert_allclose(x, right[0], atol=1e-6)
    np.testing.assert_allclose(errors, right[1], rtol=1e-6)


@pytest.mark.parametrize("axes", [AxisType.Explicit, AxisType.Auto])
def test_split_unknowns_with_bounds_and_a_constraint(axes, four_devices):
    centre = DATA[0, :8]
    with jax.set_mesh(jax.make_mesh((4,), ("d",), (axes,))):
        start = jax.device_put(np.zeros(8), jax.P("d"))
        end = jaxcgd.minimize(
            lambda x: jnp.sum((x - centre) ** 2), start, bounds=(-9, 9), constraints=SUM
        )
    assert end.success
    np.testing.assert_allclose(end.x, centre + (1 - centre.sum()) / 8, atol=1e-8)


@jax.custom_vjp
def half_square(x):
    return jnp.sum(x * x) / 2


half_square.defvjp(
    lambda x: (half_square(x), x),
    lambda x, t: (t * jax.pure_callback(np.copy, x, x, vmap_method="broadcast_all") + 0 * x,),
)


@pytest.mark.parametrize("fun", [half_square.fun, half_square], ids=["exact", "by differences"])
def test_errors_from_a_shared_point_are_each_device_s_own(fun, four_devices):
    def error(weight):
        return jaxcgd.covariance(lambda x: weight[0] * fun(x), np.zeros(1)).stderr

    mesh, weights = jax.make_mesh((4,), ("d",), (AxisType.Auto,)), np.array([1.0, 4, 16, 64])
    found = jax.shard_map(error, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    np.testing.assert_allclose(jax.jit(found)(weights), weights**-0.5)


def test_a_batch_of_errors_keeps_its_derivative(four_devices):
    def error(weight):
        return jaxcgd.covariance(lambda x: weight * jnp.sum(x * x) / 2, np.zeros(1)).stderr[0]

    weights = np.array([1.0, 4, 16])
    found = jax.grad(lambda w: jax.vmap(error)(w).sum())(weights)
    np.testing.assert_allclose(found, -(weights**-1.5) / 2)


@pytest.mark.parametrize("axes", [AxisType.Explicit, AxisType.Auto])
def test_split_data_never_gives_the_library_several_matrices(axes, four_devices):
    """With jax 0.10 such a call can hang, so the program is read before it is run."""
    mesh = jax.make_mesh((4,), ("d",), (axes,))
    with jax.set_mesh(mesh):
        data = jax.device_put(DATA[:8], jax.P(None, "d"))
        compiled = jax.jit(jax.vmap(fitted)).lower(data).compile()
        shapes = re.findall(r"= \(?f64\[([\d,]+)\].*lapack", compiled.as_text())
        assert set(shapes) <= {f"{SIZE},{SIZE}", f"1,{SIZE},{SIZE}"} and (shapes or ON_ACCELERATOR)
        np.testing.assert_allclose(compiled(data)[2], ERRORS[:8], rtol=1e-6)
