"""The models that people fit: time and evaluations to a verified tolerance."""

import functools

import jax
from jax.flatten_util import ravel_pytree

import jaxcgd
from benchmarks import solvers, zoo
from benchmarks.common import Run, checker, geometric_mean, side_by_side, table
from benchmarks.store import Row, Store

GTOL, BUDGET = 1e-6, 10_000
REFERENCE = "optax L-BFGS"
PEERS = [REFERENCE, "optimistix L-BFGS", "optimistix BFGS", "SciPy L-BFGS-B", "SciPy BFGS"]
# A dense peer would take minutes or gigabytes beyond this many unknowns.
DENSE_PEERS = {"optimistix BFGS": 1300, "SciPy BFGS": 350}
SETS = {"held out": zoo.HELD_OUT, "tuning": zoo.TUNING}


def _measure(make, peers: list[str]) -> list[Row]:
    fun, x0 = make()
    flat, unravel = ravel_pytree(x0)

    def of_flat(x: jax.Array) -> jax.Array:
        return fun(unravel(x))

    def prepared(name: str):
        problem = (fun, x0) if name in solvers.JITTED else (of_flat, flat)
        return functools.partial(solvers.prepare(name, *problem, BUDGET), GTOL)

    names = ["auto", *(name for name in peers if flat.size <= DENSE_PEERS.get(name, flat.size))]
    method = jax.eval_shape(lambda x: jaxcgd.minimize(fun, x, gtol=GTOL), x0).method
    check, rows = checker(of_flat), []
    for name, (seconds, outcome) in side_by_side({n: prepared(n) for n in names}, 1.0).items():
        value, max_abs_g = check(ravel_pytree(outcome.x)[0])
        row = {"solver": name, "n": flat.size, "method": method, "seconds": seconds, "f": value}
        cost = int(outcome.gradients) + int(outcome.values) / 3
        rows.append({**row, "cost": cost, "solved": max_abs_g <= GTOL})
    return rows


def measured(run: Run) -> Store:
    """The rows of every model."""
    wanted = run.solvers or ([] if run.quick else PEERS)
    peers = [name for name in PEERS if name == REFERENCE or name in wanted]
    cases = {
        name: functools.partial(_measure, members[name], peers)
        for members in SETS.values()
        for name in list(members)[: 1 if run.quick else None]
    }
    return run.measure("models", cases)


def _report(store: Store, names: list[str]) -> str:
    lines, ratios, costs = [], {peer: [] for peer in PEERS}, []
    for name in names:
        rows = {row["solver"]: row for row in store.select(case=name)}
        if not rows:
            continue
        ours, cells = rows["auto"], []
        for peer in PEERS:
            if peer in rows:
                ratios[peer].append(rows[peer]["seconds"] / ours["seconds"])
            failed = "" if peer not in rows or rows[peer]["solved"] else " F"
            cells.append(f"{ratios[peer][-1]:.2f}{failed}" if peer in rows else "")
        costs.append(ours["cost"] / rows[REFERENCE]["cost"])
        milliseconds = 1e3 * ours["seconds"] if ours["solved"] else "F"
        lines.append([name, ours["n"], ours["method"], milliseconds, costs[-1], *cells])
    means = [geometric_mean(column) if column else "" for column in (costs, *ratios.values())]
    header = ["model", "n", "method", "ms", "evaluations / optax's", *PEERS]
    return table(header, [*lines, ["geometric mean", "", "", "", *means]])


def models(run: Run) -> str:
    """Ordinary models to 1e-6: each peer's time over ours. F: it stopped short of that."""
    store = measured(run)
    return "\n\n".join(f"{part}:\n\n{_report(store, list(SETS[part]))}" for part in SETS)
