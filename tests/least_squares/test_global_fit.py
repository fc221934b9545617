"""Global fits, against the same problems as one dense fit by SciPy and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import slow

import jaxcgd
from benchmarks.zoo.work import two_decays

SETS = 6
RESIDUALS, RATES, OWN, DATA = two_decays(SETS)


def dense(z, data=DATA):
    return jax.vmap(RESIDUALS, (None, 0, 0))(z[:2], z[2:].reshape(-1, 3), data).ravel()


def joined(pair):
    return np.r_[pair[0], np.ravel(pair[1])]


def test_it_is_the_dense_fit():
    fit = jaxcgd.global_fit(RESIDUALS, RATES, OWN, DATA)
    right = scipy.optimize.least_squares(
        jax.jit(dense), joined((RATES, OWN)), jax.jit(jax.jacfwd(dense)), xtol=1e-15, ftol=1e-15
    )
    spread = np.linalg.inv(right.jac.T @ right.jac) * 2 * right.cost / (600 - 20)
    assert fit.success and fit.dof == 580 and fit.fun == pytest.approx(2 * right.cost)
    np.testing.assert_allclose(joined(fit.x), right.x, rtol=1e-6)
    np.testing.assert_allclose(joined(fit.stderr), np.diag(spread) ** 0.5, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, spread[:2, :2], rtol=1e-5)
    lines = str(fit).splitlines()
    assert (
        lines[2].startswith("x[0][0]") and lines[4].startswith("x[1]") and "18 numbers" in lines[4]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber", "f_scale": 0.08},
        {"loss": "cauchy", "f_scale": 0.15},
        {"absolute_sigma": True},
        {"bounds": ((np.array([0, 0.32]), 0.9), None)},
    ],
    ids=str,
)
def test_options_are_those_of_least_squares(options):
    flat = {"bounds": (np.r_[0, 0.32, [0.9] * OWN.size], None)} if "bounds" in options else options
    right = jaxcgd.least_squares(dense, joined((RATES, OWN)), **flat)
    fit = jaxcgd.global_fit(RESIDUALS, RATES, OWN, DATA, **options)
    assert fit.success and right.success and fit.dof == right.dof
    np.testing.assert_allclose(joined(fit.x), right.x, rtol=1e-5)
    np.testing.assert_allclose(joined(fit.stderr), right.stderr, rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, right.covariance[:2, :2], rtol=1e-4)


@pytest.mark.slow
def test_sets_that_determine_nothing_spoil_no_other():
    def masked(rates, own, seen):
        return jnp.where(jnp.isnan(seen), 0, RESIDUALS(rates, own, jnp.nan_to_num(seen)))

    data = np.array(DATA)
    data[0], data[1, 1:] = np.nan, np.nan
    fit, rest = (jaxcgd.global_fit(masked, RATES, OWN[k:], data[k:]) for k in (0, 2))
    assert fit.success and np.isinf(fit.stderr[1][:2]).all() and fit.dof == rest.dof
    np.testing.assert_allclose(fit.stderr[0], rest.stderr[0], rtol=1e-5)
    np.testing.assert_allclose(fit.stderr[1][2:], rest.stderr[1], rtol=1e-5)


@pytest.mark.slow
def test_a_shared_unknown_that_every_set_absorbs_is_undetermined():
    def scaled(shared, own, seen):
        return RESIDUALS(shared["rates"], own.at[2].add(shared["offset"]), seen)

    fit = jaxcgd.global_fit(scaled, {"rates": RATES, "offset": 0.5}, OWN, DATA)
    right = jaxcgd.global_fit(RESIDUALS, RATES, OWN, DATA)
    assert fit.success and np.isinf(fit.stderr[0]["offset"]) and np.isinf(fit.stderr[1][:, 2]).all()
    np.testing.assert_allclose(fit.stderr[0]["rates"], right.stderr[0], rtol=1e-4)
    np.testing.assert_allclose(fit.stderr[1][:, :2], right.stderr[1][:, :2], rtol=1e-4)


@pytest.mark.slow
def test_pytrees_args_and_float32(float32, strict):
    def residuals(rates, own, data, unit):
        flat = jnp.append(own["heights"], own["level"]) / unit
        return {"all": RESIDUALS(rates, flat, data["seen"])}

    own = {"heights": np.full((SETS, 2), 1e-9, "f4"), "level": np.full(SETS, 1e-9, "f4")}
    bounds = (None, {"level": 0}), None
    fit = jaxcgd.global_fit(residuals, RATES, own, {"seen": np.float32(DATA)}, 1e-9, bounds=bounds)
    with jax.enable_x64(True):
        right = scipy.optimize.least_squares(jax.jit(dense), joined((RATES, OWN))).x
    assert fit.success and fit.stderr[1]["heights"].shape == (SETS, 2)
    np.testing.assert_allclose(fit.x[0], right[:2], rtol=1e-3)
    np.testing.assert_allclose(1e9 * fit.x[1]["level"], right[4::3], rtol=1e-3)


@pytest.mark.slow
def test_it_maps_and_differentiates():
    def first_rate(data):
        return jaxcgd.global_fit(RESIDUALS, RATES, OWN, data).x[0][0]

    move = np.random.default_rng(1).normal(size=DATA.shape)
    ends = jax.jit(jax.vmap(first_rate))(np.stack([DATA - 1e-5 * move, DATA + 1e-5 * move]))
    slope = jnp.vdot(jax.jit(jax.grad(first_rate))(DATA), move)
    np.testing.assert_allclose(slope, (ends[1] - ends[0]) / 2e-5, rtol=1e-4)


@pytest.mark.slow
def test_a_model_with_only_a_reverse_rule():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda z: (jnp.exp(z), jnp.exp(z)), lambda value, g: (value * g,))
    times, heights = np.linspace(0, 3, 10), np.array([1.0, 2, 3])
    fit = jaxcgd.global_fit(
        lambda rate, height, seen: height * exp(-rate * times) - seen,
        *(0.3, np.ones(3), np.outer(heights, np.exp(-times))),
    )
    np.testing.assert_allclose([fit.x[0], *fit.x[1]], [1, *heights], rtol=1e-9)


@pytest.mark.parametrize("axes", slow("Auto", "Explicit"))
def test_sets_split_over_devices(axes, four_devices):
    residuals, rates, own, data = two_decays(8)
    right = jaxcgd.global_fit(residuals, rates, own, data)
    with jax.set_mesh(jax.make_mesh((4,), ("d",), (getattr(jax.sharding.AxisType, axes),))):
        fit = jaxcgd.global_fit(residuals, rates, own, jax.device_put(data, jax.P("d")))
    np.testing.assert_allclose(joined(fit.x), joined(right.x), rtol=1e-7)
    np.testing.assert_allclose(joined(fit.stderr), joined(right.stderr), rtol=1e-6)


@pytest.mark.parametrize(
    ("shared", "own", "data", "words"),
    [
        (RATES, OWN, DATA[1:], r"data has shape \(5, 100\), and own has \(6, 3\)"),
        (RATES, {"a": 1.0}, DATA, r"own\['a'\] has shape \(\)"),
        ((), OWN, DATA, "there are 0 and 3"),
        (RATES, np.ones((SETS, 41)), DATA, "1 to 40 for each set"),
    ],
)
def test_mistakes_are_named(shared, own, data, words):
    with pytest.raises(ValueError, match=words):
        jaxcgd.global_fit(RESIDUALS, shared, own, data)
