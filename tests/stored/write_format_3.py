"""How the samples of format 3 here were written."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd

SIZES = {"bfgs": 3, "cg": 120}


def on_sphere(start, n, **options):
    """The nearest point to (1, ..., 1) is at half of that, where the multiplier is -1."""
    limits = [
        jaxcgd.Constraint(lambda p: {"square": p["x"] @ p["x"]}, n / 4, n / 4),
        jaxcgd.Constraint(lambda p: p["x"][:2], upper=5),
    ]
    start = {"x": jnp.linspace(2, 3, n)} if start is None else start
    return jaxcgd.minimize(
        lambda p: jnp.sum((p["x"] - 1) ** 2), start, constraints=limits, history=4, **options
    )


def interrupted(n):
    return on_sphere(None, n, maxiter=3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    results = {name: jax.device_get(interrupted(n)) for name, n in SIZES.items()}
    for name, result in results.items():
        assert result.method == name and not result.success
        leaves = {jax.tree_util.keystr(p): a for p, a in jax.tree.leaves_with_path(result.state)}
        with (Path(__file__).parent / f"constrained-{name}-3.npz").open("xb") as file:
            np.savez_compressed(file, **leaves)
    with (Path(__file__).parent / "constrained-3.pkl").open("xb") as file:
        pickle.dump(results, file)
