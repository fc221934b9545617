"""Many small leaves are solved for as one vector, which nothing outside may notice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxcgd
from jaxcgd._base import sizes

START = {"a": jnp.zeros((2, 3)), "b": (jnp.zeros(()), jnp.zeros(0), jnp.zeros(4))}
FLAT_START, unravel = ravel_pytree(START)
WEIGHTS = np.arange(1.0, 12.0)


def of_vector(v):
    return jnp.sum(WEIGHTS * jnp.cosh(v - WEIGHTS / 9)) + (v[0] - v[-1]) ** 2


def of_tree(x):
    return of_vector(ravel_pytree(x)[0])


def steepest(grad, old_grad, old_direction):
    return 0 * grad["b"][0] * old_grad["b"][0] * old_direction["b"][0]


BOX = {"a": 0.3, "b": None}, {"a": None, "b": (0.5, None, jnp.array([2, 2, 2, 0.9]))}
FLAT_BOX = np.repeat([0.3, -np.inf], [6, 5]), np.array([np.inf] * 6 + [0.5, 2, 2, 2, 0.9])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "flat_options"),
    [
        ({"bounds": BOX}, {"bounds": FLAT_BOX}),
        (
            {"method": steepest, "preconditioner": lambda x: {**x, "a": 3 * x["a"]}, "gtol": 0},
            {
                "method": lambda *_: 0.0,
                "preconditioner": lambda v: v.at[:6].multiply(3),
                "gtol": 0,
            },
        ),
    ],
    ids=["bounds", "functions"],
)
def test_a_tree_takes_the_steps_of_its_vector(options, flat_options):
    tree = jaxcgd.minimize(of_tree, START, maxiter=4, **options)
    flat = jaxcgd.minimize(of_vector, FLAT_START, maxiter=4, **flat_options)
    assert (tree.nit, tree.nfev) == (4, flat.nfev)
    jax.tree.map(
        np.testing.assert_allclose, (tree.x, tree.jac), (unravel(flat.x), unravel(flat.jac))
    )


@pytest.mark.slow
def test_a_state_is_the_same_whether_or_not_its_leaves_were_joined(monkeypatch):
    def three_then_three():
        options = {"method": "lbfgs", "maxiter": 3, "gtol": 0, "first_step": 0.1}
        jax.clear_caches()
        return jaxcgd.minimize(of_tree, jaxcgd.minimize(of_tree, START, **options).state, **options)

    joined = three_then_three().state
    monkeypatch.setattr(sizes, "JOINED_LEAF", 0)
    apart = three_then_three().state
    assert joined.nit == 6
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, strict=True), joined, apart)


def test_the_solvers_sums_do_not_grow_with_small_leaves_and_large_ones_stay_apart():
    def sums(leaves, size):
        def solve(x):
            return jaxcgd.minimize(lambda x: x[0][0] ** 2, x, method="cg").x

        return str(jax.make_jaxpr(solve)([jnp.ones(size)] * leaves)).count("reduce_sum")

    assert sums(2, 300) == sums(9, 300) < sums(2, sizes.JOINED_LEAF + 1)
