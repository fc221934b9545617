"""Training loops in float32: loss against wall time, and the size of the state."""

import functools
import itertools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import jaxcgd
from benchmarks.common import Run, table
from benchmarks.store import Row

OPTIMISERS = {
    "cg_descent": jaxcgd.cg_descent(),
    "optax.lbfgs": optax.lbfgs(),
    **{f"optax.adam({rate})": optax.adam(rate) for rate in (1e-3, 1e-2)},
}
BATCHES = {"full batch": None, "batches of 512": 512, "batches of 32": 32}
_STEPS_PER_CALL = 5


def _loss(layers: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    logits = x @ layers[-1][0] + layers[-1][1]
    errors = optax.softmax_cross_entropy_with_integer_labels(logits, y)
    return errors.mean() + 1e-4 * optax.tree.norm(layers, squared=True)


def _train(name: str, batch: int | None, seconds: float) -> Row:
    images, labels = load_digits(return_X_y=True)
    x, y = jnp.asarray(images / 16), jnp.asarray(labels)
    random, optimiser = np.random.default_rng(0), OPTIMISERS[name]
    params = [
        (jnp.asarray(random.normal(size=(a, b)) / a**0.5), jnp.zeros(b))
        for a, b in itertools.pairwise([64, 64, 10])
    ]

    def step(carry: Any, rows: jax.Array) -> tuple[Any, None]:
        params, state = carry
        data = {"x": x, "y": y} if batch is None else {"x": x[rows], "y": y[rows]}
        if batch is None and "adam" not in name:
            value, grad = optax.value_and_grad_from_state(_loss)(params, state=state, **data)
        else:
            value, grad = jax.value_and_grad(_loss)(params, **data)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=_loss, **data
        )
        return (optax.apply_updates(params, updates), state), None

    def draw() -> np.ndarray:
        return random.integers(len(y), size=(_STEPS_PER_CALL, batch or 1), dtype=np.int32)

    carry = params, optimiser.init(params)
    steps = (
        jax.jit(lambda carry, rows: jax.lax.scan(step, carry, rows)[0])
        .lower(carry, draw())
        .compile()
    )
    whole_loss = jax.jit(_loss)
    times, losses, elapsed = [], [], 0.0
    while elapsed < seconds:
        rows, start = draw(), time.perf_counter()
        carry = jax.block_until_ready(steps(carry, rows))
        elapsed += time.perf_counter() - start
        if not times or elapsed > min(1.05 * times[-1], seconds):
            times.append(elapsed)
            losses.append(float(whole_loss(carry[0], x, y)))
    copies = optax.tree.size(carry[1]) / optax.tree.size(params)
    return {"optimiser": name, "times": times, "losses": losses, "copies": copies}


def digits(run: Run) -> str:
    """A 64-64-10 network on scikit-learn's digits: the loss on all the data, after equal time."""
    seconds = 0.3 if run.quick else 2.0

    def case(batch: int | None) -> list[Row]:
        return [_train(name, batch, seconds) for name in OPTIMISERS]

    with jax.enable_x64(False):
        store = run.measure(
            "training", {label: functools.partial(case, b) for label, b in BATCHES.items()}
        )
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for ax, label in zip(figure.subplots(1, 3, sharey=True), BATCHES, strict=True):
        for row in store.select(case=label):
            ax.loglog(row["times"], row["losses"], label=row["optimiser"])
        ax.set(title=label, xlabel="seconds", ylim=(0.025, 3), xlim=(seconds / 200, seconds))
    figure.axes[0].set(ylabel="loss on all the data")
    figure.axes[0].legend()
    run.save(figure, "training")

    def cell(row: Row) -> str:
        return " / ".join(
            f"{np.interp(t, row['times'], row['losses']):.4f}" for t in (seconds / 10, seconds)
        )

    lines = [
        [name, f"{rows[0]['copies']:.1f}", *map(cell, rows)]
        for name in OPTIMISERS
        if (rows := store.select(optimiser=name))
    ]
    return f"Loss after {seconds / 10:g} s / {seconds:g} s.\n\n" + table(
        ["optimiser", "state, in copies", *BATCHES], lines
    )
