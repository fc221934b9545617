"""Just below and above each size at which the solver changes its ways."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcgd
from jaxcgd._base import sizes

LIMITS = {name: size for name, size in vars(sizes).items() if name.isupper()}
# These are no limits on the unknowns of an everyday solve, and have tests of their own.
OTHERS = {"DENSE", "JOINED_LEAF", "HOST_LOOP", "WHOLE_JACOBIAN", "LARGEST_JACOBIAN"}
ORDINARY = sorted({LIMITS[k] for k in LIMITS.keys() - OTHERS})


def chain(x, target):
    """Where the target is negative, a bound at 0 holds its variable."""
    error = jnp.concatenate(jax.tree.leaves(x)) - target
    return 1 + jnp.sum(jnp.cosh(error)) + 0.05 * jnp.sum(jnp.diff(error) ** 2)


def assert_every_kind_of_start_and_box(n, subtests, fun=chain, split=lambda a: a, **options):
    ones, mixed = np.ones(n), np.where(np.arange(n) % 3, 1.0, -1) * np.linspace(1, 2, n)
    gradient = jax.jit(jax.grad(chain))

    def solved(start, target, lower=None, upper=np.inf):
        bounds = None if lower is None else (lower, upper)
        result = jaxcgd.minimize(fun, split(start), target, bounds=bounds, **options)
        x = np.concatenate(jax.tree.leaves(result.x))
        step = x - np.clip(x - gradient(x, target), -np.inf if lower is None else lower, upper)
        assert result.success and np.abs(step).max() < 2e-6
        return x, result

    for name, box in [
        ("no bounds", (mixed,)),
        ("some active", (mixed, 0.0)),
        ("all active", (-ones, 0.0)),
        ("all fixed", (mixed, 0.5, 0.5)),
    ]:
        with subtests.test(name):
            x, first = solved(ones / 2, *box)
            near, again = solved(x, *box)
            assert "flat" not in first.message + again.message
            np.testing.assert_allclose(near, x, atol=1e-5)
            if name.startswith("all"):
                most = 40 + n * (n <= sizes.WHOLE_HESSIAN)
                assert (x == box[1]).all() and max(first.nfev, again.nfev) <= most


@pytest.mark.parametrize("n", sorted({n + k for n in ORDINARY for k in (0, 1)}))
@pytest.mark.slow
def test_the_default(n, subtests):
    assert_every_kind_of_start_and_box(n, subtests)


@pytest.mark.slow
@pytest.mark.parametrize("n", [sizes.NO_QUAD_STEP, sizes.NO_QUAD_STEP + 1])
def test_cg_with_and_without_values_alone(n, subtests):
    assert_every_kind_of_start_and_box(n, subtests, method="cg")


@pytest.mark.slow
@pytest.mark.parametrize(("more", "method"), [(0, "bfgs"), (1, "lbfgs")])
@pytest.mark.outside_the_sample
def test_a_costly_objective_at_the_largest_dense_matrix(more, method, subtests):
    n = sizes.AUTO_DENSE + more
    mixing = np.full((n, 5000), 1e-30)

    def costly(x, target):
        return chain(x, target) + jnp.sum((x @ mixing) ** 2)

    assert jaxcgd.minimize(costly, np.ones(n), np.ones(n), maxiter=0).method == method
    assert_every_kind_of_start_and_box(n, subtests, costly)


@pytest.mark.slow
@pytest.mark.parametrize("more", [0, 2])
@pytest.mark.outside_the_sample
def test_leaves_that_are_joined_or_not(more, subtests):
    n = 2 * sizes.JOINED_LEAF + more
    assert_every_kind_of_start_and_box(n, subtests, split=lambda a: np.split(a, 2))


@pytest.mark.slow
def test_dense_bfgs_is_taken_up_to_its_limit_and_refused_beyond(subtests, monkeypatch):
    monkeypatch.setattr(sizes, "DENSE", 150)  # each bound costs a pass over the matrix
    assert_every_kind_of_start_and_box(sizes.DENSE, subtests, method="bfgs")
    with pytest.raises(ValueError, match="bfgs"):
        jaxcgd.minimize(chain, np.ones(sizes.DENSE + 1), 0.0, method="bfgs")


@pytest.mark.slow
@pytest.mark.parametrize(("n", "limit"), [(101, 101), (101, 100), (13, 12)])
def test_from_python_or_in_one_program(n, limit, subtests, monkeypatch):
    monkeypatch.setattr(sizes, "HOST_LOOP", limit)
    assert_every_kind_of_start_and_box(n, subtests)


@pytest.mark.slow
def test_a_lasso_whose_weights_are_all_zero_has_a_derivative():
    random = np.random.default_rng(0)
    features, seen = random.normal(size=(80, 60)), random.normal(size=80)

    def least(scale):
        def lasso(p):
            return jnp.sum((features @ (p[0] - p[1]) - scale * seen) ** 2) + 1e3 * p.sum()

        result = jaxcgd.minimize(lasso, np.ones((2, 60)), bounds=(0, None))
        return result.fun, result

    slope, result = jax.grad(least, has_aux=True)(1.0)
    assert result.success and not result.x.any() and slope == pytest.approx(2 * seen @ seen)
