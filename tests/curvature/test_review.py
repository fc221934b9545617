"""A stop that is in doubt is tried again, and dead variables get another chance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import recorded, slow

import jaxcgd
from benchmarks.judge import Judge
from benchmarks.zoo.hard_starts import HARD_STARTS
from jaxcgd import Status


def solved(name, count):
    """The ends, with each one's value at the truth."""
    hard, random = HARD_STARTS[name], np.random.default_rng(1)
    draws, starts = zip(*(hard.draw(random) for _ in range(count)), strict=True)
    data = jax.tree.map(lambda *rows: np.stack(rows).astype(hard.dtype), *(d.data for d in draws))
    bounds = None if hard.bounds is None else tuple(hard.bounds.astype(hard.dtype))

    def solve(x0, row):
        return jaxcgd.minimize(hard.family.objective, x0, (row,), bounds=bounds)

    with jax.enable_x64(hard.dtype == "float64"):
        ends = jax.device_get(jax.vmap(solve)(np.array(starts, hard.dtype), data))
    return ends, draws, np.array([hard.family.objective(d.truth, d.data) for d in draws])


@pytest.mark.slow
def test_a_logistic_regression_from_zeros_misses_no_coefficient():
    ends, draws, _ = solved("logistic regression from zeros", 200)
    judge = Judge(HARD_STARTS["logistic regression from zeros"].family.objective)
    gains = [
        judge.gain(x, d.data, (-np.inf, np.inf), 1) for x, d in zip(ends.x, draws, strict=True)
    ]
    assert ends.success.all() and max(gains) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("growth from ones", 100),
        ("doublets in loose bounds", 40),
        ("a fraction near its bound", 100),
        ("log cosh, n = 400", 20),
    ],
)
def test_hard_starts_reach_the_fit(name, count):
    ends, _, true = solved(name, count)
    reached = ends.fun <= true + 1e-9
    assert ends.success[reached].all() and reached.mean() >= 0.95
    assert (ends.success | (ends.status == Status.PLATEAU)).mean() >= 0.99


@pytest.mark.slow
def test_a_peak_that_starts_as_a_spike_finds_the_data(float32):
    t = np.linspace(0, 1, 100)
    seen = np.exp(-(((t - 0.5) / 0.223) ** 2)) + 0.1 * np.random.RandomState(42).rand(100)

    def misfit(p, x):
        return jnp.sum((p[0] * jnp.exp(-((x - p[1]) ** 2) / p[2] ** 2) - seen) ** 2)

    for span in range(380, 440, 5):
        end = jaxcgd.minimize(misfit, np.array([1.0, 0, 1]), span * t)
        assert end.success and end.fun == pytest.approx(0.12904, abs=1e-4)


GROUP = np.arange(40) < 8
SEEN = np.where(GROUP, 1, np.arange(40) % 3 == 0)


def one_separated_group(p, seen=SEEN):
    logits = p["base"] + p["effects"][0] * GROUP + p["effects"][1] * (np.arange(40) % 2)
    return jnp.sum(jax.nn.softplus(logits) - seen * logits)


def with_a_well(p, seen=SEEN):
    """It is concave at the start, so there may be a better valley."""
    return one_separated_group(p, seen) + 900 * (1 - jnp.exp(-(p["well"] ** 2)))


START = {"base": 0.0, "effects": np.zeros(2), "well": 1.5}


def stepped(fun, x0):
    solver = jaxcgd.Solver(fun)
    state = solver.init(x0)
    while not state.done:
        state = solver.step(state)
    return solver.result(state)


WAYS = {
    "plain": jaxcgd.minimize,
    "jit": lambda fun, x0: jax.jit(lambda x0: jaxcgd.minimize(fun, x0))(x0),
    "Solver": stepped,
    "resumed": lambda fun, x0: jaxcgd.minimize(fun, jaxcgd.minimize(fun, x0, maxiter=25).state),
    "cg": lambda fun, x0: jaxcgd.minimize(fun, x0, method="cg"),
    "no Hessian": lambda fun, x0: jaxcgd.minimize(recorded(fun)[0], x0),
}


UNSEEN = pytest.mark.xfail(reason="It steps over the concave part, and succeeds at the least f.")


@pytest.mark.parametrize(
    "way",
    [
        "plain",
        *slow(*list(WAYS)[1:-1]),
        pytest.param("no Hessian", marks=[pytest.mark.slow, UNSEEN]),
    ],
)
def test_a_variable_that_runs_off_is_named_unless_f_is_convex(way):
    convex = WAYS[way](one_separated_group, START)
    assert convex.success and convex.x["effects"][0] > 15
    end = WAYS[way](with_a_well, START)
    assert end.status == Status.PLATEAU and not end.success
    assert "depends on x['effects'][0]." in end.message
    assert end.fun == pytest.approx(float(with_a_well(end.x)), rel=1e-12)


@pytest.mark.slow
def test_a_plateau_has_the_other_errors_and_derivatives():
    end = jaxcgd.minimize(with_a_well, START)
    rest, chance = ~GROUP, jax.nn.sigmoid(end.x["base"] + end.x["effects"][1] * (np.arange(40) % 2))
    columns = np.c_[np.ones(40), np.arange(40) % 2][rest]
    inverse = np.linalg.inv(columns.T * (chance * (1 - chance))[rest] @ columns)
    errors = jaxcgd.covariance(with_a_well, end).stderr
    assert errors["effects"][0] == np.inf
    np.testing.assert_allclose(
        [errors["base"], errors["effects"][1]], np.diag(inverse) ** 0.5, 1e-4
    )
    slopes = jax.grad(lambda y: jaxcgd.minimize(with_a_well, START, y).fun)(1.0 * SEEN)
    np.testing.assert_allclose(slopes[rest], -columns @ [end.x["base"], end.x["effects"][1]], 1e-6)


STILL_SUCCESSES = {
    "a loss that vanishes": lambda p: jnp.sum(jax.nn.softplus(-p)),
    "a variable that never mattered": lambda p: 1 + (p[0] - 2) ** 2 + (p[1] - 3) ** 2,
    "a flat direction that mixes variables": lambda p: 1 + (p[0] + p[1] - 5) ** 2 + (p[2] - 3) ** 2,
    "a curved valley": lambda p: 1 + (p[0] * p[1] - 5) ** 2 + (p[2] - 3) ** 2,
    "a very flat minimum": lambda p: 1 + p[0] ** 6 + p[1] ** 4 + (p[2] - 3) ** 2,
    "nothing but that": lambda p: 1 + jnp.sum(p**8),
}


@pytest.mark.parametrize("x64", [True, *slow(False)])
@pytest.mark.parametrize("name", STILL_SUCCESSES)
def test_other_flatness_is_no_plateau(name, x64):
    with jax.enable_x64(x64):
        assert jaxcgd.minimize(STILL_SUCCESSES[name], np.array([1.0, 0.7, 0.4])).success


@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_a_try_that_gains_skips_no_iteration_and_f_never_rises(float32):
    hard, random, revived = HARD_STARTS["growth from ones"], np.random.default_rng(0), 0
    for _ in range(200):
        (draw, x0), seen = hard.draw(random), []
        fun = lambda p, data: (hard.family.objective(p, data), 2 * p)  # noqa: E731
        end = jaxcgd.minimize(
            fun, x0, (draw.data,), has_aux=True, history=300, callback=seen.append
        )
        values = end.history.fun[: end.nit + 1]
        assert [int(r.nit) for r in seen] == list(range(1, end.nit + 1))
        assert (np.diff(values) <= 1e-3 * values[1:]).all() and values[-1] == end.fun
        assert (end.aux == 2 * end.x).all() and end.history.nfev[end.nit] == end.nfev
        revived += (np.diff(end.history.nfev[: end.nit + 1]) > 12).any()
    assert revived


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "bfgs"])
def test_a_stop_that_the_budget_leaves_unconfirmed_is_no_success(method):
    def bowl(x):
        return 1 + jnp.sum(jnp.cosh(x - 1))

    whole = jaxcgd.minimize(bowl, np.zeros(5), method=method, maxfev=1000)
    short = jaxcgd.minimize(bowl, np.zeros(5), method=method, maxfev=whole.nfev - 1)
    assert whole.success and not short.success and short.status == Status.MAX_EVALUATIONS
    assert short.nfev < whole.nfev and short.fun == pytest.approx(whole.fun)


def test_a_large_solve_that_starts_at_its_answer_succeeds():
    end = jaxcgd.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.ones(101))
    assert end.success and end.status == Status.CONVERGED and end.nit == 0
