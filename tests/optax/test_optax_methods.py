"""`cg_descent` with the methods, the preconditioner and the bounds of `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from problems import METHODS, recorded, rosenbrock, rosenbrock_start, slow, spd_matrix
from test_optax import step, train

import jaxcgd
from jaxcgd import Status
from jaxcgd._base import sizes
from jaxcgd._descent.directions import auto

get = optax.tree.get


def halved(v):
    return v / jnp.arange(1, v.size + 1)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "auto"},
        *slow(*({"method": name} for name in METHODS[1:])),
        *slow({"method": "cg", "preconditioner": halved}, {"method": jaxcgd.CG(theta=2)}),
        *slow(
            {"method": "auto", "preconditioner": halved}, {"method": "auto", "bounds": (-1.2, 1)}
        ),
        *slow({"method": lambda g, h, d: jnp.maximum(g @ (g - h) / (h @ h), 0)}),
    ],
    ids=lambda options: "-".join(map(str, [*options, options["method"]])).split(" at ")[0],
)
def test_takes_the_steps_of_minimize(options):
    path, states = train(jaxcgd.cg_descent(**options), rosenbrock, rosenbrock_start(30), 12)
    direct = jaxcgd.minimize(rosenbrock, rosenbrock_start(30), gtol=0, maxiter=12, **options)
    np.testing.assert_allclose(path[-1], direct.x, atol=1e-7)
    tests_units = options["method"] == "auto" and "preconditioner" not in options
    assert 1 + get(states, "num_linesearch_steps").sum() == direct.nfev - tests_units
    assert get(states, "count")[-1] == 12


@pytest.mark.parametrize("method", ["auto", "lbfgs", "prp+"])
@pytest.mark.slow
def test_updates_after_convergence_or_a_nan_are_harmless(float32, method):
    starts = jnp.array([[-1.2, 1], [1, 1], [np.nan, 0]])
    optimiser = jaxcgd.cg_descent(method=method)
    path, states = jax.vmap(lambda x: train(optimiser, rosenbrock, x, 200))(starts)
    np.testing.assert_allclose(path[:2, 100:], 1, atol=1e-3)
    assert (path[2, :, 1] == 0).all()
    assert all(np.isfinite(leaf[:2]).all() for leaf in jax.tree.leaves(states))
    first = [Status.CONVERGED, Status.NOT_DESCENT, Status.NONFINITE_START]
    assert get(states, "status")[:, 0].tolist() == first


@pytest.fixture(params=["bfgs", "long memory", "lbfgs", "scaled cg", "preconditioned cg"])
def options(request, monkeypatch):
    """Each kind of memory, on a small problem."""
    if request.param == "preconditioned cg":
        return {"preconditioner": halved}
    if " " in request.param:
        monkeypatch.setattr(sizes, "ALWAYS_DENSE", 0)
        monkeypatch.setattr(sizes, "AUTO_DENSE", 0)
        monkeypatch.setattr(auto, "MOST_STORED", 0 if "cg" in request.param else 2**20)
        return {"method": "auto"}
    return {"method": request.param}


@pytest.mark.slow
def test_a_new_batch_teaches_no_false_curvature(options):
    """All batches share a Hessian, so the steps come to reach each one's own minimum."""
    hessian, random = spd_matrix(5, 30), np.random.default_rng(0)
    centres = random.normal(size=(120, 5)) * 10 ** random.uniform(-1, 1, (120, 1))
    centres[60] = np.nan
    optimiser = jaxcgd.cg_descent(**options)

    def loss(x, centre):
        return (x - centre) @ hessian @ (x - centre)

    def body(carry, centre):
        new = step(optimiser, loss, *carry, cached=False, centre=centre)
        return new, (loss(new[0], centre) / loss(carry[0], centre), get(new[1], "status"))

    _, (left, status) = jax.lax.scan(body, (jnp.ones(5), optimiser.init(jnp.ones(5))), centres)
    assert status[60] == Status.NONFINITE_START
    assert (np.delete(status, 60) == Status.CONVERGED).all() and (np.delete(left, 60) < 1).all()
    conjugate = "conjugate" in str(jax.tree.structure(optimiser.init(jnp.ones(5)))).lower()
    assert np.median(left[40:60]) < (0.7 if conjugate else 0.1)


@pytest.mark.slow
def test_a_batch_that_differs_only_by_rounding_changes_nothing(options):
    optimiser, x0 = jaxcgd.cg_descent(**options), rosenbrock_start(6)

    @jax.jit
    def final(jitter):
        def body(k, carry):
            weight = 1 + jitter * k
            return step(optimiser, lambda x: weight * rosenbrock(x), *carry, cached=False)

        return jax.lax.fori_loop(0, 12, body, (x0, optimiser.init(x0)))[0]

    np.testing.assert_allclose(final(1e-14), final(0.0), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cg", "lbfgs"])
def test_the_parameters_and_every_search_stay_in_the_box(method):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(40, 20)), 10 * random.normal(size=40)
    lower, upper = -random.random(20), random.random(20)
    spy, points = recorded(lambda x: jnp.sum((a @ x - b) ** 2))
    optimiser = jaxcgd.cg_descent(method=method, bounds=(lower, upper))
    path, _ = train(optimiser, spy, 50 * random.normal(size=20), 60)
    jax.effects_barrier()
    for visited in np.array(points[1:]), path:
        assert ((lower <= visited) & (visited <= upper)).all()
    expected = scipy.optimize.lsq_linear(a, b, (lower, upper), method="bvls")
    np.testing.assert_allclose(path[-1], expected.x, atol=1e-7)
    np.testing.assert_array_equal(path[-1] == upper, expected.active_mask > 0)


@pytest.mark.slow
def test_traced_bounds_that_leave_no_point_move_nothing():
    def run(lower):
        return train(jaxcgd.cg_descent(bounds=(lower, 1)), rosenbrock, rosenbrock_start(), 2)

    path, states = jax.jit(run)(2.0)
    assert (path == rosenbrock_start()).all()
    assert (get(states, "status") == Status.INVALID_BOUNDS).all()


@pytest.mark.parametrize("method", ["cg", *slow("lbfgs")])
def test_a_loss_with_aux(method):
    optimiser = jaxcgd.cg_descent(method=method, has_aux=True)

    def loss(x):
        return rosenbrock(x), {"mean": x.mean()}

    def body(_, carry):
        x, state = carry
        (value, _), grad = jax.value_and_grad(loss, has_aux=True)(x)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    x0 = rosenbrock_start()
    np.testing.assert_allclose(jax.lax.fori_loop(0, 80, body, (x0, optimiser.init(x0)))[0], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.inject_hyperparams(jaxcgd.cg_descent)(method="auto", bounds=(-2, 2)),
        lambda: optax.inject_hyperparams(jaxcgd.cg_descent, static_args="preconditioner")(
            preconditioner=halved, theta=2.0
        ),
        lambda: optax.apply_if_finite(jaxcgd.cg_descent(method="lbfgs"), 3),
        lambda: optax.chain(optax.clip_by_global_norm(1.0), jaxcgd.cg_descent(method="bfgs")),
    ],
)
def test_wrappers(make):
    np.testing.assert_allclose(train(make(), rosenbrock, rosenbrock_start(), 200)[0][-1], 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_complex_and_mixed_parameters(strict, method):
    def loss(p):
        return jnp.sum(jnp.abs(p["z"] - (1 + 2j)) ** 2) + (p["r"].astype(float) - 3) ** 2

    start = {"z": jnp.zeros(2, complex), "r": jnp.float32(0), "none": None}
    path, _ = train(jaxcgd.cg_descent(method=method), loss, start, 15, cached=False)
    np.testing.assert_allclose([*path["z"][-1], path["r"][-1]], [1 + 2j, 1 + 2j, 3], atol=1e-5)


def test_auto_chooses_by_size():
    def copies(n):
        state = jax.eval_shape(
            jaxcgd.cg_descent(method="auto").init, jax.ShapeDtypeStruct((n,), float)
        )
        return round(optax.tree.size(state) / n)

    # Three copies, and the dense matrix or two for each pair. 400 pairs have a matrix of 80 more.
    wanted = {1500: 1503, 2000: 883, 8000: 204, 100_000: 103, 10**7: 15, 10**8: 3}
    assert {n: copies(n) for n in wanted} == wanted


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Did you mean 'lbfgs'"):
        jaxcgd.cg_descent(method="lbfg")
    with pytest.raises(ValueError, match="constants of method='cg'"):
        jaxcgd.cg_descent(method="lbfgs", theta=2)
    with pytest.raises(ValueError, match="at most 5000 unknowns"):
        jaxcgd.cg_descent(method="bfgs").init(jnp.zeros(5001))
    with pytest.raises(ValueError, match="lower > upper"):
        jaxcgd.cg_descent(bounds=(1, 0)).init(jnp.zeros(3))
    x0 = rosenbrock_start()
    for other, message in [("cg", "other options"), ("bfgs", "another method")]:
        state = jaxcgd.cg_descent(method=other).init(x0)
        with pytest.raises(ValueError, match=message):
            step(jaxcgd.cg_descent(method="lbfgs"), rosenbrock, x0, state, cached=False)


@pytest.mark.parametrize("method", ["cg", *slow("lbfgs", "auto")])
def test_a_leaf_that_a_chain_freezes_stays_and_the_rest_is_trained(method):
    """The frozen leaf has no gradient at the start, so it cannot be told from a free one there."""

    def loss(p):
        return jnp.sum(np.array([1, 30, 900]) * (p["w"] - 2) ** 2) + (p["b"] - p["w"].sum()) ** 2

    optimiser = optax.chain(optax.freeze({"w": False, "b": True}), jaxcgd.cg_descent(method=method))

    start = {"w": jnp.zeros(3), "b": jnp.zeros(())}
    end, state = jax.tree.map(lambda path: path[-1], train(optimiser, loss, start, 30))
    right = np.linalg.solve(np.diag([1, 30, 900]) + 1, [2, 60, 1800])
    assert end["b"] == 0 and get(state, "grad")["b"] == pytest.approx(-2 * right.sum())
    np.testing.assert_allclose(end["w"], right, rtol=1e-6)


CHAINED = ["cg", *slow("auto", "lbfgs", "cg2005", "prp+")]
FEATURES = np.random.default_rng(0).normal(size=(40, 5)) * np.geomspace(1, 0.03, 5)
TARGETS = FEATURES @ np.arange(5.0) + 1


def regression(p):
    return jnp.sum((FEATURES @ p["w"] + p["b"] - TARGETS) ** 2) / 2


def trained_in_chain(first, method, loss=regression):
    optimiser = optax.chain(first, jaxcgd.cg_descent(method=method))
    path, states = train(optimiser, loss, {"w": jnp.zeros(5), "b": jnp.zeros(())}, 80)
    return jax.tree.map(lambda a: a[-1], (path, states))


@pytest.mark.parametrize("method", CHAINED)
def test_weight_decay_in_a_chain_gives_the_ridge_solution(method):
    end, state = trained_in_chain(optax.add_decayed_weights(3.0, {"w": True, "b": False}), method)
    design = np.c_[FEATURES, np.ones(40)]
    ridge = np.linalg.solve(design.T @ design + np.diag([3] * 5 + [0]), design.T @ TARGETS)
    np.testing.assert_allclose([*end["w"], end["b"]], ridge, atol=1e-7)
    assert get(state, "value") == pytest.approx(regression(end))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cg", "auto", "lbfgs"])
@pytest.mark.parametrize(
    "first", [optax.clip_by_global_norm(0.01), optax.clip(0.5), optax.scale(3)]
)
def test_a_chain_that_only_bends_the_gradient_reaches_the_minimum(first, method):
    assert regression(trained_in_chain(first, method)[0]) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cg", "auto", "lbfgs"])
def test_a_gradient_that_a_chain_has_cleared_of_nan_trains_the_rest(method):
    def loss(p):
        return regression(p) + 0 * jnp.sqrt(p["b"])

    end, _ = trained_in_chain(optax.zero_nans(), method, loss)
    assert end["b"] == 0
    np.testing.assert_allclose(end["w"], np.linalg.lstsq(FEATURES, TARGETS)[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cg", "auto"])
def test_a_chain_that_points_uphill_moves_nothing_and_says_so(method):
    end, state = trained_in_chain(optax.scale(-1), method)
    assert not end["w"].any() and get(state, "status") == Status.NOT_DESCENT


@pytest.mark.parametrize("method", ["cg", *slow("auto")])
def test_a_training_loop_has_forward_mode_and_says_that_it_has_no_other(method):
    def trained(centre):
        loss = lambda p: jnp.sum(jnp.cosh(p - centre))  # noqa: E731
        return train(jaxcgd.cg_descent(method=method), loss, jnp.zeros(2), 2)[0][-1, 0]

    with pytest.raises(TypeError, match=r"no reverse-mode derivative.*jacfwd.*minimize"):
        jax.grad(trained)(0.1)
    difference = (trained(0.1 + 1e-6) - trained(0.1 - 1e-6)) / 2e-6
    assert jax.jacfwd(trained)(0.1) == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.slow
def test_a_step_can_donate_its_state(options):
    optimiser, params = jaxcgd.cg_descent(**options), jnp.zeros(6)
    update = jax.jit(lambda *carry: step(optimiser, rosenbrock, *carry), donate_argnums=(0, 1))
    assert rosenbrock(update(*update(params, optimiser.init(params)))[0]) < 5


@pytest.mark.slow
@pytest.mark.parametrize("options", ["long memory", "lbfgs", "bfgs", "scaled cg"], indirect=True)
def test_many_leaves_take_the_steps_of_one(options):
    optimiser, start = jaxcgd.cg_descent(**options), rosenbrock_start(30)
    leaves = [start[:12].reshape(2, 2, 3), start[12:28].reshape(4, 4), start[28:]]
    path, _ = train(optimiser, lambda p: rosenbrock(ravel_pytree(p)[0]), leaves, 10)
    end = ravel_pytree([leaf[-1] for leaf in path])[0]
    np.testing.assert_allclose(end, train(optimiser, rosenbrock, start, 10)[0][-1], atol=1e-7)


@pytest.mark.slow
def test_training_keeps_its_matrix_where_the_noise_is_a_large_share_of_the_loss(float32):
    curvatures = jnp.geomspace(1, 1e-4, 20)

    def loss(p):
        return jnp.sum(curvatures * p * p) + 1e-6 * jax.lax.stop_gradient(jnp.sin(1e6 * p.sum()))

    path, _ = train(jaxcgd.cg_descent(method="auto"), loss, jnp.ones(20), 150)
    assert abs(path[-1]).max() < 1e-4
