import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from problems import iterates, rosenbrock, rosenbrock_start

import jaxcgd
from jaxcgd import Status


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 300])
def test_history_records_each_iteration(n):
    states = iterates(jaxcgd.Solver(rosenbrock), rosenbrock_start(n), 6)
    history = jaxcgd.minimize(rosenbrock, rosenbrock_start(n), maxiter=6, history=9).history
    assert history.nit.tolist() == [*range(7), -1, -1] and np.isnan(history.fun[7:]).all()
    assert history.nfev[:7].tolist() == [state.nfev for state in states]
    np.testing.assert_allclose(history.fun[:7], [state.fun for state in states])
    np.testing.assert_allclose(history.grad_norm[:7], [np.abs(state.jac).max() for state in states])
    np.testing.assert_allclose(
        history.step[1:7], np.linalg.norm(np.diff([s.x for s in states], axis=0), axis=1)
    )


@pytest.mark.slow
def test_a_full_history_ends_with_the_latest_iteration_and_plots_as_a_batch():
    result = jax.jit(jax.vmap(lambda x: jaxcgd.minimize(rosenbrock, x, history=5)))(
        np.array([[-1.2, 1], [1, 1]])
    )
    assert result.history.nit.tolist() == [[0, 1, 2, 3, result.nit[0]], [0, -1, -1, -1, -1]]
    first = jax.tree.map(lambda a: a[:1], result.history)
    (line,) = first.plot(Figure().subplots()).lines
    np.testing.assert_array_equal(line.get_ydata(), first.grad_norm[0])


@pytest.mark.usefixtures("either_route")
def test_a_callback_sees_every_iteration_and_can_stop():
    seen = []

    def callback(result):
        seen.append((int(result.nit), float(result.fun)))
        if result.nit == 9:
            raise StopIteration
        return result.nit == 4

    stopped = jaxcgd.minimize(rosenbrock, rosenbrock_start(), callback=callback)
    assert (stopped.status, stopped.nit, stopped.success) == (Status.STOPPED, 4, False)
    again = jaxcgd.minimize(rosenbrock, stopped.state, callback=callback)
    assert (again.status, again.nit) == (Status.STOPPED, 9)
    assert [nit for nit, _ in seen] == list(range(1, 10)) and seen[-1][1] == again.fun


@pytest.mark.slow
def test_a_callback_stops_one_member_of_a_batch():
    calls = []

    def callback(result):
        calls.append(1)
        return result.aux == 0

    def solve(tag):
        return jaxcgd.minimize(
            lambda x: (rosenbrock(x), tag), rosenbrock_start(), has_aux=True, callback=callback
        )

    result = jax.jit(jax.vmap(solve))(jnp.arange(2))
    assert result.status.tolist() == [Status.STOPPED, Status.CONVERGED]
    assert len(calls) == result.nit.sum()


@pytest.mark.slow
def test_progress_bar_and_derivatives_together(capfd):
    def solve(shift):
        result = jaxcgd.minimize(lambda x: rosenbrock(x - shift), rosenbrock_start(), progress=True)
        return result.x[0], result.nit

    slope, nit = jax.block_until_ready(jax.grad(solve, has_aux=True)(0.0))
    assert slope == pytest.approx(1)
    assert f"minimize: {nit}it" in capfd.readouterr().err


@pytest.mark.parametrize("options", [{}, {"progress": True}, {"callback": lambda result: None}])
@pytest.mark.slow
def test_ctrl_c_ends_a_long_solve(options):
    """Its 10^9 iterations cannot end by themselves."""

    def solve(maxiter):
        return jaxcgd.minimize(
            lambda x: -jnp.sum(x), np.zeros(20_000), max_step=1.0, maxiter=maxiter, **options
        )

    solve(2)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
            solve(10**9)
    finally:
        signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.vmap])
@pytest.mark.slow
def test_a_callback_s_own_exception_arrives_and_the_next_bar_starts_afresh(transform, capfd):
    def solve(shift, callback):
        def fun(x):
            return rosenbrock(x - shift)

        return jaxcgd.minimize(fun, rosenbrock_start(), callback=callback, progress=True).fun

    def fail(result):
        if result.nit == 3:
            raise LookupError("mine")

    with pytest.raises(LookupError, match="mine"):
        transform(lambda shift: solve(shift, fail))(jnp.zeros(1))
    capfd.readouterr()
    solve(jnp.zeros(1), lambda result: result.nit == 2)
    assert "minimize: 2it" in capfd.readouterr().err


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap])
@pytest.mark.slow
def test_a_callback_under_jit_runs_though_the_result_is_unused(transform):
    seen = []

    def callback(result):
        time.sleep(0.01)
        seen.append((result.fun, scipy.optimize.rosen(result.x)))

    def solve(x):
        jaxcgd.minimize(rosenbrock, x.ravel(), maxiter=4, callback=callback)

    jax.jit(transform(solve))(rosenbrock_start(2000)[None])
    jax.effects_barrier()
    assert len(seen) == 4
    assert all(fun == pytest.approx(value, rel=1e-12) for fun, value in seen)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
@pytest.mark.slow
def test_a_callback_sees_float64_inside_an_x64_block(transform, float32):
    seen = []

    def solve(x):
        return jaxcgd.minimize(rosenbrock, x, maxiter=3, callback=lambda r: seen.append(r.x)).x

    with jax.enable_x64(True):
        x = np.asarray(transform(solve)(rosenbrock_start(2000)))
    assert seen[-1].dtype == np.float64 and (seen[-1] == x).all()
