"""By default a solve stops only at a minimum, and always at one.

Objectives of one size share a compiled solve, which picks one by its number.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.lax import stop_gradient
from problems import METHODS, ON_ACCELERATOR, recorded, slow

import jaxcgd
from jaxcgd import Status


class Case(NamedTuple):
    fun: Any
    start: Any
    least: Any = 0.0  # None if there must be no success
    evaluations: int = 10**6  # the most for `auto`
    may_fail: bool = False


def solver(cases, **options):
    branches = [jax.value_and_grad(case.fun) for case in cases.values()]
    both = jax.jit(lambda x, k: jax.lax.switch(k, branches, x))

    def solve(name):
        start, k = np.array(cases[name].start, float), list(cases).index(name)
        return jaxcgd.minimize(lambda *a: both(*a)[0], start, k, value_and_grad=both, **options)

    return solve


def assert_outcomes(cases, subtests, method="auto", **options):
    solve = solver(cases, method=method, **options)
    for name, case in cases.items():
        with subtests.test(name):
            result = solve(name)
            if case.least is None or (case.may_fail and not result.success):
                assert not result.success
                continue
            tolerance = 1e-7 if result.fun.dtype == np.float64 else 2e-5
            assert result.success
            assert result.fun == pytest.approx(case.least, rel=tolerance, abs=tolerance)
            assert method != "auto" or result.nfev <= case.evaluations


def four_unknowns():
    random, times = np.random.default_rng(0), np.linspace(0, 5, 60)
    decays, counts = 2 * np.exp(-3 * times) + np.exp(-0.4 * times), np.array([30.0, 12, 7, 51])
    entropy = -counts @ np.log(counts / 100)
    features = random.normal(size=(50, 4))
    signs, noisy = np.sign(features @ [1, 2, -1, 0.5]), random.normal(size=50)
    collinear = features @ np.array([[1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0]])

    def two_decays(p):
        return jnp.sum((jnp.exp(-times[:, None] * p[1::2]) @ p[::2] - decays) ** 2)

    def shifted_softmax(p):
        return -counts @ jax.nn.log_softmax(jnp.pad(p[:3], (1, 0)) + p[3])

    def fit(matrix):
        least = np.sum((matrix @ np.linalg.lstsq(matrix, noisy)[0] - noisy) ** 2)
        return lambda p: jnp.sum((matrix @ p - noisy) ** 2), np.zeros(4), least

    def with_noise(p):
        wobble = 1e-4 * stop_gradient(jnp.sin(1e12 * p)) @ (p - stop_gradient(p))
        return fit(features)[0](p) + wobble + 1e-6 * stop_gradient(jnp.sin(1e11 * p.sum()))

    # The least sum of absolute residuals, by the dual linear program.
    deviations = -scipy.optimize.linprog(noisy, A_eq=features.T, b_eq=[0] * 4, bounds=(-1, 1)).fun
    zeros, ones, spread = np.zeros(4), np.ones(4), np.linspace(-1, 1.3, 4)
    return {
        "equal rates": Case(two_decays, ones),
        "products from zero": Case(
            lambda p: (p[0] * p[1] - 2) ** 2 + (p[2] * p[3] + 1) ** 2, zeros
        ),
        "no diagonal": Case(lambda p: p[0] * p[1] + jnp.sum(p**4), zeros, -1 / 8),
        "a product and a penalty": Case(
            lambda p: (p[0] * p[1] - 2) ** 2 + 10 * p[1] ** 2 + 0.1 * p[0] ** 2, zeros, 3
        ),
        "a maximum at f = 0": Case(lambda p: jnp.sum(jnp.cos(p) - 1), zeros, -8),
        "a saddle above a constant": Case(lambda p: 1e4 + jnp.sum((p * p - 1) ** 2), zeros, 1e4),
        "a cancelling shift": Case(shifted_softmax, [0.1, 0.2, 0.3, 0.4], entropy, 45),
        "the same from zero": Case(shifted_softmax, zeros, entropy, 45),
        "all logits": Case(lambda p: -counts @ jax.nn.log_softmax(p), zeros, entropy, 45),
        "collinear": Case(*fit(collinear), 45),
        "separable": Case(
            lambda p: jnp.mean(jax.nn.softplus(-signs * (features @ p))), zeros, 0, 700
        ),
        "a quartic": Case(lambda p: jnp.sum((p - 1) ** 4), 3 * spread, 0, 140),
        "no second derivative": Case(lambda p: 1 + jnp.sum(jnp.abs(p - spread) ** 1.5), zeros, 1),
        "a wrong second derivative": Case(
            lambda p: (lambda r: 2 * stop_gradient(r) @ r - stop_gradient(r @ r))(p - spread), zeros
        ),
        "1 - cos": Case(lambda p: counts @ (1 - jnp.cos(p - p.mean() / 2)), spread),
        "a root less 1": Case(
            lambda p: counts @ (jnp.sqrt(1 + (p - p[0] / 3 - 1) ** 2) - 1), spread
        ),
        "noise": Case(with_noise, zeros, fit(features)[2], 150),
        "kinks": Case(
            lambda p: jnp.abs(features @ p - noisy).sum(), zeros, deviations, may_fail=True
        ),
        "small kinks": Case(lambda p: 1e-10 * jnp.sum(jnp.abs(p - 0.3)), spread, None),
        "a wrong gradient": Case(lambda p: 2 * stop_gradient(p @ p) - p @ p, ones, None),
        "a wall": Case(lambda p: jnp.where(p[0] > 1, jnp.nan, jnp.sum((p - 3) ** 2)), zeros, None),
        "a saddle with no floor": Case(lambda p: p[0] ** 2 - p[1] ** 2, [1, 0, 0, 0], None),
    }


@pytest.mark.parametrize(
    ("method", "x64"),
    [("auto", True), ("auto", False), *slow(*((m, True) for m in METHODS), ("cg", False))],
)
def test_four_unknowns(method, x64, subtests):
    with jax.enable_x64(x64):
        assert_outcomes(four_unknowns(), subtests, method)


def many_unknowns(n):
    random, weights = np.random.default_rng(n), np.linspace(1, 300, n - 1)
    factor = random.normal(size=(n // 2, 2))
    rotation, curvatures = np.linalg.qr(random.normal(size=(n, n)))[0], np.geomspace(1, 1e3, n)
    curvatures[0] = -1

    def hidden(p):
        turned = rotation @ p
        return curvatures @ turned**2 / 2 + turned[0] ** 4 / 4

    def factorised(p):
        u = p.reshape(-1, 2)
        return jnp.mean((u @ u.T - factor @ factor.T) ** 2)

    def log_cosh(p):
        return weights @ jnp.log(jnp.cosh(p[:-1] - p[-1])) + (p[-1] - 1) ** 2

    def rank_one(p):
        return jnp.mean((jnp.outer(*jnp.split(p, 2)) - np.outer(*factor.T)) ** 2)

    zeros = np.zeros(n)
    return {
        "a symmetric factor from zero": Case(factorised, zeros),
        "two factors from zero": Case(rank_one, zeros),
        "one direction of negative curvature": Case(hidden, zeros, -1 / 4),
        "a saddle on the way": Case(
            lambda p: weights @ (p[1:] - 1) ** 2 + (p[0] ** 2 - 1) ** 2, zeros
        ),
        "log cosh": Case(log_cosh, np.append(np.linspace(-1, 2, n - 1), 0)),
        "one enormous unit": Case(
            lambda p: 1 + weights @ (p[1:] - 1) ** 2 + (p[0] / 1e7 - p[1]) ** 2, zeros, 1
        ),
    }


@pytest.mark.parametrize(
    ("n", "method", "x64"),
    [
        (400, "auto", True),
        (400, "auto", False),
        (400, "cg", True),
        (100, "auto", False),
        (30, "lbfgs", True),
    ],
)
@pytest.mark.slow
def test_many_unknowns(n, method, x64, subtests):
    cases = many_unknowns(n)
    if ON_ACCELERATOR and not x64:  # it reaches this minimum, and may report a failure there
        name = "a symmetric factor from zero"
        cases[name] = cases[name]._replace(may_fail=True)
    with jax.enable_x64(x64):
        assert_outcomes(cases, subtests, method)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_a_straight_molecule_bends_and_stays_where_it_is(x64):
    def energy(atoms):
        u, v = atoms[0] - atoms[1], atoms[2] - atoms[1]
        bonds = jnp.linalg.norm(jnp.stack([u, v]), axis=1)
        return 1 + 5 * jnp.sum((bonds - 0.96) ** 2) + (u @ v / bonds.prod() + 0.25) ** 2 / 2

    with jax.enable_x64(x64):
        result = jaxcgd.minimize(energy, np.outer([1, 0, -1], [0, 0, 1.0]))
    assert result.success and result.fun == pytest.approx(1) and result.nfev < 150
    assert np.abs(result.x).max() < 5


@pytest.mark.slow
@pytest.mark.parametrize(("n", "x64"), [(30, True), (100, False), (400, True), (400, False)])
def test_a_lasso_is_a_failure_unless_it_is_solved(n, x64):
    rows = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0][::2]

    def lasso(p):
        return jnp.sum((+rows @ p - 1) ** 2) + jnp.abs(p).sum()

    best = np.zeros(n)
    for _ in range(3000):  # proximal gradients
        best -= (rows @ best - 1) @ rows
        best = np.sign(best) * np.maximum(np.abs(best) - 1 / 2, 0)
    with jax.enable_x64(x64):
        result = jaxcgd.minimize(lasso, np.ones(n))
    assert not result.success or result.fun == pytest.approx(float(lasso(best)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "x64"), [(4, False), (300, True)])
def test_a_solve_from_the_top_of_a_wave_does_not_run_over_the_hills(n, x64):
    """Far out, the phases have no digits left, and any point would pass for a minimum."""

    def solve(given):
        start, heights, rates = given
        return jaxcgd.minimize(lambda p: heights @ (jnp.cos(rates * p) - 1), start)

    random = np.random.default_rng(0)
    heights, rates = random.uniform(0.5, 2, (2, 300, n))
    rates *= 10 ** random.uniform(-2, 2, (300, 1))
    phases = random.normal(size=(300, n)) * np.resize([0, 1e-8, 1e-4], (300, 1))
    with jax.enable_x64(x64):
        result = jax.device_get(jax.lax.map(solve, (phases / rates, heights, rates)))
    assert result.success.sum() >= 299
    np.testing.assert_allclose(result.fun, -2 * heights.sum(axis=1), rtol=1e-5)


@pytest.mark.slow
def test_an_enormous_start_does_not_hide_a_saddle():
    def solve(start):
        return jaxcgd.minimize(lambda p: jnp.cosh(p[0]) + jnp.cos(p[1]), jnp.array([start, 0]))

    result = jax.lax.map(solve, np.linspace(10, 200, 20))
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "successes",
    [
        0.5,
        pytest.param(0.9, marks=pytest.mark.xfail(reason="Its Hessian loses rank there.")),
    ],
)
def test_float32_follows_a_narrow_valley_after_an_enormous_fall(successes, float32):
    from benchmarks.zoo.nist import REGRESSIONS

    fit = REGRESSIONS["MGH10"]
    starts = fit.starts[0] * np.random.default_rng(0).normal(1, 0.01, (100, 3))
    result = jax.lax.map(lambda b: jaxcgd.minimize(fit.misfit, b), starts.astype(np.float32))
    # One in chi-squared is a thirteenth of f. Under 1% of solves lose the valley in rounding error.
    assert np.sum(result.fun[result.success] > 87.946 * (1 + 1 / 13)) <= 3
    assert result.success.mean() >= successes


def peak(p, t):
    return p[0] * jnp.exp(-(((t - 5 - p[1]) * p[2]) ** 2)) + p[3]


def wave(p, t):
    return p[0] * jnp.sin(p[1] * t + p[2]) + p[3]


def damped(p, t):
    return p[0] * jnp.exp(-p[4] * t) * jnp.cos(p[1] * t + p[2]) + p[3]


# A false success is an AssertionError, so it still fails the test.
TOO_FEW_SUCCEED = pytest.mark.xfail(
    raises=pytest.fail.Exception, reason="A third of these fits run out of iterations."
)


def network(p, t):
    return jnp.tanh((t / 5 - 1)[:, None] * p[:3] + p[3:6]) @ p[6:]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "n", "spread", "x64", "fits", "share"),
    [
        (peak, 4, 1e-8, False, 100, 1e-3),
        (wave, 4, 1e-8, True, 100, 1e-5),
        (damped, 5, 3, False, 100, 1e-3),
        pytest.param(network, 9, 3, True, 400, 1e-2, marks=TOO_FEW_SUCCEED),
    ],
)
def test_nothing_near_a_success_is_lower(model, n, spread, x64, fits, share):
    """Near 0 these have degenerate saddles, and with a negative rate f starts as high as 1e30.

    A unit of the network that turns into a step makes cliffs in f, which a search takes for noise.
    """

    def misfit(p, data):
        return jnp.sum((model(p, jnp.linspace(0, 10, 40)) - data) ** 2)

    random, both = np.random.default_rng(0), jax.jit(jax.value_and_grad(misfit))
    truths, starts = random.uniform(0.3, 2, (fits, n)), spread * random.normal(size=(fits, n))
    curves = jax.vmap(model, (0, None))(truths, np.linspace(0, 10, 40))
    data = np.asarray(curves) + 0.05 * random.normal(size=(fits, 40))
    with jax.enable_x64(x64):
        result = jax.device_get(jax.lax.map(lambda a: jaxcgd.minimize(misfit, *a), (starts, +data)))
    for x, row in zip(result.x[result.success].astype(float), data[result.success], strict=True):
        near = scipy.optimize.Bounds(x - 0.01, x + 0.01)
        lowest = scipy.optimize.minimize(both, x, row, jac=True, bounds=near, tol=1e-13).fun
        assert both(x, row)[0] <= lowest * (1 + share)
    if result.success.mean() < 0.8:  # some starts overflow
        pytest.fail(f"Only {result.success.mean():.0%} succeed.")


@pytest.mark.slow
def test_a_variable_leaves_a_bound_where_f_is_concave():
    random = np.random.default_rng(0)
    groups = 1.5 * random.normal(size=(30, 1)) + random.normal(size=(30, 5))
    means = groups.mean(axis=1)
    within = np.sum((groups - means[:, None]) ** 2)

    def deviance(p):
        total = p[1] ** 2 + 5 * p[2] ** 2
        between = 5 * jnp.sum((means - p[0]) ** 2) / total + 30 * jnp.log(total)
        return within / p[1] ** 2 + 120 * jnp.log(p[1] ** 2) + between

    result = jaxcgd.minimize(
        deviance, np.array([0.0, 1, 0]), bounds=(np.array([-9, 0.01, 0]), None)
    )
    expected = means.mean(), (within / 120) ** 0.5, (means.var() - within / 600) ** 0.5
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 400])
def test_saddles_in_a_corner_of_the_box(n, subtests):
    target, zeros = np.outer(*np.random.default_rng(0).random((2, n // 2))), np.zeros(n)

    def product(p, sign):
        return jnp.mean((jnp.outer(*jnp.split(p, 2)) - sign * target) ** 2)

    cases = {
        "non-negative factors": Case(functools.partial(product, sign=1), zeros),
        "a corner that is the minimum": Case(
            functools.partial(product, sign=-1), zeros, np.mean(target**2)
        ),
        "one variable": Case(lambda p: jnp.sum((p[1:] - 1) ** 2) + (p[0] ** 2 - 1) ** 2, zeros),
    }
    assert_outcomes(cases, subtests, bounds=(0, None))


@pytest.mark.slow
def test_float32_follows_a_valley_that_is_a_few_roundings_wide(float32):
    """Maratos's circle. Half way round, a straight step soon climbs a wall."""

    def circle(p):
        return p[0] + 1e6 * (p @ p - 1) ** 2

    solve = jax.jit(lambda start: jaxcgd.minimize(circle, start, maxiter=10_000))
    for start in [1.1, 0.1] + 0.01 * np.random.default_rng(0).normal(size=(8, 2)):
        result = solve(start)
        assert result.success and result.fun == pytest.approx(-1, abs=1e-3)


@pytest.mark.slow
def test_flat_fits_succeed_and_stay_near_whatever_their_rounding():
    def shifted_softmax(p, counts):
        return -counts @ jax.nn.log_softmax(jnp.pad(p[:3], (1, 0)) + p[3])

    def separable(p, features):
        return jnp.mean(jax.nn.softplus(-features @ p))

    shifted, separated = (
        jax.jit(functools.partial(jaxcgd.minimize, f)) for f in (shifted_softmax, separable)
    )
    random = np.random.default_rng(0)
    ends = []
    for _ in range(200):
        ends.append(shifted(random.random(4), random.uniform(5, 60, 4)))
        features = random.normal(size=(50, 4))
        signs = np.sign(features @ random.normal(size=4))
        assert separated(np.zeros(4), signs[:, None] * features).success
    # With some roundings, about one in 5,000 runs off along the flat direction.
    assert sum(not (end.success and abs(end.x[3]) < 10) for end in ends) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_objectives_whose_terms_cancel_at_the_minimum_succeed(x64):
    def divergence(p, shares):
        return shares @ (jnp.log(shares) - jax.nn.log_softmax(p))

    def expanded(p, centre):
        return p @ p - 2 * p @ centre + centre @ centre + (p[0] - p[1] - centre[0] + centre[1]) ** 2

    shares = np.random.default_rng(0).dirichlet(np.ones(4), 300)
    with jax.enable_x64(x64):
        for fun in divergence, expanded:
            result = jax.vmap(functools.partial(jaxcgd.minimize, fun, np.zeros(4)))(shares)
            assert result.success.mean() > 0.98 and np.abs(result.fun).max() < (
                1e-12 if x64 else 2e-6
            )


@pytest.mark.slow
def test_a_gaussian_process_whose_likelihood_is_noisy():
    def likelihood(p, sites):
        kernel = jnp.exp(p[0] - 0.5 * ((sites[:, None] - sites) / jnp.exp(p[1])) ** 2)
        factor = jnp.linalg.cholesky(kernel + (1e-4 + jnp.exp(p[2])) * jnp.eye(30))
        whitened = jax.scipy.linalg.solve_triangular(factor, 300 + 100 * jnp.sin(sites), lower=True)
        return whitened @ whitened / 2 + jnp.log(jnp.diag(factor)).sum()

    results = []
    for random in map(np.random.default_rng, range(12)):
        sites = np.append(0.5 + 1e-3 * random.normal(size=20), random.uniform(-3, 3, 10))
        results.append(jaxcgd.minimize(likelihood, random.normal(size=3), sites))
    # A few paths end at another minimum, or where the factorisation has no digits, and fail.
    # The others lose their noise, whose logarithm runs off.
    # That is a plateau only if the path has met negative curvature.
    ended = [r for r in results if r.success or r.status == Status.PLATEAU]
    right = [r.nfev < 600 and r.x[2] < -15 for r in ended]
    assert sum(right) >= 10 and all(r.x[0] < 15 for r in results if r.success)


@pytest.mark.slow
def test_a_start_where_the_model_underflows_is_called_flat():
    times = np.linspace(100, 160, 61)

    def misfit(p):
        peak = p[0] * jnp.exp(-(((times - p[1]) / p[2]) ** 2) / 2)
        return jnp.sum((peak - np.exp(-((times - 130) ** 2) / 18)) ** 2)

    far, near = (jaxcgd.minimize(misfit, np.array(x)) for x in ([1.0, 1, 1], [1.0, 128, 2]))
    assert "flat" in far.message and "start nearer the data" in far.message
    assert near.success and near.message.startswith("Converged")


@pytest.mark.slow
def test_float32_takes_about_as_few_evaluations_as_float64():
    random, (row, column) = np.random.default_rng(0), np.mgrid[:7, :7]

    def spot(p):
        return p[0] * jnp.exp(-((row - p[1]) ** 2 + (column - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]

    truths = [500, 3, 3, 1.2, 20] * random.uniform(0.85, 1.15, (600, 5))
    images = np.array(jax.vmap(spot)(truths)) + 5 * random.normal(size=(600, 7, 7))

    def fit(image):
        start = np.array([400, 3, 3, 1, 10.0])
        return jaxcgd.minimize(lambda p: jnp.sum((spot(p) - image) ** 2), start)

    double = jax.device_get(jax.lax.map(fit, images))
    with jax.enable_x64(False):
        single = jax.device_get(jax.lax.map(fit, images.astype(np.float32)))
    assert single.success.all() and np.median(double.nfev) <= 36
    assert np.median(single.nfev) <= 1.1 * np.median(double.nfev)
    np.testing.assert_allclose(single.x, double.x, rtol=1e-4)


def wells(x):
    return jnp.sum((x * x - 1) ** 2)


@pytest.mark.slow
def test_every_front_end_leaves_a_saddle_and_a_given_tolerance_does_not():
    def in_numpy(x):
        return np.sum((x * x - 1) ** 2), 4 * x * (x * x - 1)

    zeros, stepper = np.zeros(2), jaxcgd.Solver(wells)
    state = stepper.init(zeros)
    while not state.done:
        state = stepper.step(state)
    hosted = scipy.optimize.minimize(in_numpy, zeros, jac=True, method=jaxcgd.scipy_method)
    for result in state, hosted:
        assert result.success
        np.testing.assert_allclose(np.abs(result.x), 1)
    given = jaxcgd.minimize(wells, zeros, gtol=1e-6)
    assert given.success and given.nfev == 1 and not given.x.any()


@pytest.mark.slow
def test_saddles_of_pytrees_and_complex_numbers_under_vmap_and_grad():
    def radius(target):
        def fun(p):
            return ((p["z"] * p["z"].conj()).real - target) ** 2 + wells(p["x"])

        return abs(jaxcgd.minimize(fun, {"z": 0j, "x": np.zeros(2)}).x["z"])

    values, slopes = jax.vmap(jax.value_and_grad(radius))(np.array([4.0, 9]))
    np.testing.assert_allclose([values, slopes], [[2, 3], [1 / 4, 1 / 6]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 150])
def test_a_check_is_counted_keeps_to_the_budget_and_repeats_itself(n):
    spy, points = recorded(wells)
    first, again = (jaxcgd.minimize(spy, np.zeros(n), maxfev=1000) for _ in range(2))
    assert first.success and (first.x == again.x).all()
    for budget in range(1, int(first.nfev), 2):
        points.clear()
        result = jaxcgd.minimize(spy, np.zeros(n), maxfev=budget)
        jax.effects_barrier()
        assert result.nfev == len(points) <= budget
        assert result.fun < 1e-12 if result.success else result.status == Status.MAX_EVALUATIONS


@pytest.mark.slow
def test_a_gradient_that_jax_cannot_differentiate():
    def on_host(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    @jax.custom_vjp
    def terms(x):
        return on_host(lambda x: (x * x - 1) ** 2, x)

    terms.defvjp(
        lambda x: (terms(x), x), lambda x, g: (g * on_host(lambda x: 4 * x * (x * x - 1), x),)
    )
    with jax.enable_x64(False):
        result = jaxcgd.minimize(lambda x: terms(x).sum(), np.zeros(3))
    assert result.success and result.fun < 1e-10
