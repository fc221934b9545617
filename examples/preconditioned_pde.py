"""A preconditioner for a PDE energy, and the convergence plot that shows its effect.

The minimiser solves -laplacian(u) + u^3 = source on the unit square, with u = 0 on the
edge. The exact inverse of the Laplacian part makes the iteration count independent of the
grid.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxcgd

jax.config.update("jax_enable_x64", True)

N = 127
h = 1 / (N + 1)
grid = h * jnp.arange(1, N + 1)
source = 200 * jnp.exp(-30 * ((grid[:, None] - 0.3) ** 2 + (grid[None, :] - 0.6) ** 2))


def energy(u):
    padded = jnp.pad(u, 1)
    stretch = jnp.sum(jnp.diff(padded, axis=0) ** 2) + jnp.sum(jnp.diff(padded, axis=1) ** 2)
    return stretch / 2 + h**2 * jnp.sum(u**4 / 4 - source * u)


# The sine transform diagonalises the Laplacian, and is its own inverse.
sines = jnp.sqrt(2 * h) * jnp.sin(jnp.pi * jnp.outer(jnp.arange(1, N + 1), grid))
eigenvalues = 2 - 2 * jnp.cos(jnp.pi * grid)


def inverse_laplacian(residual):
    spectrum = sines @ residual @ sines
    return sines @ (spectrum / (eigenvalues[:, None] + eigenvalues[None, :])) @ sines


iterations = {}
for label, preconditioner in [("plain", None), ("preconditioned", inverse_laplacian)]:
    result = jaxcgd.minimize(
        energy, jnp.zeros((N, N)), gtol=1e-10, preconditioner=preconditioner, history=2000
    )
    iterations[label] = int(result.nit)
    print(f"{label}: {result.nit} iterations, energy {result.fun:.10f}. {result.message}")
    result.history.plot(label=label)

plt.legend()
plt.savefig("preconditioned_pde.png", dpi=120)
print("wrote preconditioned_pde.png")
