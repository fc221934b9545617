"""How the pickles and Orbax checkpoints here were written. It needs jaxcgd 0.1.0."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import jaxcgd

# The options and the number of unknowns of each solve.
SOLVES = {
    "auto-small": ({}, 4),
    "auto-large": ({}, 30),
    "auto-preconditioned": ({"preconditioner": lambda v: v}, 4),
    "cg2005": ({"method": "cg2005"}, 4),
    "lbfgs": ({"method": jaxcgd.LBFGS(memory_size=3)}, 4),
}


def objective(p):
    x = jnp.append(p["a"], p["b"][0])
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), jnp.sum(x)


def value(p):
    return objective(p)[0]


def start(n):
    return {"b": (jnp.zeros(()),), "a": jnp.zeros(n - 1)}


def optimisers():
    search = jaxcgd.scale_by_hager_zhang_linesearch()
    halves = optax.chain(jaxcgd.scale_by_conjugate_gradient(), optax.scale(-1), search)
    return {"cg_descent": jaxcgd.cg_descent(), "halves": halves}


def train(optimiser, carry, steps):
    def step(_, carry):
        p, state = carry["params"], carry["state"]
        f, g = optax.value_and_grad_from_state(value)(p, state=state)
        updates, state = optimiser.update(g, state, p, value=f, grad=g, value_fn=value)
        return {"params": optax.apply_updates(p, updates), "state": state}

    return jax.lax.fori_loop(0, steps, step, carry)


if __name__ == "__main__":
    assert jaxcgd.__version__ == "0.1.0"
    jax.config.update("jax_enable_x64", True)
    folder = Path(__file__).resolve().parent
    results = {
        name: jaxcgd.minimize(objective, start(n), has_aux=True, maxiter=5, history=8, **options)
        for name, (options, n) in SOLVES.items()
    }
    trees = {name: result.state for name, result in results.items()}
    for name, optimiser in optimisers().items():
        trees[name] = train(optimiser, {"params": start(4), "state": optimiser.init(start(4))}, 5)
    others = {
        "line_search": jaxcgd.line_search(jnp.cosh, 1.0, -1.0),
        "Solver": jaxcgd.Solver(abs, method=jaxcgd.DaiLiao(t=0.2), linesearch=jaxcgd.LineSearch()),
        "values": [jaxcgd.CG(), jaxcgd.CG2005(), jaxcgd.LBFGS(), jaxcgd.Status.STOPPED],
        "functions": [getattr(jaxcgd, name) for name in jaxcgd.__all__],
    }
    with (folder / "pickles-1.pkl").open("xb") as file:
        pickle.dump(
            {
                "results": jax.device_get(results),
                "trees": jax.device_get(trees),
                **jax.device_get(others),
            },
            file,
        )
    for name in SOLVES:
        with (folder / f"{name}-leaves-1.npz").open("xb") as file:
            np.savez(file, *jax.tree.leaves(trees[name]))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax-1", jax.device_get(trees))
