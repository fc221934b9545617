import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import recorded, rosenbrock, rosenbrock_start, spd_matrix
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxcgd
from jaxcgd import Status

get = optax.tree.get

OPTIMISERS = {
    "whole": jaxcgd.cg_descent,
    "halves": lambda: optax.chain(
        jaxcgd.scale_by_conjugate_gradient(),
        optax.scale(-1),
        jaxcgd.scale_by_hager_zhang_linesearch(),
    ),
    "lbfgs": lambda: optax.lbfgs(linesearch=jaxcgd.scale_by_hager_zhang_linesearch()),
    "injected": lambda: optax.inject_hyperparams(jaxcgd.cg_descent)(sigma=0.5),
    "guarded": lambda: optax.apply_if_finite(jaxcgd.cg_descent(), 3),
    "clipped": lambda: optax.chain(optax.clip_by_global_norm(1.0), jaxcgd.cg_descent()),
}


def step(optimiser, loss, params, state, cached=True, **data):
    if cached:
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **data)
    else:
        value, grad = jax.value_and_grad(loss)(params, **data)
    updates, state = optimiser.update(
        grad, state, params, value=value, grad=grad, value_fn=loss, **data
    )
    return optax.apply_updates(params, updates), state


def train(optimiser, loss, params, steps, cached=True):
    """The parameters and the state after every step."""

    def body(carry, _):
        carry = step(optimiser, loss, *carry, cached)
        return carry, carry

    return jax.lax.scan(body, (params, optimiser.init(params)), length=steps)[1]


@pytest.mark.parametrize("name", OPTIMISERS)
def test_converges_in_a_scan_and_later_updates_are_harmless(name):
    path, states = train(OPTIMISERS[name](), rosenbrock, rosenbrock_start(), 300)
    np.testing.assert_allclose(path[150:], 1, atol=1e-9)
    if name != "lbfgs":  # optax's own part divides by zero at an exact minimum
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states))


def test_float32_under_vmap(float32):
    starts = jnp.array([[-1.2, 1], [1, 1], [np.nan, 0]])
    path, states = jax.vmap(lambda x: train(jaxcgd.cg_descent(), rosenbrock, x, 100))(starts)
    np.testing.assert_allclose(path[:2, -1], 1, atol=1e-3)
    assert get(states, "status")[:, 0].tolist() == [
        Status.CONVERGED,
        Status.NOT_DESCENT,
        Status.NONFINITE_START,
    ]


def test_takes_the_steps_of_minimize():
    path, _ = train(jaxcgd.cg_descent(), rosenbrock, rosenbrock_start(300), 10)
    direct = jaxcgd.minimize(rosenbrock, rosenbrock_start(300), method="cg", maxiter=10)
    np.testing.assert_allclose(path[-1], direct.x, atol=1e-8)


@pytest.mark.parametrize("name", ["whole", "lbfgs"])
def test_no_evaluation_is_repeated_and_all_are_counted(name):
    spy, points = recorded(rosenbrock)
    _, states = train(OPTIMISERS[name](), spy, rosenbrock_start(), 12)
    jax.effects_barrier()
    assert (
        len(points)
        == 1 + get(states, "num_linesearch_steps").sum()
        == len(np.unique(points, axis=0))
    )


@pytest.mark.parametrize("name", ["whole", "halves", "injected"])
@pytest.mark.parametrize(
    "dtypes", [["float32"], ["bfloat16"], ["float32", "float64"], ["complex64"]]
)
def test_state_types_never_change(name, dtypes):
    optimiser = OPTIMISERS[name]()
    params = {"frozen": None, "leaves": [jnp.ones(3, dtype) for dtype in dtypes]}

    def loss(p):
        return sum(jnp.sum(jnp.abs(leaf) ** 2) for leaf in p["leaves"])

    before = params, optimiser.init(params)
    after = jax.eval_shape(functools.partial(step, optimiser, loss), *before)
    describe = functools.partial(jax.tree.map, lambda a: (a.shape, a.dtype, a.weak_type))
    assert describe(after) == describe(before)


def test_complex_parameters_and_a_finer_loss():
    def loss(z):
        return jnp.sum(jnp.arange(1.0, 4) * jnp.abs(z - (1 + 2j)) ** 2)

    path, _ = train(jaxcgd.cg_descent(), loss, jnp.zeros(3, jnp.complex64), 10, cached=False)
    np.testing.assert_allclose(path[-1], 1 + 2j, atol=1e-5)


def test_state_is_two_copies_of_the_parameters():
    state = jaxcgd.cg_descent().init(jnp.zeros(1000))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 2020


def test_mini_batches_take_beta_from_one_batch_and_go_downhill_for_the_next():
    def loss(x, a, b):
        return 0.5 * x @ a @ x - b @ x

    optimiser, random = jaxcgd.cg_descent(), np.random.default_rng(0)
    update = jax.jit(functools.partial(step, optimiser, loss, cached=False))
    x, carried, conjugate = np.ones(30), 0, 0
    state = optimiser.init(x)
    for k in range(12):
        a, b = spd_matrix(30, 10, seed=k), random.normal(size=30)
        new, state = update(x, state, a=a, b=b)
        g, moved = a @ x - b, np.asarray(new - x)
        assert g @ moved < 0 and loss(new, a, b) < loss(x, a, b)
        d = -g + carried
        if d @ moved > (1 - 1e-9) * np.linalg.norm(d) * np.linalg.norm(moved):
            conjugate += 1
        else:
            d = -g
            np.testing.assert_allclose(
                moved / np.linalg.norm(moved), d / np.linalg.norm(d), atol=1e-9
            )
        x, y = np.asarray(new), a @ moved
        carried = (y @ (g + y) / (d @ y) - (y @ y) * (d @ (g + y)) / (d @ y) ** 2) * d
    assert conjugate >= 10


@pytest.mark.parametrize("name", ["whole", "lbfgs"])
def test_a_failed_search_stays_put_and_says_so(name):
    optimiser, x = OPTIMISERS[name](), jnp.ones(2)

    @jax.jit
    def attempt(grad, wall):
        def loss(p):
            return jnp.where(p[0] < wall, jnp.nan, 2 * jax.lax.stop_gradient(p @ p) - p @ p)

        return optimiser.update(grad, optimiser.init(x), x, value=2.0, grad=grad, value_fn=loss)

    cases = [
        (-2.0, 0.0, Status.LINE_SEARCH_FAILED),
        (2.0, 1.0, Status.LINE_SEARCH_FAILED),
        (np.nan, 0.0, Status.NONFINITE_START),
    ]
    for slope, wall, status in cases:
        updates, state = attempt(jnp.full(2, slope), wall)
        assert (updates == 0).all() and get(state, "status") == status
        assert get(state, "num_linesearch_steps") <= 32 and np.isfinite(get(state, "grad")).all()


@pytest.mark.parametrize("missing", ["value", "grad", "value_fn", "params"])
def test_a_missing_argument_shows_the_right_call(missing):
    optimiser, x = jaxcgd.cg_descent(), jnp.ones(2)
    arguments = {"params": x, "value": 1.0, "grad": x, "value_fn": jnp.sum}
    del arguments[missing]
    with pytest.raises(
        TypeError, match=rf"(?s)needs {missing} .*value=value, grad=grad, value_fn=loss"
    ):
        optimiser.update(x, optimiser.init(x), **arguments)


@pytest.mark.slow
def test_data_keywords_reach_value_fn_and_others_are_ignored():
    optimiser, x = jaxcgd.cg_descent(), jnp.zeros(())
    for loss in [lambda p, centre: (p - centre) ** 2, lambda p, **data: (p - data["centre"]) ** 2]:
        updates, _ = optimiser.update(
            -6.0, optimiser.init(x), x, value=9.0, grad=-6.0, value_fn=loss, centre=3.0, other=1
        )
        assert updates == pytest.approx(3)


def test_logistic_regression_matches_scikit_learn():
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)

    def loss(p):
        logits = features @ p["w"] + p["b"]
        return optax.sigmoid_binary_cross_entropy(logits, labels).sum() + p["w"] @ p["w"] / 2

    path, _ = train(jaxcgd.cg_descent(), loss, {"w": jnp.zeros(30), "b": jnp.zeros(())}, 100)
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels)
    np.testing.assert_allclose(path["w"][-1], model.coef_[0], atol=1e-6)
    np.testing.assert_allclose(path["b"][-1], model.intercept_[0], atol=1e-6)


def test_a_misspelt_data_keyword_draws_a_warning():
    optimiser, x = jaxcgd.cg_descent(), jnp.zeros(())
    call = {"value": 0.0, "grad": x, "value_fn": lambda p, centre=0.0: (p - centre) ** 2}
    with pytest.warns(UserWarning, match="takes no center.*default for centre"):
        jax.eval_shape(lambda: optimiser.update(x, optimiser.init(x), x, center=3.0, **call))


@pytest.mark.parametrize("name", ["whole", "lbfgs"])
def test_the_state_may_be_set_to_python_numbers(name):
    optimiser, x = OPTIMISERS[name](), rosenbrock_start()
    state = optax.tree.set(optimiser.init(x), learning_rate=1.0, noise=0.0)
    assert rosenbrock(step(optimiser, rosenbrock, x, state, cached=False)[0]) < rosenbrock(x)
