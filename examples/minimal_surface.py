"""The soap film that spans a bent wire: a minimal surface with 10,000 unknowns.

The wire is the edge of Scherk's surface, which is minimal, so the exact answer is known.
"""

import jax.numpy as jnp

import jaxcgd

POINTS = 102
u, v = jnp.meshgrid(jnp.linspace(-1.2, 1.2, POINTS), jnp.linspace(-1.2, 1.2, POINTS))
spacing = 2.4 / (POINTS - 1)
scherk = jnp.log(jnp.cos(u) / jnp.cos(v))


def area(inside, wire):
    """The area of the surface, with two triangles to a cell."""
    height = wire.at[1:-1, 1:-1].set(inside)
    du, dv = jnp.diff(height, axis=1) / spacing, jnp.diff(height, axis=0) / spacing
    lower = jnp.sqrt(1 + du[:-1] ** 2 + dv[:, :-1] ** 2)
    upper = jnp.sqrt(1 + du[1:] ** 2 + dv[:, 1:] ** 2)
    return spacing**2 * jnp.sum(lower + upper) / 2


flat = jnp.zeros((POINTS - 2, POINTS - 2))
result = jaxcgd.minimize(area, flat, args=(scherk,), gtol=1e-6)

print(result)
print(result.message)
print(f"area: {area(flat, scherk):.4f} at the start, {result.fun:.4f} at the end")
print(f"largest error: {jnp.abs(result.x - scherk[1:-1, 1:-1]).max():.1e}")
