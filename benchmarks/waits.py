"""What a solve asks of an accelerator: kernels, and waits for the host. A CPU can count both.

A GPU copies the condition of a while loop or a branch to the host, and waits for it. A loop of
known length needs no wait.
"""

import functools
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

from benchmarks import batches, solvers
from benchmarks.common import Run, table
from benchmarks.store import Row

_CALLS = {"jit", "closed_call", "remat", "checkpoint"}
_CALLS |= {f"custom_{rule}_call" for rule in ("jvp", "vjp", "vmap")}


def waits(function: Callable[..., Any], *inputs: Any) -> int:
    """The conditions that are tested in one call."""
    traced = jax.make_jaxpr(function)(*inputs)
    return int(jax.jit(lambda *a: _counting(traced, jnp.int32(0), *a)[0])(*inputs))


def _counting(closed: Any, count: jax.Array, *inputs: Any) -> tuple[jax.Array, list[Any]]:
    """Run a jaxpr, and add to the count."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(variables: Any) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for eqn in jaxpr.eqns:
        count, results = _of_equation(eqn, count, read(eqn.invars))
        values.update(zip(eqn.outvars, results, strict=True))
    return count, read(jaxpr.outvars)


def _of_equation(eqn: Any, count: jax.Array, inputs: list[Any]) -> tuple[jax.Array, list[Any]]:
    name, params = eqn.primitive.name, eqn.params
    if name == "while":
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def going(carry: Any) -> jax.Array:
            return _counting(params["cond_jaxpr"], count, *inputs[:a], *carry[1])[1][0]

        def body(carry: Any) -> Any:
            passes, new = _counting(params["body_jaxpr"], carry[0] + 1, *inputs[a:b], *carry[1])
            # Under vmap, each member has its own condition.
            pick = functools.partial(_where, jnp.asarray(going(carry)))
            return passes, list(map(pick, new, carry[1]))

        return lax.while_loop(lambda c: jnp.any(going(c)), body, (count + 1, inputs[b:]))
    if name == "cond":
        branches = [functools.partial(_counting, branch) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, count + 1, *inputs[1:])
    if name == "scan" and re.search(r"\b(while|cond)\[", str(params["jaxpr"])):
        raise NotImplementedError("a loop within a scan")
    if name in _CALLS:
        held = (v for v in params.values() if hasattr(v, "consts"))
        return _counting(next(held, None) or next(jaxprs_in_params(params)), count, *inputs)
    results = eqn.primitive.bind(*inputs, **params)
    return count, results if eqn.primitive.multiple_results else [results]


def _where(flags: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
    return jnp.where(jnp.expand_dims(flags, range(flags.ndim, jnp.ndim(new))), new, old)


def kernels(compiled: Any, *inputs: Any) -> int:
    """Those that the profiler sees in one call."""
    names = set(re.findall(r"%(\S+) = .*? (?:fusion|dot|copy|custom-call)\(", compiled.as_text()))
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(compiled(*inputs))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = (line for plane in profile.planes for line in plane.lines)
    return sum(event.name in names for line in lines for event in line.events)


def _rows(noise: float, members: int) -> list[Row]:
    fun, *inputs = batches.curve_fits(batches.DECAY, members, noise)
    inputs, rows = jax.device_put(inputs, jax.devices("cpu")[0]), []
    for name in "auto", *batches.PEERS:
        solve = jax.vmap(
            lambda x, y, name=name: solvers.JITTED[name](lambda x: fun(x, y), x, batches.GTOL, 300)
        )
        with mock.patch("jaxcgd._xla.members.Batch.on_cpu", False):
            compiled, count = jax.jit(solve).lower(*inputs).compile(), waits(solve, *inputs)
        evaluations = float(np.mean(compiled(*inputs).gradients))
        counts = {"kernels": kernels(compiled, *inputs), "waits": count}
        rows.append({"solver": name, "evaluations": evaluations, **counts})
    return rows


def counts(run: Run) -> str:
    """Kernels and waits for the host in each evaluation, on an accelerator's route."""
    members = 128 if run.quick else 1024
    noises = {"even": 0.02} | ({} if run.quick else {"ragged": 0.8})
    cases = {case: functools.partial(_rows, noise, members) for case, noise in noises.items()}
    lines = [
        [r["case"], r["solver"], n := r["evaluations"], r["kernels"] / n, r["waits"] / n]
        for r in run.measure("waits", cases).rows
    ]
    return table(["batch", "solver", "a member's evaluations", "kernels", "waits"], lines)
