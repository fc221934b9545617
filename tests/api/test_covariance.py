"""Standard errors, against certified values, other libraries and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import slow

import jaxcgd
from benchmarks import coverage

RANDOM = np.random.default_rng(0)
TIMES = np.linspace(0, 4, 40)
SEEN = 3 * np.exp(-1.2 * TIMES) + 0.5 + 0.05 * RANDOM.normal(size=40)
FEATURES = RANDOM.normal(size=(40, 3))


def decay(p, seen=SEEN):
    """Of copies, since JAX remembers an array's precision from its first trace."""
    return p[0] * jnp.exp(-p[1] * +TIMES) + p[2] - +seen


def halved(residuals):
    return lambda *a: jnp.sum(residuals(*a) ** 2) / 2


def fitted(residuals, start):
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    return scipy.optimize.least_squares(
        jax.jit(residuals), start, jax.jit(jax.jacfwd(residuals)), **tight
    ).x


def both_ways(residuals, x, **options):
    """The errors for unit noise: from the likelihood, and from the residuals."""
    plain = jaxcgd.covariance(halved(residuals), x, **options)
    return plain, jaxcgd.covariance(residuals, x, residuals=True, **options)


@pytest.fixture(scope="module")
def best():
    return fitted(decay, [1.0, 1, 0])


def test_a_curve_fit_agrees_with_scipy_and_with_the_inverse_hessian(best):
    def model(t, a, b, c):
        return a * np.exp(-b * t) + c

    plain, squares = both_ways(decay, best)
    pcov = scipy.optimize.curve_fit(model, TIMES, SEEN, best)[1]
    np.testing.assert_allclose(squares.matrix, pcov, rtol=1e-5)
    np.testing.assert_allclose(squares.stderr, np.diag(pcov) ** 0.5, rtol=1e-5)
    np.testing.assert_allclose(plain.matrix, np.linalg.inv(jax.hessian(halved(decay))(best)))


@pytest.mark.slow
def test_pytrees_results_and_aux(best):
    def parts(p, seen):
        residuals = decay([p["z"], *p["a"]], seen)
        return {"early": residuals[:9], "late": residuals[9:]}, p

    def misfit(p):
        return sum(jnp.sum(part**2) for part in parts(p, SEEN)[0].values())

    result = jaxcgd.minimize(misfit, {"z": 1.0, "a": np.array([1.0, 0])})
    found = jaxcgd.covariance(parts, result, SEEN, has_aux=True, residuals=True)
    expected, order = jaxcgd.covariance(decay, best, residuals=True), np.array([1, 2, 0])
    np.testing.assert_allclose([*found.stderr["a"], found.stderr["z"]], expected.stderr[order])
    np.testing.assert_allclose(found.matrix, expected.matrix[order][:, order])


@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_nist_s_certified_deviations(subtests):
    from benchmarks.zoo.nist import REGRESSIONS

    for name, fit in REGRESSIONS.items():
        with subtests.test(name):
            found = jaxcgd.covariance(fit.residuals, fit.parameters, residuals=True).stderr
            if name == "Lanczos1":  # its residuals are rounding error
                assert (found < 1e-6 * fit.parameters).all()
            else:
                np.testing.assert_allclose(found, fit.deviations, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Logit", "Poisson", "NegativeBinomial"])
def test_regressions_agree_with_statsmodels(kind):
    import statsmodels.api as sm

    data = (sm.datasets.spector if kind == "Logit" else sm.datasets.randhie).load()
    y, features = np.asarray(data.endog, float), sm.add_constant(np.asarray(data.exog, float))

    def deviance(p):
        z = features @ p[: features.shape[1]]
        if kind == "NegativeBinomial":
            return -jax.scipy.stats.nbinom.logpmf(y, 1 / p[-1], 1 / (1 + p[-1] * jnp.exp(z))).sum()
        return jnp.sum((jax.nn.softplus(z) if kind == "Logit" else jnp.exp(z)) - y * z)

    start = np.append(np.zeros(features.shape[1]), [1.0] * (kind == "NegativeBinomial"))
    result = jaxcgd.minimize(deviance, start)
    theirs = getattr(sm, kind)(y, features).fit(np.array(result.x), method="newton", disp=False)
    np.testing.assert_allclose(jaxcgd.covariance(deviance, result).stderr, theirs.bse, rtol=1e-6)


@pytest.mark.parametrize(("x64", "decades", "rtol"), [(False, 4, 1e-3), *slow((True, 8, 1e-9))])
def test_any_units(best, x64, decades, rtol):
    expected = both_ways(decay, best)
    in_units = jax.jit(lambda x, units: both_ways(lambda p: decay(p / units), x))
    with jax.enable_x64(x64):
        for units in 10 ** np.random.default_rng(1).uniform(-decades, decades, (5, 3)):
            found = in_units(best * units, units)
            for ours, plain in zip(found, expected, strict=True):
                np.testing.assert_allclose(ours.stderr / units, plain.stderr, rtol=rtol)


@pytest.mark.slow
def test_a_fixed_variable_is_a_constant_to_the_others():
    rest = fitted(lambda p: decay([p[0], p[1], 0.6]), [1.0, 1])
    expected = both_ways(lambda p: decay([p[0], p[1], 0.6]), rest)
    bounds = np.array([0, 0, 0.6]), np.array([9, 9, 0.6])
    found = both_ways(decay, np.append(rest, 0.6), bounds=bounds)
    for ours, smaller in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours.stderr, np.append(smaller.stderr, 0))
        np.testing.assert_allclose(ours.matrix, np.pad(smaller.matrix, (0, 1)))


def with_bounds(matrix, slopes, variance=1.0):
    """The covariance where bounds hold variables with these slopes, and the others have none."""
    return variance * np.linalg.inv(matrix + np.diag((slopes / 3) ** 2 / variance))


@pytest.mark.slow
@pytest.mark.parametrize("bound", [0.52, 0.6, 1.5])
def test_the_others_allow_for_a_held_variable_as_far_as_it_is_not_pressed(bound):
    x = np.append(fitted(lambda p: decay([p[0], p[1], bound]), [1.0, 1]), bound)
    plain, squares = both_ways(decay, x, bounds=(np.array([0, 0, bound]), None))
    slopes, jacobian = jax.grad(halved(decay))(x), jax.jacfwd(decay)(x)
    wanted = with_bounds(jax.hessian(halved(decay))(x), slopes)
    np.testing.assert_allclose(plain.matrix, np.pad(wanted[:2, :2], (0, 1)), rtol=1e-6)
    wanted = with_bounds(jacobian.T @ jacobian, slopes, 2 * halved(decay)(x) / 38)
    np.testing.assert_allclose(squares.stderr, [*np.diag(wanted)[:2] ** 0.5, np.nan], rtol=1e-6)


@pytest.mark.slow
def test_intervals_beside_a_bound_hold_the_truth():
    setup = coverage.EXPERIMENTS["decay, background near its bound"]
    clean, bounds = setup.model(np.array(setup.truth)), (np.zeros(3), None)

    def both(seen):
        def residuals(p):
            return (setup.model(p) - seen) / 0.3

        fit = jaxcgd.least_squares(residuals, np.array([8, 0.8, 0.5]), bounds=bounds)
        return (
            fit.x,
            fit.stderr[1],
            jaxcgd.covariance(halved(residuals), fit, bounds=bounds).stderr[1],
        )

    x, *errors = jax.jit(jax.vmap(both))(
        clean + 0.3 * np.random.default_rng(0).normal(size=(1000, 40))
    )
    on_bound = x[:, 2] == 0
    assert on_bound.sum() > 100
    for error in errors:
        assert np.mean(abs(x[:, 1] - 1) < 1.96 * error, where=on_bound) > 0.9 and error.max() < 0.1


@pytest.mark.slow
def test_a_held_share_is_let_go_along_the_constraint():
    centre, whole = np.array([0.7, 0.5, -0.2]), jaxcgd.Constraint(jnp.sum, 1, 1)
    options = {"bounds": (0, None), "constraints": whole}
    found = jaxcgd.covariance(
        lambda p: jnp.sum((p - centre) ** 2) / 2, np.array([0.6, 0.4, 0]), **options
    )
    moves = np.array([[1.0, -1, 0], [0, -1, 1]])
    wanted = moves.T @ with_bounds(moves @ moves.T, np.array([0, 0.3])) @ moves
    np.testing.assert_allclose(found.matrix[:2, :2], wanted[:2, :2], rtol=1e-9)


@pytest.mark.slow
def test_an_infinite_gradient_on_a_bound():
    def residuals(p):
        return jnp.array([p[0] - 1, p[0] - 3, 1 + p[0] * jnp.sqrt(p[1])])

    plain, squares = both_ways(residuals, np.array([2.0, 0]), bounds=(0, None))
    np.testing.assert_allclose(
        [plain.stderr, squares.stderr], [[0.5**0.5, np.nan], [0.75**0.5, np.nan]]
    )


UNDETERMINED = {
    "a sum": lambda p: decay([p[0] + p[3], p[1], p[2]]),
    "a product": lambda p: decay([p[0] * p[3], p[1], p[2]]),
    "unused": lambda p: decay(p[:3]),
    "cancelled": lambda p: decay([p[0] * jax.nn.softmax(p[3] + FEATURES[0])[0] / SHARE, *p[1:3]]),
}
SHARE = np.exp(FEATURES[0, 0]) / np.exp(FEATURES[0]).sum()


@pytest.mark.parametrize("x64", [True, *slow(False)])
@pytest.mark.parametrize("kind", ["a sum", *slow("a product", "unused", "cancelled")])
def test_beside_an_undetermined_variable_the_errors_are_right_or_inf(best, kind, x64):
    """A curved redundancy, or a variable that only rounding moves, may hide more."""
    expected, shared = both_ways(decay, best), kind.startswith("a ")
    errors = jax.jit(lambda x: both_ways(UNDETERMINED[kind], x))
    with jax.enable_x64(x64):
        for last in np.linspace(0.3, 1.7, 12):
            first = {"a sum": best[0] - last, "a product": best[0] / last}.get(kind, best[0])
            x = np.array([first, *best[1:], last]) * (1 + 1e-7 * np.cos(9 * last * np.arange(4)))
            for ours, plain in zip(errors(x), expected, strict=True):
                if kind in ("a product", "cancelled") and not np.isfinite(ours.stderr).any():
                    continue
                wanted = [np.inf if shared else plain.stderr[0], *plain.stderr[1:], np.inf]
                np.testing.assert_allclose(ours.stderr, wanted, rtol=1e-3)
                np.testing.assert_allclose(np.diag(ours.matrix), np.square(wanted), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_separated_group_leaves_the_other_coefficients_their_errors(x64):
    def loss(w, signed):
        return jnp.sum(jax.nn.softplus(-signed @ w))

    for seed in range(8):
        random = np.random.default_rng(seed)
        rows = np.c_[np.ones(200), random.normal(size=(200, 2)), np.arange(200) < 15]
        signs = np.where(random.random(200) < 1 / (1 + np.exp(-rows[:, 1])), 1, -1)
        signed = rows * np.where(rows[:, 3], (-1) ** seed, signs)[:, None]
        with jax.enable_x64(x64):
            result = jaxcgd.minimize(loss, np.zeros(4), signed)
            errors = jaxcgd.covariance(loss, result, signed).stderr
        rest = np.linalg.inv(jax.hessian(loss)(np.float64(result.x[:3]), signed[15:, :3]))
        np.testing.assert_allclose(errors, [*np.diag(rest) ** 0.5, np.inf], rtol=1e-2)


@pytest.mark.slow
def test_a_point_that_is_no_minimiser_spoils_only_its_own_member(best):
    def fun(p, sign):
        return sign * halved(decay)(p) / 0.05**2

    sound = jaxcgd.covariance(fun, best, 1.0).stderr
    points = np.array([best, best + 0.05 * sound, best + 0.2 * sound, best, best * np.nan])
    signs = np.array([1.0, 1, 1, -1, 1])
    found = jax.jit(jax.vmap(lambda *a: jaxcgd.covariance(fun, *a)))(points, signs)
    np.testing.assert_allclose(found.stderr[:2], [sound] * 2, rtol=0.02)
    assert np.isnan(found.stderr[2:]).all() and np.isnan(found.matrix[2:]).all()


@pytest.mark.slow
def test_failed_results_and_saddles():
    failed = jaxcgd.minimize(lambda x: x**2, 1e-9, gtol=0, maxiter=0, method="cg")
    assert np.isnan(jaxcgd.covariance(lambda x: x**2, failed).stderr)
    assert np.isnan(jaxcgd.covariance(lambda p: p[0] * p[1] + p[1] ** 2, np.zeros(2)).stderr).all()


@pytest.mark.slow
def test_an_exact_fit_has_errors_near_zero():
    exact = decay(np.array([3, 1.2, 0.5]), 0)
    result = jaxcgd.minimize(halved(decay), np.ones(3), exact)
    assert (jaxcgd.covariance(decay, result, exact, residuals=True).stderr < 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [3, 5, 7, 9, 12])
def test_float32_gives_a_right_error_or_none(degree):
    powers = (TIMES[:, None] / 4) ** np.arange(degree + 1)
    best, inverse = np.linalg.lstsq(powers, SEEN)[0], np.linalg.pinv(powers)
    unit_noise = np.linalg.norm(inverse, axis=1)
    noise = np.linalg.norm(powers @ best - SEEN) / (39 - degree) ** 0.5
    with jax.enable_x64(False):
        found = both_ways(lambda p: powers @ p - +SEEN, best)
    for ours, expected in zip(found, (unit_noise, noise * unit_noise), strict=True):
        finite = np.isfinite(ours.stderr)
        np.testing.assert_allclose(np.asarray(ours.stderr)[finite], expected[finite], rtol=0.05)
        assert finite.all() or degree > 3
    assert np.isfinite(found[1].stderr).all() or degree > 7


@pytest.mark.parametrize("units", [np.array([1e-2, 1, 1e3]), np.ones(3)])
@pytest.mark.slow
def test_a_function_that_jax_cannot_differentiate_twice(best, units, float32):
    def on_host(function, *arrays):
        return jax.pure_callback(function, jax.ShapeDtypeStruct((40,), np.float32), *arrays)

    @jax.custom_vjp
    def exp(z):
        return on_host(np.exp, z)

    exp.defvjp(lambda z: (exp(z), z), lambda z, g: (on_host(lambda z, g: np.exp(z) * g, z, g),))

    def residuals(x):
        p = x / units
        return p[0] * exp(-p[1] * +TIMES) + p[2] - +SEEN

    for ours, exact in zip(both_ways(residuals, best * units), both_ways(decay, best), strict=True):
        np.testing.assert_allclose(ours.stderr / units, exact.stderr, rtol=0.01)


@pytest.mark.parametrize(
    ("fun", "x", "residuals", "error", "words"),
    [
        (abs, 1j, False, TypeError, "complex.*real and imaginary"),
        (jnp.sum, np.zeros(5001), False, ValueError, "at most 5,000 unknowns"),
        (decay, np.ones(3), False, ValueError, "scalar.*residuals=True"),
        (jnp.sin, np.ones(3), True, ValueError, "returned 3 for 3"),
        (halved(decay), np.ones(3), True, ValueError, "unsquared and unsummed"),
        (lambda x: (x**2, x), 1.0, False, TypeError, "has_aux=True"),
    ],
)
def test_mistakes_are_named(fun, x, residuals, error, words):
    with pytest.raises(error, match=words):
        jaxcgd.covariance(fun, x, residuals=residuals)


@pytest.mark.slow
def test_gaps_in_the_data_are_not_counted():
    times = np.linspace(0, 4, 40)
    seen = 2 * np.exp(-times) + 0.05 * np.random.default_rng(0).normal(size=40)
    seen[np.arange(40) % 5 > 0] = np.nan
    best, expected = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), times, seen, nan_policy="omit"
    )

    def residuals(p, y):
        return jnp.where(jnp.isnan(y), 0, p[0] * jnp.exp(-p[1] * times) - y)

    errors = jaxcgd.covariance(residuals, best, seen, residuals=True)
    np.testing.assert_allclose(errors.matrix, expected, rtol=1e-3)
    assert repr(errors).startswith("Covariance(stderr=[0.0") and "matrix=float64[2, 2]" in repr(
        errors
    )


@pytest.mark.slow
def test_a_direction_that_rounding_hides_spoils_no_neighbour_in_silence(float32):
    """A Unix time is nearly the constant column, and nearly the last one too."""
    u, errors = np.linspace(-1, 1, 100), jax.jit(lambda a, y, x: both_ways(lambda p: a @ p - y, x))
    for seed in range(40):
        random = np.random.default_rng(seed)
        columns = [
            u**0,
            1.7e9 + 3600 * u,
            random.normal(size=100),
            u + 0.1 * random.normal(size=100),
        ]
        features, seen = np.float32(np.stack(columns, 1)), np.float32(u + random.normal(size=100))
        scale = abs(features).max(0).astype(float)
        inverse = np.linalg.pinv(features / scale) / scale[:, None]
        noise = np.linalg.norm(features @ (inverse @ seen) - seen) / 96**0.5
        for ours, factor in zip(errors(features, seen, inverse @ seen), (1, noise), strict=True):
            wanted, finite = factor * np.linalg.norm(inverse, axis=1), np.isfinite(ours.stderr)
            np.testing.assert_allclose(np.array(ours.stderr)[finite], wanted[finite], rtol=0.1)
            assert not np.isnan(ours.stderr).any()


@pytest.mark.slow
def test_a_large_ridge_gets_the_errors_of_a_cholesky_inverse(float32):
    random = np.random.default_rng(0)
    features = np.float32(random.normal(size=(500, 1000)) + 0.5)
    seen = np.float32(features @ random.normal(size=1000) / 30 + random.normal(size=500))
    inverse = np.linalg.inv(features.T.astype(float) @ features + 0.3 * np.eye(1000))
    ridge = lambda w: (jnp.sum((features @ w - seen) ** 2) + 0.3 * w @ w) / 2  # noqa: E731
    found = jaxcgd.covariance(ridge, inverse @ (features.T.astype(float) @ seen)).stderr
    np.testing.assert_allclose(found, np.diag(inverse) ** 0.5, rtol=0.02)


@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_a_forgotten_bound_gives_no_error_bar():
    import statsmodels.api as sm

    flow = np.asarray(sm.datasets.nile.load().data["volume"], float)

    def deviance(variances):
        """Of a local linear trend, by Kalman's filter."""
        move, noise = jnp.array([[1.0, 1], [0, 1]]), jnp.diag(variances[::2])

        def step(belief, seen):
            mean, spread = belief
            miss, total = seen - mean[0], spread[0, 0] + variances[1]
            gain = spread[0] / total
            spread = move @ (spread - jnp.outer(gain, spread[0])) @ move.T + noise
            return (move @ (mean + gain * miss), spread), jnp.log(total) + miss**2 / total

        return jax.lax.scan(step, (jnp.zeros(2), 1e6 * jnp.eye(2)), flow)[1][2:].sum() / 2

    result = jaxcgd.minimize(deviance, np.array([1e3, 1e4, 1]), bounds=(0, None))
    assert result.x[2] == 0 and np.isnan(jaxcgd.covariance(deviance, result).stderr).all()
    hessian = np.array(jax.hessian(deviance)(result.x))
    # The deviance is concave off the bound, so only the bound's own curvature counts there.
    hessian[2, 2] = max(
        hessian[2, 2], hessian[2, :2] @ np.linalg.solve(hessian[:2, :2], hessian[2, :2])
    )
    wanted = np.diag(with_bounds(hessian, result.jac))[:2] ** 0.5
    found = jaxcgd.covariance(deviance, result, bounds=(0, None)).stderr
    np.testing.assert_allclose(found, [*wanted, np.nan], rtol=1e-6)
    sloping = jaxcgd.covariance(lambda p: p[0] ** 2 + p[1], np.zeros(2))
    assert np.isnan(sloping.stderr).all()


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_shares_that_sum_to_one_have_the_multinomial_covariance(x64):
    counts = np.array([30.0, 50, 15, 5])
    shares, total = counts / 100, [jaxcgd.Constraint(jnp.sum, 1, 1), jaxcgd.Constraint(jnp.sin, 0)]
    deviance = lambda p: -jnp.sum(+counts * jnp.log(p))  # noqa: E731
    with jax.enable_x64(x64):
        result = jaxcgd.minimize(deviance, np.ones(4), bounds=(1e-9, 1), constraints=total)
        for point in result, shares:
            found = jaxcgd.covariance(deviance, point, constraints=total).matrix
            np.testing.assert_allclose(
                found, (np.diag(shares) - np.outer(shares, shares)) / 100, 5e-3
            )
        assert np.isnan(jaxcgd.covariance(deviance, result).stderr).all()
        assert np.isnan(jaxcgd.covariance(deviance, 1.1 * shares, constraints=total).stderr).all()


@pytest.mark.slow
def test_constrained_errors_are_those_of_the_eliminated_model(best):
    """A curved surface, a variable that only a constraint determines, and one that it fixes."""

    def whole(q):
        return jnp.array([q[0], 3.5 / q[0], 0.5, 2 * q[0]])

    def ties(p):
        return jnp.array([p[0] * p[1] - 3.5, p[2] - 0.5, p[3] - 2 * p[0], 2 * p[2] - 1])

    least = fitted(lambda q: decay(whole(q)), best[:1])
    slopes = np.array(jax.jacfwd(whole)(least))
    found = both_ways(decay, whole(least), constraints=jaxcgd.Constraint(ties, 0, 0))
    for ours, reduced in zip(found, both_ways(lambda q: decay(whole(q)), least), strict=True):
        np.testing.assert_allclose(ours.matrix, slopes @ reduced.matrix @ slopes.T, rtol=1e-5)


@pytest.mark.slow
def test_a_residual_that_bounds_hold_at_zero_is_no_gap():
    seen = np.array([1.0, 2, -3, -3, -3, -3])
    design = np.vstack([np.eye(6), np.diff(np.eye(6), axis=0)])

    def residuals(p):
        return design @ p - np.append(seen, np.zeros(5))

    fit = jaxcgd.minimize(lambda p: jnp.sum(residuals(p) ** 2), np.ones(6), bounds=(0, None))
    found = jaxcgd.covariance(residuals, fit, bounds=(0, None), residuals=True)
    assert (fit.x[2:] == 0).all()
    slopes = design.T @ residuals(fit.x)
    variances = np.diag(with_bounds(design.T @ design, slopes, fit.fun / (11 - 2)))[:2]
    np.testing.assert_allclose(found.stderr[:2], np.sqrt(variances), rtol=1e-9)


@pytest.mark.slow
def test_a_step_along_a_stiff_direction_is_seen_beside_wide_errors():
    """Each variable is within a thousandth of its error of the minimum."""
    found = jaxcgd.covariance(
        lambda p: (p[0] + p[1] - 5) ** 2 + 1e-8 * (p[0] - p[1]) ** 2, np.zeros(2)
    )
    assert np.isnan(found.stderr).all()


@pytest.mark.slow
def test_peaks_that_cancel_in_float32_get_no_small_error(float32):
    t = np.linspace(0, 10, 120)
    p = np.array([1150, 3.02, 0.951, -1140, 3.02, 0.954, 1.4])

    def model(p):
        return sum(p[k] / (1 + ((t - p[k + 1]) / p[k + 2]) ** 2) for k in (0, 3)) + p[6]

    with jax.enable_x64(True):
        basis, triangle = np.linalg.qr(jax.jacfwd(model)(p))
    noise = np.random.default_rng(0).normal(size=t.size)
    noise -= basis @ (basis.T @ noise)
    true = np.linalg.norm(np.linalg.inv(triangle), axis=1) * np.sqrt(noise @ noise / (120 - 7))
    data = model(p) + noise
    found = jaxcgd.covariance(lambda p: model(p) - data, p, residuals=True).stderr
    assert (np.isinf(found) | (abs(found / true - 1) < 0.1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (np.array([0, 0, 0.6, 0]), None)])
def test_the_errors_of_residuals_are_those_of_least_squares(bounds):
    fit = jaxcgd.least_squares(UNDETERMINED["a product"], np.ones(4), bounds=bounds)
    found = jaxcgd.covariance(UNDETERMINED["a product"], fit, bounds=bounds, residuals=True)
    assert np.isinf(fit.stderr[0]) and 0.01 < fit.stderr[1] < 0.1
    np.testing.assert_allclose(found.stderr, fit.stderr, rtol=1e-3)
    np.testing.assert_allclose(found.matrix, fit.covariance, rtol=1e-3)


@pytest.mark.slow
def test_residuals_at_no_minimum_have_no_errors(best):
    errors = jax.jit(lambda x: jaxcgd.covariance(decay, x, residuals=True).stderr)
    assert np.isfinite(errors(best + 0.03 * errors(best))).all()
    assert np.isnan([errors(best + 0.2 * errors(best)), errors(best * np.nan)]).all()
