"""Newton's loop: its factorisation, when it is chosen, and that NumPy and JAX run it alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import recorded, rosenbrock, rosenbrock_start, slow

import jaxcgd
from jaxcgd._newton.basis import factor
from jaxcgd._newton.namespace import NUMPY, TRACED


@pytest.mark.parametrize("xp", [NUMPY, TRACED], ids=["NumPy", "JAX"])
def test_the_basis_inverts_a_positive_matrix_and_shows_up_any_other(xp):
    random = np.random.default_rng(0)
    for least in 1e-6, -1e-3, 0.3, -0.5:
        turn = np.linalg.qr(random.normal(size=(6, 6)))[0]
        matrix = turn * np.r_[least, random.uniform(0.3, 1, 5)] @ turn.T
        with np.errstate(all="ignore"):
            found = factor(xp, xp.asarray(matrix[None]), xp.zeros(1))
        directions, curvatures, pivots = (np.asarray(a[0]) for a in found)
        true = np.diag(directions @ matrix @ directions.T)
        if least > 0:
            inverse = directions.T / pivots @ directions
            np.testing.assert_allclose(inverse, np.linalg.inv(matrix), rtol=1e-6)
        assert (curvatures.min() < 0) == (least < 0) and (true <= curvatures + 1e-12).all()


@pytest.mark.parametrize("bounds", [None, pytest.param((-2, 0.8), marks=pytest.mark.slow)])
def test_numpy_and_a_program_take_the_same_steps(bounds):
    def solve(x0):
        return jaxcgd.minimize(rosenbrock, x0, bounds=bounds, history=10)

    plain, jitted = solve(rosenbrock_start(4)), jax.jit(solve)(rosenbrock_start(4))
    assert plain.success and jitted.success and plain.method == jitted.method == "newton"
    np.testing.assert_allclose(plain.x, jitted.x, rtol=1e-9)
    np.testing.assert_allclose(plain.jac, jax.grad(rosenbrock)(plain.x), atol=1e-10)

    def early(x0):
        return jaxcgd.minimize(rosenbrock, x0, bounds=bounds, maxiter=3).x

    np.testing.assert_allclose(early(rosenbrock_start(4)), jax.jit(early)(rosenbrock_start(4)))


@pytest.mark.parametrize(
    ("fun", "n", "options", "method"),
    [
        (rosenbrock, 12, {}, "newton"),
        (rosenbrock, 13, {}, "bfgs"),
        (rosenbrock, 13, {"method": "newton"}, "newton"),
        (rosenbrock, 2, {"first_step": 0.1}, "bfgs"),
        (lambda x: jnp.sum(jnp.maximum(x, 0) ** 2), 2, {}, "bfgs"),
        (recorded(rosenbrock)[0], 2, {}, "bfgs"),
    ],
)
def test_auto_takes_it_for_few_unknowns_with_a_smooth_hessian(fun, n, options, method):
    assert jax.eval_shape(lambda x: jaxcgd.minimize(fun, x, **options), np.ones(n)).method == method


@pytest.mark.parametrize(
    "option",
    [
        {"linesearch": jaxcgd.LineSearch()},
        {"first_step": 1.0},
        {"preconditioner": lambda v: v},
        {"value_and_grad": jax.value_and_grad(rosenbrock)},
    ],
)
def test_it_refuses_the_options_of_a_descent(option):
    with pytest.raises(ValueError, match=f"takes no {min(option)}"):
        jaxcgd.minimize(rosenbrock, np.zeros(2), method="newton", **option)


@pytest.mark.slow
def test_without_a_hessian_it_takes_differences_and_counts_them():
    fun, points = recorded(rosenbrock)
    end = jaxcgd.minimize(fun, rosenbrock_start(), method="newton")
    jax.effects_barrier()
    assert end.success and end.nfev == len(points)
    np.testing.assert_allclose(end.x, 1, atol=1e-6)


TIMES = np.linspace(0.1, 3, 30, dtype=np.float32)
NOISE = np.float32(0.01 * np.random.default_rng(0).normal(size=30))
SADDLES = {
    "no diagonal": (lambda p: p[0] * (1 - jnp.exp(-p[1] * TIMES)) - 2 * (1 - np.exp(-TIMES)), None),
    "on an upper bound": (lambda p: p[0] ** 2 * TIMES + p[1] - 3 * TIMES - 1, (-5, np.r_[0, 9])),
    "no Hessian": (recorded(lambda p: p[0] ** 2 * TIMES + p[1] - 3 * TIMES - 1)[0], None),
}


@pytest.mark.parametrize("name", ["no diagonal", *slow(*list(SADDLES)[1:])])
def test_a_start_of_zeros_on_a_saddle_is_left(name, float32):
    model, bounds = SADDLES[name]
    fit = jaxcgd.least_squares(lambda p: model(p) - NOISE, np.zeros(2), bounds=bounds)
    end = jaxcgd.minimize(lambda p: jnp.sum((model(p) - NOISE) ** 2), np.zeros(2), bounds=bounds)
    assert fit.success and end.success and max(fit.fun, end.fun) < NOISE @ NOISE


def test_a_variable_that_starts_at_zero_may_have_any_unit():
    def misfit(p, unit):
        return jnp.sum((p[0] / unit * TIMES / (p[1] + TIMES) - 3 * TIMES / (0.7 + TIMES)) ** 2)

    for unit in 1e-6, 1e3, 1e9:
        end = jaxcgd.minimize(misfit, np.array([0.0, 1]), unit)
        assert end.success and end.x / np.array([unit, 1]) == pytest.approx([3, 0.7], rel=1e-5)


def test_squares_near_or_beyond_underflow_are_fitted(float32):
    shape = np.exp(-TIMES)
    for unit in 1e-16, 1e-22:
        seen, start = np.float32(unit * (2 * shape + NOISE)), np.array([unit, 2])

        def residuals(p, seen):
            return p[0] * jnp.exp(-p[1] * TIMES) - seen

        ends = [fit := jaxcgd.least_squares(residuals, start, seen)]
        if unit > 1e-19:
            ends.append(jaxcgd.minimize(lambda *a: jnp.sum(residuals(*a) ** 2), start, seen))
        assert 0.002 < fit.stderr[1] < 0.01
        for end in ends:
            assert end.success and end.x / np.array([unit, 1]) == pytest.approx([2, 1], rel=0.01)


def test_a_fit_from_where_the_model_is_flat_is_no_success(float32):
    fit = jaxcgd.least_squares(
        lambda p: jax.nn.sigmoid(p[1] * (400 + TIMES - p[0])) - TIMES / 3, np.ones(2)
    )
    assert fit.status == jaxcgd.Status.PLATEAU and not fit.success


def test_a_gradient_that_is_not_quite_right_ends_soon_and_near():
    """So it is with an adaptive ODE solver, whose steps are not differentiated."""

    def residuals(p):
        unseen = jax.lax.stop_gradient(1e-4 * jnp.sin(300 * p[1] + TIMES))
        return p[0] * jnp.exp(-p[1] * TIMES) - 2 * np.exp(-TIMES) - NOISE + unseen

    fit = jaxcgd.least_squares(residuals, np.array([1.0, 2]))
    assert fit.success and fit.nfev < 100 and (abs(fit.x - np.array([2, 1])) < 3 * fit.stderr).all()


@pytest.mark.slow
def test_a_filter_by_scan_gets_the_least_squares_answer():
    seen = np.random.default_rng(0).normal(size=200).cumsum()

    def squares(p):
        errors = jax.lax.scan(lambda old, y: (y, y - p[0] * old - p[1]), seen[0], seen[1:])[1]
        return errors @ errors

    end = jax.jit(lambda p: jaxcgd.minimize(squares, p))(jnp.zeros(2))
    assert end.success and end.method == "newton" and end.nfev < 15
    np.testing.assert_allclose(end.x, np.polyfit(seen[:-1], seen[1:], 1))
