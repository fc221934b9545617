"""A constrained success meets the KKT conditions, however far from 0 it lies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import slow

from benchmarks import offsets
from benchmarks.zoo.offsets import TUNING
from jaxcgd import Constraint, Status, minimize


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TUNING if name != "schedule, n = 150"])
def test_families_with_known_answers(name):
    assert {row["verdict"] for row in offsets.solves(TUNING[name], 10)} == {"right"}


@pytest.mark.slow
def test_a_large_schedule_in_unix_time_is_no_false_success():
    rows = offsets.solves(TUNING["schedule, n = 150"], 3)
    assert {row["verdict"] for row in rows} <= {"right", "failed"}
    assert Status.INFEASIBLE not in [row["status"] for row in rows]


def on_a_disc(centre=0.0, of_f=0.0, of_c=0.0, radius=3.0):
    disc = Constraint(lambda x: jnp.sum((x - centre) ** 2) + of_c, upper=radius**2 + of_c)
    costs = np.array([3.0, 4])
    return minimize(lambda x: costs @ (x - centre) + of_f, np.zeros(2) + centre, constraints=disc)


@pytest.mark.parametrize("shift", [{}, {"centre": 1e8}, {"of_f": 1e8}, {"of_c": 1e8}], ids=str)
def test_a_shift_changes_nothing(shift):
    end = on_a_disc(**shift)
    assert end.success and end.multipliers == pytest.approx(-5 / 6, rel=1e-4)
    np.testing.assert_allclose(end.x - shift.get("centre", 0), [-1.8, -2.4], atol=1e-4)


@pytest.mark.slow
def test_the_derivatives_far_from_the_origin(float32):
    def end(radius):
        result = on_a_disc(centre=1000.0, radius=radius)
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jacfwd(end)(3.0), [-0.6, -0.8, -5], rtol=1e-3)


@pytest.mark.parametrize("x64", [True, *slow(False)])
@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_a_bound_may_be_written_as_a_constraint(x64):
    target, whole = np.random.default_rng(0).normal(size=12), Constraint(jnp.sum, 1, 1)

    def solve(**limits):
        return minimize(lambda x: jnp.sum((x - target) ** 2), np.full(12, 1 / 12), **limits)

    with jax.enable_x64(x64):
        bounded = solve(bounds=(0, None), constraints=whole)
        written = solve(constraints=[whole, Constraint(lambda x: x, 0)])
    level = scipy.optimize.brentq(lambda t: np.maximum(target - t, 0).sum() - 1, -9, 9)
    for end, multiplier in (bounded, bounded.multipliers), (written, written.multipliers[0]):
        assert end.success and multiplier == pytest.approx(-2 * level, rel=1e-5)
        np.testing.assert_allclose(end.x, np.maximum(target - level, 0), atol=1e-8 if x64 else 1e-5)


@pytest.mark.slow
def test_the_objective_may_be_its_own_constraint():
    def fun(x):
        return jnp.sum(jnp.exp(x) * jnp.roll(x, 1) ** 2)

    result = minimize(fun, np.linspace(2, 3, 7), constraints=Constraint(fun, lower=30))
    assert (
        result.success
        and result.fun == pytest.approx(30)
        and result.multipliers == pytest.approx(1)
    )


@pytest.mark.slow
@pytest.mark.outside_the_sample
@pytest.mark.xfail(strict=True, reason="no multiplier exists, and the solve fails 0.005 short")
def test_at_a_cusp_the_multiplier_still_balances_the_gradient():
    """Hock and Schittkowski's problem 13."""
    cusp = Constraint(lambda x: (1 - x[0]) ** 3 - x[1], lower=0)
    end = minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, np.zeros(2), bounds=(0, None), constraints=cusp
    )
    assert end.success and abs(end.x[0] - 1) < 1e-4
    np.testing.assert_allclose(end.jac[0], -3 * end.multipliers * (1 - end.x[0]) ** 2, rtol=1e-3)


def test_a_loss_that_vanishes_to_high_order_is_a_success():
    """Hock and Schittkowski's problem 46."""

    def fun(x):
        return (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6

    def both(x):
        first = x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 1
        return jnp.stack([first, x[1] + x[2] ** 4 * x[3] ** 2 - 2])

    end = minimize(fun, np.array([0.5**0.5, 1.75, 0.5, 2, 2]), constraints=Constraint(both, 0, 0))
    assert end.success
    np.testing.assert_allclose(end.x, 1, atol=1e-4)


def test_a_solution_at_the_tip_of_a_cone_is_a_success():
    """Boggs and Tolle's problem 13."""

    def cone(x):
        return x[0] ** 2 + jnp.sum((x[:3] - np.array([2, 3, 4]) * x[1:4]) ** 2) - x[4] ** 2

    bounds = np.array([-np.inf] * 4 + [0]), None
    start = np.array([1.0, 2, 3, 3, 228])
    end = minimize(lambda x: x[4], start, bounds=bounds, constraints=Constraint(cone, 0, 0))
    assert end.success and end.nfev < 500
    np.testing.assert_allclose(end.x, 0, atol=1e-6)


@pytest.mark.slow
def test_a_saddle_at_the_start_is_left(float32):
    weights = np.diag([5.0, 4, 1, 2])
    frame = Constraint(lambda x: x.T @ x - jnp.eye(3), 0, 0)
    end = minimize(lambda x: jnp.trace(x.T @ weights @ x), jnp.eye(4, 3), constraints=frame)
    assert end.success and end.fun == pytest.approx(7, abs=1e-3)


@pytest.mark.slow
def test_limits_that_only_touch_may_hold_a_saddle_in_place():
    end = minimize(lambda x: x[0] * x[1], np.zeros(2), constraints=Constraint(lambda x: x, 0, 1))
    assert end.success and abs(end.fun) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("budget", [300, 600])
def test_a_budget_returns_progress(budget):
    load = jnp.linspace(1, 0, 2000, endpoint=False) ** 2

    def fun(x):
        return jnp.sum(load / (1e-3 + x**3)) + 3e3 * jnp.sum(jnp.diff(x) ** 2)

    mass = Constraint(jnp.mean, upper=0.4)
    end = minimize(fun, jnp.full(2000, 0.4), bounds=(0, 1), constraints=mass, maxfev=budget)
    assert end.fun == pytest.approx(5866.07, abs=1) and end.violation < 1e-4
    assert end.violation == pytest.approx(max(float(end.x.mean()) - 0.4, 0), abs=1e-14)


@pytest.mark.slow
def test_a_box_is_never_unbounded():
    sphere = Constraint(lambda x: x @ x, 0, 1)
    end = minimize(lambda x: -jnp.prod(x), jnp.full(200, 0.05), bounds=(0, 5), constraints=sphere)
    assert end.status != Status.UNBOUNDED
    assert not end.success or np.allclose(end.x, 200**-0.5, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_a_controller_s_next_step_is_cheaper_from_a_warm_start():
    def path(forces, state):
        def step(state, force):
            speed = state[1] + 0.1 * (force - jnp.sin(state[0]))
            return (state := jnp.stack([state[0] + 0.1 * speed, speed])), state

        return jax.lax.scan(step, state, forces)[1]

    def plan(start, state):
        def cost(forces):
            return jnp.sum(path(forces, state) ** 2) + 0.1 * forces @ forces

        limits = [Constraint(lambda u: path(u, state)[-1], 0, 0)]
        limits.append(Constraint(lambda u: path(u, state)[:, 1], -0.7, 0.7))
        return minimize(cost, start, bounds=(-2, 2), constraints=limits)

    state = jnp.array([1.0, 0])
    first = plan(np.zeros(20), state)
    state = path(first.x, state)[0]
    cold, warm = plan(np.zeros(20), state), plan(first.state, state)
    assert first.success and cold.success and warm.success
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-6)
    assert warm.nfev - first.nfev <= 8 < cold.nfev


@pytest.mark.slow
def test_a_saddle_among_many_unknowns_is_left():
    """On a sphere, each axis is stationary. The Hessian is indefinite at all but the first."""
    weights = np.arange(1.0, 49)
    sphere = Constraint(lambda x: jnp.sum(x * x), 1, 1)
    end = minimize(lambda x: jnp.sum(weights * x * x), np.eye(48)[5], constraints=sphere)
    assert end.success
    np.testing.assert_allclose(abs(end.x), np.eye(48)[0], atol=1e-6)


NO_LENGTH = 55e-6  # a millionth of the longest slab with 45 tons


@pytest.fixture(scope="module")
def slabs():
    """After CUTEst's CSFI2, with two limits turned round. The length falls to 0 as it widens."""

    def rows(x):
        thickness, width, length, tons, speed = x
        made = 117.3708920187793427 * tons / (width * thickness) - speed
        cut = thickness * (thickness * speed / 48) - length
        return jnp.stack([made, cut, width / thickness - 2, thickness * width - 200])

    options = {
        "bounds": (np.array([7.0, 0, 0, 45, 0]), None),
        "constraints": Constraint(rows, 0, np.array([0, 0, np.inf, np.inf])),
    }
    starts = np.array([7, 0.5, 0.5, 45, 0.5]) * np.random.default_rng(0).uniform(0.7, 1.3, (200, 5))
    ends = jax.vmap(lambda x0: minimize(lambda x: x[2], x0, **options))(starts)
    # Beyond this, the square of the area overflows, and JAX's derivative of the first row is wrong.
    return ends, ends.x[:, 0] * ends.x[:, 1] > np.finfo(float).max ** 0.5


@pytest.mark.slow
def test_a_step_that_huge_multipliers_keep_short_is_no_success(slabs):
    ends, overflows = slabs
    assert np.mean(ends.fun < NO_LENGTH) > 0.9
    np.testing.assert_array_less(ends.fun[ends.success & ~overflows], NO_LENGTH)


@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_no_success_where_a_derivative_has_overflowed(slabs):
    ends, overflows = slabs
    np.testing.assert_array_less(ends.fun[ends.success & overflows], NO_LENGTH)


@pytest.mark.slow
@pytest.mark.parametrize("start", [np.zeros(4), np.eye(4)[0]], ids=["zeros", "a vertex"])
def test_bounds_that_only_touch_hide_no_saddle(start):
    weights, ball = np.array([1.2, 1.5, 1.9, 1.1]), Constraint(lambda x: x @ x, upper=1)
    end = minimize(lambda x: -weights @ x**2, start, bounds=(0, None), constraints=ball)
    assert end.success
    np.testing.assert_allclose(end.x, [0, 0, 1, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("assets", [10, 30])
def test_a_portfolio_is_rebalanced_in_a_few_passes(assets):
    random = np.random.default_rng(assets)
    loadings, returns = 0.1 * random.normal(size=(assets, 3)), random.uniform(0.02, 0.12, assets)
    risk = loadings @ loadings.T + np.diag(random.uniform(0.1, 0.3, assets) ** 2)

    def rebalance(start, returns):
        limits = Constraint(jnp.sum, 1, 1), Constraint(lambda w: returns @ w, 0.105)
        return minimize(lambda w: w @ risk @ w, start, bounds=(0, None), constraints=limits)

    even, later = np.full(assets, 1 / assets), returns * (1 + 0.01 * random.normal(size=assets))
    first = rebalance(even, returns)
    warm, cold = rebalance(first.state, later), rebalance(even, later)
    assert warm.success and warm.method == "newton" and warm.nfev - first.nfev <= 6
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-8)
    assert ((warm.x == 0) == (cold.x == 0)).all() and (warm.x == 0).any()


@pytest.mark.slow
def test_a_slack_constraint_hides_no_dead_variable():
    times = np.linspace(0, 100, 50)
    seen = 4e3 * jax.nn.sigmoid(0.15 * (times - 55)) + 40 * np.sin(37 * times)

    def misfit(p):
        return jnp.sum((p[0] * jax.nn.sigmoid(p[1] * (times - p[2])) - seen) ** 2)

    best = scipy.optimize.minimize(misfit, [4e3, 0.15, 55], method="Nelder-Mead", tol=1e-8).x
    free = minimize(misfit, np.ones(3))
    held = minimize(misfit, np.ones(3), constraints=Constraint(lambda p: p[0], upper=1e12))
    assert free.success and held.success and held.multipliers == 0
    np.testing.assert_allclose([free.x, held.x], [best] * 2, rtol=1e-5)


@pytest.mark.slow
def test_a_constraint_whose_derivative_is_nan_on_a_bound(either_route):
    curve = Constraint(lambda x: x[0] * jnp.sqrt(x[0]) + x[1], 1, 1)
    end = minimize(lambda x: x[0] + x[1] ** 2 / 9, np.zeros(2), bounds=(0, None), constraints=curve)
    assert end.success
    np.testing.assert_allclose([*end.x, end.multipliers], [0, 1, 2 / 9], atol=1e-8)


@pytest.mark.slow
def test_the_scale_of_f_far_away_excuses_no_slope_back_home(float32):
    """The rate of this caster has no limit. A solve may run off to 1e19, and then come back."""

    def limits(y):
        thick, wide, length, rate, speed = y
        balances = 117.37 * rate / (wide * thick) - speed, thick * thick * speed / 48 - length
        return jnp.array([*balances, wide / thick - 2, thick * wide - 200])

    bounds = np.float32([7, 0, 0, 0, 0]), np.float32([np.inf, np.inf, 60, np.inf, np.inf])
    constraint = Constraint(limits, 0, np.float32([0, 0, np.inf, np.inf]))
    starts = [7, 0.5, 0.5, 0.5, 0.5] * np.random.default_rng(0).uniform(0.7, 1.3, (200, 5))
    solve = jax.vmap(lambda x: minimize(lambda y: -y[3], x, bounds=bounds, constraints=constraint))
    assert not solve(np.float32(np.clip(starts, *bounds))).success.any()
