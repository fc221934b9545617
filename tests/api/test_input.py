"""Input as people type it, and real mistakes."""

import dataclasses
import importlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcgd


def bowl(x, centre=2.0):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    "x0", [1.0, 1, np.float64(1), np.array([1, 5]), jnp.arange(2), jnp.asarray(1.0)]
)
def test_starts(x0):
    result = jaxcgd.minimize(bowl, x0)
    assert result.x.dtype == jnp.float64 and result.x.shape == np.shape(x0)
    np.testing.assert_allclose(result.x, 2, atol=1e-6)


def test_lone_argument_loss_of_shape_1_float_budgets_and_spelling():
    result = jaxcgd.minimize(
        lambda x, c: bowl(x, c)[None],
        np.zeros(2),
        np.array([3.0, 4]),
        method="L-BFGS",
        maxiter=1e4,
        maxfev=10**12,
    )
    assert result.fun.shape == ()
    np.testing.assert_allclose(result.x, [3, 4], atol=1e-6)


@dataclasses.dataclass
class Unhashable:
    centre: float


def test_strings_functions_flags_and_objects_in_args():
    def fun(x, kind, link, flip, settings):
        centre = {"one": 1.0, "two": 2.0}[kind] * (-1 if flip else 1)
        return bowl(link(x), centre + settings.centre)

    assert jaxcgd.minimize(fun, 0.0, ("two", jnp.negative, True, Unhashable(0))).x == pytest.approx(
        2
    )
    assert jaxcgd.minimize(
        fun, 0.0, ("one", jnp.negative, False, Unhashable(3))
    ).x == pytest.approx(-4)


@pytest.mark.slow
def test_python_numbers_in_args_may_set_shapes_and_branches():
    def fun(x, count, weight):
        return bowl(x, jnp.arange(count).sum() if weight > 0 else 0)

    assert jaxcgd.minimize(fun, 0.0, (3, 1.0)).x == pytest.approx(3)
    assert jaxcgd.minimize(fun, 0.0, (4, 1.0)).x == pytest.approx(6)


@pytest.mark.slow
def test_a_list_is_a_pytree():
    result = jaxcgd.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [0, 0])
    assert result.x == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"fun": lambda x: x**2}, ValueError, r"shape \(2,\).*jnp.sum"),
        ({"fun": lambda x: 1j * bowl(x)}, TypeError, "real.*complex128"),
        ({"fun": lambda x: (bowl(x), x)}, TypeError, "has_aux=True"),
        ({"fun": lambda x: None}, TypeError, "scalar.*NoneType"),
        ({"has_aux": True}, TypeError, r"pair \(value, aux\)"),
        ({"fun": lambda x: np.linalg.norm(x)}, TypeError, "NumPy.*jax.numpy.*scipy_method"),
        ({"fun": lambda x: math.cos(x[0])}, TypeError, "jax.numpy"),
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"x0": [1.0, 2.0]}, TypeError, r"pytree.*jnp.array\(x0\)"),
        ({"x0": {"name": "a"}}, TypeError, r"x0\['name'\] is a str"),
        ({"method": "lbgfs"}, ValueError, "Did you mean 'lbfgs'"),
        ({"method": jaxcgd.CG}, TypeError, r"jaxcgd.CG\(\)"),
        ({"method": "bfgs", "x0": np.zeros(5001)}, ValueError, "5000.*'lbfgs'"),
        ({"method": "bfgs", "preconditioner": lambda v: v}, ValueError, "no preconditioner"),
        ({"method": lambda g, h, d: g, "x0": np.ones(3)}, ValueError, "beta rule.*scalar"),
        ({"preconditioner": lambda v: v[:1]}, ValueError, "preconditioner.*shapes"),
        ({"preconditioner": np.eye(2)}, TypeError, "preconditioner must be a function"),
        ({"value_and_grad": jax.grad(bowl)}, TypeError, r"\(value, gradient\)"),
        ({"value_and_grad": lambda x: (bowl(x), x[0])}, ValueError, "gradient.*shapes"),
        ({"gtol": -1.0}, ValueError, "gtol must be at least 0"),
        ({"gtol": np.nan}, ValueError, "gtol must be at least 0"),
        ({"gtol": "1e-6"}, TypeError, "gtol must be a real number"),
        ({"gtol": np.ones(2)}, ValueError, "gtol must be a scalar.*vmap"),
        ({"maxfev": 0}, ValueError, "maxfev must be at least 1"),
        ({"max_step": 0}, ValueError, "max_step must be positive"),
        ({"history": 10**10}, ValueError, "history must be at most 100,000,000"),
        (
            {"method": jaxcgd.LBFGS(memory_size=10**6), "x0": np.zeros(10**5)},
            ValueError,
            "at most 1,073,741,824 numbers",
        ),
        ({"tol": 1e-6}, TypeError, "no option 'tol'. Use gtol"),
        ({"jac": jax.grad(bowl)}, TypeError, "no option 'jac'.*value_and_grad"),
        ({"options": {"maxiter": 3}}, TypeError, "no option 'options'.*maxiter="),
        ({"max_iter": 3}, TypeError, "Did you mean maxiter"),
        ({"history": True}, TypeError, "history.*Python integer"),
        ({"linesearch": {"sigma": 0.5}}, TypeError, "jaxcgd.LineSearch"),
    ],
)
def test_mistakes_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        jaxcgd.minimize(**{"fun": bowl, "x0": jnp.ones(2), **arguments})


@pytest.mark.parametrize(
    ("kind", "constants", "words"),
    [
        (jaxcgd.LineSearch, {"delta": 0.5}, r"delta must be in \(0, 0.5\)"),
        (jaxcgd.LineSearch, {"sigma": 0.05}, "sigma must be at least delta"),
        (jaxcgd.LineSearch, {"gamma": jnp.ones(())}, "gamma"),
        (jaxcgd.CG, {"theta": 0.25}, "theta must be above 0.25"),
        (jaxcgd.LBFGS, {"memory_size": 0}, "memory_size must be at least 1"),
        (jaxcgd.cg_descent, {"delta": 0.7}, "delta"),
    ],
)
def test_bad_constants(kind, constants, words):
    with pytest.raises(ValueError, match=words):
        kind(**constants)


def test_an_objective_with_forward_mode_alone_is_told_the_cure():
    def fun(x):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, x))[1] - x

    with pytest.raises(ValueError, match="jacfwd"):
        jaxcgd.minimize(fun, 1.0)


def test_a_constraint_that_returns_nothing_or_wants_args_is_refused():
    with pytest.raises(TypeError, match="returned None"):
        jaxcgd.minimize(jnp.square, 1.0, constraints=jaxcgd.Constraint(lambda x: None, 1, 1))
    with pytest.raises(TypeError, match="x alone"):
        jaxcgd.minimize(jnp.multiply, 1.0, 2.0, constraints=jaxcgd.Constraint(lambda x, a: x, 1))


def test_a_small_dict_is_printed_whole():
    result = jaxcgd.minimize(lambda p: (p["a"] - 2) ** 2 + (p["b"] - 3) ** 2, {"a": 1.0, "b": 1.0})
    assert "x={'a': 2., 'b': 3.}" in repr(result)


def test_the_package_can_be_reloaded():
    assert importlib.reload(jaxcgd).minimize is jaxcgd.minimize
