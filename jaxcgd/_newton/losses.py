"""SciPy's losses, as functions of a squared residual z."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

Loss = Callable[[jax.Array], jax.Array]

LOSSES: dict[str, Loss] = {
    "linear": lambda z: z,
    "huber": lambda z: jnp.where(z > 1, 2 * jnp.sqrt(jnp.where(z > 1, z, 1)) - 1, z),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def derivative(function: Loss) -> Loss:
    """Differentiate element by element."""
    return lambda z: jax.jvp(function, (z,), (jnp.ones_like(z),))[1]
