"""A peer: Al-Baali's self-scaled Broyden method (1998), with optax's strong Wolfe search.

The choices of its two parameters are those of Urban, Stefanou and Pons (J. Comput. Phys., 2025).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree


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


def minimise(fun: Callable[[Any], jax.Array], x0: Any, budget: Any) -> tuple[Any, jax.Array]:
    """The point after about ``budget`` evaluations, and their number."""
    flat, unravel = ravel_pytree(x0)
    search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")

    def of_flat(x: jax.Array) -> jax.Array:
        return fun(unravel(x))

    def step(carry: Any) -> Any:
        x, value, grad, inverse, state, count = carry
        newton = -inverse @ grad
        s, state = search.update(newton, state, x, value=value, grad=grad, value_fn=of_flat)
        y = state.grad - grad
        # A pair without curvature changes nothing: these two give H back.
        usable = s @ y > 0
        b = jnp.where(usable, -state.learning_rate * (s @ grad) / (s @ y), 1)
        inverse = updated(inverse, jnp.where(usable, s, newton), jnp.where(usable, y, -grad), b)
        count += state.info.num_linesearch_steps.astype(count.dtype)
        return x + s, state.value, state.grad, inverse, state, count

    first = jax.value_and_grad(of_flat)(flat)
    start = flat, *first, jnp.eye(flat.size), search.init(flat), jnp.int32(1)
    x, *_, count = jax.lax.while_loop(lambda carry: carry[-1] < budget, step, start)
    return unravel(x), count
