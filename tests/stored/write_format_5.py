"""How the samples of format 5 here were written."""

import pickle
from pathlib import Path

import jax
import numpy as np
from stored.write_format_4 import START, misfit, residuals

import jaxcgd

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = jaxcgd.minimize(misfit, START, maxiter=2, history=4)
    result, fit = jax.device_get((result, jaxcgd.least_squares(residuals, START)))
    leaves = {jax.tree_util.keystr(p): a for p, a in jax.tree.leaves_with_path(result.state)}
    with (Path(__file__).parent / "newton-5.npz").open("xb") as file:
        np.savez_compressed(file, **leaves)
    with (Path(__file__).parent / "pickles-0.6.pkl").open("xb") as file:
        pickle.dump({"result": result, "fit": fit}, file)
