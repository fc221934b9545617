import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import rosenbrock, rosenbrock_start, slow, spd_matrix

import jaxcgd

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(400, 300)) / 20, RANDOM.normal(size=400)


def ridge(x, weight):
    residual = A @ x - B
    return residual @ residual + weight * x @ x, {
        "error": residual @ residual,
        "rows": jnp.int32(400),
    }


def solved(weight):
    result = jaxcgd.minimize(ridge, jnp.zeros(300), weight, has_aux=True, gtol=1e-10)
    return jnp.array([jnp.sum(jnp.sin(result.x)), result.fun, result.aux["error"]])


def closed_form(weight):
    x = jnp.linalg.solve(A.T @ A + weight * jnp.eye(300), A.T @ B)
    value, aux = ridge(x, weight)
    return jnp.array([jnp.sum(jnp.sin(x)), value, aux["error"]])


@pytest.mark.parametrize(
    "derivative",
    [
        jax.jacfwd,
        jax.jacrev,
        *slow(jax.hessian, lambda f: jax.jacrev(jax.jacrev(f)), lambda f: jax.jacrev(jax.jit(f))),
    ],
    ids=["forward", "reverse", "hessian", "reverse twice", "outside jit"],
)
def test_ridge_regression_matches_its_closed_form(derivative):
    np.testing.assert_allclose(
        jax.jit(derivative(solved))(0.3), jax.jit(derivative(closed_form))(0.3), rtol=1e-7
    )


@pytest.mark.slow
def test_closed_over_values_under_vmap_match_finite_differences():
    def solution(theta, index):
        def fun(p):
            coupled = jnp.sum(jnp.cosh(p["u"] * theta[0] - theta[index])) + jnp.sum(
                p["u"] ** 2 * jnp.arange(1, 4)
            )
            return coupled + jnp.abs(p["z"] - 1j * theta[1] - p["u"][0]) ** 2 + jnp.abs(p["z"]) ** 4

        x = jaxcgd.minimize(fun, {"u": jnp.zeros(3), "z": 1 + 1j}, gtol=1e-12).x
        return jnp.sum(x["u"]) + x["z"].real + 2 * x["z"].imag

    thetas, indices = np.array([[0.7, 1.2], [1.5, -0.4]]), np.array([1, 0])

    def gradient(theta, index):
        value, first = jax.value_and_grad(solution)(theta, index)
        return first, (value, first)

    derivatives = jax.jit(jax.vmap(jax.jacfwd(gradient, has_aux=True)))
    second, (_, first) = derivatives(thetas, indices)
    for k, h in enumerate(1e-5 * np.eye(2)):
        ahead, behind = derivatives(thetas + h, indices)[1], derivatives(thetas - h, indices)[1]
        for expected, a, b in zip([first, second], ahead, behind, strict=True):
            np.testing.assert_allclose(expected[:, k], (a - b) / 2e-5, atol=1e-6)


@pytest.mark.slow
def test_the_minimum_needs_no_linear_solve_and_so_survives_a_singular_hessian():
    def result(theta):
        return jaxcgd.minimize(lambda x: x**4 - theta * x + 3 * theta, 0.0)

    gradient = jax.jit(jax.grad(lambda theta: result(theta).fun))
    assert gradient(0.0) == 3
    of_point = jax.jit(jax.grad(lambda theta: result(theta).x))
    loops = [f.lower(0.0).as_text().count("stablehlo.while") for f in (gradient, of_point)]
    assert (
        loops[0]
        == jax.jit(lambda t: result(t).fun).lower(0.0).as_text().count("stablehlo.while")
        < loops[1]
    )
    assert np.isnan(of_point(0.0))


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_a_failed_solve_has_nan_derivatives(derivative):
    def outputs(shift, start, maxiter):
        result = jaxcgd.minimize(lambda x: rosenbrock(x - shift) + shift, start, maxiter=maxiter)
        return jnp.array([result.x[0], result.fun])

    batched = jax.vmap(derivative(outputs, (0, 1)), (None, None, 0))
    by_shift, by_start = jax.jit(batched)(0.5, rosenbrock_start(), np.array([3, 500]))
    assert np.isnan(by_shift[0]).all() and np.isnan(by_start[0]).all()
    np.testing.assert_allclose(by_shift[1], 1, atol=1e-4)
    assert (by_start[1] == 0).all()


@pytest.mark.slow
def test_the_start_matters_only_to_a_failed_solve():
    def minimum(start, maxiter):
        return jaxcgd.minimize(jnp.cosh, start, maxiter=maxiter).fun

    assert jax.grad(minimum)(3.0, 50) == 0 and np.isnan(jax.grad(minimum)(3.0, 0))


@pytest.mark.slow
def test_a_failed_member_can_be_masked_out_of_a_batch():
    def total(shift):
        solve = jax.vmap(
            lambda maxiter: jaxcgd.minimize(lambda x: jnp.cosh(x - shift), 0.0, maxiter=maxiter)
        )
        batch = solve(np.array([0, 50]))
        return jnp.sum(jnp.where(batch.success, batch.x, 0))

    assert jax.grad(total)(2.0) == pytest.approx(1)


def host_call(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_vjp
def host_cosh(x):
    return host_call(np.cosh, x)


host_cosh.defvjp(lambda x: (host_cosh(x), x), lambda x, g: (g * host_call(np.sinh, x),))


@pytest.mark.slow
def test_an_objective_with_one_derivative_solves_and_has_a_differentiable_minimum(caplog):
    def result(c):
        return jaxcgd.minimize(lambda x: c * host_cosh(x - c), 0.0)

    assert jax.grad(lambda c: result(c).fun)(2.0) == pytest.approx(1, abs=1e-5)
    assert not caplog.text
    for derivative in [jax.grad, lambda f: jax.jit(jax.grad(f))]:
        with pytest.warns(RuntimeWarning, match="(?s)result.x is NaN.*callbacks.*lax.scan"):
            assert np.isnan(derivative(lambda c: result(c).x)(2.0))


@pytest.mark.slow
def test_custom_vjp_own_gradient_and_traced_preconditioner(float32):
    @jax.custom_vjp
    def square(x):
        return jnp.sum(x**2)

    square.defvjp(lambda x: (square(x), x), lambda x, g: (2 * g * x,))

    def solution(c):
        def fun(x):
            return square(x - c) + c * square(x)

        options = {
            "value_and_grad": jax.value_and_grad(fun),
            "preconditioner": lambda v: v / (1 + c),
            "gtol": 1e-5 * c,
        }
        return jaxcgd.minimize(fun, jnp.zeros(30), **options).x[0]

    assert jax.grad(solution)(3.0) == pytest.approx(1 / 16, rel=1e-4)


@pytest.mark.slow
def test_memory_for_a_gradient_is_a_few_vectors_whatever_the_iteration_count():
    n = 20_000

    def memory(maxiter):
        def loss(c):
            return jnp.sum(
                jaxcgd.minimize(lambda x: rosenbrock(x - c), jnp.zeros(n), maxiter=maxiter).x
            )

        return jax.jit(jax.grad(loss)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(100_000) < 30 * 8 * n


@pytest.mark.slow
def test_components_of_unlike_size(float32):
    def stiff(a):
        return jaxcgd.minimize(lambda x: 1e6 * (x[0] - a) ** 2 + (x[1] - a) ** 2, jnp.zeros(2)).x

    def weighted(a):
        x = jaxcgd.minimize(lambda x: 100 * (x[0] - 1) ** 2 + (x[1] - a) ** 2, jnp.zeros(2)).x
        return x @ jnp.array([1e7, 1])

    np.testing.assert_allclose(jax.jacfwd(stiff)(2.0), 1, rtol=1e-4)
    assert jax.grad(weighted)(2.0) == pytest.approx(1, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "decades", "rtol"), [(False, 4, 2e-3), (True, 8, 1e-9)])
@pytest.mark.parametrize("n", [60, 4])
def test_every_component_matches_its_closed_form_in_any_units(x64, decades, rtol, n):
    """The minimiser is units * a, with a Hessian that is dense, in blocks or diagonal."""

    def derivatives(a, matrix, units, size, weights):
        def solution(a):
            def fun(x):
                gap = x / units - a
                return size * (gap @ matrix @ gap + jnp.sum(gap**4))

            return jaxcgd.minimize(fun, units * jax.lax.stop_gradient(a), gtol=np.inf).x

        forward = jax.jvp(solution, (a,), (jnp.ones_like(a),))[1]
        return forward, jax.grad(lambda a: weights @ solution(a))(a)

    random = np.random.default_rng(n)
    with jax.enable_x64(x64):
        compiled = jax.jit(derivatives)
        for case in range(30):
            block = np.arange(n) // [n, 2, 1][case % 3]
            matrix = spd_matrix(n, 30, case) * (block[:, None] == block)
            units, noise = 10 ** random.uniform(-decades, decades, (2, n))
            # Coupled unknowns cannot resolve unlike weights, in any arithmetic of this width.
            weights = noise[block] / units
            size = 10 ** random.uniform(-decades, decades)
            forward, reverse = compiled(random.normal(size=n), matrix, units, size, weights)
            np.testing.assert_allclose(forward, units, rtol=rtol)
            np.testing.assert_allclose(reverse, weights * units, rtol=rtol)


@pytest.mark.slow
def test_an_ill_conditioned_system_is_right_or_nan(float32):
    def derivative(matrix):
        def solution(a):
            return jaxcgd.minimize(lambda x: x @ matrix @ x / 2 - a * x[0], jnp.zeros(8)).x

        return jax.jacfwd(solution)(0.0)

    compiled = jax.jit(derivative)
    for condition in [1e2, 1e4, 1e6, 1e7, 1e9]:
        matrix = spd_matrix(8, condition).astype(np.float32)
        found, expected = compiled(matrix), np.linalg.inv(matrix.astype(float))[0]
        right = np.abs(found - expected).max() <= 0.02 * np.abs(expected).max()
        assert right or (condition > 1e4 and np.isnan(found).all())


@pytest.mark.slow
def test_a_curve_of_minimisers_gives_the_least_norm_answer():
    def solution(a):
        return jaxcgd.minimize(lambda x: (x[0] * x[1] - a) ** 2, jnp.array([1.0, 3]), gtol=0).x

    x, x_dot = jax.jvp(solution, (3.0,), (1.0,))
    np.testing.assert_allclose(x_dot, x[::-1] / (x @ x), rtol=1e-8)


@pytest.mark.slow
def test_a_symmetric_energy_has_the_derivatives_of_its_invariants():
    def side(length):
        def energy(points):
            sides = jnp.linalg.norm(points - jnp.roll(points, 1, axis=0), axis=1)
            return jnp.sum((sides - length) ** 2) + jnp.sum(sides**2) / 3

        points = jaxcgd.minimize(energy, RANDOM.normal(size=(3, 2))).x
        return jnp.linalg.norm(points[0] - points[1])

    assert jax.grad(side)(2.0) == pytest.approx(0.75, rel=1e-5)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_a_scan_of_steps_has_the_solution_s_derivative_or_nan(derivative):
    solver = jaxcgd.Solver(lambda x, a: jnp.cosh(x - a) + a)

    def end(a, steps):
        def step(state, k):
            return jax.lax.cond(k < steps, solver.step, lambda s, _: s, state, a), None

        state = jax.lax.scan(step, solver.init(0.0, a), jnp.arange(30))[0]
        return state.x + state.fun

    compiled = jax.jit(derivative(end))
    assert compiled(3.0, 30) == pytest.approx(2) and np.isnan(compiled(3.0, 1))


@pytest.mark.slow
def test_a_parameter_that_passes_through_a_while_loop():
    def minimum(a):
        def fun(x):
            root = jax.lax.while_loop(
                lambda r: abs(r * r - a) > 1e-14, lambda r: (r + a / r) / 2, a
            )
            return (x - 1) ** 2 + root

        return jaxcgd.minimize(fun, 0.0).fun

    assert jax.jacfwd(minimum)(4.0) == pytest.approx(0.25)


@pytest.mark.slow
def test_diffrax_s_default_adjoint_is_explained():
    def rate(level):
        def misfit(k):
            term = diffrax.ODETerm(lambda t, y, k: -k * y)
            path = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 1.0, args=k, max_steps=4)
            return (path.ys[0] - level) ** 2

        return jaxcgd.minimize(misfit, 1.0).x

    with pytest.warns(RuntimeWarning, match="DirectAdjoint"):
        assert np.isnan(jax.jit(jax.grad(rate))(0.5))


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.slow
def test_a_parameter_that_moves_only_one_leaf(bounded):
    def solved(theta):
        def fun(p):
            return (p["a"] - (5 if bounded else theta)) ** 2 + (p["b"] - 1) ** 2

        bounds = (None, {"a": theta, "b": None}) if bounded else None
        start = {"a": theta / 2, "b": 0.0}
        return jaxcgd.minimize(fun, start, bounds=bounds, method="cg").x

    assert jax.jacrev(solved)(2.0) == pytest.approx({"a": 1, "b": 0})


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "atol"), [(False, 5e-3), (True, 1e-4)])
@pytest.mark.parametrize(("atoms", "mode"), [(6, jax.jacfwd), (40, jax.jacrev), (40, jax.jacfwd)])
def test_a_free_chain_has_the_derivatives_of_its_distances(x64, atol, atoms, mode):
    """Every torsion is free. The constant in the energy ends the solve at a larger gradient."""

    def energy(x, rest):
        bonds = jnp.diff(x, axis=0)
        lengths = jnp.linalg.norm(bonds, axis=1)
        angles = jnp.arccos(-jnp.sum(bonds[1:] * bonds[:-1], 1) / (lengths[1:] * lengths[:-1]))
        return 300 * jnp.sum((lengths - rest[0]) ** 2) + 50 * jnp.sum((angles - rest[1]) ** 2)

    def distance(rest, x0, constant):
        x = jaxcgd.minimize(lambda x: energy(x, rest) + constant, x0).x
        return jnp.linalg.norm(x[atoms // 2 - 1] - x[atoms // 2 + 1])

    k, derivative = np.arange(atoms), jax.jit(mode(distance))
    for seed in range(8):
        noise = 0.1 * np.random.default_rng(seed).normal(size=(atoms, 3))
        x0 = np.stack([1.25 * k, 0.9 * (k % 2), 0 * k], axis=1) + noise
        with jax.enable_x64(x64):
            found = derivative(np.array([1.53, 1.91]), x0, 100.0 * x64 * (seed % 2))
        np.testing.assert_allclose(found, [2 * np.sin(0.955), 1.53 * np.cos(0.955)], atol=atol)
