"""What default batches cost in float32, to compare with another release or more cores."""

import functools
import json
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd
from benchmarks.common import Run, in_new_process, side_by_side, table
from benchmarks.store import Row
from benchmarks.zoo.work import TIMES, WORK, Work, curve_fit

MEMBERS = 8192


def _ragged() -> Work:
    noise = 0.8 * np.random.default_rng(0).normal(size=(MEMBERS, TIMES.size))
    work = curve_fit(MEMBERS)
    return work._replace(data=work.data + noise)


def _simulators() -> Work:
    work = WORK["a simulator by scan, 4"]()
    noise = 0.02 * np.random.default_rng(0).normal(size=(MEMBERS // 8, *work.data.shape))
    return work._replace(data=work.data + noise)


def _ridges(rows: int, n: int, members: int) -> Work:
    """Logistic regressions that share their data, and differ in their penalty."""
    random = np.random.default_rng(0)
    features = random.normal(size=(rows, n))
    signs = np.sign(features @ random.normal(size=n) / n**0.5 + random.logistic(size=rows))
    signed = (signs[:, None] * features).astype(np.float32)

    def loss(w: jax.Array, penalty: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-(signed @ w))) + penalty * w @ w

    return Work(loss, np.zeros(n, np.float32), np.geomspace(1e-4, 0.1, members))


BATCHES: dict[str, Callable[[], Work]] = {
    "decays": functools.partial(curve_fit, MEMBERS),
    "ragged decays": _ragged,
    "decays with bounds": functools.partial(curve_fit, MEMBERS, (0, 5)),
    "1,024 simulators": _simulators,
    "shared data, 500 by 30": functools.partial(_ridges, 500, 30, MEMBERS),
    "512 on shared data, 10,000 by 100": functools.partial(_ridges, 10_000, 100, 512),
}


def _batched(work: Work) -> Callable[[jax.Array], Any]:
    def solve(data: jax.Array) -> Any:
        result = jaxcgd.minimize(work.fun, work.x0, (data,), bounds=work.bounds)
        return result.x, result.success, result.nfev

    return jax.vmap(solve)


def _cost(name: str) -> list[Row]:
    with jax.enable_x64(False):
        work, start = BATCHES[name](), time.perf_counter()
        data = jnp.asarray(work.data)
        compiled = jax.jit(_batched(work)).lower(data).compile()
        compiling = time.perf_counter() - start
        seconds, (_, success, nfev) = side_by_side({name: lambda: compiled(data)})[name]
        each = 1e6 * seconds / int(nfev.sum())
        return [{"compiling, s": compiling, "µs": each, "successes": float(success.mean())}]


def costs(run: Run) -> str:
    """8,192 members unless noted: the time to compile, and then for each evaluation."""
    names = list(BATCHES)[: 1 if run.quick else None]
    rows = run.measure("batch-costs", {n: functools.partial(_cost, n) for n in names}).rows
    return table(list(rows[0]), (list(row.values()) for row in rows))


def _on_all_devices() -> Row:
    work, mesh = curve_fit(100_000), jax.make_mesh((jax.device_count(),), ("cores",))
    split = jax.shard_map(
        _batched(work), mesh=mesh, in_specs=jax.P("cores"), out_specs=jax.P("cores")
    )
    data = jax.device_put(work.data, jax.NamedSharding(mesh, jax.P("cores")))
    compiled = jax.jit(split).lower(data).compile()
    return {"devices": mesh.size, "seconds": side_by_side({"": lambda: compiled(data)}, 3)[""][0]}


def cores(run: Run) -> str:
    """100,000 decay fits by shard_map, once compiled, with a CPU device for each of two cores."""
    case = lambda: [in_new_process(__name__, JAX_NUM_CPU_DEVICES=n) for n in "12"]  # noqa: E731
    rows = run.measure("cores", {"decays": case}).rows
    return table(["devices", "seconds"], ([row["devices"], row["seconds"]] for row in rows))


if __name__ == "__main__":
    print(json.dumps(_on_all_devices()))
