"""The problems that optax tests its L-BFGS on, with our line search in place of zoom."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from problems import rosenbrock

import jaxcgd

MATRIX = np.array([[1, -2], [3, 4], [-4 + 2j, 5 - 3j], [-2 - 2j, 6]])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def eggholder(x):
    shifted = x[1] + 47
    waves = jnp.sin(jnp.sqrt(jnp.abs(jnp.array([x[0] / 2 + shifted, x[0] - shifted]))))
    return -shifted * waves[0] - x[0] * waves[1]


def zakharov(x):
    weighted = jnp.arange(1, 7) @ x / 2
    return x @ x + weighted**2 + weighted**4


# Each function has six unknowns, and ignores those that it does not need.
REAL = {
    "Rosenbrock": (lambda x: rosenbrock(x[:2]), [0, 0], [1, 1]),
    "Himmelblau": (himmelblau, [1, 1], [3, 2]),
    "Himmelblau from afar": (himmelblau, [92, 0.001], None),
    "Matyas": (lambda x: 0.26 * (x[0] ** 2 + x[1] ** 2) - 0.48 * x[0] * x[1], [6, 6], [0, 0]),
    "eggholder": (eggholder, [6, 6], None),
    "Zakharov": (zakharov, [600, 700, 200, 100, 90, 1e3], [0] * 6),
    "steep": (lambda x: jnp.mean((1e4 * x[:2]) ** 2), [1, 1], [0, 0]),
}
COMPLEX = [
    (lambda z: jnp.sum(jnp.abs(MATRIX @ z[:2]) ** 1.5), [1 - 1j, 1j, 0, 0, 0], 0),
    (lambda z: rosenbrock(jnp.concatenate([z.real, z.imag])), [0j] * 5, 1 + 1j),
]


def lbfgs():
    return optax.lbfgs(linesearch=jaxcgd.scale_by_hager_zhang_linesearch())


def run(optimiser, fun, x, conjugate_first=True, conjugate_grad=True):
    def step(carry):
        x, state, count = carry
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = optimiser.update(
            grad.conj() if conjugate_first else grad,
            state,
            x,
            value=value,
            grad=grad.conj() if conjugate_grad else grad,
            value_fn=fun,
        )
        return x + updates, state, count + 1

    def going(carry):
        return (jnp.linalg.norm(jax.grad(fun)(carry[0])) >= 1e-6) & (carry[2] < 500)

    return jax.lax.while_loop(going, step, (x, optimiser.init(x), 0))[0]


@pytest.mark.slow
def test_real_problems(subtests):
    branches = [fun for fun, _, _ in REAL.values()]
    solve = jax.jit(lambda k, x: run(lbfgs(), lambda x: jax.lax.switch(k, branches, x), x))
    for k, (name, (fun, start, minimiser)) in enumerate(REAL.items()):
        with subtests.test(name):
            x0 = np.pad(np.array(start, float), (0, 6 - len(start)))
            x = solve(k, x0)
            lowest = scipy.optimize.minimize(fun, x0, jac=jax.jit(jax.grad(fun))).fun
            assert fun(x) == pytest.approx(lowest, abs=1e-5)
            if minimiser is not None:
                np.testing.assert_allclose(x[: len(minimiser)], minimiser, atol=1e-5)


@pytest.mark.parametrize("conjugated", [False, True])
@pytest.mark.parametrize("optimiser", [lbfgs, jaxcgd.cg_descent])
@pytest.mark.slow
def test_complex_problems_under_both_conventions(optimiser, conjugated):
    branches = [fun for fun, _, _ in COMPLEX]

    @jax.jit
    def solve(k, z):
        first = conjugated or optimiser is lbfgs
        return run(optimiser(), lambda z: jax.lax.switch(k, branches, z), z, first, conjugated)

    for k, (_, start, minimiser) in enumerate(COMPLEX):
        np.testing.assert_allclose(solve(k, np.array(start)), minimiser, atol=1e-5)
