"""The two parameters of the self-scaled Broyden update (Al-Baali, 1998).

They are those that Urban, Stefanou and Pons (J. Comput. Phys., 2025) found best for networks. The
update scales the old inverse Hessian H by 1 / tau, and by a further 1 / sigma along the one
direction in which the members of Broyden's family differ. With both at 1 it is BFGS.
"""

import jax
import jax.numpy as jnp

from jaxcgd._base.trees import select


def parameters(a: jax.Array, h: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Return sigma and tau, from h = y'Hy / s'y and a = b h - 1, where b = s'H^-1 s / s'y."""
    b = (1 + a) / h
    rho = jnp.minimum(1, 1 / (b * (1 + jnp.sqrt(a / (1 + a)))))  # free of cancellation
    theta = jnp.minimum(1 / rho, (1 - b) / b)
    sigma = jnp.maximum(1 + a * theta, rho)
    root, growth = sigma ** (1 / (1 - size)), jnp.minimum(1, 1 / b)
    tau = select(
        sigma <= 1, jnp.minimum(root * growth, sigma), growth * jnp.minimum(root, 1 / theta)
    )
    return sigma, tau
