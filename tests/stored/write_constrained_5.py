"""How the sample of a constrained solve by Newton's method was written."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd

START, DISC = np.array([0.5, 0.1]), jaxcgd.Constraint(lambda x: x @ x, upper=2.0)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = jax.device_get(jaxcgd.minimize(jnp.sum, START, constraints=DISC, maxiter=4))
    with (Path(__file__).parent / "constrained-5.pkl").open("xb") as file:
        pickle.dump((result, jax.tree.leaves(result.state)), file)
