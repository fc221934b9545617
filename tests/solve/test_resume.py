"""Stepping and resuming."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import iterates, rosenbrock, rosenbrock_start, slow

import jaxcgd
from jaxcgd import Status


@pytest.mark.parametrize(("method", "n"), [("cg", 300), ("bfgs", 4), ("cg2005", 4), ("lbfgs", 4)])
@pytest.mark.slow
def test_a_resumed_solve_gives_the_iterates_of_an_uninterrupted_one(method, n):
    def solve(start, maxiter):
        return jaxcgd.minimize(rosenbrock, start, method=method, maxiter=maxiter, history=30)

    part = solve(rosenbrock_start(n), 0)
    whole = solve(part.state, 24)
    for _ in range(3):
        part = solve(pickle.loads(pickle.dumps(jax.device_get(part.state))), 8)
    assert part.nit == 24 and part.nfev == whole.nfev + 2
    np.testing.assert_array_equal(part.x, whole.x)
    np.testing.assert_array_equal(part.history.fun, whole.history.fun)
    # A solve from x0 is another compiled program, which is free to round differently.
    np.testing.assert_allclose(part.x, solve(rosenbrock_start(n), 24).x, atol=1e-6)


@pytest.mark.parametrize("n", [4, *slow(300)])
def test_steps_are_the_iterations_of_minimize(n):
    solver = jaxcgd.Solver(rosenbrock, maxiter=12)
    last = iterates(solver, rosenbrock_start(n), 100)[-1]
    whole = jaxcgd.minimize(rosenbrock, rosenbrock_start(n), maxiter=12)
    result = solver.result(last)
    assert (result.status, result.nit, result.nfev) == (Status.MAX_ITERATIONS, 12, whole.nfev)
    np.testing.assert_allclose(result.x, whole.x, rtol=1e-8)
    jax.tree.map(np.testing.assert_array_equal, solver.step(last), last)


@pytest.mark.slow
def test_steps_in_a_vmapped_scan():
    solver = jaxcgd.Solver(lambda x, c: jnp.cosh(x - c))

    def run(c):
        return jax.lax.scan(
            lambda state, _: (solver.step(state, c), None), solver.init(0.0, c), length=20
        )[0]

    states = jax.vmap(run)(jnp.arange(3.0))
    assert states.done.all() and states.nit[0] == 0
    np.testing.assert_allclose(states.x, np.arange(3), atol=1e-6)


@pytest.mark.slow
def test_resuming_looks_again_at_the_tolerance_and_the_objective():
    def fun(x, shift):
        return rosenbrock(x - shift)

    loose = jaxcgd.minimize(fun, rosenbrock_start(), 0.0, gtol=1e-1)
    tight = jaxcgd.minimize(fun, loose.state, 0.0, gtol=1e-9)
    assert tight.success and np.abs(tight.jac).max() <= 1e-9
    moved = jaxcgd.minimize(fun, tight.state, 1.0, gtol=1e-9)
    np.testing.assert_allclose(moved.x, 2, atol=1e-7)
    assert jaxcgd.minimize(fun, tight.state, np.nan, gtol=1e-9).status == Status.NONFINITE_START


@pytest.mark.slow
def test_states_that_do_not_fit_are_refused():
    result = jaxcgd.minimize(rosenbrock, rosenbrock_start())
    with pytest.raises(ValueError, match="another method"):
        jaxcgd.minimize(rosenbrock, result.state, method="cg")
    with pytest.raises(ValueError, match="another method"):
        jaxcgd.Solver(rosenbrock, method="lbfgs").step(result.state)
    with pytest.raises(TypeError, match=r"result\.state"):
        jaxcgd.minimize(rosenbrock, result)
    future = result.state._replace(internal=result.state.internal._replace(format=np.int32(99)))
    with pytest.raises(ValueError, match="format 99"):
        jaxcgd.minimize(rosenbrock, future)
    with pytest.raises(TypeError, match="no option 'callback'"):
        jaxcgd.Solver(rosenbrock, callback=print)


@pytest.mark.slow
def test_success_on_resuming_holds_for_the_new_gradient(float32):
    """The two gradients agree to four digits, and lie on either side of gtol."""
    first = jaxcgd.minimize(lambda x, w: w * x**2, 0.5, 1.0, gtol=1.0)
    again = jaxcgd.minimize(lambda x, w: w * x**2, first.state, 1.000002, gtol=1.0, maxiter=0)
    assert first.success and not again.success


@pytest.mark.slow
@pytest.mark.parametrize("pause", [31, 32, 64])
def test_a_pause_at_a_review_of_the_units_changes_nothing(pause):
    def fun(z):
        return rosenbrock(z * np.geomspace(1, 30, 300))

    whole = jaxcgd.minimize(fun, jnp.zeros(300), maxiter=100)
    part = jaxcgd.minimize(fun, jnp.zeros(300), callback=lambda result: result.nit == pause)
    end = jaxcgd.minimize(fun, part.state, maxiter=100 - pause)
    assert whole.method == "cg" and end.nfev == whole.nfev + 1
    np.testing.assert_allclose(end.x, whole.x, atol=1e-6)
