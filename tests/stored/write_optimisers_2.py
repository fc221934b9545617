"""How the samples here of `cg_descent` with the options of 0.2.0 were written."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcgd

# One for each kind of memory: the options, and the number of parameters.
KINDS = {
    "dense": ({"method": "auto"}, 4),
    "long-memory": ({"method": "auto"}, 2001),  # stored with 50 pairs, fewer than init gives
    "longest-memory": ({"method": "auto"}, 1501),  # and this with 200
    "400-pairs": ({"method": "auto"}, 1501),
    "lbfgs": ({"method": "lbfgs"}, 4),
    "bounded-cg": ({"bounds": (-5, 5)}, 4),
}


def loss(x):
    return jnp.sum((1 + np.arange(x.size) % 4) * jnp.cosh(x - 1))


def start(kind):
    options, n = KINDS[kind]
    return jnp.zeros(n), jaxcgd.cg_descent(**options).init(jnp.zeros(n))


def train(kind, carry, steps):
    def step(_, carry):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = jaxcgd.cg_descent(**KINDS[kind][0]).update(
            grad, state, x, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(x, updates), state

    return jax.lax.fori_loop(0, steps, step, carry)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    trained = {kind: jax.device_get(train(kind, start(kind), 2)) for kind in KINDS}
    for kind, carry in trained.items():
        leaves = {jax.tree_util.keystr(p): a for p, a in jax.tree.leaves_with_path(carry)}
        with (Path(__file__).parent / f"cg_descent-{kind}-2.npz").open("xb") as file:
            np.savez_compressed(file, **leaves)
    with (Path(__file__).parent / "cg_descent-dense-2.pkl").open("xb") as file:
        pickle.dump(trained["dense"], file)
