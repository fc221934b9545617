"""Against the real Flax, Equinox, optimistix and Orbax."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import orbax.checkpoint as ocp
import pytest
from problems import import_nnx, rosenbrock, rosenbrock_start, slow

import jaxcgd

X = np.linspace(-1, 1, 32)[:, None]
Y = np.sin(2 * X)


def error(model):
    return jnp.mean((jax.vmap(model)(X) - Y) ** 2)


@pytest.fixture
def nnx():
    return import_nnx()


def nnx_model(nnx):
    options = {"rngs": nnx.Rngs(0), "param_dtype": jnp.float64}
    return nnx.Sequential(nnx.Linear(1, 8, **options), jnp.tanh, nnx.Linear(8, 1, **options))


def equinox_model():
    return eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=jax.random.key(0))


@pytest.mark.slow
def test_nnx_optimizer(nnx):
    model = nnx_model(nnx)
    optimizer = nnx.Optimizer(model, jaxcgd.cg_descent(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, _, rest = nnx.split(model, nnx.Param, ...)
        value, grads = nnx.value_and_grad(error)(model)
        optimizer.update(
            model,
            grads,
            value=value,
            grad=grads,
            value_fn=lambda p: error(nnx.merge(graph, p, rest, copy=True)),
        )

    for _ in range(300):
        step(model, optimizer)
    assert error(model) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cg"])
def test_nnx_with_batch_norm_and_dropout(nnx, float32, method):
    """The search sees the dropout mask that gave the gradient, and leaves the statistics alone."""
    options = {"rngs": nnx.Rngs(0)}
    hidden = nnx.Linear(1, 16, **options), nnx.BatchNorm(16, **options), jnp.tanh
    model = nnx.Sequential(*hidden, nnx.Dropout(0.1, **options), nnx.Linear(16, 1, **options))
    optimizer = nnx.Optimizer(model, jaxcgd.cg_descent(method=method), wrt=nnx.Param)

    def misfit(model):
        return jnp.mean((model(np.float32(X)) - np.float32(Y)) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _, rest = nnx.split(nnx.clone(model), nnx.Param, ...)

        def same_batch(params):
            return misfit(nnx.merge(graph, params, rest, copy=True))

        value, grads = nnx.value_and_grad(misfit)(model)
        optimizer.update(model, grads, value=value, grad=grads, value_fn=same_batch)
        return value, same_batch(nnx.state(model, nnx.Param))

    before, after = np.array([step(model, optimizer) for _ in range(40)]).T
    assert (after < before).all() and np.median(before[20:]) < np.var(Y) / 5
    assert abs(model.layers[0].bias[...]).max() < 1  # the loss does not depend on it
    assert model.layers[3].rngs.count[...] == 40


@pytest.mark.parametrize("method", ["cg", *slow("auto")])
def test_equinox_training_loop(method):
    params, static = eqx.partition(equinox_model(), eqx.is_inexact_array)
    optimiser = jaxcgd.cg_descent(method=method)

    def loss(params):
        return error(eqx.combine(params, static))

    @eqx.filter_jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return eqx.apply_updates(params, updates), state

    state = optimiser.init(params)
    for _ in range(150):
        params, state = step(params, state)
    assert loss(params) < 1e-4


@pytest.mark.slow
def test_an_nnx_model_goes_through_minimize(nnx):
    graph, params = nnx.split(nnx_model(nnx))
    result = jaxcgd.minimize(lambda p: error(nnx.merge(graph, p)), params, maxiter=150)
    assert error(nnx.merge(graph, result.x)) < 1e-4


@pytest.mark.slow
def test_an_equinox_model_goes_through_minimize():
    params, static = eqx.partition(equinox_model(), eqx.is_inexact_array)
    result = jaxcgd.minimize(
        lambda p, static: error(eqx.combine(p, static)), params, (static,), maxiter=150
    )
    assert error(eqx.combine(result.x, static)) < 1e-4


@pytest.mark.parametrize("method", ["cg", *slow("auto")])
def test_optimistix_optax_minimiser(method):
    solver = optimistix.OptaxMinimiser(jaxcgd.cg_descent(method=method), rtol=1e-10, atol=1e-10)
    solution = optimistix.minimise(lambda x, _: rosenbrock(x), solver, rosenbrock_start())
    np.testing.assert_allclose(solution.value, 1, atol=1e-8)


def through_orbax(tree, template, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "saved", template)


@pytest.mark.parametrize("method", ["cg", *slow("auto", "lbfgs")])
def test_optimiser_state_survives_orbax(tmp_path, method):
    optimiser = jaxcgd.cg_descent(method=method)

    @jax.jit
    def five_steps(carry):
        def step(_, carry):
            x, state = carry["x"], carry["state"]
            value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
            updates, state = optimiser.update(
                grad, state, x, value=value, grad=grad, value_fn=rosenbrock
            )
            return {"x": optax.apply_updates(x, updates), "state": state}

        return jax.lax.fori_loop(0, 5, step, carry)

    fresh = {"x": rosenbrock_start(6), "state": optimiser.init(rosenbrock_start(6))}
    halfway = five_steps(fresh)
    restored = through_orbax(halfway, fresh, tmp_path)
    jax.tree.map(np.testing.assert_array_equal, five_steps(restored), five_steps(halfway))


@pytest.mark.slow
def test_solver_state_survives_orbax(tmp_path):
    solver = jaxcgd.Solver(rosenbrock)
    fresh = solver.init(rosenbrock_start(6))
    halfway = solver.step(solver.step(fresh))
    restored = through_orbax(halfway, fresh, tmp_path)
    jax.tree.map(np.testing.assert_array_equal, solver.step(restored), solver.step(halfway))


@pytest.mark.slow
def test_a_model_with_batch_norm_goes_through_minimize(nnx, float32):
    options = {"rngs": nnx.Rngs(0)}
    model = nnx.Sequential(nnx.Linear(1, 1, **options), nnx.BatchNorm(1, **options))
    graph, params, rest = nnx.split(model, nnx.Param, ...)
    x, y = np.float32(X), np.float32(Y)
    result = jaxcgd.minimize(
        lambda p: jnp.mean((nnx.merge(graph, p, rest, copy=True)(x) - y) ** 2), params
    )
    assert result.success and result.fun < np.var(Y) / 10
