"""Derivatives of constrained solutions, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcgd import Constraint, minimize

RISK = np.array([[2.0, 0.3, 0], [0.3, 1, -0.2], [0, -0.2, 3]])
PARAMETERS = {"pull": np.array([1.0, -2, 0.5]), "row": np.array([1.0, 2, 3]), "level": 0.7}


def solved(p):
    """One parameter is an argument, one is closed over and one is a limit. ``x @ x`` is slack."""
    limits = Constraint(lambda x: p["row"] @ x, p["level"]), Constraint(lambda x: x @ x, upper=99)
    fun = lambda x, pull: (x @ RISK @ x / 2 - pull @ x, jnp.sin(x) * pull)  # noqa: E731
    result = minimize(fun, np.zeros(3), (p["pull"],), has_aux=True, constraints=limits)
    return result.x, result.fun, result.aux, result.multipliers[0]


def closed_form(p):
    free, along = jnp.linalg.solve(RISK, p["pull"]), jnp.linalg.solve(RISK, p["row"])
    multiplier = (p["level"] - p["row"] @ free) / (p["row"] @ along)
    x = free + multiplier * along
    return x, x @ RISK @ x / 2 - p["pull"] @ x, jnp.sin(x) * p["pull"], multiplier


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd, jax.hessian])
def test_every_output_in_every_input(mode):
    found, wanted = (jax.tree.leaves(jax.jit(mode(f))(PARAMETERS)) for f in (solved, closed_form))
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


def on_a_sphere(radius, centre, **options):
    """f is concave, a bound holds the first variable, and the sphere is given twice."""
    sphere = Constraint(lambda x: jnp.array([1, 3]) * (x @ x - radius**2), 0, 0)
    fun = lambda x: -jnp.sum((x - centre) ** 2 * jnp.array([1, 1.2, 0.9]))  # noqa: E731
    return minimize(fun, jnp.ones(3), bounds=(-radius / 2, None), constraints=sphere, **options).x


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True])
def test_against_differences_on_a_curved_face(single, request):
    centre = np.array([3.0, 1, 1.5])
    shifts = [(1e-3 * row[0], 1e-3 * row[1:]) for row in np.eye(4)]
    wanted = np.transpose(
        [on_a_sphere(2 + r, centre + c) - on_a_sphere(2 - r, centre - c) for r, c in shifts]
    )
    assert on_a_sphere(2.0, centre)[0] == -1
    if single:
        request.getfixturevalue("float32")
    for mode in jax.jacrev, jax.jacfwd:
        found = np.column_stack(mode(on_a_sphere, (0, 1))(2.0, centre))
        np.testing.assert_allclose(found, wanted / 2e-3, atol=3e-3 if single else 1e-4)


@pytest.mark.slow
@pytest.mark.outside_the_sample
def test_where_there_is_no_derivative_it_is_nan():
    def x_and_fun(level):
        limits = Constraint(
            lambda x: jnp.stack([x[0], x[0]]), jnp.array([level, -9]), 1.0 + level**2
        )
        result = minimize(
            lambda x: x @ x, np.ones(2), constraints=[limits, Constraint(jnp.max, upper=1)]
        )
        return result.x[0], result.fun

    slopes = jax.vmap(jax.jacrev(x_and_fun))(jnp.array([0.5, 2.0]))
    np.testing.assert_allclose(slopes, [[1, np.nan], [1, np.nan]], atol=1e-6)

    def on_a_line(tilt):
        line = Constraint(lambda x: x[0] + x[1], 1, 1)
        return minimize(lambda x: x.sum() + tilt * x[0], np.ones(2), constraints=line).x

    assert np.isnan(jax.jacfwd(on_a_line)(0.0)).all()
