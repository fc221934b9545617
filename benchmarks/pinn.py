"""Full-batch training: physics-informed networks, and a larger regression."""

import functools
import time
from typing import Any

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxcgd
from benchmarks.common import Run, geometric_mean, table
from benchmarks.store import Row, Store
from benchmarks.zoo import equations

OURS, REFERENCE = 'cg_descent(method="auto")', "optax.lbfgs"
OPTIMISERS = {
    OURS: jaxcgd.cg_descent(method="auto"),
    "cg_descent()": jaxcgd.cg_descent(),
    REFERENCE: optax.lbfgs(),
    "optax.adam(0.001)": optax.adam(1e-3),
}
_STEPS_PER_CALL = 10

MODELS = equations.TUNING | equations.HELD_OUT


def _train(model: str, name: str, seeds: int, seconds: float) -> list[Row]:
    network, optimiser = MODELS[model], OPTIMISERS[name]
    loss = network.loss
    cached = optax.value_and_grad_from_state(loss)

    def step(_: Any, carry: Any) -> Any:
        params, state = carry
        both = jax.value_and_grad(loss)(params) if "adam" in name else cached(params, state=state)
        updates, state = optimiser.update(
            both[1], state, params, value=both[0], grad=both[1], value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    def start(seed: int) -> Any:
        params = network.start(seed)
        return params, optimiser.init(params)

    many = functools.partial(jax.lax.fori_loop, 0, _STEPS_PER_CALL, step)
    steps, check, rows = jax.jit(many).lower(start(0)).compile(), jax.jit(loss), []
    for seed in range(seeds):
        carry, times, losses = jax.block_until_ready(start(seed)), [0.0], []
        while times[-1] < seconds:
            losses.append(float(check(carry[0])))
            began = time.perf_counter()
            carry = jax.block_until_ready(steps(carry))
            times.append(times[-1] + time.perf_counter() - began)
        # The last call ended after the time was up, and does not count.
        kept = np.unique(np.linspace(0, len(losses) - 1, 100).astype(int))
        curve = {"times": np.take(times, kept).tolist(), "losses": np.take(losses, kept).tolist()}
        rows.append({"optimiser": name, "n": optax.tree.size(carry[0]), **curve})
        rows[-1]["error"] = network.error(carry[0])
    return rows


def _losses(store: Store, model: str, name: str, seconds: float) -> np.ndarray:
    rows = store.select(case=model, optimiser=name)
    return np.array([r["losses"][np.searchsorted(r["times"], seconds, "right") - 1] for r in rows])


def full_batch(run: Run) -> str:
    """In float32, after equal time from random starts: three for auto and optax.lbfgs, else one."""
    seeds, seconds = (1, 0.3) if run.quick else (3, 8.0)

    def case(model: str) -> list[Row]:
        counts = dict.fromkeys(OPTIMISERS, 1) | {OURS: seeds, REFERENCE: seeds}
        return [row for name in OPTIMISERS for row in _train(model, name, counts[name], seconds)]

    models = list(MODELS)[: 1 if run.quick else None]
    with jax.enable_x64(False):
        store = run.measure("pinn", {model: functools.partial(case, model) for model in models})
    moments = 3 / 8 * seconds, seconds
    figure, lines = Figure(figsize=(12, 9), layout="constrained"), []
    for ax, model in zip(figure.subplots(3, 3).flat, models, strict=False):
        for colour, name in enumerate(OPTIMISERS):
            rows = store.select(case=model, optimiser=name)
            for row, label in zip(rows, [name, None, None], strict=False):
                ax.semilogy(row["times"], row["losses"], f"C{colour}", linewidth=1, label=label)
        ax.set(title=f"{model}, n = {rows[0]['n']:,}", xlabel="seconds")
        gains = [
            _losses(store, model, REFERENCE, t) / _losses(store, model, OURS, t) for t in moments
        ]
        cells = [f"{geometric_mean(g):.3g} ({g.min():.3g} to {g.max():.3g})" for g in gains]
        finals = [geometric_mean(_losses(store, model, name, seconds)) for name in OPTIMISERS]
        errors = [
            geometric_mean(row["error"] for row in store.select(case=model, optimiser=name))
            for name in (OURS, REFERENCE)
        ]
        lines.append([_label(model), rows[0]["n"], *finals, *cells, *errors])
    figure.axes[0].set(ylabel="loss")
    figure.axes[0].legend(fontsize="small")
    run.save(figure, "pinn")
    header = "model", "n", *OPTIMISERS, *(f"{REFERENCE} / auto at {t:g} s" for t in moments)
    return f"After {seconds:g} s.\n\n{table([*header, 'our error', 'its error'], lines)}"


def _label(model: str) -> str:
    return model + ", held out" * (model in equations.HELD_OUT)
