"""States that a release wrote must open in every later one.

Never rewrite a file in `stored/`. For a new format, run this module to add files beside
them, and migrate the old ones.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import rosenbrock, rosenbrock_start

import jaxcgd
from jaxcgd._solve.state import FORMAT

STORED = Path(__file__).parents[1] / "stored"
OPTIMISERS = {
    "cg_descent": jaxcgd.cg_descent(),
    "halves": optax.chain(
        jaxcgd.scale_by_conjugate_gradient(),
        optax.scale(-1),
        jaxcgd.scale_by_hager_zhang_linesearch(),
    ),
}


def advance(kind, state, steps):
    """The state after more steps, from the start if `state` is None, and its point."""
    if kind not in OPTIMISERS:
        start = rosenbrock_start(4) if state is None else state
        result = jaxcgd.minimize(rosenbrock, start, method=kind, maxiter=steps, history=8)
        return result.state, result.x
    optimiser = OPTIMISERS[kind]

    def step(_, carry):
        x, inner = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=inner)
        updates, inner = optimiser.update(
            grad, inner, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return optax.apply_updates(x, updates), inner

    state = jax.lax.fori_loop(
        0, steps, step, state or (rosenbrock_start(4), optimiser.init(rosenbrock_start(4)))
    )
    return state, state[0]


def by_path(state):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


KINDS = ["cg", "lbfgs", "bfgs", *OPTIMISERS]


@pytest.mark.parametrize("kind", KINDS)
def test_format_1_opens_whole_and_goes_on(kind):
    stored = dict(np.load(STORED / f"{kind}-1.npz"))
    template = jax.eval_shape(lambda: advance(kind, None, 0)[0])
    layout = {path: (leaf.shape, leaf.dtype) for path, leaf in by_path(template).items()}
    assert layout == {path: (leaf.shape, leaf.dtype) for path, leaf in stored.items()}
    state = jax.tree.unflatten(
        jax.tree.structure(template), [jnp.asarray(stored[path]) for path in layout]
    )
    np.testing.assert_allclose(advance(kind, state, 300)[1], 1, atol=1e-5)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for kind in KINDS:
        with (STORED / f"{kind}-{FORMAT}.npz").open("xb") as file:
            np.savez(file, **by_path(advance(kind, None, 5)[0]))
