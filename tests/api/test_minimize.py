"""Options, pytrees, dtypes and composition with JAX."""

import itertools

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import (
    ON_ACCELERATOR,
    iterates,
    quadratic,
    recorded,
    rosenbrock,
    rosenbrock_start,
    slow,
    spd_matrix,
)

import jaxcgd
from jaxcgd import Status


def distance(x, target):
    gaps = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.abs(a - b).astype(jnp.float32), x, target))
    return sum(jnp.sum(gap**2 + gap**4) for gap in gaps)


@pytest.mark.parametrize(
    ("method", "n"), [("bfgs", 3), ("auto", 300), ("cg", 300), ("cg2005", 3), ("lbfgs", 3)]
)
@pytest.mark.slow
def test_mixed_pytree_keeps_its_structure_and_dtypes(method, n, strict):
    dtypes = [jnp.float32, jnp.float64, jnp.complex64, jnp.bfloat16]
    x0 = {"none": None, "empty": jnp.zeros((0, 2)), "leaves": [jnp.ones(n, d) for d in dtypes]}
    target = jax.tree.map(lambda a: jnp.full_like(a, 2 - 1j if jnp.iscomplexobj(a) else 2), x0)
    result = jaxcgd.minimize(distance, x0, (target,), method=method)
    assert result.success
    assert (
        jax.tree.map(jax.typeof, result.x)
        == jax.tree.map(jax.typeof, x0)
        == jax.tree.map(jax.typeof, result.jac)
    )
    assert distance(result.x, target) < 1e-3 * n


@pytest.mark.parametrize(
    ("x_dtype", "f_dtype"),
    [
        ("float32", "float32"),
        ("float32", "float64"),
        ("float64", "float32"),
        ("bfloat16", "bfloat16"),
        ("float16", "float32"),
    ],
)
@pytest.mark.slow
def test_dtypes_do_not_drift(x_dtype, f_dtype):
    result = jaxcgd.minimize(
        lambda x: jnp.sum((x.astype(f_dtype) - 3) ** 2), jnp.array([1, -2], x_dtype)
    )
    assert result.success and result.x.dtype == x_dtype and result.fun.dtype.itemsize >= 4
    np.testing.assert_allclose(result.x.astype(float), 3, atol=2e-2)


def test_complex_least_squares_matches_numpy():
    random = np.random.default_rng(0)
    a, b = (random.normal(size=s) + 1j * random.normal(size=s) for s in [(40, 15), 40])

    def fun(z):
        return jnp.sum(jnp.abs(a @ z - b) ** 2)

    result = jaxcgd.minimize(fun, np.zeros(15, complex), gtol=1e-10)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(a, b)[0], atol=1e-10)
    early = jaxcgd.minimize(fun, np.zeros(15, complex), gtol=1e9)
    np.testing.assert_allclose(early.jac, jax.grad(fun)(early.x))


@pytest.mark.slow
def test_nothing_to_solve():
    assert jaxcgd.minimize(lambda x: 3.0, jnp.ones(2, jnp.float32)).success
    result = jaxcgd.minimize(lambda x: 1.0 + jnp.sum(x["a"]), {"a": jnp.zeros(0), "b": None})
    assert result.success and result.nit == 0 and result.fun == 1


@pytest.mark.parametrize("n", [2, *slow(300)])
def test_value_gradient_and_aux_belong_to_the_returned_point(n):
    def fun(x):
        return rosenbrock(x), {"point": x, "negative": jnp.sum(x < 0)}

    for maxiter in [0, 1, 7]:
        result = jaxcgd.minimize(fun, rosenbrock_start(n), has_aux=True, maxiter=maxiter)
        assert (
            result.status == Status.MAX_ITERATIONS and result.nit == maxiter and not result.success
        )
        np.testing.assert_array_equal(result.aux["point"], result.x)
        assert result.aux["negative"] == np.sum(result.x < 0)
        assert result.fun == pytest.approx(rosenbrock(result.x))
        np.testing.assert_allclose(result.jac, jax.grad(rosenbrock)(result.x), atol=1e-10)


def test_own_gradient_is_used_and_counts_are_true():
    value, values = recorded(rosenbrock)
    both, gradients = recorded(jax.value_and_grad(rosenbrock))
    result = jaxcgd.minimize(value, rosenbrock_start(300), value_and_grad=both, maxiter=20)
    jax.effects_barrier()
    assert result.njev == len(gradients) > 20
    assert result.nfev - result.njev == len(values) > 0


def test_relative_tolerance_replaces_the_default():
    def tiny(x):
        return 1e-12 * rosenbrock(x)

    result = jaxcgd.minimize(tiny, rosenbrock_start(), grtol=1e-8)
    assert result.success and result.nit > 10
    assert np.abs(result.jac).max() <= 1e-8 * np.abs(jax.grad(tiny)(rosenbrock_start())).max()


@pytest.mark.slow
def test_first_and_maximum_step():
    spy, points = recorded(rosenbrock)
    solver = jaxcgd.Solver(spy, first_step=0.03, max_step=0.05)
    states = iterates(solver, rosenbrock_start(), 500)
    jax.effects_barrier()
    assert np.linalg.norm(points[1] - points[0]) == pytest.approx(0.03)
    assert max(np.linalg.norm(b.x - a.x) for a, b in itertools.pairwise(states)) == pytest.approx(
        0.05
    )
    assert states[-1].success


@pytest.mark.slow
def test_scaling_f_leaves_the_iterates_of_cg_alone():
    def solve(factor):
        return jaxcgd.minimize(
            lambda x: factor * rosenbrock(x), rosenbrock_start(300), gtol=0, maxiter=15
        ).x

    plain, small, large = jax.vmap(solve)(jnp.array([1, 1e-8, 1e8]))
    np.testing.assert_allclose(small, plain, atol=1e-7)
    np.testing.assert_allclose(large, plain, atol=1e-7)


@pytest.mark.parametrize("n", [5, 300])
@pytest.mark.slow
def test_a_member_of_a_batch_gets_what_it_would_get_alone(n):
    a = spd_matrix(n, 30)

    def fun(x, b):
        return quadratic(x, a, b) + jnp.sum(x**4)

    def solve(x0, b, gtol):
        return jaxcgd.minimize(fun, x0, b, gtol=gtol)

    inputs = (*np.random.default_rng(0).normal(size=(2, 3, n)), np.array([1e-2, 1e-4, 1e-6]))
    batch = jax.vmap(solve)(*inputs)
    for i in range(3):
        alone = solve(*(array[i] for array in inputs))
        assert (alone.nit, alone.nfev) == (batch.nit[i], batch.nfev[i])
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-9)


@pytest.mark.slow
def test_scan_with_traced_options():
    def track(x, inputs):
        centre, sigma, maxiter = inputs
        options = {
            "linesearch": jaxcgd.LineSearch(sigma=sigma),
            "method": jaxcgd.CG(theta=1 + sigma),
        }
        x = jaxcgd.minimize(
            lambda x: jnp.sum(jnp.cosh(x - centre)), x, maxiter=maxiter, **options
        ).x
        return x, x[0]

    inputs = jnp.array([1.0, 2, 3]), jnp.array([0.9, 0.5, 0.2]), jnp.array([50, 0, 50])
    np.testing.assert_allclose(jax.lax.scan(track, jnp.zeros(2), inputs)[1], [1, 1, 3], atol=1e-5)


@pytest.mark.slow
def test_debug_nans_lets_a_healthy_solve_pass():
    def bowl(x):
        return jnp.sum(x**2)

    with jax.debug_nans(True):
        assert jaxcgd.minimize(bowl, jnp.ones(2), history=50).history.nit[-1] == -1
        solver = jaxcgd.Solver(bowl, gtol=0)
        assert iterates(solver, jnp.ones(2), 200)[-1].success
        assert solver.step(solver.init(jnp.zeros(2))).success
        assert scipy.optimize.minimize(bowl, np.ones(2), method=jaxcgd.scipy_method).success
    assert np.isnan(jaxcgd.minimize(bowl, jnp.ones(2), history=50).history.fun[-1])


@pytest.mark.slow
def test_results_and_options_pass_through_an_exported_program():
    def everything(x, method, constants):
        optimiser = jaxcgd.cg_descent()
        return (
            jaxcgd.minimize(rosenbrock, x, history=3),
            jax.tree.map(jnp.zeros_like, jaxcgd.Solver(rosenbrock, method=method).init(x)),
            jaxcgd.line_search(rosenbrock, x, -jax.grad(rosenbrock)(x), linesearch=constants),
            optimiser.init(x),
        )

    inputs = rosenbrock_start(), jaxcgd.LBFGS(memory_size=3), jaxcgd.LineSearch(approximate=False)
    blob = jax.export.export(jax.jit(everything))(*inputs).serialize()
    result, state, found, _ = jax.export.deserialize(blob).call(*inputs)
    assert result.success and isinstance(state, jaxcgd.State) and found.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "n"), [("auto", 2), ("cg", 1000), ("cg2005", 2), ("lbfgs", 1000)]
)
def test_the_objective_appears_at_most_five_times_and_no_host_call_does(method, n):
    """For a QuadStep, a trial and a probe, and twice for the Hessian."""

    def fun(x):
        return jnp.sum(jax.lax.erf(x) + x**2)

    program = jax.jit(lambda x: jaxcgd.minimize(fun, x, method=method)).trace(jnp.ones(n))
    assert 1 <= str(program.jaxpr).count("= erf ") <= 5
    assert "callback" not in str(program.jaxpr)


def equations(jaxpr):
    inner = (j for eqn in jaxpr.eqns for j in jax.extend.core.jaxprs_in_params(eqn.params))
    return len(jaxpr.eqns) + sum(map(equations, inner))


@pytest.mark.parametrize(
    ("n", "most"),
    [
        (3, 5000),
        pytest.param(30, 5000, marks=pytest.mark.xfail(reason="It holds both engines.")),
        (10_000, 5200),
    ],
)
def test_the_program_does_not_grow(n, most):
    """The time to compile follows its size."""
    solve = jax.jit(lambda x: jaxcgd.minimize(lambda x: jnp.sum(jnp.cosh(x)), x))
    assert equations(solve.trace(jnp.ones(n)).jaxpr.jaxpr) <= most


@pytest.mark.parametrize(("gtol", "vectors"), [(None, 10.5), (1e-6, 8)])
@pytest.mark.slow
@pytest.mark.xfail(ON_ACCELERATOR, reason="on a GPU it needs 13.6 and 9.6")
def test_a_million_unknowns_need_few_work_vectors(gtol, vectors):
    def chain(x):
        return jnp.sum((x[1:] - x[:-1]) ** 2) + jnp.sum((x**2 - 1) ** 2)

    x0 = jax.ShapeDtypeStruct((10**6,), jnp.float64)
    solve = jax.jit(lambda x: jaxcgd.minimize(chain, x, gtol=gtol).x)
    memory = solve.lower(x0).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes <= vectors * 8e6 + 1e4


def test_repr_and_message():
    result = jaxcgd.minimize(rosenbrock, rosenbrock_start())
    assert repr(result).startswith("Result(success=True, status=CONVERGED, fun=")
    assert len(repr(result)) < 150 and result.message.startswith("Converged")
    batch = jax.tree.map(lambda a: np.stack([a] * 9), result)
    assert "status=[9 CONVERGED]" in repr(batch) and batch.message.startswith("9 of 9: Converged")
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda r: r.message)(result)


def test_a_batch_is_indexed_like_its_flags():
    one = jaxcgd.minimize(rosenbrock, rosenbrock_start())
    batch = jax.tree.map(lambda a: np.broadcast_to(a, (2, 3, *a.shape)), one)
    batch = jaxcgd.Result(batch.state._replace(fun=np.arange(6.0).reshape(2, 3)))
    assert batch[1, 2].fun == batch[-1][2].fun == 5 and batch[0, 0].message == one.message
    assert batch[..., 1].x.shape == (2, 2) and batch[batch.fun > 3].fun.tolist() == [4, 5]
    assert jax.jit(lambda b: b[1][jnp.argmin(b.fun[1])])(batch).fun == 3
    assert [member.fun[0] for member in batch] == [0, 3]
    for wrong, index, error in (
        (batch, 2, IndexError),
        (batch, (0, 0, 0), IndexError),
        (one, 0, TypeError),
    ):
        with pytest.raises(error):
            wrong[index]


@pytest.mark.slow
def test_advice_names_no_option_that_would_raise_or_mislead():
    slow_solve = jaxcgd.minimize(
        rosenbrock, rosenbrock_start(), preconditioner=lambda v: v, maxiter=2
    )
    assert "Out of iterations" in slow_solve.message and '"bfgs"' not in slow_solve.message
    with pytest.raises(TypeError, match="Leave it out"):
        jaxcgd.minimize(rosenbrock, rosenbrock_start(), ftol=1e-9)
