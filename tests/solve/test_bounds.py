"""Solves in a box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import iterates, recorded, rosenbrock, slow

import jaxcgd
from jaxcgd import Status


def least_squares(x, a, b):
    return 0.5 * jnp.sum((a @ x - b) ** 2)


def random_problem(seed, n):
    """About a third of the bounds are infinite, and a third of the variables end on one."""
    random = np.random.default_rng(seed)
    a = random.normal(size=(2 * n, n)) * 10 ** random.uniform(-0.5, 0.5, n)
    b = a @ random.normal(size=n) + random.normal(size=2 * n)
    lower = np.where(random.random(n) < 0.3, -np.inf, -random.random(n))
    upper = np.where(random.random(n) < 0.3, np.inf, random.random(n))
    return random.normal(size=n), (a, b), (lower, upper)


@pytest.mark.parametrize(
    ("method", "n"),
    [
        ("auto", 8),
        *slow(("cg", 30), ("lbfgs", 8)),
        *slow(("auto", 1), ("auto", 60), ("auto", 250), ("bfgs", 30), ("cg2005", 30)),
        *slow(*((name, 8) for name in ["dy", "dyhs", "prp+", "hs", "fr", "dl", "perry-shanno"])),
    ],
)
def test_least_squares_agree_with_scipy(method, n):
    for seed in range(20 if n < 100 else 4):  # SciPy takes a second for each large one
        x0, data, bounds = random_problem(seed, n)
        expected = scipy.optimize.lsq_linear(*data, bounds, method="bvls", tol=1e-14)
        result = jaxcgd.minimize(least_squares, x0, data, bounds=bounds, method=method)
        assert result.success
        np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
        np.testing.assert_array_equal(result.x == bounds[0], expected.active_mask < 0)
        np.testing.assert_array_equal(result.x == bounds[1], expected.active_mask > 0)
        np.testing.assert_allclose(result.jac, jax.grad(least_squares)(result.x, *data), atol=1e-9)


@pytest.mark.parametrize(("method", "n"), [("auto", 4), ("auto", 150), ("cg", 30)])
@pytest.mark.slow
def test_no_evaluation_leaves_the_box(method, n):
    random = np.random.default_rng(n)
    lower = random.uniform(-1, 1, n)
    upper = lower + random.choice([0, 1e-12, 0.3, 2], n)
    spy, points = recorded(rosenbrock)
    result = jaxcgd.minimize(spy, random.normal(size=n) * 3, bounds=(lower, upper), method=method)
    jax.effects_barrier()
    assert result.success and len(points) == result.nfev
    assert ((lower <= points) & (points <= upper)).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_answer_does_not_depend_on_units(dtype):
    def in_units(z, a, b, unit, weight):
        return weight * least_squares(z / unit, a, b)

    reach = 4 if dtype == "float32" else 8
    for seed in range(20):
        x0, data, bounds = random_problem(seed, 6)
        weight, *unit = 10 ** np.random.default_rng(seed).uniform(-reach, reach, 7)
        given = x0 * unit, (*data, np.array(unit), weight), (bounds[0] * unit, bounds[1] * unit)
        z0, args, box = jax.tree.map(lambda a: jnp.asarray(a, dtype), given)
        result = jaxcgd.minimize(in_units, z0, args, bounds=box)
        expected = scipy.optimize.lsq_linear(*data, bounds, method="bvls", tol=1e-14).x
        assert result.success and result.x.dtype == dtype
        np.testing.assert_allclose(result.x / np.array(unit), expected, atol=2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cg", "lbfgs"])
def test_an_infinite_gradient_that_points_outwards_is_no_failure(method):
    def rooted(x):
        return jnp.sum(jnp.sqrt(x) + (x - jnp.array([-1.0, 5.0])) ** 2)

    inner = scipy.optimize.brentq(lambda t: 0.5 / t**0.5 + 2 * (t - 5), 1, 9)
    for x0 in [[0.0, 2.0], [1.0, 2.0]]:
        result = jaxcgd.minimize(rooted, jnp.array(x0), bounds=(0, None), method=method)
        assert result.success and result.x[0] == 0 and result.jac[0] == np.inf
        np.testing.assert_allclose(result.x[1], inner, atol=1e-6)


@pytest.mark.slow
def test_a_gradient_that_is_lost_in_the_rounding_of_x_does_not_pass():
    result = jaxcgd.minimize(lambda x: 1e-3 * x, 1e15, bounds=(0, None), gtol=1e-6)
    assert result.success and result.x == 0


@pytest.mark.slow
def test_sides_are_prefixes_of_the_start(strict):
    def distance(p):
        return sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(p))

    x0 = {"a": (jnp.zeros(2), jnp.zeros((2, 3))), "b": 0.0, "c": jnp.zeros(2)}
    upper = {"a": (1, np.array([0, 2, np.inf])), "b": None, "c": 5}
    result = jaxcgd.minimize(distance, x0, bounds=({"a": -1, "b": None, "c": 5}, upper))
    expected = {"a": ([1, 1], [[0, 2, 3]] * 2), "b": 3, "c": [5, 5]}
    assert result.success
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), result.x, expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_a_preconditioner_that_couples_the_variables(method):
    for seed in range(10):
        x0, (a, b), bounds = random_problem(seed, 12)
        inverse = np.linalg.inv(a.T @ a)
        options = {"method": method, "preconditioner": lambda v, inverse=inverse: inverse @ v}
        result = jaxcgd.minimize(least_squares, x0, (a, b), bounds=bounds, **options)
        assert result.success
        expected = scipy.optimize.lsq_linear(a, b, bounds, method="bvls", tol=1e-14).x
        np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.slow
def test_stepping_and_resuming_follow_the_same_path_until_the_bounds_change():
    x0, data, bounds = random_problem(0, 8)
    whole = jaxcgd.minimize(least_squares, x0, data, bounds=bounds)
    stepped = iterates(jaxcgd.Solver(least_squares, bounds=bounds), x0, 100, data)
    resumed = jaxcgd.minimize(least_squares, stepped[3], data, bounds=bounds)
    for other in stepped[-1], resumed:
        assert other.success and other.nit == whole.nit
        np.testing.assert_allclose(other.x, whole.x, atol=1e-10)
    for other in [(-0.1, 0.1), (-np.inf, np.inf)]:
        result = jaxcgd.minimize(least_squares, whole.state, data, bounds=other)
        expected = scipy.optimize.lsq_linear(*data, other, method="bvls", tol=1e-14).x
        assert result.success
        np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.slow
def test_each_member_of_a_pool_has_its_own_bounds():
    given = [random_problem(seed, 3) for seed in range(300)]
    given[7][2][0][0] = given[7][2][1][0] = np.nan
    solve = jax.vmap(lambda x0, data, box: jaxcgd.minimize(least_squares, x0, data, bounds=box))
    result = jax.jit(solve)(*jax.tree.map(lambda *rows: np.stack(rows), *given))
    assert result.status[7] == Status.INVALID_BOUNDS and result.success.sum() == 299
    for member in {*range(300)} - {7}:
        _, data, bounds = given[member]
        expected = scipy.optimize.lsq_linear(*data, bounds, method="bvls", tol=1e-14).x
        np.testing.assert_allclose(result.x[member], expected, atol=1e-5)


@pytest.mark.slow
def test_a_solve_without_bounds_has_no_trace_of_them():
    def program(bounds):
        solve = jax.jit(lambda x: jaxcgd.minimize(rosenbrock, x, bounds=bounds, method="cg"))
        return solve.lower(jnp.zeros(3)).as_text()

    assert program(None) == program((None, None)) != program((-np.inf, None))
