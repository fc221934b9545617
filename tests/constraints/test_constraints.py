"""Constrained solves, against closed forms and the KKT conditions recomputed with plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import slow

import jaxcgd
from jaxcgd import Constraint, Status, minimize

HS71_X = np.array([1, 4.74299963, 3.82114998, 1.37940829])
HS71_MULTIPLIERS = np.array([0.55229366, -0.16146857])
HS71_START = np.array([1.0, 5, 5, 1])


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def solve_hs71(x0=HS71_START, least=25.0, of_f=1.0, of_x=(1.0,) * 4, of_c=(1.0, 1.0), **options):
    """Hock and Schittkowski's problem 71, with factors on f, the variables and the constraints."""
    of_x, of_c = jnp.array(of_x), jnp.array(of_c)
    constraints = [
        Constraint(lambda y: of_c[0] * jnp.prod(y / of_x), of_c[0] * least),
        Constraint(lambda y: of_c[1] * jnp.sum((y / of_x) ** 2), *[of_c[1] * 40] * 2),
    ]
    fun = lambda y: of_f * hs71(y / of_x)  # noqa: E731
    return minimize(fun, x0, bounds=(of_x, 5 * of_x), constraints=constraints, **options)


def in_the_plane(fun, constraint, x0, lower=(0.0, 0.0), upper=(np.inf, np.inf), **options):
    """Two unknowns and two constraints, so that these tests share a solver."""
    limits = Constraint(lambda x: jnp.stack(constraint(x)), np.array(lower), np.array(upper))
    return minimize(fun, np.array(x0, float), constraints=limits, **options)


def test_a_result_is_the_objectives_own(either_route):
    result = solve_hs71()
    assert result.success and result.status == Status.CONVERGED and result.nfev <= 12
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-6)
    np.testing.assert_allclose(result.multipliers, HS71_MULTIPLIERS, atol=1e-6)
    np.testing.assert_allclose(result.fun, hs71(result.x), rtol=1e-14)
    np.testing.assert_allclose(result.jac, jax.grad(hs71)(result.x), rtol=1e-14)
    violation = float(max(25 - np.prod(result.x), abs(result.x @ result.x - 40)))
    assert result.violation == pytest.approx(violation, abs=1e-13) and violation <= 1e-6
    assert "violation=" in repr(result) and "constraints are met" in result.message


def test_without_constraints_there_is_no_violation():
    result = minimize(lambda x: x @ x, np.ones(2), constraints=[])
    assert result.success and result.violation == 0 and result.multipliers is None
    assert result.state.internal.format == 5


@pytest.mark.parametrize("decades", [6, pytest.param(3, marks=pytest.mark.slow)])
def test_the_same_answer_in_any_units(decades, request):
    if decades == 3:
        request.getfixturevalue("float32")
    random, tolerance = np.random.default_rng(0), 1e-5 if decades == 6 else 1e-2
    for _ in range(20):
        of_f, of_x, of_c = (10 ** random.uniform(-decades, decades, n) for n in ((), 4, 2))
        result = solve_hs71(of_x * HS71_START, 25.0, float(of_f), of_x, of_c)
        assert result.success
        np.testing.assert_allclose(result.x / of_x, HS71_X, atol=tolerance)
        multipliers = np.array(result.multipliers) * of_c / of_f
        np.testing.assert_allclose(multipliers, HS71_MULTIPLIERS, atol=tolerance)


def circle(x):
    return x @ x - 2, x[0] + 10


ON_CIRCLE = {"upper": (0, np.inf)}
AWKWARD = {
    "redundant": (
        lambda x: x @ x,
        lambda x: (x[0] + x[1] - 2, 3 * (x[0] + x[1] - 2)),
        [3, -4],
        {"upper": (0, 0)},
        [1, 1],
    ),
    "no gradient at the start": (jnp.sum, circle, [0, 0], ON_CIRCLE, [-1, -1]),
    "a start at the maximum": (jnp.sum, circle, [1, 1], ON_CIRCLE, [-1, -1]),
    "a tiny start": (jnp.sum, circle, [1e-9, 2e-9], ON_CIRCLE, [-1, -1]),
    "a far start": (jnp.sum, circle, [1e6, 2e6], ON_CIRCLE, [-1, -1]),
    "unbounded off the set": (
        lambda x: jnp.sum(x**7) - x[1] ** 8,
        circle,
        [0, -1],
        ON_CIRCLE,
        None,
    ),
    "a start at the free minimum": (
        lambda x: jnp.sum((x - 3) ** 2),
        circle,
        [3, 3],
        ON_CIRCLE,
        [1, 1],
    ),
    "no objective": (
        lambda x: 0 * x[0],
        lambda x: (x @ x - 2, x[0] - x[1]),
        [3, 2],
        {"upper": (0, 0)},
        [1, 1],
    ),
    "a solution at zero": (
        lambda x: x[0] + jnp.sum(x**2),
        lambda x: (x[0], x[1] - x[0]),
        [3, 2],
        {"upper": (np.inf, 0)},
        [0, 0],
    ),
    "slack": (lambda x: jnp.sum(jnp.cosh(x - 3)), circle, [0, 0], {}, [3, 3]),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems_are_solved(name):
    fun, constraint, x0, limits, answer = AWKWARD[name]
    result = in_the_plane(fun, constraint, x0, **limits)
    assert result.success and result.violation <= 1e-7
    jacobian = np.array(jax.jacfwd(constraint)(result.x))
    np.testing.assert_allclose(result.jac, result.multipliers @ jacobian, atol=1e-4)
    if answer is None:
        angles = np.arctan2(result.x[1], result.x[0]) + np.array([-1e-3, 1e-3])
        assert all(fun(2**0.5 * np.array([np.cos(a), np.sin(a)])) > result.fun for a in angles)
    else:
        np.testing.assert_allclose(result.x, answer, atol=1e-6)
    if name == "slack":
        assert (result.multipliers == 0).all() and result.violation == 0


@pytest.mark.parametrize("options", [{}, *slow({"gtol": 1e-2}, {"gtol": 1e-9})], ids=str)
@pytest.mark.parametrize(
    "constraint, least",
    [(lambda x: (x[0] - 2, 1 - x[0]), 0.5), (lambda x: (-1 - x @ x, x[0] + 5), 1)],
)
def test_a_contradiction_is_infeasible(constraint, least, options):
    result = in_the_plane(lambda x: jnp.sum((x - 5) ** 2), constraint, [3, 3], **options)
    assert not result.success and result.status == Status.INFEASIBLE and result.nfev < 200
    assert least <= result.violation < 2 * least and "cannot all be met" in result.message
    assert result.violation == pytest.approx(-min(constraint(result.x)))


def test_other_failures_are_named():
    slope = in_the_plane(lambda x: -x[0], lambda x: (x[0], x[1]), [1, 1])
    assert slope.status == Status.UNBOUNDED and not slope.success
    outside = in_the_plane(jnp.sum, lambda x: (jnp.log(x[0]), x[1]), [-1, 1])
    assert outside.status == Status.NONFINITE_START and "a constraint" in outside.message
    np.testing.assert_array_equal(outside.x, [-1, 1])


def test_a_slack_norm_needs_no_derivative_at_zero():
    result = minimize(jnp.sum, np.zeros(2), constraints=Constraint(jnp.linalg.norm, upper=2**0.5))
    assert result.success
    np.testing.assert_allclose(result.x, [-1, -1], atol=1e-6)


@pytest.mark.slow
def test_given_tolerances_keep_their_meaning():
    for ctol, gtol in (1e-12, 1e-9), (1e-2, 1e-2):
        result = solve_hs71(ctol=ctol, gtol=gtol)
        pressure = result.multipliers[0] * jax.grad(jnp.prod)(result.x)
        residual = result.jac - pressure - result.multipliers[1] * 2 * result.x
        assert result.success and result.violation <= ctol and abs(residual[1:]).max() <= gtol
    assert result.nfev < solve_hs71(ctol=1e-12, gtol=1e-9).nfev
    never = solve_hs71(ctol=1e-12, gtol=1e-30)
    assert not never.success and never.status == Status.PRECISION_LIMIT
    np.testing.assert_allclose(never.x, HS71_X, atol=1e-6)


@pytest.mark.slow
def test_budgets_and_counts_cover_the_call(either_route):
    for maxiter in 0, 2, 5:
        result = solve_hs71(maxiter=maxiter, maxfev=1000)
        assert result.status == Status.MAX_ITERATIONS and result.nit == maxiter
        assert result.violation <= 12 and result.fun == pytest.approx(hs71(result.x))
    for maxfev in 1, 2, 5, 8:
        result = solve_hs71(maxiter=1000, maxfev=maxfev)
        assert result.status == Status.MAX_EVALUATIONS and maxfev - 2 <= result.nfev <= maxfev


@pytest.mark.slow
def test_a_failure_returns_the_best_nearly_feasible_point():
    result = in_the_plane(jnp.sum, lambda x: (2 - x @ x, x[0] + 9), [0.5, 0.5], maxiter=1)
    assert result.status == Status.MAX_ITERATIONS and result.violation < 1e-2 and result.fun <= 1


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_history_and_a_callback_span_the_rounds(wrap):
    seen = []
    watched = wrap(lambda: solve_hs71(history=60, callback=seen.append))()
    jax.effects_barrier()
    values = {int(r.nit): float(hs71(r.x)) for r in seen}
    assert watched.success and list(values) == list(range(1, watched.nit + 1))
    np.testing.assert_allclose([r.fun for r in seen], [hs71(r.x) for r in seen], rtol=1e-13)
    rows = watched.history.fun[: watched.nit + 1]
    np.testing.assert_allclose(rows, [hs71(HS71_START), *values.values()], rtol=1e-13)
    assert watched.history.nfev[watched.nit] == watched.nfev
    np.testing.assert_allclose(watched.x, HS71_X, atol=1e-6)


@pytest.mark.slow
def test_a_callback_stops_it_and_a_bar_changes_nothing(capsys):
    stopped = solve_hs71(callback=lambda r: r.nit == 5)
    assert stopped.status == Status.STOPPED and stopped.nit == 5
    np.testing.assert_allclose(solve_hs71(stopped.state).x, HS71_X, atol=1e-6)
    np.testing.assert_array_equal(solve_hs71(progress=True).x, solve_hs71().x)
    assert "minimize" in capsys.readouterr().err


@pytest.mark.slow
def test_a_state_resumes_and_is_a_warm_start(either_route):
    result = solve_hs71(maxiter=3)
    while result.status == Status.MAX_ITERATIONS and result.nit < 100:
        result = solve_hs71(result.state, maxiter=3)
    assert result.success
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-6)
    cold, warm = (solve_hs71(x0, 25.1, maxiter=100) for x0 in (HS71_START, result.state))
    assert warm.success and warm.nfev - result.nfev < 0.6 * cold.nfev
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-6)


def test_a_state_needs_its_constraints():
    state = solve_hs71().state
    for go_on in lambda: minimize(hs71, state), lambda: jaxcgd.Solver(hs71).step(state):
        with pytest.raises(ValueError, match="solve with constraints"):
            go_on()
    with pytest.raises(ValueError, match="there are 1 constraints"):
        minimize(hs71, state, constraints=Constraint(jnp.sum, 0))


@pytest.mark.parametrize("on_cpu", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_a_bad_member_harms_no_other(on_cpu, monkeypatch):
    monkeypatch.setattr("jaxcgd._xla.members.Batch.on_cpu", on_cpu)
    least = jnp.array([25, 1000, jnp.nan, 30])
    batch = jax.jit(jax.vmap(lambda least: solve_hs71(least=least)))(least)
    wanted = Status.CONVERGED, Status.INFEASIBLE, Status.INVALID_BOUNDS, Status.CONVERGED
    assert batch.status.tolist() == list(wanted) and batch.success.tolist() == [1, 0, 0, 1]
    for k in 0, 3:
        np.testing.assert_allclose(batch[k].x, solve_hs71(least=least[k]).x, atol=1e-6)
    assert "1 of 4: The constraints cannot" in batch.message


@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_members_on_a_mesh(four_devices):
    mesh, least = jax.make_mesh((4,), ("i",)), np.array([25.0, 26, 27, 28])
    split = jax.shard_map(
        lambda a: solve_hs71(least=a[0]).x[None],
        mesh=mesh,
        in_specs=jax.P("i"),
        out_specs=jax.P("i"),
    )
    found = jax.jit(split)(jax.device_put(least, jax.NamedSharding(mesh, jax.P("i"))))
    np.testing.assert_allclose(found, [solve_hs71(least=a).x for a in least], atol=1e-6)


@pytest.mark.slow
def test_pytrees_aux_and_custom_rules(either_route, strict):
    def fun(p, centre):
        return jnp.sum((p["a"] - centre) ** 2) + (p["b"] - 3) ** 2, {"twice": 2 * p["b"]}

    def outputs(p):
        return {"sum": p["a"].sum(), "soft": jax.nn.softplus(p["b"]), "each": p["a"]}

    limits = Constraint(outputs, {"sum": 1, "each": -1}, {"sum": 1, "soft": 1})
    x0, centre = {"a": jnp.zeros(3), "b": 0.0}, jnp.array([4.0, 2, -9])
    result = minimize(fun, x0, (centre,), has_aux=True, constraints=limits)
    b = np.log(np.e - 1)
    assert result.success and result.aux["twice"] == pytest.approx(2 * b)
    np.testing.assert_allclose(result.x["a"], [2, 0, -1], atol=1e-6)
    wanted = {"each": [0, 0, 20], "soft": 2 * (b - 3) / (1 - 1 / np.e), "sum": -4}
    for key, value in wanted.items():
        np.testing.assert_allclose(result.multipliers[key], value, atol=1e-5)


@pytest.mark.slow
def test_a_changed_derivative_rule_is_seen():
    def solve(slope):
        @jax.custom_jvp
        def total(x):
            return x.sum()

        total.defjvp(lambda x, t: (x[0].sum(), slope * t[0].sum()))
        return minimize(lambda x: x @ x, np.ones(2), constraints=Constraint(total, 1.0)).multipliers

    assert solve(1.0) == pytest.approx(1) and solve(np.nan) != pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_thousands_of_constraints_need_no_jacobian(method):
    """An isotonic regression, whose answer SciPy finds exactly."""
    n = 3000
    data = np.arange(n) / 10 + np.random.default_rng(0).normal(size=n)

    def solve(x0):
        rising = Constraint(jnp.diff, 0)
        return minimize(lambda x: jnp.sum((x - data) ** 2), x0, constraints=rising, method=method)

    compiled = jax.jit(solve).lower(np.zeros(n)).compile()
    result = compiled(np.zeros(n))
    assert result.success and compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * n
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(data).x, atol=1e-3)


@pytest.mark.slow
def test_complex_unknowns():
    target = np.array([3 + 4j, 0])
    unit = Constraint(lambda z: jnp.sum(abs(z) ** 2), 1, 1)
    result = minimize(
        lambda z: jnp.sum(abs(z - target) ** 2), np.ones(2, complex), constraints=unit
    )
    assert result.success
    np.testing.assert_allclose(result.x, target / 5, atol=1e-6)


@pytest.mark.parametrize(
    "constraints, error, words",
    [
        (lambda: Constraint(jnp.sin, np.zeros(3)), ValueError, r"shape \(3,\).*\(2,\)"),
        (lambda: Constraint(jnp.sin, np.nan), ValueError, "hold NaN.*use None"),
        (lambda: [Constraint(jnp.sin, 2, 1)], ValueError, r"constraints\[0\] have lower > upper"),
        (lambda: Constraint(jnp.sin, [0, 0]), ValueError, "Use jnp.array"),
        (lambda: Constraint(jnp.sin), ValueError, "has no limit"),
        (lambda: Constraint(lambda x: x > 0, 0), TypeError, "not a comparison"),
        (lambda: Constraint(np.linalg.norm, 0), TypeError, "cannot trace constraints.fun"),
        (lambda: Constraint(3, 0), TypeError, "must be a function"),
        (
            lambda: {"type": "eq", "fun": jnp.sum},
            TypeError,
            r"write jaxcgd.Constraint\(fun, 0, 0\)",
        ),
        (lambda: scipy.optimize.LinearConstraint([1, 1], 0), TypeError, "c.A @ x"),
    ],
)
def test_mistakes_are_named(constraints, error, words):
    with pytest.raises(error, match=words):
        minimize(jnp.sum, np.ones(2), constraints=constraints())


def test_a_solver_points_to_minimize():
    with pytest.raises(TypeError, match=r"Use jaxcgd\.minimize"):
        jaxcgd.Solver(jnp.sum, constraints=Constraint(jnp.sum, 0))
