"""By default a GPU rounds the inputs of a float32 product to 10 bits. A solve asks it not to."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcgd

START = np.zeros((5, 7), "f4")


def misfit(weights, data, precision=None):
    return jnp.sum((jnp.dot(data, weights, precision=precision) - 1) ** 2)


def on_the_surface(data):
    rule = jaxcgd.Constraint(lambda weights: (data @ weights).sum(), 1, 1)
    return jaxcgd.minimize(lambda weights: jnp.sum(weights**2), START, constraints=rule).x


def with_own_rule(data):
    product = jax.custom_vjp(jnp.matmul)
    product.defvjp(lambda a, w: (a @ w, a), lambda a, g: (None, a.T @ g))
    return jaxcgd.least_squares(lambda weights: product(data, weights) - 1, START[:, 0]).x


CALLS = {
    "minimize": lambda data: jaxcgd.minimize(misfit, START, data).x,
    "Solver": lambda data: jaxcgd.Solver(misfit).init(START, data).fun,
    "covariance": lambda data: jaxcgd.covariance(misfit, START, data).stderr,
    "constraint": on_the_surface,
    "line_search": lambda data: jaxcgd.line_search(misfit, START, START + 1, data).x,
    "vmap of jit": lambda data: jax.vmap(jax.jit(with_own_rule))(jnp.stack([data, data])),
}


def precisions(call):
    """Of the products with the data."""
    text = jax.jit(call).lower(np.ones((53, 5), "f4")).as_text()
    return {"HIGHEST" in line for line in re.findall(r"dot_general.*53x.*", text)}


@pytest.mark.parametrize(
    "name", ["minimize", *(pytest.param(n, marks=pytest.mark.slow) for n in list(CALLS)[1:])]
)
def test_products_are_exact_by_default(name, float32):
    assert precisions(CALLS[name]) == {True}


@pytest.mark.slow
def test_a_precision_that_the_caller_chose_is_kept(float32):
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(CALLS["minimize"]) == {False}
    assert precisions(lambda data: jaxcgd.minimize(misfit, START, (data, "default")).x) == {False}
