"""An obstacle problem: a membrane, fixed at its edge, is draped over three hills.

Its height minimises the stretching energy, with the hills as a lower bound.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxcgd

N = 96
x, y = jnp.meshgrid(*[jnp.linspace(-1, 1, N + 2)[1:-1]] * 2)


def hill(east, north, height):
    return height - 3 * ((x - east) ** 2 + (y - north) ** 2)


hills = jnp.stack([hill(-0.4, -0.3, 0.6), hill(0.45, -0.1, 0.45), hill(0, 0.5, 0.35)]).max(axis=0)


def energy(height):
    padded = jnp.pad(height, 1)
    return jnp.sum(jnp.diff(padded, axis=0) ** 2) + jnp.sum(jnp.diff(padded, axis=1) ** 2)


result = jaxcgd.minimize(energy, jnp.zeros((N, N)), bounds=(hills, None))
contact = result.x == hills  # a variable on its bound equals it exactly
print(f"{result.message} {contact.sum()} of {N * N} points touch, after {result.nit} iterations.")

figure = plt.figure(figsize=(10, 4), layout="constrained")
surface = figure.add_subplot(1, 2, 1, projection="3d", title="the membrane")
surface.plot_surface(x, y, result.x, cmap="viridis")
# Where the bound holds, the plain gradient is its Lagrange multiplier.
pressure = figure.add_subplot(1, 2, 2, title="the force from the hills")
force = jnp.where(contact, result.jac, jnp.nan)
figure.colorbar(pressure.imshow(force, origin="lower"))
figure.savefig("obstacle.png", dpi=100)
print("wrote obstacle.png")
