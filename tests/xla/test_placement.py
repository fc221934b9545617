"""Wherever the data and the parameters lie, each way of calling gives the same answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxcgd

ROWS, START = np.arange(32.0).reshape(8, 4) ** 1.5, np.array([0.3, 0.1, 0.2, 0.4])


def spread(x, rows):
    return jnp.sum((rows - x) ** 2) / 2


CALLS = {
    "plain": lambda x, rows: jaxcgd.minimize(spread, x, (rows,)).x,
    "jit": jax.jit(lambda x, rows: jaxcgd.minimize(spread, x, (rows,)).x),
    "covariance": lambda x, rows: jaxcgd.covariance(spread, x, (rows,)).stderr,
}
MESHES = [None, *itertools.product([1, 4], [AxisType.Auto, AxisType.Explicit])]


def cases():
    for mesh, what, call in itertools.product(MESHES, ["data", "parameters"], CALLS):
        name = f"{mesh[0]} {mesh[1].name}" if mesh else "no mesh"
        quick = (name, what, call) == ("1 Auto", "data", "plain")
        marks = [] if quick else [pytest.mark.slow]
        yield pytest.param(mesh, what, call, id=f"{name}, {what}, {call}", marks=marks)


@pytest.mark.parametrize(("mesh", "what", "call"), list(cases()))
def test_placement(mesh, what, call, four_devices):
    where = jax.devices()[1]
    if mesh:
        devices = jax.devices()[: mesh[0]]
        where = jax.NamedSharding(
            jax.make_mesh(mesh[:1], ("d",), mesh[1:], devices=devices), jax.P("d")
        )
    inputs = {"parameters": ROWS.mean(0) if call == "covariance" else START, "data": ROWS}
    inputs[what] = jax.device_put(inputs[what], where)
    right = 8**-0.5 if call == "covariance" else ROWS.mean(0)
    np.testing.assert_allclose(CALLS[call](*inputs.values()), right, rtol=1e-7)


@pytest.mark.slow
def test_data_in_the_host_s_pinned_memory():
    where = jax.sharding.SingleDeviceSharding(jax.devices()[0], memory_kind="pinned_host")

    def fetched(x, rows):
        return spread(x, jax.device_put(rows, jax.memory.Space.Device))

    end = jaxcgd.minimize(fetched, START, jax.device_put(ROWS, where))
    np.testing.assert_allclose(end.x, ROWS.mean(0))
