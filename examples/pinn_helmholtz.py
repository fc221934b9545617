"""A physics-informed network for a PDE in two dimensions, trained by three optimisers.

It solves the Helmholtz equation laplacian(u) + u = source on a square, with u = 0 on the edge.
Each optimiser gets the same time, after compiling.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxcgd

SECONDS = 2.0
WIDTHS = 2, 22, 22, 1  # 595 parameters


def exact(points):
    return jnp.sin(jnp.pi * points[..., 0]) * jnp.sin(2 * jnp.pi * points[..., 1])


def network(layers, points):
    hidden = points
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    edge = jnp.prod(1 - points**2, axis=-1)  # meets the boundary condition exactly
    return edge * (hidden @ layers[-1][0] + layers[-1][1])[..., 0]


def square(count, reach=1.0):
    line = jnp.linspace(-reach, reach, count)
    return jnp.stack(jnp.meshgrid(line, line), axis=-1)


inside = square(22, 0.98).reshape(-1, 2)
source = (1 - 5 * jnp.pi**2) * exact(inside)


def loss(layers):
    def second_derivative(axis):
        along = jnp.zeros_like(inside).at[:, axis].set(1)

        def first(points):
            return jax.jvp(lambda p: network(layers, p), (points,), (along,))[1]

        return jax.jvp(first, (inside,), (along,))[1]

    residual = second_derivative(0) + second_derivative(1) + network(layers, inside) - source
    return jnp.mean(residual**2) / jnp.mean(source**2)


def train(optimiser, params, searches):
    def step(_, carry):
        params, state, _ = carry
        if searches:  # the search has evaluated the new point already
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        else:
            value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state, value

    carry = params, optimiser.init(params), jnp.float32(0)
    steps = jax.jit(lambda carry: jax.lax.fori_loop(0, 20, step, carry)).lower(carry).compile()
    began, curve = time.perf_counter(), []
    while time.perf_counter() < began + SECONDS:
        carry = jax.block_until_ready(steps(carry))
        curve.append((time.perf_counter() - began, float(carry[2])))
    return carry[0], curve


keys = jax.random.split(jax.random.key(0), len(WIDTHS) - 1)
start = [
    (jax.random.normal(key, (a, b)) / a**0.5, jnp.zeros(b))
    for key, (a, b) in zip(keys, itertools.pairwise(WIDTHS), strict=True)
]
runs = {
    "Adam": train(optax.adam(3e-3), start, searches=False),
    "optax.lbfgs": train(optax.lbfgs(), start, searches=True),
    "cg_descent": train(jaxcgd.cg_descent(method="auto"), start, searches=True),
}

figure, (curves, *maps) = plt.subplots(1, 4, figsize=(14, 3.2), layout="constrained")
grid = square(101)
for ax, (label, (params, curve)) in zip(maps, runs.items(), strict=True):
    error = jnp.abs(network(params, grid) - exact(grid))
    print(f"{label}: loss {curve[-1][1]:.1e}, largest error {error.max():.1e}")
    curves.semilogy(*zip(*curve, strict=True), label=label)
    image = ax.imshow(error, extent=(-1, 1, -1, 1), norm="log", vmin=1e-5, vmax=1e-1)
    ax.set_title(f"error after {label}")
figure.colorbar(image, ax=maps)
curves.set(xlabel="seconds", ylabel="loss")
curves.legend()
figure.savefig("pinn_helmholtz.png", dpi=110)
print("wrote pinn_helmholtz.png")
