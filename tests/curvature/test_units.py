"""With default options the answer does not depend on units, and success means a minimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import recorded, rosenbrock, slow
from sklearn.datasets import load_breast_cancer

import jaxcgd
from jaxcgd import Status

DAYS = np.arange(50.0)


def small_cases(tiny):
    """An objective, its start and its minimiser."""
    return [
        (lambda x: (x[0] / tiny - x[1]) ** 2 + (x[1] - 2) ** 2, [0.3 * tiny, 5], [2 * tiny, 2]),
        (lambda x: (x[0] / 1e6 - 3) ** 2 + (x[1] - x[0] / 1e6) ** 2, [1e6, 0], [3e6, 3]),
        (lambda x: 1e-10 * rosenbrock(x), [-1.2, 1], [1, 1]),
        (
            lambda x: jnp.mean((x[0] + x[1] * (1.7e9 + 86400 * DAYS) - DAYS) ** 2),
            [0, 0],
            [-1.7e9 / 86400, 1 / 86400],
        ),
        # One variable's rounding is worth more than all of the other's fall.
        (lambda x: 1e6 * (x[0] - 1000.1) ** 2 + 1e-6 * (x[1] - 1) ** 2, [1000, 0], [1000.1, 1]),
    ]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("method", ["auto", "cg", "cg2005", "lbfgs"])
@pytest.mark.slow
def test_badly_scaled_inputs_are_solved_by_auto_and_misreported_by_none(method, x64, subtests):
    with jax.enable_x64(x64):
        cases = small_cases(1e-16 if x64 else 1e-8)
        branches = [jax.value_and_grad(fun) for fun, _, _ in cases]

        def both(x, k):
            return jax.lax.switch(k, branches, x)

        for k, (_, start, minimiser) in enumerate(cases):
            with subtests.test(k=k):
                options = {"method": method, "value_and_grad": both}
                result = jaxcgd.minimize(
                    lambda *a: both(*a)[0], np.array(start, float), k, **options
                )
                assert result.success or method != "auto"
                if result.success:
                    np.testing.assert_allclose(result.x, minimiser, rtol=2e-3)


@pytest.mark.slow
def test_logistic_regression_on_raw_features():
    features, labels = load_breast_cancer(return_X_y=True)

    def loss(p):
        margins = (2 * labels - 1) * (features @ p[1:] + p[0])
        return jnp.mean(jax.nn.softplus(-margins)) + 0.5 * p[1:] @ p[1:] / 569

    result = jaxcgd.minimize(loss, np.zeros(31))
    assert result.success and result.nfev < 250
    assert result.fun == pytest.approx(0.0945424, abs=1e-7)
    assert result.x[0] == pytest.approx(28.09, abs=0.01)


@pytest.mark.parametrize(("x64", "decades"), [(False, 4), *slow((True, 8))])
@pytest.mark.parametrize(
    ("n", "method"), [(2, "newton"), *slow((30, "bfgs"), (300, "lbfgs"), (1000, "cg"))]
)
def test_any_units_from_any_start(n, method, x64, decades):
    """A convex fit whose minimiser is `truth` and whose least value is `floor`."""
    random = np.random.default_rng(n)
    mixing = random.normal(size=(500, n)) / 500**0.5 if method == "lbfgs" else None

    def natural(gap):
        mixed = gap + 0.7 * jnp.roll(gap, 1) if mixing is None else mixing @ gap
        return jnp.sum(mixed**2 + mixed**4 / 4)

    @jax.jit
    def solve(start, truth, floor, units, size):
        result = jaxcgd.minimize(
            lambda x: size * (natural(x / units - truth) + floor), start * units
        )
        assert result.method == method
        return result.success, natural(result.x / units - truth), result.nfev

    with jax.enable_x64(x64):
        zero, other = np.zeros(n), random.normal(size=n)
        for truth, floor in [
            (random.normal(size=n), 1.0),
            (random.normal(size=n), 0.0),
            (zero, 0.0),
        ]:
            for start in [zero, other, truth] * 2:
                size, *units = 10 ** random.uniform(-decades, decades, n + 1)
                success, left, nfev = solve(start, truth, floor, np.array(units), size)
                assert success and left <= 1e-5 * natural(start - truth) + 1e-9 * n
                assert start is not truth or int(nfev) <= 400


@pytest.mark.slow
def test_cg_finds_a_scaling_when_a_moderate_one_stalls_it():
    weights = np.geomspace(1, 1e6, 1000)

    def fun(x):
        return jnp.sum(weights * ((x - 1) ** 2 + 0.1 * (x - jnp.roll(x, 1)) ** 2))

    found, plain = (
        jaxcgd.minimize(fun, np.zeros(1000), gtol=1e-4, method=m) for m in ("auto", "cg")
    )
    assert found.success and found.method == "cg" and found.nfev < plain.nfev / 10
    assert 'method="auto"' in plain.message and "method=" not in found.message


@pytest.mark.slow
def test_probes_are_counted_and_keep_to_the_budget():
    spy, points = recorded(lambda x: rosenbrock(x / np.array([1e-6, 1e6])))
    start = np.array([-1.2e-6, 1e6])
    whole = jaxcgd.minimize(spy, start, maxfev=1000).nfev
    for budget in [1, 2, 3, 4, *range(whole - 3, whole + 3)]:
        points.clear()
        result = jaxcgd.minimize(spy, start, maxfev=budget)
        jax.effects_barrier()
        assert result.nfev == result.njev == len(points) <= budget
        assert result.success or result.status == Status.MAX_EVALUATIONS
    assert result.success


def test_a_given_tolerance_keeps_its_meaning():
    result = jaxcgd.minimize(lambda x: 1e-10 * rosenbrock(x), np.array([-1.2, 1]), gtol=1e-6)
    assert result.success and result.nfev == 1


@pytest.mark.slow
def test_a_variable_that_drifts_to_a_limit_of_a_convex_function_is_no_failure():
    """As a variance does whose estimate is zero."""
    result = jaxcgd.minimize(lambda x: 5 + (x[0] - 1) ** 2 + jnp.exp(x[1]), np.zeros(2))
    assert result.success and result.nfev < 100 and result.fun < 5 + 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "noise"), [(True, 1e-20), (False, 1e-10)])
def test_a_probe_that_lands_on_a_plateau_is_not_believed(x64, noise):
    """By symmetry the centre's gradient is only noise, which suggests an enormous unit."""
    times = np.linspace(-3.5, 3.5, 15)

    def misfit(p, size):
        peak = p[0] * jnp.exp(-p[1] * (times - p[2]) ** 2)
        return size * (jnp.sum((peak - np.exp(-(times**2) / 2)) ** 2) + noise * p[2])

    with jax.enable_x64(x64):
        for size in 1.0, 1e-8:
            result = jaxcgd.minimize(misfit, np.array([1.1, 0.6, 0]), size)
            assert result.success
            np.testing.assert_allclose(result.x, [1, 0.5, 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "x64", "options"),
    [
        (2, True, {}),
        (2, False, {}),
        (2, True, {"bounds": (-3, 3)}),
        (30, True, {"method": "lbfgs"}),
        (300, False, {}),
        (300, True, {"method": "cg"}),
    ],
)
def test_a_start_beside_a_maximum_is_not_confirmed(n, x64, options):
    with jax.enable_x64(x64):
        for start in 1e-10, 1e-8, -1e-7:
            x0 = np.full(n, start)
            result = jaxcgd.minimize(lambda x: jnp.sum((x * x - 1) ** 2), x0, **options)
            assert result.success
            np.testing.assert_allclose(np.abs(result.x), 1, rtol=1e-3)


@pytest.mark.slow
def test_a_deep_well_far_from_a_flat_start_is_not_called_unbounded(float32):
    def well(x, centre):
        return jnp.sum((x / centre) ** 2 * (x * x / 2 - centre**2))

    centres = np.random.default_rng(0).uniform(1e4, 1e5, (100, 2))
    result = jax.lax.map(lambda c: jaxcgd.minimize(well, np.full(2, 1e-3), c), centres)
    assert result.success.all()
    np.testing.assert_allclose(abs(result.x), centres, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("phase", [1, 1j, 0.6 - 0.8j])
def test_a_complex_start_beside_a_maximum_is_not_confirmed(phase):
    result = jaxcgd.minimize(lambda z: ((z * z.conj()).real - 1) ** 2, complex(1e-8 * phase))
    assert result.success
    np.testing.assert_allclose(abs(result.x), 1, atol=1e-5)


@pytest.mark.slow
def test_a_variable_without_curvature_does_not_prolong_the_survey():
    result = jaxcgd.minimize(lambda x: x[0] ** 3 + x[1], np.array([1.2, 0.1]), bounds=(0.05, None))
    assert result.success and (result.x == 0.05).all() and result.nfev < 15


@pytest.mark.slow
def test_ordinary_noisy_fits_all_succeed_in_float32(float32):
    """Half of them end at the precision limit, where rounding makes overshoots look lower."""
    random, times = np.random.default_rng(0), np.linspace(0.01, 0.16, 16)
    heights, rates = random.uniform(700, 1000, (600, 1)), random.uniform(14, 22, (600, 1))
    signals = heights * np.exp(-rates * times) + 10 * random.normal(size=(600, 16))

    def fit(signal):
        def misfit(p):
            return jnp.mean((p[0] * jnp.exp(-p[1] * times) - signal) ** 2)

        return jaxcgd.minimize(misfit, np.array([500.0, 10]))

    result = jax.lax.map(fit, signals)
    assert result.success.all() and (result.status == Status.PRECISION_LIMIT).any()
    np.testing.assert_allclose(result.x, np.hstack([heights, rates]), rtol=0.1)


@pytest.mark.slow
def test_a_variable_that_f_does_not_depend_on_is_given_no_enormous_unit(float32):
    """The bias before a batch normalisation has a gradient of rounding error alone."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(200, 3))
    targets = np.sin(inputs[:, 0]) * inputs[:, 2]

    def loss(p):
        hidden = jax.nn.standardize(inputs @ p["weights"] + p["bias"], axis=0)
        return jnp.mean((jnp.tanh(hidden + p["shift"]) @ p["out"] - targets) ** 2)

    start = {"weights": random.normal(size=(3, 8)), "out": random.normal(size=8) / 3}
    result = jaxcgd.minimize(
        loss, start | dict.fromkeys(["bias", "shift"], np.zeros(8)), maxiter=200
    )
    assert result.fun < np.var(targets) / 20 and abs(result.x["bias"]).max() < 0.1
