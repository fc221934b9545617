"""How many CUTEst problems each solver solves, and at what cost in evaluations."""

import jax
import numpy as np

from benchmarks import problems, solvers
from benchmarks.common import Run, checker, geometric_mean, table
from benchmarks.store import Row, Store

GTOL, BUDGET = 1e-6, 20_000
# jaxcgd runs on its defaults in float32, and a peer to about the same tolerance.
FLOAT32_GTOL = 1e-4
REFERENCE = "C default"
QUICK = ["BARD", "BEALE", "CHNROSNB", "DIXMAANB", "EG2", "PALMER1C", "ROSENBR", "SNAIL", "WOODS"]
QUICK_BOUNDED = ["HATFLDA", "HS38", "PALMER1A", "TORSION1"]
BOUNDED_REFERENCE = "SciPy L-BFGS-B"
LARGE = 200  # unknowns


def _count(run: Run, experiment: str, default_solvers: list[str]) -> Store:
    store = Store(run.folder, experiment)
    if "bounded" in experiment:
        names = QUICK_BOUNDED if run.quick else problems.bounded_names()
    else:
        names = QUICK if run.quick else problems.names()
    cases = [(solver, name) for solver in run.solvers or default_solvers for name in names]
    for solver, name in run.todo(
        experiment, (c for c in cases if not store.select(solver=c[0], problem=c[1]))
    ):
        problem, factor = (
            problems.perturbed(name) if "perturbed" in experiment else (problems.load(name), 1.0)
        )
        gtol: float | None = GTOL * factor
        if experiment == "float32":
            gtol = None if solver in solvers.METHODS else FLOAT32_GTOL
        fun, x0, bounds = problem
        outcome = solvers.prepare(solver, fun, x0, BUDGET, gtol is None, bounds)(gtol)
        value, max_abs_g = checker(fun, bounds)(outcome.x)
        row = {
            "problem": name,
            "solver": solver,
            "n": x0.size,
            "gradients": int(outcome.gradients),
            "values": int(outcome.values),
            "claimed": bool(outcome.claimed),
            "f": value / factor,
            "max_abs_g": max_abs_g / factor,
            "finite": bool(np.isfinite(outcome.x).all() and np.isfinite(value)),
        }
        store.add([row])
        jax.clear_caches()
    return store


def _by_solver(store: Store) -> dict[str, dict[str, Row]]:
    grouped: dict[str, dict[str, Row]] = {}
    for row in store.rows:
        grouped.setdefault(row["solver"], {})[row["problem"]] = row
    return grouped


def _solved(row: Row) -> bool:
    return row["max_abs_g"] <= GTOL and row["gradients"] <= BUDGET


def _cost(row: Row) -> float:
    return row["gradients"] + row["values"] / 3


def _close(value: float, to: float) -> bool:
    return abs(value - to) <= 1e-3 * (1 + abs(to))


def _report(store: Store, against: str = REFERENCE) -> str:
    grouped = _by_solver(store)
    reference = grouped.get(against, {})
    lines = []
    for solver, rows in grouped.items():
        ratios = [
            _cost(row) / _cost(other)
            for name, row in rows.items()
            if (other := reference.get(name))
            and _solved(row)
            and _solved(other)
            and _close(row["f"], other["f"])
        ]
        false = sum(row["claimed"] and not row["max_abs_g"] <= GTOL for row in rows.values())
        solved = sum(map(_solved, rows.values()))
        large = [_solved(row) for row in rows.values() if row["n"] > LARGE]
        counts = solved, len(rows), f"{sum(large)} of {len(large)}"
        lines.append((solver, *counts, geometric_mean(ratios), len(ratios), false))
    lost = [
        f"{name} ({', '.join(winners)})"
        for name, row in grouped.get("auto", {}).items()
        if not _solved(row)
        and (winners := [s for s, rows in grouped.items() if name in rows and _solved(rows[name])])
    ]
    header = (
        "solver",
        "solved",
        "of",
        f"n > {LARGE}",
        f"cost / {against}",
        "over",
        "false successes",
    )
    summary = table(header, sorted(lines, key=lambda line: -line[1]))
    return f"{summary}\n\nSolved by another and not by auto: {'; '.join(lost) or 'none'}."


def standard(run: Run) -> str:
    """CUTEst from its standard starts."""
    return _report(_count(run, "cutest", ["auto", REFERENCE]))


def perturbed(run: Run) -> str:
    """CUTEst from random starts, with f and the tolerance scaled by 1e-4 to 1e4."""
    return _report(_count(run, "perturbed", ["auto", REFERENCE]))


def bounded(run: Run) -> str:
    """The CUTEst problems with bounds alone, to the same tolerance on the projected gradient."""
    names = ["auto", BOUNDED_REFERENCE]
    return _report(_count(run, "bounded", names), BOUNDED_REFERENCE)


def bounded_perturbed(run: Run) -> str:
    """Those from random starts, with f and the tolerance scaled by 1e-4 to 1e4."""
    names = ["auto", BOUNDED_REFERENCE]
    return _report(_count(run, "bounded-perturbed", names), BOUNDED_REFERENCE)


def float32(run: Run) -> str:
    """CUTEst in float32, against the values that the same solver reaches in float64."""
    names = ["auto"]
    double = _by_solver(_count(run, "cutest", names))
    with jax.enable_x64(False):
        single = _by_solver(_count(run, "float32", names))
    lines = []
    for solver, rows in single.items():
        goals = {name: row["f"] for name, row in double[solver].items()}
        near = {n for n, row in rows.items() if row["f"] <= goals[n] or _close(row["f"], goals[n])}
        claimed = {name for name, row in rows.items() if row["claimed"]}
        spoiled = sum(not row["finite"] for row in rows.values())
        cost = geometric_mean(map(_cost, rows.values()))
        lines.append(
            (solver, len(near), len(rows), len(claimed), len(claimed - near), spoiled, cost)
        )
    header = (
        "solver",
        "within 1e-3 or lower",
        "of",
        "successes",
        "successes not within 1e-3",
        "not finite",
        "mean cost",
    )
    return table(header, lines)
