"""How the samples of format 4 here were written."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd

TIMES = np.linspace(0, 3, 9)
START = {"height": np.float64(3), "rate": np.float64(2)}


def residuals(p):
    """They vanish at a height of 2 and a rate of 1."""
    return p["height"] * jnp.exp(-p["rate"] * TIMES) - 2 * np.exp(-TIMES)


def misfit(p):
    return jnp.sum(residuals(p) ** 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = jaxcgd.minimize(misfit, START, maxiter=2, history=4)
    result, fit = jax.device_get((result, jaxcgd.least_squares(residuals, START)))
    leaves = {jax.tree_util.keystr(p): a for p, a in jax.tree.leaves_with_path(result.state)}
    with (Path(__file__).parent / "auto-small-4.npz").open("xb") as file:
        np.savez_compressed(file, **leaves)
    with (Path(__file__).parent / "pickles-0.5.pkl").open("xb") as file:
        pickle.dump({"result": result, "fit": fit}, file)
