"""The work that people give a GPU. On a CPU its sizes are small, and it only shows that it runs."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import jaxcgd
from benchmarks import batches, fitting, solvers
from benchmarks.common import Run, rosenbrock, side_by_side, table
from benchmarks.solvers import Outcome
from benchmarks.store import Row

OURS, BARE, BARE_STEPS = "ours", "bare gradient", 20


class Work(NamedTuple):
    """The objective and each solver are functions of the start and the data."""

    fun: Callable[[Any, Any], jax.Array]
    x0: Any
    data: Any
    solvers: dict[str, Callable[[Any, Any], Outcome]]
    batched: bool = False


def _to_tolerance(fun: Any, x0: Any, data: Any, gtol: float, budget: int, batched: bool) -> Work:
    def solve(name: str, x: Any, data: Any) -> Outcome:
        return solvers.JITTED[name](lambda x: fun(x, data), x, gtol, budget)

    names = {OURS: "auto"} | {peer: peer for peer in batches.PEERS}
    return Work(fun, x0, data, {k: functools.partial(solve, v) for k, v in names.items()}, batched)


def _valley() -> Work:
    return _to_tolerance(lambda x, _: rosenbrock(x), np.array([-1.2, 1]), (), 1e-6, 1000, False)


def _logistic(rows: int, n: int) -> Work:
    def loss(w: jax.Array, signed: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-signed @ w)) + 1e-3 * w @ w

    signed = jax.random.normal(jax.random.key(0), (rows, n)) * np.geomspace(1, 10, n) + 0.1
    return _to_tolerance(loss, np.zeros(n), signed, 1e-6, 1000, False)


def _image(side: int) -> Work:
    def energy(u: jax.Array, noisy: jax.Array) -> jax.Array:
        rough = jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2
        return jnp.sum((u - noisy) ** 2) + jnp.sum(jnp.sqrt(rough + 1e-3))

    noisy = jax.random.normal(jax.random.key(0), (side, side))
    return _to_tolerance(energy, 0 * noisy, noisy, 1e-4, 1000, False)


def _training(points: int) -> Work:
    """An optax loop on the full batch, until the loss is down to a target."""

    def loss(layers: Any, x: jax.Array) -> jax.Array:
        hidden = x
        for weights, bias in layers[:-1]:
            hidden = jnp.tanh(hidden @ weights + bias)
        found = jnp.sum(hidden * layers[-1], axis=1)
        return jnp.mean((found - jnp.sin(3 * x[:, 0]) * jnp.cos(2 * x[:, 1])) ** 2)

    def train(optimiser: Any, layers: Any, x: jax.Array) -> Outcome:
        fun = functools.partial(loss, x=x)

        def step(carry: Any) -> Any:
            layers, state, steps, _ = carry
            value, grad = optax.value_and_grad_from_state(fun)(layers, state=state)
            updates, state = optimiser.update(
                grad, state, layers, value=value, grad=grad, value_fn=fun
            )
            return optax.apply_updates(layers, updates), state, steps + 1, value

        start = layers, optimiser.init(layers), 0, fun(layers)
        end = lax.while_loop(lambda carry: (carry[3] > 1e-4) & (carry[2] < 3000), step, start)
        return Outcome(end[0], end[2], 0, end[3] <= 1e-4)

    random = np.random.default_rng(0)
    layers = [(random.normal(size=(a, 64)) / a**0.5, np.zeros(64)) for a in (2, 64)]
    optimisers = {OURS: jaxcgd.cg_descent(method="auto"), "optax L-BFGS": optax.lbfgs()}
    loops = {name: functools.partial(train, o) for name, o in optimisers.items()}
    return Work(
        loss, [*layers, random.normal(size=64) / 8], random.uniform(-1, 1, (points, 2)), loops
    )


def _decays(members: int, noise: float) -> Work:
    return _to_tolerance(*batches.curve_fits(batches.DECAY, members, noise), 1e-6, 300, True)


def _spots(members: int) -> Work:
    import optimistix

    model, start = fitting.BATCHES["spots"][:2]

    def ours(x: jax.Array, seen: jax.Array) -> Outcome:
        fit = jaxcgd.least_squares(model, x, (seen,))
        return Outcome(fit.x, fit.nfev, 0, fit.success)

    def peer(x: jax.Array, seen: jax.Array) -> Outcome:
        method = optimistix.LevenbergMarquardt(1e-3, 1e-3)
        end = optimistix.least_squares(model, method, x, seen, max_steps=30, throw=False)
        return Outcome(
            end.value, end.stats["num_steps"], 0, end.result == optimistix.RESULTS.successful
        )

    inputs = np.tile(np.float32(start), (members, 1)), fitting.observed("spots", members)
    both = {OURS: ours, "optimistix Levenberg-Marquardt": peer}
    return Work(lambda x, seen: jnp.sum(model(x, seen) ** 2), *inputs, both, True)


def _bare(fun: Any, x: Any, data: Any) -> Outcome:
    def step(x: Any, _: None) -> tuple[Any, jax.Array]:
        value, grad = jax.value_and_grad(fun)(x, data)
        return jax.tree.map(lambda a, b: a - 1e-9 * b, x, grad), value

    x, values = lax.scan(step, x, length=BARE_STEPS)
    return Outcome(x, BARE_STEPS, values, True)


def _rows(make: Callable[[], Work], float64: bool) -> list[Row]:
    with jax.enable_x64(float64), jax.default_matmul_precision("highest"):
        work = make()
        inputs = jax.device_put((work.x0, work.data))
        lowered = {
            name: jax.jit(jax.vmap(solve) if work.batched else solve).lower(*inputs)
            for name, solve in (work.solvers | {BARE: functools.partial(_bare, work.fun)}).items()
        }
        with ThreadPoolExecutor() as threads:
            compiled = threads.map(lambda program: program.compile(), lowered.values())
        runs = {k: functools.partial(c, *inputs) for k, c in zip(lowered, compiled, strict=True)}
        return [
            {"solver": name, "seconds": seconds, "solved": float(np.mean(end.claimed))}
            | {"evaluations": float(np.mean(end.gradients))}
            for name, (seconds, end) in side_by_side(runs, 1.0).items()
        ]


def gpu(run: Run) -> str:
    """Single solves, a training loop and large batches, beside the fastest peer."""
    large = jax.default_backend() != "cpu" and not run.quick
    members, rows, side = (10**6, 200_000, 2000) if large else (1000, 2000, 100)
    work = {
        "Rosenbrock, n = 2": (_valley, True),
        "logistic, 200 x 30": (functools.partial(_logistic, 200, 30), True),
        f"logistic, {rows:,} x 500": (functools.partial(_logistic, rows, 500), True),
        f"denoising, {side:,} x {side:,}": (functools.partial(_image, side), True),
        f"training, {rows // 4:,} points": (functools.partial(_training, rows // 4), False),
        f"{members:,} even fits": (functools.partial(_decays, members, 0.02), True),
        f"{members:,} ragged fits": (functools.partial(_decays, members, 0.8), True),
        f"{members:,} spots": (functools.partial(_spots, members), False),
    }
    cases = {name: functools.partial(_rows, *how) for name, how in work.items()}
    store, lines = run.measure("gpu", dict(list(cases.items())[: 1 if run.quick else None])), []
    for case in dict.fromkeys(row["case"] for row in store.rows):
        ours, *peers, bare = store.select(case=case)
        peer = min(peers, key=lambda row: (row["solved"] < 0.5, row["seconds"]))
        share = ours["seconds"] / ours["evaluations"] / (bare["seconds"] / BARE_STEPS)
        ratio, solved = (
            peer["seconds"] / ours["seconds"],
            (f"{r['solved']:.1%}" for r in (ours, peer)),
        )
        lines.append([case, 1e3 * ours["seconds"], share, peer["solver"], ratio, *solved])
    header = (
        "work",
        "ms",
        "bare gradients for each evaluation",
        "fastest peer",
        "its time over ours",
    )
    return table([*header, "we solve", "it solves"], lines)
