"""Everyday fits from lazy starts: a success is a minimum, and a minimum is a success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import slow

import jaxcgd
from jaxcgd import Status


def each(fun, starts, data, dtype, **options):
    """One solve for each row."""
    inputs = jax.tree.map(lambda a: np.asarray(a, dtype), (starts, data))
    with jax.enable_x64(dtype == "float64"):
        solve = jax.vmap(lambda x, row: jaxcgd.minimize(fun, x, (row,), **options))
        return jax.device_get(jax.jit(solve)(*inputs))


@pytest.mark.parametrize("dtype", ["float32", *slow("float64")])
def test_a_decay_in_amperes_has_the_rate_that_it_has_in_any_unit(dtype):
    times, random = np.linspace(0, 4, 40), np.random.default_rng(0)
    curves = 3 * np.exp(-3 * times) + 0.2 + 0.02 * random.normal(size=(20, 40))
    rates = [
        scipy.optimize.curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, times, y)[0][1]
        for y in curves
    ]
    data = np.concatenate([unit * curves for unit in (1, 1e-7, 1e-9, 1e-12)])

    def misfit(p, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * times.astype(dtype)) + p[2] - y) ** 2)

    result = each(misfit, np.ones((80, 3)), data, dtype)
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 1], np.tile(rates, 4), rtol=1e-3)


@pytest.mark.slow
def test_a_logistic_regression_on_raw_columns_gets_every_coefficient():
    from benchmarks.zoo.families import TUNING

    family, random = TUNING["logistic regression"], np.random.default_rng(1)
    data = np.stack([family.draw(random, 1.0).data for _ in range(500)]).astype(np.float32)
    result = each(family.objective, np.zeros((500, 6)), data, "float32")
    assert result.success.all()
    for signed, found in zip(data.astype(float), result.x, strict=True):
        newton = np.zeros(6)
        for _ in range(12):
            wrong = 1 / (1 + np.exp(signed @ newton))
            hessian = signed.T * (wrong * (1 - wrong)) @ signed
            newton += np.linalg.solve(hessian, wrong @ signed)
        assert np.all(np.abs(found - newton) < 0.1 * np.diag(np.linalg.inv(hessian)) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "places", "most"),
    [
        ("three peaks", np.arange(10) % 3 == 1, 0.02),
        ("mixture", np.arange(5) < 2, 0.02),
        ("dose response", False, 0.02),
    ],
)
@pytest.mark.outside_the_sample
def test_few_successes_from_rough_starts_can_be_bettered(name, places, most):
    """Only the places start right. A component may die, and leave a plateau."""
    from benchmarks.judge import Judge
    from benchmarks.scoreboard import draws
    from benchmarks.zoo.families import TUNING

    family = TUNING[name]
    every = draws(name, family, 200, seed=1)
    fits = [(draw, x) for kind, draw, x in every if kind == {"tiny": False, "start": "rough"}]
    data = jax.tree.map(lambda *rows: np.stack(rows), *(draw.data for draw, _ in fits))
    starts = np.stack([np.where(places, draw.truth, x) for draw, x in fits])
    result = each(family.objective, starts, data, "float32")
    judge, free, false = Judge(family.objective), np.full(family.positive.size, -np.inf), 0
    for (draw, _), x, success in zip(fits, result.x, result.success, strict=True):
        misfit = judge.value(x, draw.data) / len(draw.data[0]) if family.squares else 0
        one = max(draw.noise**2, misfit)  # in chi-squared
        false += success and judge.gain(x, draw.data, (free, -free), one) > one
    assert (
        false <= most * len(fits)
        and (result.success | (result.status == Status.PLATEAU)).mean() > 0.9
    )


@pytest.mark.slow
def test_the_message_tells_of_a_variable_that_the_data_leave_free():
    free = jaxcgd.minimize(lambda p: 1 + jnp.sum((p[:3] - 1) ** 2), np.zeros(4))
    fixed = jaxcgd.minimize(lambda p: 1 + jnp.sum((p - 1) ** 2), np.zeros(4))
    assert free.success and "may not determine" in free.message and "covariance" in free.message
    assert fixed.success and "determine" not in fixed.message


@pytest.mark.slow
@pytest.mark.parametrize("name", ["damped wave", "growth"])
@pytest.mark.outside_the_sample
def test_no_fit_cycles_until_its_budget_ends(name):
    from benchmarks.scoreboard import draws
    from benchmarks.zoo.families import TUNING

    family = TUNING[name]
    every = draws(name, family, 2000, seed=1)
    fits = [(draw.data, x) for kind, draw, x in every if kind == {"tiny": False, "start": "rough"}]
    data, starts = jax.tree.map(lambda *rows: np.stack(rows), *fits)
    result = each(family.objective, starts, data, "float32")
    at_rest = result.success | (result.status == Status.PLATEAU)
    assert not (result.status == Status.MAX_ITERATIONS).any() and at_rest.mean() > 0.98
    assert np.quantile(result.nfev, 0.99) < 1000


@pytest.mark.slow
def test_a_stiff_smoother_in_float32_knows_when_it_has_arrived(float32):
    seen = np.sin(np.linspace(0, 6, 200)) + 0.1 * np.random.default_rng(0).normal(size=200)
    bends = 300 * np.diff(np.eye(200), 2, axis=0)
    best = np.linalg.solve(np.eye(200) + bends.T @ bends, seen)

    def misfit(p):
        return jnp.sum((p - seen) ** 2) + jnp.sum((300 * jnp.diff(p, 2)) ** 2)

    result = jaxcgd.minimize(misfit, np.zeros(200))
    assert result.success and result.nfev < 30_000
    np.testing.assert_allclose(result.x, best, atol=5e-3)


@pytest.mark.slow
def test_denoising_by_total_variation_is_not_slowed_by_needless_units():
    row, column = np.mgrid[:96, :96]
    clean = 1.0 * (np.hypot(row - 40, column - 50) < 25) + 0.5 * (row > 70)
    noisy = clean + 0.2 * np.random.default_rng(0).normal(size=clean.shape)

    def energy(u):
        rough = jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2
        return jnp.sum((u - noisy) ** 2) / 2 + 0.1 * jnp.sum(jnp.sqrt(rough + 1e-6))

    result = jaxcgd.minimize(energy, noisy, gtol=1e-6)
    plain = jaxcgd.minimize(energy, noisy, gtol=1e-6, method="cg")
    assert result.success and np.abs(jax.grad(energy)(result.x)).max() <= 1e-6
    assert result.nfev <= 1.25 * plain.nfev
