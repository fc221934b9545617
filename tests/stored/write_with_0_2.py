"""How the pickles and the exported program of 0.2.0 here were written. It needs that release."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import optax

import jaxcgd


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1))


def optimisers():
    search = jaxcgd.scale_by_hager_zhang_linesearch()
    halves = optax.chain(jaxcgd.scale_by_conjugate_gradient(), optax.scale(-1), search)
    return [jaxcgd.cg_descent(), jaxcgd.cg_descent(method="auto"), halves]


def records(x):
    """A solve, and one of each type that an optimiser's state has."""
    first, second, halves = (optimiser.init(x) for optimiser in optimisers())
    return jaxcgd.minimize(bowl, x, gtol=1e-8, history=2), first, second, halves[0], halves[2]


if __name__ == "__main__":
    assert jaxcgd.__version__ == "0.2.0"
    jax.config.update("jax_enable_x64", True)
    folder, start = Path(__file__).resolve().parent, jnp.zeros(2)
    pickled = {
        "records": jax.device_get(records(start)),
        "Solver": jaxcgd.Solver(abs, method=jaxcgd.LBFGS(), linesearch=jaxcgd.LineSearch()),
        "names": {name: getattr(jaxcgd, name) for name in jaxcgd.__all__},
    }
    with (folder / "pickles-2.pkl").open("xb") as file:
        pickle.dump(pickled, file)
    with jax.default_device(jax.devices("cpu")[0]), (folder / "exported-2.bin").open("xb") as file:
        file.write(jax.export.export(jax.jit(records))(start).serialize())
