"""Bad bounds, SciPy's forms of them, and derivatives on the final face."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import quadratic, spd_matrix

import jaxcgd
from jaxcgd import Status


def bowl(x):
    return sum(jnp.sum(jnp.abs(leaf - 3) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("x0", "bounds", "error", "message"),
    [
        (np.zeros(3), (1, 0), ValueError, "lower > upper"),
        ({"w": np.zeros(3)}, (np.arange(3), 1), ValueError, r"x0\['w'\]\[2\] have lower > upper"),
        (np.zeros(3), (np.nan, 1), ValueError, "NaN"),
        (np.zeros(3), (np.inf, None), ValueError, "no finite value"),
        (np.zeros(3), (np.zeros(2), 1), ValueError, "does not broadcast"),
        ({"w": np.zeros(3)}, ({"v": 0}, 1), ValueError, "has the key 'v'"),
        ({"w": np.zeros(3)}, ((0, 0), 1), ValueError, "prefix of x0"),
        (np.zeros(3, complex), (0, 1), TypeError, "complex"),
        (np.zeros(3), ("low", 1), TypeError, "real numbers"),
        (np.zeros(3), [(0, 1)] * 3, TypeError, "SciPy's list"),
        (np.zeros(3), scipy.optimize.Bounds(0, 1), TypeError, r"bounds\.lb"),
        (np.zeros(2), [(0, 1), (2, 4)], ValueError, "SciPy's list"),
        (np.zeros(2), ((0, 1), (2, 4)), ValueError, "SciPy's list"),
        (np.zeros(2), np.array([(0, 1), (2, 4)]), TypeError, "SciPy's list"),
        (np.zeros(2), [np.array([0, 1]), np.array([2, 4])], ValueError, "two .low, high. pairs"),
        ((0.0, 0.0), [(0, 1), (2, 4)], ValueError, "two .low, high. pairs"),
        ((np.zeros(3), 0.0), [(0, 1), (0, 1)], ValueError, "two .low, high. pairs"),
    ],
)
def test_bad_bounds_are_named(x0, bounds, error, message):
    with pytest.raises(error, match=message):
        jaxcgd.minimize(bowl, x0, bounds=bounds)
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda x: jaxcgd.minimize(bowl, x, bounds=bounds), x0)


def test_two_plausible_pairs_for_a_tuple_draw_a_warning():
    with pytest.warns(UserWarning, match="is read as"):
        jax.eval_shape(lambda x: jaxcgd.minimize(bowl, x, bounds=((0, 1), (2, 4))), (0.0, 0.0))


def test_traced_bounds_that_leave_no_point_give_a_status():
    solve = jax.jit(lambda lower: jaxcgd.minimize(bowl, 0.0, bounds=(lower, 1), method="cg"))
    assert solve(0.0).success
    for result in solve(2.0), solve(np.nan):
        assert result.status == Status.INVALID_BOUNDS and not result.success and result.nit == 0
        assert "lower > upper" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scipy_takes_its_own_forms(dtype):
    points, lower, upper = [], [-np.inf, 0.1, 0.7], [0.3, np.inf, 0.7]

    def fun(x):
        points.append(x.copy())
        return dtype(scipy.optimize.rosen(x)), scipy.optimize.rosen_der(x).astype(dtype)

    def solve(method, bounds, **options):
        given = {"jac": True, "method": method, "bounds": bounds, **options}
        return scipy.optimize.minimize(fun, np.full(3, 2.0), **given)

    pairs, seen = [(None, 0.3), (0.1, None), (0.7, 0.7)], []
    expected = solve("L-BFGS-B", pairs, tol=1e-14).x
    for bounds in pairs, scipy.optimize.Bounds(lower, upper):
        points.clear()
        result = solve(jaxcgd.scipy_method, bounds, callback=seen.append)
        assert result.success and result.x[0] == 0.3 and result.x[2] == 0.7
        assert ((lower <= np.array(points + seen)) & (np.array(points + seen) <= upper)).all()
        np.testing.assert_allclose(result.x, expected, atol=1e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
def test_derivatives_in_the_data_and_the_bounds_match_differences(differentiate):
    @jax.jit
    def outputs(inputs, a):
        b, lower, upper = inputs
        result = jaxcgd.minimize(
            lambda x: quadratic(x, a, b) + jnp.sum(x**4),
            jnp.zeros(6),
            bounds=(lower, upper),
            gtol=1e-12,
        )
        return jnp.append(result.x, result.fun)

    jacobian, on_bounds = jax.jit(differentiate(outputs)), 0
    for seed in range(10):
        random, a = np.random.default_rng(seed), spd_matrix(6, 10, seed)
        inputs = np.stack([3 * random.normal(size=6), -random.random(6), random.random(6)])
        nudges = 1e-6 * np.eye(18).reshape(18, 3, 6)
        expected = [(outputs(inputs + h, a) - outputs(inputs - h, a)) / 2e-6 for h in nudges]
        np.testing.assert_allclose(jacobian(inputs, a).reshape(7, 18).T, expected, atol=1e-5)
        on_bounds += np.sum(outputs(inputs, a)[:6] == inputs[1:])
    assert 15 < on_bounds < 45


@pytest.mark.slow
def test_derivatives_beside_an_infinite_gradient_and_with_no_free_variable():
    def minimiser(centre, lower):
        def rooted(x):
            return jnp.sqrt(x[0]) + (x[1] - centre) ** 2

        return jaxcgd.minimize(rooted, jnp.ones(2), bounds=(jnp.array([0, lower]), None)).x

    slopes = jax.jit(jax.jacrev(minimiser, (0, 1)))
    np.testing.assert_allclose(slopes(2.0, 0.0), [[0, 1], [0, 0]], atol=1e-9)
    np.testing.assert_allclose(slopes(2.0, 3.0), [[0, 0], [0, 1]], atol=1e-9)


@pytest.mark.slow
def test_a_dict_may_bound_a_few_of_its_keys():
    def bowl(p):
        return sum(jnp.sum((leaf + 1) ** 2) for leaf in jax.tree.leaves(p))

    x0 = {"a": 1.0, "layers": [{"w": np.ones(2), "b": 1.0}]}
    result = jaxcgd.minimize(bowl, x0, bounds=({"layers": [{"w": 0}]}, {}))
    assert result.success and np.hstack(jax.tree.leaves(result.x)) == pytest.approx([-1, -1, 0, 0])
    with pytest.raises(ValueError, match=r"upper side of bounds\['layers'\]\[0\] has the key 'W'"):
        jaxcgd.minimize(bowl, x0, bounds=(None, {"layers": [{"W": 0}]}))
