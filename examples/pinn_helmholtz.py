"""A physics-informed network, trained with Adam and then polished with CG_DESCENT.

It solves u'' = -(3 pi)^2 sin(3 pi t) with u(0) = u(1) = 0, whose answer is sin(3 pi t).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxcgd

STEPS = 1000
times = jnp.linspace(0, 1, 64)
frequency = 3 * jnp.pi


def network(params, t):
    hidden = jnp.tanh(params["w1"] * (2 * t - 1) + params["b1"])
    hidden = jnp.tanh(hidden @ params["w2"] + params["b2"])
    return t * (1 - t) * (hidden @ params["w3"])  # meets the boundary conditions exactly


def loss(params):
    curvature = jax.vmap(jax.grad(jax.grad(network, 1), 1), (None, 0))(params, times)
    return jnp.mean((curvature / frequency**2 + jnp.sin(frequency * times)) ** 2)


def train(optimiser, params, steps):
    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(params, updates), state), value

    (params, _), losses = jax.lax.scan(step, (params, optimiser.init(params)), length=steps)
    return params, losses


def error(params):
    return jnp.abs(jax.vmap(network, (None, 0))(params, times) - jnp.sin(frequency * times))


shapes = {"w1": (16,), "b1": (16,), "w2": (16, 16), "b2": (16,), "w3": (16,)}
keys = dict(zip(shapes, jax.random.split(jax.random.key(0), len(shapes)), strict=True))
start = {
    name: jax.random.normal(keys[name], shape) / len(shape) ** 2 for name, shape in shapes.items()
}

adam = optax.adam(3e-3)
rough, warm_up = train(adam, start, STEPS)
# A CG step takes about two more evaluations, so Adam is given three times the steps.
runs = {
    "more Adam": train(adam, rough, 3 * STEPS),
    "cg_descent": train(jaxcgd.cg_descent(), rough, STEPS),
}

figure, (curves, errors) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
curves.semilogy(warm_up, color="grey", label="Adam")
for label, (params, losses) in runs.items():
    print(f"{label}: loss {loss(params):.1e}, largest error {error(params).max():.1e}")
    curves.semilogy(STEPS + jnp.arange(losses.size), losses, label=label)
    errors.semilogy(times[1:-1], error(params)[1:-1], label=label)
curves.set(xlabel="step", ylabel="loss")
errors.set(xlabel="t", ylabel="error")
curves.legend()
figure.savefig("pinn_polish.png", dpi=120)
print("wrote pinn_polish.png")
