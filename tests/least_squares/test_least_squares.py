"""Fits, against SciPy, NIST's certified values and simulations."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import compilations, slow

import jaxcgd
from benchmarks import scoreboard
from benchmarks.fitting import BATCHES, observed
from benchmarks.zoo import families
from benchmarks.zoo.nist import REGRESSIONS
from jaxcgd import Status, least_squares

TIMES = np.linspace(0, 4, 40)
NOISE = 0.05 * np.random.default_rng(0).normal(size=40)
SEEN = 3 * np.exp(-1.5 * TIMES) + 0.2 + NOISE
ONES = np.ones(3)
SLOPE_IS_ROUNDING = pytest.mark.xfail(reason="Along the valley, rounding hides the slope.")


def curve(t, a, k, c):
    return a * jnp.exp(-k * t) + c


def decay(p, seen=SEEN):
    return curve(TIMES, *p) - seen


def by_scipy(seen=SEEN, times=TIMES, **options):
    return scipy.optimize.curve_fit(
        curve, times, seen, [3, 1, 0], ftol=1e-14, xtol=1e-14, **options
    )


@pytest.mark.parametrize("absolute_sigma", [False, *slow(True)])
def test_it_agrees_with_curve_fit(absolute_sigma):
    fit = least_squares(decay, ONES, absolute_sigma=absolute_sigma)
    x, matrix = by_scipy(absolute_sigma=absolute_sigma)
    assert fit.success and fit.dof == 37 and fit.nfev < 20
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, matrix, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr, np.diag(matrix) ** 0.5, rtol=1e-4)
    np.testing.assert_allclose(fit.fun, np.sum(decay(fit.x) ** 2), rtol=1e-12)


def test_new_data_compile_nothing_and_units_do_not_matter():
    def fit(unit, speed):
        def scaled(p):
            return curve(TIMES * speed, *p) - unit * SEEN

        found = least_squares(scaled, np.array([unit, 1 / speed, unit]))
        return np.array([found.x, found.stderr]) / [unit, 1 / speed, unit]

    plain = fit(1.0, 1.0)
    with compilations() as compiled:
        for unit, speed in (1e-12, 1e9), (1e15, 1e-6):
            np.testing.assert_allclose(fit(unit, speed), plain, rtol=1e-6)
    assert not compiled


@pytest.mark.parametrize(
    "name", ["Misra1a", *slow("Lanczos2", "Hahn1", "MGH09", "Bennett5", "Rat43")]
)
def test_certified_values_and_errors(name):
    known = REGRESSIONS[name]
    for start in known.starts:
        fit = least_squares(known.residuals, start)
        assert fit.success
        np.testing.assert_allclose(fit.x, known.parameters, rtol=1e-5)
        np.testing.assert_allclose(fit.stderr, known.deviations, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("condition", [3e4, pytest.param(1e6, marks=SLOPE_IS_ROUNDING)])
def test_a_success_in_float32_is_within_one_in_chi_squared_of_the_least_sum(condition):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(40, rows, 3)))[0] for rows in (100, 3))
    matrices = np.float32(10 * left * np.geomspace(1, 1 / condition, 3) @ right)
    seen = np.float32(matrices @ [3, -2, 5] + 0.01 * random.normal(size=(40, 100)))
    with jax.enable_x64(False):
        fits = jax.vmap(lambda a, y: least_squares(lambda p: a @ p - y, jnp.ones(3)))(
            matrices, seen
        )
    assert fits.success.any()
    for a, y, x, success in zip(np.float64(matrices), seen, fits.x, fits.success, strict=True):
        least = np.linalg.lstsq(a, y)[1][0]
        assert not success or 97 * (np.sum((a @ np.float64(x) - y) ** 2) / least - 1) < 1


def test_the_report_and_a_pickle():
    start = {"height": 1.0, "rest": np.ones(2)}
    fit = least_squares(lambda p: {"all": decay([p["height"], *p["rest"]])}, start)
    lines = str(pickle.loads(pickle.dumps(fit))).splitlines()
    assert lines[0] == "Converged." and "/ 37 =" in lines[1] and len(lines) == 5
    assert lines[3].split()[:2] == ["x['rest'][0]", f"{fit.x['rest'][0]:.6g}"]
    assert repr(fit).startswith("Fit(success=True, status=CONVERGED")


@pytest.mark.slow
def test_fixed_and_held_variables_and_gaps():
    lower, upper = np.array([-9, 1.5, 0.3]), np.array([9, 1.5, 9])
    known = np.arange(40) % 5 > 0
    fit = least_squares(lambda p: known * decay(p), ONES, bounds=(lower, upper))
    shape = np.exp(-1.5 * TIMES)[known]
    height = shape @ (SEEN[known] - 0.3) / (shape @ shape)
    assert fit.success and fit.dof == 31
    np.testing.assert_allclose(fit.x, [height, 1.5, 0.3], rtol=1e-6)
    variance, slope = fit.fun / 31, np.sum(height * shape + 0.3 - SEEN[known])
    matrix = [[shape @ shape, shape.sum()], [shape.sum(), 32 + (slope / 3) ** 2 / variance]]
    wanted = (variance * np.linalg.inv(matrix)[0, 0]) ** 0.5
    np.testing.assert_allclose(fit.stderr, [wanted, 0, np.nan], rtol=1e-6)
    errors = jaxcgd.covariance(
        lambda p: known * decay(p), fit, bounds=(lower, upper), residuals=True
    )
    np.testing.assert_allclose(errors.matrix, fit.covariance, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_redundant_pair_has_infinite_errors_and_the_others_their_own(x64):
    times, seen = TIMES.copy(), SEEN.copy()  # JAX remembers the dtype that it gave an array
    with jax.enable_x64(x64):
        fit = least_squares(lambda p: curve(times, p[0] * p[3], *p[1:3]) - seen, np.arange(1.0, 5))
    assert fit.success and fit.dof == 37 and "do not determine" in fit.message
    right = np.diag(by_scipy()[1]) ** 0.5
    np.testing.assert_allclose(fit.stderr, [np.inf, *right[1:], np.inf], rtol=1e-2)


@pytest.mark.slow
def test_merged_components_leave_no_error_too_small():
    family = families.TUNING["two decays"]
    board, rows = scoreboard.Board(family, "least_squares"), []
    for dtype in "float32", "float64":
        for kind, draw, start in scoreboard.draws("two decays", family, 15):
            rows.append(board.score(scoreboard.Task(kind, draw, start.astype(dtype), None)))
    assert len(rows) == 140 and not any(row["a finite error is off"] for row in rows)


@pytest.mark.slow
def test_it_leaves_the_saddle_of_two_equal_components():
    seen = 2 * np.exp(-3 * TIMES) + np.exp(-0.4 * TIMES)
    fit = least_squares(lambda p: jnp.exp(-TIMES[:, None] * p[2:]) @ p[:2] - seen, np.ones(4))
    assert fit.success
    np.testing.assert_allclose(np.sort(fit.x[2:]), [0.4, 3], rtol=1e-6)


@pytest.mark.slow
def test_a_square_may_vanish_and_a_rate_may_run_off():
    squared = least_squares(lambda p: decay([p[0], p[1], p[2] ** 2], SEEN - 0.5), ONES)
    assert squared.success and abs(squared.x[2]) < 1e-3
    spike = least_squares(
        decay, ONES, np.where(TIMES > 0, 0.2, 3) + 0.01 * np.cos(np.pi * np.arange(40))
    )
    assert spike.status == Status.PLATEAU and "x[1]" in spike.message
    assert np.isinf(spike.stderr).tolist() == [False, True, False]


@pytest.mark.slow
def test_a_step_that_a_bound_clips_does_not_end_the_fit(float32):
    model, start, *_, bounds = BATCHES["bounded decays"]
    seen = observed("bounded decays", 1000)
    fits = jax.vmap(lambda y: least_squares(model, np.float32(start), y, bounds=bounds))(seen)
    assert fits.success.all() and 0.1 < np.mean(fits.x[:, 2] == 0) < 0.9
    for k in np.argsort(fits.x[:, 2])[::200]:
        peer = scipy.optimize.least_squares(model, start, args=(seen[k],), bounds=(0, np.inf))
        assert fits.fun[k] <= 2 * peer.cost * (1 + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses_agree_with_scipy_and_their_errors_with_a_simulation(loss):
    times, truth = np.linspace(0, 4, 300), np.array([3, 1.5, 0.2])
    seen = curve(times, *truth) + 0.05 * np.random.default_rng(0).standard_t(2, (600, 300))
    options = {"loss": loss, "f_scale": 0.15}

    def residuals(p, y):
        return curve(times, *p) - y

    fits = jax.vmap(lambda y: least_squares(residuals, truth, y, **options))(seen)
    peer = scipy.optimize.least_squares(
        residuals, truth, args=(seen[0],), ftol=1e-14, gtol=1e-14, **options
    )
    assert fits.success.all() and fits[0].fun == pytest.approx(2 * peer.cost, rel=1e-8)
    np.testing.assert_allclose(fits[0].x, peer.x, rtol=1e-4)
    np.testing.assert_allclose(np.mean(fits.stderr**2, 0) ** 0.5, fits.x.std(0), rtol=0.12)


@pytest.mark.slow
def test_complex_residuals_and_aux(strict):
    rates, seen = np.geomspace(0.1, 10, 20), 2 / (1 + 0.7j * np.geomspace(0.1, 10, 20))

    def impedance(p):
        model = p[0].astype(complex) / (1 + 1j * (rates * p[1]).astype(complex))
        return model - seen, abs(model)

    fit = least_squares(impedance, np.ones(2), has_aux=True)
    assert fit.success and fit.dof == 38
    np.testing.assert_allclose(fit.x, [2, 0.7])
    np.testing.assert_allclose(fit.aux, abs(seen))


@pytest.mark.slow
def test_derivatives_use_the_whole_hessian():
    def misfit(p, seen):
        return jnp.sum(decay(p, seen) ** 2)

    x, slopes = jax.jacrev(lambda y: ((f := least_squares(decay, ONES, y)).x, f.x), has_aux=True)(
        SEEN
    )[::-1]
    right = -np.linalg.solve(jax.hessian(misfit)(x, SEEN), jax.jacfwd(jax.grad(misfit), 1)(x, SEEN))
    np.testing.assert_allclose(slopes, right, atol=1e-7)
    slope = jax.jit(jax.grad(lambda y: least_squares(decay, ONES, y).fun))(SEEN)
    np.testing.assert_allclose(slope, -2 * decay(x), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["in turn", "in a pool", "side by side", "shard_map", "exported"])
def test_each_member_gets_what_it_would_alone(way, monkeypatch, four_devices):
    seen = SEEN * np.linspace(0.5, 9, 80)[:, None]
    seen[3, 7] = np.nan
    batch = jax.vmap(lambda y: least_squares(decay, ONES, y))
    if way == "in a pool":
        monkeypatch.setattr("jaxcgd._drivers.widths.MANY_MEMBERS", 1)
    if way == "side by side":
        monkeypatch.setattr("jaxcgd._xla.members.Batch.on_cpu", False)
        monkeypatch.setattr("jaxcgd._drivers.widths.FEWEST_MEMBERS", 10**9)
    if way == "shard_map":
        mesh = jax.make_mesh((4,), ("d",), (jax.sharding.AxisType.Auto,))
        batch = jax.shard_map(batch, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    batch = jax.jit(batch)
    if way == "exported":
        batch = jax.export.deserialize(jax.export.export(batch)(seen).serialize()).call
    fits = jax.device_get(batch(seen))
    assert (
        fits.success.sum() == 79
        and "1 of 80: A residual" in fits.message
        and "gaps" in fits.message
    )
    for k in 0, 79:
        alone = least_squares(decay, ONES, seen[k])
        np.testing.assert_allclose([fits[k].x, fits[k].stderr], [alone.x, alone.stderr], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["RecursiveCheckpointAdjoint", "ForwardMode"])
def test_an_ode(adjoint):
    import diffrax

    def residuals(p):
        term, saved = diffrax.ODETerm(lambda t, y, p: p[1] * (p[2] - y)), diffrax.SaveAt(ts=TIMES)
        options = {"saveat": saved, "adjoint": getattr(diffrax, adjoint)(), "max_steps": 200}
        return (
            diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.05, p[0] + p[2], p, **options).ys
            - SEEN
        )

    fit, (x, matrix) = least_squares(residuals, ONES), by_scipy()
    assert fit.success
    np.testing.assert_allclose([fit.x, fit.stderr], [x, np.diag(matrix) ** 0.5], rtol=1e-4)


@pytest.mark.slow
def test_a_changed_derivative_rule_is_seen():
    def error(slope):
        @jax.custom_jvp
        def line(a):
            return a * TIMES

        line.defjvp(lambda a, t: (line(a[0]), slope * t[0] * TIMES))
        return least_squares(lambda a: line(a) - SEEN, 1.0).stderr

    assert error(1.0) == pytest.approx(2 * float(error(2.0)), rel=1e-3)


@pytest.mark.slow
def test_a_global_fit_of_many_unknowns():
    random = np.random.default_rng(0)
    seen = random.uniform(1, 5, (150, 1)) * np.exp(-1.5 * TIMES) + 0.05 * random.normal(
        size=(150, 40)
    )

    def residuals(p):
        return p["heights"][:, None] * jnp.exp(-p["rate"] * TIMES) - seen

    fit = least_squares(residuals, {"heights": np.ones(150), "rate": 1.0}, progress=True)
    errors = jaxcgd.covariance(residuals, fit, residuals=True)
    assert fit.success and abs(fit.x["rate"] - 1.5) < 3 * fit.stderr["rate"]
    np.testing.assert_allclose(fit.covariance, errors.matrix, rtol=1e-6)
    assert str(fit).splitlines()[3].startswith("x['rate']")


@pytest.mark.slow
@pytest.mark.parametrize(
    "strict",
    [
        False,
        pytest.param(True, marks=pytest.mark.xfail(reason="In float32, J'J loses rank there.")),
    ],
)
def test_only_the_end_of_a_narrow_valley_is_a_success(strict, float32):
    known = REGRESSIONS["MGH10"]
    x, y = np.float32(known.x), np.float32(known.y)
    fit = least_squares(lambda p: p[0] * jnp.exp(p[1] / (x + p[2])) - y, known.starts[0])
    arrived = fit.fun < 1.1 * known.sum_of_squares
    assert fit.success == arrived if strict else arrived or not fit.success


@pytest.mark.slow
def test_failures_are_true():
    short = least_squares(decay, ONES, maxfev=3)
    assert (
        short.status == Status.MAX_EVALUATIONS and short.nfev == 3 and np.isnan(short.stderr).all()
    )
    wall = least_squares(lambda p: jnp.where(p[0] > 2, jnp.nan, decay(p)), ONES)
    assert not wall.success and wall.x[0] <= 2 and wall.fun < np.sum(decay(ONES) ** 2)
    wrong = least_squares(lambda p: 2 * jax.lax.stop_gradient(decay(p)) - decay(p), ONES)
    assert wrong.status == Status.LINE_SEARCH_FAILED


@pytest.mark.parametrize(
    ("function", "x0", "options", "words"),
    [
        (lambda p: jnp.sum(decay(p) ** 2), ONES, {}, "unsquared and unsummed"),
        (lambda p: None, ONES, {}, "floating-point arrays"),
        (decay, ONES, {"loss": "l1"}, "no loss 'l1'. Choose from linear"),
        (decay, ONES, {"f_scale": 0}, "f_scale must be positive"),
        (decay, ONES, {"max_nfev": 9}, "Use maxfev"),
        (decay, ONES, {"jac": "3-point"}, "JAX supplies"),
        (jnp.sin, np.ones(5001), {}, "5,000 unknowns.*minimize"),
        (lambda p: jnp.outer(p, p), np.ones(1000), {}, "Jacobian.*minimize"),
    ],
)
def test_mistakes_are_named(function, x0, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        least_squares(function, x0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_scale_below_the_noise_gives_errors_that_cover_or_none(loss):
    noise = 0.05 * np.random.default_rng(1).normal(size=(300, 40))
    solve = jax.jit(jax.vmap(lambda y, s: least_squares(decay, ONES, y, loss=loss, f_scale=s)))
    near, far = (solve(SEEN - NOISE + noise, np.full(300, scale)) for scale in (0.04, 1e-4))
    finite = np.isfinite(near.stderr[:, 1])
    covered = abs(near.x[:, 1] - 1.5) < 1.96 * near.stderr[:, 1]
    assert finite.mean() > 0.8 and covered[finite].mean() > 0.9
    assert np.isnan(far.stderr).all() and "f_scale" in far.message


@pytest.mark.slow
def test_a_fit_under_debug_nans_still_marks_a_held_variable():
    times = np.linspace(0, 4, 20)
    seen = 3 * np.exp(-times) + 0.01 * np.sin(37 * times)
    with jax.debug_nans(True):
        fit = jaxcgd.least_squares(
            lambda p: p[0] * jnp.exp(-p[1] * times) - seen, np.ones(2), bounds=(0, 2)
        )
    assert fit.success and fit.x[0] == 2 and np.isnan(fit.stderr).tolist() == [True, False]
