"""How the pickles of 0.4.0 here were written. It needs that release."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxcgd

SIZES = 3, 150


def wells(x):
    return jnp.sum((x * x - jnp.linspace(1, 2, x.size)) ** 2) + 1


if __name__ == "__main__":
    assert jaxcgd.__version__ == "0.4.0"
    jax.config.update("jax_enable_x64", True)
    kept = {str(n): jaxcgd.minimize(wells, jnp.full(n, 3.0), maxiter=2, history=4) for n in SIZES}
    kept["errors"] = jaxcgd.covariance(wells, jnp.linspace(1, 2, 3) ** 0.5)
    kept["line search"] = jaxcgd.line_search(wells, jnp.full(3, 3.0), -jnp.ones(3))
    kept["optax"] = jaxcgd.cg_descent(method="auto").init(jnp.ones(3))
    with (Path(__file__).resolve().parent / "pickles-0.4.pkl").open("xb") as file:
        pickle.dump(jax.device_get(kept), file)
