"""Full-batch training in float32: physics-informed networks, and a larger regression."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxcgd
from benchmarks.common import Run, geometric_mean, table
from benchmarks.store import Row, Store

OURS, REFERENCE = 'cg_descent(method="auto")', "optax.lbfgs"
OPTIMISERS = {
    OURS: jaxcgd.cg_descent(method="auto"),
    "cg_descent()": jaxcgd.cg_descent(),
    REFERENCE: optax.lbfgs(),
    "optax.adam(0.001)": optax.adam(1e-3),
}
_STEPS_PER_CALL = 10

Loss = Callable[[Any], jax.Array]


def _network(layers: Any, x: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return (x @ layers[-1][0] + layers[-1][1])[..., 0]


def _second(u: Callable[[jax.Array], jax.Array], x: jax.Array, axis: int) -> tuple[Any, Any]:
    """The first and second derivatives along one axis."""
    unit = jnp.zeros_like(x).at[:, axis].set(1)
    return jax.jvp(lambda x: jax.jvp(u, (x,), (unit,))[1], (x,), (unit,))


def _poisson(random: np.random.Generator) -> Loss:
    """-laplace(u) = f on a square, with the boundary values as a penalty."""
    inside = jnp.asarray(random.uniform(-1, 1, (512, 2)))
    edge = inside[:128] / jnp.abs(inside[:128]).max(axis=1, keepdims=True)
    source = 2 * np.pi**2 * jnp.sin(np.pi * inside).prod(axis=1)

    def loss(layers: Any) -> jax.Array:
        u = functools.partial(_network, layers)
        laplacian = _second(u, inside, 0)[1] + _second(u, inside, 1)[1]
        return jnp.mean((laplacian + source) ** 2) + 10 * jnp.mean(u(edge) ** 2)

    return loss


def _burgers(random: np.random.Generator) -> Loss:
    """u_t + u u_x = 0.05 u_xx from u = -sin(pi x), with the conditions built in."""
    points = jnp.asarray(random.uniform([0, -1], 1, (512, 2)))

    def loss(layers: Any) -> jax.Array:
        def u(p: jax.Array) -> jax.Array:
            t, x = p.T
            return t * (1 - x**2) * _network(layers, p) - jnp.sin(np.pi * x)

        u_x, u_xx = _second(u, points, 1)
        return jnp.mean((_second(u, points, 0)[0] + u(points) * u_x - 0.05 * u_xx) ** 2)

    return loss


def _allen_cahn(random: np.random.Generator) -> Loss:
    """u_t = 0.01 u_xx + u - u^3 from u = x^2 cos(pi x). No constant was chosen on this one."""
    points = jnp.asarray(random.uniform([0, -1], 1, (512, 2)))

    def loss(layers: Any) -> jax.Array:
        def u(p: jax.Array) -> jax.Array:
            t, x = p.T
            return t * (1 - x**2) * _network(layers, p) + x**2 * jnp.cos(np.pi * x)

        u_t, u_xx = _second(u, points, 0)[0], _second(u, points, 1)[1]
        return jnp.mean((u_t - 0.01 * u_xx - u(points) + u(points) ** 3) ** 2)

    return loss


def _regression(random: np.random.Generator) -> Loss:
    x = jnp.asarray(random.uniform(-1, 1, (1024, 4)))
    y = jnp.sin(3 * x[:, 0] * x[:, 1]) + jnp.exp(x[:, 2]) * x[:, 3] ** 2
    return lambda layers: jnp.mean((_network(layers, x) - y) ** 2)


MODELS = {
    "Poisson": (_poisson, [2, 22, 22, 1]),
    "Burgers": (_burgers, [2, 22, 22, 22, 1]),
    "Poisson, wider": (_poisson, [2, 29, 29, 29, 1]),
    "Allen-Cahn": (_allen_cahn, [2, 24, 24, 24, 24, 1]),
    "regression": (_regression, [4, 100, 100, 1]),
}


def _train(model: str, name: str, seeds: int, seconds: float) -> list[Row]:
    (make, widths), optimiser = MODELS[model], OPTIMISERS[name]
    loss = make(np.random.default_rng(0))
    cached = optax.value_and_grad_from_state(loss)

    def step(_: Any, carry: Any) -> Any:
        params, state = carry
        both = jax.value_and_grad(loss)(params) if "adam" in name else cached(params, state=state)
        updates, state = optimiser.update(
            both[1], state, params, value=both[0], grad=both[1], value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    def start(seed: int) -> Any:
        random = np.random.default_rng(seed)
        params = [
            (jnp.asarray(random.normal(size=(a, b)) / a**0.5), jnp.zeros(b))
            for a, b in itertools.pairwise(widths)
        ]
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
    return rows


def _losses(store: Store, model: str, name: str, seconds: float) -> np.ndarray:
    rows = store.select(case=model, optimiser=name)
    return np.array([r["losses"][np.searchsorted(r["times"], seconds, "right") - 1] for r in rows])


def full_batch(run: Run) -> str:
    """The loss after equal time from random starts: three for auto and optax.lbfgs, else one."""
    seeds, seconds = (1, 0.3) if run.quick else (3, 8.0)

    def case(model: str) -> list[Row]:
        counts = dict.fromkeys(OPTIMISERS, 1) | {OURS: seeds, REFERENCE: seeds}
        return [row for name in OPTIMISERS for row in _train(model, name, counts[name], seconds)]

    models = list(MODELS)[: 1 if run.quick else None]
    with jax.enable_x64(False):
        store = run.measure("pinn", {model: functools.partial(case, model) for model in models})
    moments = 3 / 8 * seconds, seconds
    figure, lines = Figure(figsize=(14, 3.2), layout="constrained"), []
    for ax, model in zip(figure.subplots(1, len(MODELS)), models, strict=False):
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
        lines.append([model, rows[0]["n"], *finals, *cells])
    figure.axes[0].set(ylabel="loss")
    figure.axes[0].legend(fontsize="small")
    run.save(figure, "pinn")
    header = "model", "n", *OPTIMISERS, *(f"{REFERENCE} / auto at {t:g} s" for t in moments)
    return f"After {seconds:g} s.\n\n{table(header, lines)}"
