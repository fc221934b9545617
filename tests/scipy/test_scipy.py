import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from problems import rosenbrock
from scipy.optimize import OptimizeWarning, basinhopping, minimize, rosen, rosen_der

import jaxcgd

START = [-1.2, 1.0, 0.5]


def solve(fun=rosen, **arguments):
    return minimize(fun, START, method=jaxcgd.scipy_method, **{"jac": rosen_der, **arguments})


def test_numpy_objective_is_solved_in_float64_under_jax_defaults(float32):
    result = solve(tol=1e-11)
    assert result.success and result.status == 0 and not jax.config.jax_enable_x64
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, 1, atol=1e-11)


@pytest.mark.slow
def test_jac_true_with_args():
    result = solve(lambda x, c: (rosen(x - c), rosen_der(x - c)), jac=True, args=(0.5,))
    np.testing.assert_allclose(result.x, 1.5, atol=1e-6)


@pytest.mark.slow
def test_a_jax_objective_takes_the_steps_of_minimize():
    result = solve(rosenbrock, jac=None, options={"method": "cg2005", "maxiter": 9})
    direct = jaxcgd.minimize(rosenbrock, jnp.array(START), method="cg2005", maxiter=9)
    assert (result.status, result.nfev, result.njev) == (
        jaxcgd.Status.MAX_ITERATIONS,
        direct.nfev,
        direct.njev,
    )
    np.testing.assert_allclose(result.x, direct.x, rtol=1e-8)


def test_both_kinds_of_callback():
    points = []
    result = solve(callback=points.append, tol=1e-11)
    assert len(points) == result.nit and (points[-1] == result.x).all()

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    stopped = solve(callback=stop, tol=1e-11)
    assert (
        stopped.status == jaxcgd.Status.STOPPED and not stopped.success and 1e-3 < stopped.fun < 1
    )


def test_inside_basinhopping():
    options = {"method": jaxcgd.scipy_method, "jac": rosen_der, "tol": 1e-11}
    np.testing.assert_allclose(
        basinhopping(rosen, START, niter=2, minimizer_kwargs=options, seed=0).x, 1
    )


def test_refusals_and_warnings():
    with pytest.raises(ValueError, match="3 pairs"):
        solve(bounds=[(0, 1)] * 2)
    with pytest.raises(ValueError, match="'eq' or 'ineq'"):
        solve(constraints={"type": "equal", "fun": np.sum})
    with pytest.raises(TypeError, match="own gradient: pass jac"):
        solve(np.linalg.norm, jac=None)
    with pytest.raises(ValueError, match="jac must return shape"):
        solve(jac=lambda x: x[:2])
    with pytest.raises(ValueError, match="scalar"):
        solve(lambda x: x)
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 / 0)
    with pytest.warns(OptimizeWarning, match="Unknown solver options: eps"):
        solve(tol=1e-11, options={"eps": 1e-8})
    with pytest.warns(RuntimeWarning, match="hess"):
        solve(tol=1e-11, hess=np.diag)


@pytest.mark.slow
@pytest.mark.parametrize("with_jac", [False, True])
def test_the_objective_runs_in_the_caller_s_precision(with_jac, float32):
    def noisy(x):
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (3,))) ** 2)

    def blurred(x):
        kernel = jnp.array([[[1, 0.5]]], jnp.float32)
        image = jax.lax.conv(jnp.asarray(x)[None, None], kernel, (1,), "SAME")
        return jnp.sum((image - 1) ** 2)

    def callback(x):
        assert not jax.config.jax_enable_x64 and x.dtype == np.float64

    for fun in [noisy, blurred]:
        result = solve(fun, jac=jax.grad(fun) if with_jac else None, callback=callback)
        assert result.success and fun(result.x) < 1e-10 and result.x.dtype == np.float64


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def sparse_row(x):
    return scipy.sparse.csr_array(2 * x[None])


CONSTRAINTS = {
    "dicts": lambda: [
        {
            "type": "ineq",
            "fun": lambda x, a: np.prod(x) - a,
            "jac": lambda x, a: np.prod(x) / x,
            "args": (25,),
        },
        {"type": "eq", "fun": lambda x: x @ x - 40},
    ],
    "objects": lambda: [
        scipy.optimize.NonlinearConstraint(jnp.prod, 25, np.inf),
        scipy.optimize.NonlinearConstraint(lambda x: np.dot(x, x), 40, 40, jac=sparse_row),
        scipy.optimize.LinearConstraint(np.eye(4)[:2], ub=[9, 9]),
    ],
}


@pytest.mark.parametrize("kind", ["dicts", pytest.param("objects", marks=pytest.mark.slow)])
@pytest.mark.parametrize("single", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_constraints_give_slsqps_answer(kind, single, request):
    given = {"x0": [1, 5, 5, 1], "bounds": [(1, 5)] * 4}
    wanted = scipy.optimize.minimize(hs71, **given, constraints=CONSTRAINTS["dicts"](), tol=1e-12)
    if single:
        request.getfixturevalue("float32")
    seen, given["constraints"] = [], CONSTRAINTS[kind]()
    result = scipy.optimize.minimize(
        hs71, **given, method=jaxcgd.scipy_method, callback=seen.append
    )
    assert result.success and result.maxcv <= (1e-3 if single else 1e-6) and len(seen) == result.nit
    np.testing.assert_allclose(result.x, wanted.x, atol=3e-3 if single else 1e-5)
    np.testing.assert_allclose(result.multipliers[:2], [[0.5523], [-0.1615]], atol=3e-3)


def test_a_numpy_constraint_needs_its_jacobian():
    constraint = {"type": "eq", "fun": np.linalg.norm}
    with pytest.raises(TypeError, match="needs its own Jacobian"):
        scipy.optimize.minimize(
            hs71, np.ones(4), method=jaxcgd.scipy_method, constraints=constraint
        )


def nearest(constraints, **more):
    centre = np.array([1.0, 2])
    gradient = {"jac": lambda x: 2 * (x - centre), "method": jaxcgd.scipy_method}
    return minimize(
        lambda x: np.sum((x - centre) ** 2), [0.3, 0.1], constraints=constraints, **gradient, **more
    )


@pytest.mark.slow
def test_a_constraint_without_jac_is_met_in_float64(float32):
    def circle(x):
        return x[0] ** 2 + x[1] ** 2 - 1.1

    end = nearest({"type": "eq", "fun": circle}, tol=1e-10, options={"ctol": 1e-9})
    assert end.success and abs(circle(end.x)) <= 1e-9


@pytest.mark.slow
def test_constraints_come_in_any_iterable_and_may_have_no_rows():
    budget = {"type": "ineq", "fun": lambda x: 1 - x.sum(), "jac": lambda x: -np.ones(2)}
    empty = {"type": "ineq", "fun": lambda x: np.zeros(0), "jac": lambda x: np.zeros((0, 2))}
    np.testing.assert_allclose(nearest({"budget": budget}.values()).x, [0, 1], atol=1e-5)
    np.testing.assert_allclose(nearest(empty).x, [1, 2], atol=1e-5)
    np.testing.assert_allclose(nearest([empty, budget]).x, [0, 1], atol=1e-5)


@pytest.mark.slow
def test_the_callback_of_trust_constr_gets_the_point_and_a_result():
    def stop(x, result):
        return result.nit == 3 and result.fun == scipy.optimize.rosen(x)

    options = {"jac": scipy.optimize.rosen_der, "method": jaxcgd.scipy_method, "callback": stop}
    end = scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1], **options)
    assert end.nit == 3 and end.status == jaxcgd.Status.STOPPED
