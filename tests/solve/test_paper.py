"""The paper's claims about the whole method."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import (
    TABLE_5_1,
    iterates,
    quadratic,
    recorded,
    rosenbrock,
    rosenbrock_start,
    slow,
    spd_matrix,
)

import jaxcgd
from jaxcgd._descent.directions import methods
from jaxcgd._descent.directions.base import LastStep


@pytest.mark.parametrize("method", ["cg", "cg2005"])
@pytest.mark.parametrize("name", TABLE_5_1)
@pytest.mark.slow
def test_table_5_1_reaches_1e_12(name, method):
    fun, x0 = TABLE_5_1[name]
    result = jaxcgd.minimize(fun, x0, method=method, gtol=1e-12)
    assert result.success
    assert np.abs(jax.jit(jax.grad(fun))(result.x)).max() <= 1e-12


@pytest.mark.parametrize(
    ("method", "constant"),
    [
        (jaxcgd.CG2005(), 7 / 8),
        (jaxcgd.CG2005(eta=0.0), 7 / 8),
        (jaxcgd.CG(), 3 / 4),
        (jaxcgd.CG(theta=2.0), 7 / 8),
    ],
)
def test_theorem_1_1_descent_for_arbitrary_steps(method, constant):
    """Arbitrary steps on an arbitrary function give arbitrary gradients, so draw those."""
    rule = methods.build(method, 4, None)

    def descents(grads):
        def advance(carry, grad):
            current, old = carry
            norm, one = jnp.linalg.norm(grad), jnp.ones(())
            overlap = grad @ old / norm**2
            last = LastStep(
                grad, old, norm, jnp.linalg.norm(old), overlap, one, grad @ current.direction, one
            )
            current = rule.advance(current, last, jnp.bool_(False))
            d = current.memory.length * current.direction
            return (current, grad), grad @ d / norm**2

        start = rule.start(grads[0], jnp.linalg.norm(grads[0]))
        return jax.lax.scan(advance, (start, grads[0]), grads[1:])[1]

    random = np.random.default_rng(0)
    grads = random.normal(size=(2000, 5, 4)) * 10 ** random.uniform(-1, 1, (2000, 5, 1))
    ratios = np.asarray(jax.jit(jax.vmap(descents))(grads))
    assert ratios.max() <= -constant + 1e-9
    assert ratios.max() > -constant - 0.02  # the bound is sharp, so restarts do not explain it


@pytest.mark.parametrize("method", ["cg", "cg2005", *slow("bfgs", "lbfgs")])
def test_every_accepted_step_meets_t1_or_t2(method):
    def fun(x):
        return rosenbrock(x) + 1

    states = iterates(jaxcgd.Solver(fun, method=method, gtol=1e-9), rosenbrock_start(4), 1000)
    assert states[-1].success
    both = jax.jit(jax.value_and_grad(fun))
    only_t2 = 0
    for old, new in itertools.pairwise(np.asarray(state.x) for state in states):
        (f0, g0), (f1, g1), s = both(old), both(new), new - old
        origin, trial = (f0, g0 @ s), (1.0, f1, g1 @ s)
        assert reference.t1(origin, trial) or reference.t2(origin, trial)
        only_t2 += not reference.t1(origin, trial)
    assert only_t2 > 0


@pytest.mark.parametrize(("method", "n"), [("cg", 30), ("cg", 300), ("cg2005", 30)])
@pytest.mark.slow
def test_iterates_on_a_quadratic_are_those_of_linear_cg(method, n):
    a, b = spd_matrix(n, 50), np.ones(n)
    x = np.full(n, 0.5)
    residual = direction = b - a @ x
    # cg2005 has no probe before its first step, so that step is made exact by hand.
    exact = np.linalg.norm(residual) ** 3 / (residual @ a @ residual)
    options = {"first_step": exact} if method == "cg2005" else {}
    for state in iterates(jaxcgd.Solver(quadratic, method=method, **options), x, 12, (a, b))[1:]:
        alpha = residual @ residual / (direction @ a @ direction)
        x, new = x + alpha * direction, residual - alpha * a @ direction
        direction, residual = new + (new @ new) / (residual @ residual) * direction, new
        np.testing.assert_allclose(state.x, x, atol=1e-8)
    assert state.nit == 12


def wavy(x):
    return jnp.sum(x**2 / 10 + jnp.sin(3 * x + jnp.roll(x, 1)) + jnp.exp(x / 3))


@pytest.mark.parametrize(
    ("fun", "eta"), [(wavy, 0.01), *slow((rosenbrock, 0.01), (wavy, 0.0), (rosenbrock, 100.0))]
)
def test_cg2005_agrees_with_the_sequential_reading_trial_for_trial(fun, eta):
    spy, points = recorded(fun)
    both = jax.jit(jax.value_and_grad(fun))
    for x0 in np.random.default_rng(1).uniform(-3, 3, (8, 6)):
        points.clear()
        result = jaxcgd.minimize(spy, x0, method=jaxcgd.CG2005(eta=eta), maxiter=10)
        jax.effects_barrier()
        expected = reference.cg_descent(both, x0, 10, eta)
        assert result.nfev == len(points) == len(expected)
        np.testing.assert_allclose(points, expected, rtol=1e-6, atol=1e-6)


def test_approximate_wolfe_gains_accuracy_over_plain_wolfe():
    a, b = spd_matrix(30, 100), np.ones(30)

    def reached(approximate):
        search = jaxcgd.LineSearch(approximate=approximate)
        result = jaxcgd.minimize(
            quadratic, np.zeros(30), (a, b), method="cg2005", gtol=0, linesearch=search
        )
        return np.abs(result.jac).max()

    assert reached(True) < 1e-13
    assert reached(False) > 1e-10
