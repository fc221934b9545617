"""Measured units must not wreck a large problem, and a convex one never ends on a plateau."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcgd
from benchmarks.energies import solves
from benchmarks.zoo.energies import TUNING

pytestmark = pytest.mark.slow


def lennard_jones(x):
    own = jnp.eye(len(x))
    sixth = (1 - own) / (jnp.sum((x[:, None] - x) ** 2, -1) + own) ** 3
    return 2 * jnp.sum(sixth * sixth - sixth)


@pytest.mark.parametrize(
    ("atoms", "options", "highest"), [(13, {}, -35), (38, {"max_step": 1.0}, -150)]
)
def test_a_cluster_from_overlapping_atoms_stays_whole(atoms, options, highest):
    clouds = 0.6 * atoms ** (1 / 3) * np.random.default_rng(0).uniform(-1, 1, (16, atoms, 3))
    ends = jax.lax.map(lambda x: jaxcgd.minimize(lennard_jones, x, **options), clouds)
    assert ends.success.all() and abs(ends.x).max() < 20 and ends.fun.max() < highest


def test_a_dead_component_is_not_flung_away_where_its_width_would_overflow():
    name = "a mixture of 10"
    assert not any(row["flung"] for row in solves(name, TUNING[name], "auto", 20))


@pytest.mark.parametrize("n", [5, 40])
def test_a_one_sided_penalty_succeeds_on_its_flat_bottom(n):
    starts = np.random.default_rng(0).uniform(2, 9, (10, n))

    def cost(x):
        return 1 + (x[0] - 3) ** 2 + jnp.sum(jnp.maximum(x[1:] - 1, 0) ** 2)

    ends = jax.lax.map(lambda x: jaxcgd.minimize(cost, x), starts)
    assert ends.success.all() and ends.fun.max() < 1 + 1e-9


def test_a_variable_that_dies_just_short_of_its_bound_is_no_plateau():
    def cost(p):
        return 5 - jnp.exp(-(p[0] ** 2)) + jnp.exp(-p[1])

    start = np.array([1.5, 0])
    free = jaxcgd.minimize(cost, start)
    boxed = jaxcgd.minimize(cost, start, bounds=(-9, free.x[1] + 1))
    assert free.status == jaxcgd.Status.PLATEAU
    assert boxed.success and boxed.fun == pytest.approx(4)
