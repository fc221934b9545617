"""How the samples of format 2 here were written."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd

UNITS = np.geomspace(1e-6, 1e6, 200)


def cheap(x):
    return jnp.sum((x / UNITS - 1) ** 2 + (x / UNITS - 1) ** 4)


def costly(x):
    return jnp.sum(jnp.cosh(np.linspace(0.1, 1, 5)[:, None] * (x / UNITS - 1)))


PROBLEMS = {
    "cg": (cheap, UNITS * np.linspace(2, 3, 200)),
    "lbfgs": (costly, UNITS * np.linspace(2, 3, 200)),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, problem in PROBLEMS.items():
        result = jaxcgd.minimize(*problem, maxiter=2)
        assert result.method == name
        leaves = {jax.tree_util.keystr(p): a for p, a in jax.tree.leaves_with_path(result.state)}
        with (Path(__file__).parent / f"auto-{name}-2.npz").open("xb") as file:
            np.savez_compressed(file, **leaves)
