"""One batch on one core and on two."""

import json
from typing import Any

import jax

import jaxcgd
from benchmarks.common import Run, in_new_process, side_by_side, table
from benchmarks.store import Row
from benchmarks.zoo.work import curve_fit


def _on_all_devices() -> Row:
    work, mesh = curve_fit(100_000), jax.make_mesh((jax.device_count(),), ("cores",))

    def solve(data: jax.Array) -> Any:
        result = jaxcgd.minimize(work.fun, work.x0, (data,))
        return result.x, result.success

    spec = jax.P("cores")
    split = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec)
    data = jax.device_put(work.data, jax.NamedSharding(mesh, spec))
    compiled = jax.jit(split).lower(data).compile()
    return {"devices": mesh.size, "seconds": side_by_side({"": lambda: compiled(data)}, 3)[""][0]}


def cores(run: Run) -> str:
    """100,000 decay fits by shard_map, once compiled, with a CPU device for each of two cores."""
    case = lambda: [in_new_process(__name__, JAX_NUM_CPU_DEVICES=n) for n in "12"]  # noqa: E731
    rows = run.measure("cores", {"decays": case}).rows
    return table(["devices", "seconds"], ([row["devices"], row["seconds"]] for row in rows))


if __name__ == "__main__":
    print(json.dumps(_on_all_devices()))
