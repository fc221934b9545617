"""How the pickles of 0.3.0 here were written. It needs that release."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxcgd

SIZES = 3, 150


def wells(x):
    return jnp.sum((x * x - jnp.linspace(1, 2, x.size)) ** 2) + 1


if __name__ == "__main__":
    assert jaxcgd.__version__ == "0.3.0"
    jax.config.update("jax_enable_x64", True)
    states, solver = {}, jaxcgd.Solver(wells)
    for n in SIZES:  # from a saddle, so that they hold the verdicts of checks
        steps = [solver.init(jnp.zeros(n))]
        while not steps[-1].done:
            steps.append(solver.step(steps[-1]))
        states[n] = jax.device_get([steps[0], steps[2], *steps[-2:]])
    with (Path(__file__).resolve().parent / "pickles-3.pkl").open("xb") as file:
        pickle.dump(states, file)
