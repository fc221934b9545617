"""A solve can come within a rounding of a curved wall, where no straight step gains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcgd

OUTSIDE = {"NaN": None, "infinite": jnp.inf, "a penalty": 1e10}


def pulled_against_a_sphere(size, seed):
    """Return the start, the target, the centre and the barrier's weight, and the least value."""
    random = np.random.default_rng([size, seed])
    weight = 10 ** random.uniform(-5, -1)
    centre = random.normal(size=size) * 10 ** random.uniform(-1, 1.5)
    pull, offset = (v / np.linalg.norm(v) for v in random.normal(size=(2, size)))
    distance = 1 + 10 ** random.uniform(-0.5, 1.5)
    start = centre + offset * random.uniform(0.5, 0.99)
    slack = np.logspace(-12, 0, 4000)
    least = np.min((distance - np.sqrt(1 - slack)) ** 2 - weight * np.log(slack))
    return [*map(np.float32, (start, centre + distance * pull, centre, weight))], least


@pytest.mark.slow
@pytest.mark.parametrize("outside", OUTSIDE)
@pytest.mark.parametrize("size", [2, 8, 150])
def test_a_success_beside_a_barrier_has_the_least_value(size, outside, float32):
    @jax.jit
    def solve(start, target, centre, weight):
        def fun(x):
            slack = 1 - jnp.sum((x - centre) ** 2)
            if OUTSIDE[outside] is None:
                barrier = -weight * jnp.log(slack)
            else:
                inside = -weight * jnp.log(jnp.where(slack > 0, slack, 1))
                barrier = jnp.where(slack > 0, inside, OUTSIDE[outside])
            return jnp.sum((x - target) ** 2) + barrier

        return jaxcgd.minimize(fun, start)

    successes = 0
    for seed in range(60):
        inputs, least = pulled_against_a_sphere(size, seed)
        result = solve(*inputs)
        assert not result.success or result.fun < 1.001 * least, seed
        successes += bool(result.success)
    assert successes >= 45


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("power", [0, 2])
def test_a_stop_against_a_jump_is_no_success_and_stays_below_it(power, x64):
    """Rounding decides which side of the jump a point is on, and two programs may disagree."""

    @jax.jit
    def solve(start, target, centre):
        def fun(x):
            square = jnp.sum((x - centre) ** 2)
            return jnp.sum((x - target) ** 2) + jnp.where(square < 1, 0, 1e10 * square**power)

        return jaxcgd.minimize(fun, start)

    with jax.enable_x64(x64):
        for seed in range(70):
            inputs, _ = pulled_against_a_sphere(20, seed)
            result = solve(*(jnp.asarray(a, float) for a in inputs[:3]))
            assert not result.success and result.fun < 1e4, seed
