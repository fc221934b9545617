"""Whether constrained solves say what happened, on seeded problems with known answers."""

import functools
from typing import Any

import jax
import numpy as np

import jaxcgd
from benchmarks.common import Run, table
from benchmarks.store import Row, Store
from benchmarks.zoo import offsets as families
from benchmarks.zoo.offsets import Known, Offsets

SETS = {"tuning": families.TUNING, "held out": families.HELD_OUT}
VERDICTS = ["right", "wrong point", "wrong multiplier", "failed"]


def _verdict(family: Offsets, known: Known, x: np.ndarray, multipliers: np.ndarray) -> str:
    """Of a success, in float64. A multiplier may be off by a tenth of the largest."""
    posed, x = family.pose(*known.data), np.float64(x)
    values = np.asarray(posed.constraint(x))
    violation = np.max(np.maximum(posed.lower - values, values - posed.upper))
    feasible = violation <= max(family.slack, 1e-3 * np.max(np.abs(values)))
    if not (feasible and abs(posed.fun(x) - known.least) <= family.slack):
        return "wrong point"
    if known.multipliers is None:
        return "right"
    error = np.max(np.abs(multipliers - known.multipliers))
    return "right" if error <= 0.1 * np.max(np.abs(known.multipliers)) else "wrong multiplier"


def solves(family: Offsets, count: int) -> list[Row]:
    """A row for each of the family's first problems."""

    @jax.jit
    def solve(*data: Any) -> Any:
        posed = family.pose(*data)
        constraint = jaxcgd.Constraint(posed.constraint, posed.lower, posed.upper)
        end = jaxcgd.minimize(posed.fun, posed.x0, bounds=posed.bounds, constraints=constraint)
        return end.x, end.multipliers, end.success, end.status, end.nfev

    rows = []
    for seed in range(count):
        known = family.draw(np.random.default_rng(seed))
        with jax.enable_x64(family.dtype == "float64"):
            x, multipliers, success, status, nfev = jax.device_get(solve(*known.data))
        with jax.enable_x64(True):
            verdict = _verdict(family, known, x, multipliers) if success else "failed"
        rows.append({"verdict": verdict, "status": int(status), "nfev": int(nfev)})
    return rows


def measured(run: Run) -> Store:
    """The rows of every family."""
    cases = {
        name: functools.partial(solves, family, family.count)
        for members in SETS.values()
        for name, family in list(members.items())[: 1 if run.quick else None]
    }
    return run.measure("offsets", cases)


def offsets(run: Run) -> str:
    """Seeded constrained problems with known answers, with default options."""
    store, lines = measured(run), []

    def line(label: str, rows: list[Row]) -> list[Any]:
        counts = [sum(row["verdict"] == verdict for row in rows) for verdict in VERDICTS]
        return [label, len(rows), *counts, float(np.median([row["nfev"] for row in rows]))]

    for part, members in SETS.items():
        found = {name: rows for name in members if (rows := store.select(case=name))}
        lines += [line(name, rows) for name, rows in found.items()]
        lines.append(line(f"**{part}**", [row for rows in found.values() for row in rows]))
    return table(["family", "solves", *VERDICTS, "median evaluations"], lines)
