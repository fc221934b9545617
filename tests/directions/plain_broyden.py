"""Al-Baali's self-scaled Broyden update (1998), written plainly.

The choices of its two parameters are those of Urban, Stefanou and Pons (J. Comput. Phys., 2025).
"""

import jax
import jax.numpy as jnp


def updated(inverse: jax.Array, s: jax.Array, y: jax.Array, b: jax.Array) -> jax.Array:
    """The next inverse Hessian H, where ``b`` is s'H^-1 s / s'y."""
    hy = inverse @ y
    sy, yhy = s @ y, y @ hy
    h = yhy / sy
    a = jnp.maximum(b * h - 1, 1e-14)
    rho = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
    theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    phi, r, least = (1 - theta) / sigma, jnp.abs(sigma) ** (1 / (1 - s.size)), jnp.minimum(1, 1 / b)
    tau = jnp.where(theta <= 0, jnp.minimum(r * least, sigma), least * jnp.minimum(r, 1 / theta))
    v = s / sy - hy / yhy
    kept = inverse - jnp.outer(hy, hy / yhy) + jnp.outer(phi * yhy * v, v)
    return kept / tau + jnp.outer(s, s / sy)
