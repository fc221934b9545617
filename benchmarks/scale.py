"""What grows with the problem: time per evaluation, memory, collectives."""

import functools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd
from benchmarks import solvers
from benchmarks.common import Run, side_by_side, table
from benchmarks.store import Row


def _chain(x: jax.Array) -> jax.Array:
    """A chain of springs in double wells."""
    return 100 * jnp.sum((x[1:] - x[:-1]) ** 2) + jnp.sum((x**2 - 1) ** 2) / 4


def _ring(x: jax.Array) -> jax.Array:
    """The same, with its ends joined."""
    return jnp.sum(100 * (x - jnp.roll(x, 1)) ** 2 + (x**2 - 1) ** 2 / 4)


def _time_stencil(fun: solvers.Objective, n: int) -> list[Row]:
    x0, steps = jnp.asarray(np.random.default_rng(0).normal(size=n)), 40

    def descend(x: jax.Array, keep_value: bool) -> Any:
        def step(x: jax.Array, _: None) -> Any:
            value, grad = jax.value_and_grad(fun)(x)
            return x - 1e-3 * grad, value if keep_value else None

        return jax.lax.scan(step, x, length=steps)

    def solve(x: jax.Array) -> Any:
        result = jaxcgd.minimize(fun, x, method="cg", gtol=0, maxiter=steps)
        return result.x, result.nit, result.nfev

    baselines = {
        "evaluation / bare descent step": functools.partial(descend, keep_value=False),
        "evaluation / step with the value": functools.partial(descend, keep_value=True),
    }
    programs = {k: jax.jit(f).lower(x0).compile() for k, f in {**baselines, "cg": solve}.items()}
    timed = side_by_side({name: functools.partial(f, x0) for name, f in programs.items()}, 3.0)
    seconds, (_, nit, nfev) = timed["cg"]
    memory = programs["cg"].memory_analysis()
    row = {name: seconds / int(nfev) / (timed[name][0] / steps) for name in baselines}
    row["ns per unknown and iteration"] = 1e9 * seconds / int(nit) / n
    row["work vectors"] = memory.temp_size_in_bytes / x0.nbytes
    return [row]


def stencil(run: Run) -> str:
    """cg on cheap stencils, against gradient descent with a fixed step."""
    sizes = [("chain", 5)] if run.quick else [("chain", 5), ("chain", 6), ("chain", 7), ("ring", 6)]
    objectives = {"chain": _chain, "ring": _ring}
    cases = {
        f"{name}, n = 1e{power}": functools.partial(_time_stencil, objectives[name], 10**power)
        for name, power in sizes
    }
    rows = run.measure("stencil", cases).rows
    return table(list(rows[0]), (list(row.values()) for row in rows)) if rows else ""


def collectives(run: Run) -> str:
    """Collective operations in a compiled cg solve whose parameters are sharded."""
    if jax.device_count() < 2:
        return "This needs several devices. To simulate them, set JAX_NUM_CPU_DEVICES=4."
    mesh = jax.make_mesh((jax.device_count(),), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    x0 = jax.device_put(jnp.zeros(1024 * mesh.size), jax.NamedSharding(mesh, jax.P("d")))

    def solve(x: jax.Array) -> jax.Array:
        return jaxcgd.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x, method="cg", gtol=1e-6).x

    text = jax.jit(solve).lower(x0).compile().as_text()
    places = re.findall(r' all-reduce(?:-start)?\(.*op_name="([^"]*)"', text)
    counts = dict.fromkeys(["at the start", "probe and trial", "each iteration", "in a branch"], 0)
    for place in places:
        depth = place.count("while/body")
        counts[list(counts)[3 if "/cond/" in place else (0, 2, 1)[depth]]] += 1
    rows = [[f"all-reduces, {where}", count] for where, count in counts.items()]
    return table(
        ["collective", "count"], [*rows, ["all-gathers", len(re.findall(r" all-gather", text))]]
    )
