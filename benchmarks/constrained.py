"""Problems with general constraints. The harness verifies each success itself, in float64."""

import collections
import functools
import time
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcgd
from benchmarks import problems
from benchmarks.common import Run, table
from benchmarks.constrained_solvers import SOLVERS, Answer, Task
from benchmarks.store import Row, Store

QUICK = ["BT11", "HS6", "HS71", "HS100"]
LARGE = ["ALJAZZAF", "DTOC1NA", "LUKVLE1", "LUKVLE3", "ORTHREGD", "SIPOW1"]
LARGE += ["CVXQP1", "HAGER1", "LISWET1", "OPTCDEG2"]
BUDGET = 50_000
# For a success to stand: the violation, and the error in the KKT conditions over their terms.
LIMITS = {"float64": (1e-6, 1e-4), "float32": (1e-3, 3e-2)}
SPANS = {"float64": 6, "float32": 3}  # decades, either way
VARIANTS = "standard", "moved", "rescaled"


def names() -> list[str]:
    """The small ones."""
    text = (Path(__file__).parent / "zoo" / "constrained.txt").read_text(encoding="utf-8")
    return text.partition("\n")[2].split()


def _task(name: str) -> Task:
    fun, x0, bounds = problems.load(name)
    sides = bounds or (np.full(x0.size, -np.inf), np.full(x0.size, np.inf))
    return Task(fun, np.asarray(x0), tuple(map(np.asarray, sides)), *problems.constraints(name))


def _solved(name: str, task: Task, solver: str, variant: str) -> Answer:
    """Every variant has factors, so that they share a program. The answer is without them."""
    random, dtype = np.random.default_rng(zlib.crc32(name.encode())), task.x0.dtype
    span = SPANS[dtype.name] * (variant == "rescaled")
    of_f, of_x, of_c = (
        (10 ** random.uniform(-span, span, shape)).astype(dtype)
        for shape in ((), task.x0.shape, task.upper.shape)
    )
    shift = 0.3 * np.where(task.x0 == 0, 0.1, abs(task.x0)) * random.uniform(-1, 1, task.x0.shape)
    x0 = np.clip(task.x0 + shift * (variant == "moved"), *task.bounds).astype(dtype)
    scaled = Task(
        lambda y: of_f * task.fun(y / of_x),
        of_x * x0,
        tuple(of_x * side for side in task.bounds),
        lambda y: of_c * task.constraints(y / of_x),
        task.upper,
    )
    answer = SOLVERS[solver](scaled, BUDGET)
    multipliers = None if answer.multipliers is None else np.array(answer.multipliers) * of_c / of_f
    return answer._replace(x=np.array(answer.x) / of_x, multipliers=multipliers)


def _judge(task: Task) -> Any:
    """Errors in the KKT conditions are relative to their terms, or to 1 if those are smaller."""

    @jax.jit
    def measured(x: jax.Array, multipliers: jax.Array) -> Any:
        (f, g), (c, pull) = jax.value_and_grad(task.fun)(x), jax.vjp(task.constraints, x)
        return f, g, c, pull(multipliers)[0]

    def judge(answer: Answer) -> Row:
        known = answer.multipliers is not None
        x, y = (
            np.float64(answer.x),
            np.float64(answer.multipliers if known else np.zeros(task.upper.size)),
        )
        f, g, c, pressure = map(np.array, measured(x, y))
        residual = np.clip(g - pressure, x - task.bounds[1], x - task.bounds[0])
        slack = np.where(task.upper > 0, abs(y * c) + np.where(y < 0, np.inf, 0), 0).max()
        kkt = max(abs(residual).max() / max(1, abs(g).max()), slack / max(1, abs(f)))
        return {
            "claimed": answer.claimed,
            "status": answer.status,
            "evaluations": answer.evaluations,
            "f": float(f),
            "violation": float(abs(c - np.clip(c, 0, task.upper)).max()),
            "kkt": float(kkt) if known else 0.0,
        }

    return judge


def _measured(run: Run, experiment: str, chosen: list[str], peers: list[str], dtype: str) -> Store:
    store = Store(run.folder, experiment)
    solvers = [s for s in ["auto", *peers] if not run.solvers or s in run.solvers]
    cases = [(s, name) for s in solvers for name in chosen]
    for solver, name in run.todo(
        experiment, (c for c in cases if not store.select(solver=c[0], problem=c[1]))
    ):
        variants = VARIANTS if solver == "auto" and name not in LARGE else VARIANTS[:1]
        with jax.enable_x64(dtype == "float64"):
            task = _task(name)
            answers = {variant: _solved(name, task, solver, variant) for variant in variants}
        judge, labels = _judge(_task(name)), {"problem": name, "solver": solver}
        store.add({**labels, "variant": v, **judge(answer)} for v, answer in answers.items())
        if len(store.rows) % 20 < len(variants):
            jax.clear_caches()
    return store


def _report(store: Store, dtype: str, least: dict[str, float]) -> str:
    most_violation, most_kkt = LIMITS[dtype]
    groups, lines, notes = collections.defaultdict(list), [], []
    for row in store.rows:
        groups[row["solver"], row["variant"]].append(row)
    for (solver, variant), rows in groups.items():
        claimed = [row for row in rows if row["claimed"]]
        solved = [r for r in claimed if r["violation"] <= most_violation and r["kkt"] <= most_kkt]
        goals = [(r["f"], least.get(r["problem"], r["f"])) for r in solved]
        best = sum(f <= goal + 10 * most_violation * (1 + abs(goal)) for f, goal in goals)
        median = float(np.median([row["evaluations"] for row in solved] or [np.nan]))
        lines.append(
            (solver, variant, len(solved), len(rows), best, median, len(claimed) - len(solved))
        )
        if solver == "auto":
            unverified = [
                "{problem} ({violation:.0e}, {kkt:.0e})".format(**r)
                for r in claimed
                if r not in solved
            ]
            failed = collections.Counter(r["status"] for r in rows if not r["claimed"])
            notes.append(f"- {variant}: not verified {unverified or 'none'}; failed {dict(failed)}")
    header = (
        "solver",
        "start",
        "solved",
        "of",
        "best",
        "median evaluations",
        "successes not verified",
    )
    return "\n".join([table(header, lines), "", "auto (violation, KKT error):", *notes])


def _least(store: Store) -> dict[str, float]:
    least: dict[str, float] = {}
    for row in store.select(claimed=True):
        if row["violation"] <= LIMITS["float64"][0]:
            least[row["problem"]] = min(row["f"], least.get(row["problem"], np.inf))
    return least


def small(run: Run) -> str:
    """CUTEst's small constrained problems, also from moved starts and in wild units."""
    store = _measured(
        run, "constrained", QUICK if run.quick else names(), [*SOLVERS][1:], "float64"
    )
    return _report(store, "float64", _least(store))


def float32(run: Run) -> str:
    """Those in float32. The best values are from the float64 experiment, if that has run."""
    store = _measured(run, "constrained-float32", QUICK if run.quick else names(), [], "float32")
    return _report(store, "float32", _least(Store(run.folder, "constrained")))


def large(run: Run) -> str:
    """Ten with up to 10,000 unknowns and as many constraints, within 50,000 evaluations."""
    store = _measured(run, "constrained-large", LARGE[: 1 if run.quick else None], [], "float64")
    columns = "problem", "status", "evaluations", "f", "violation", "kkt"
    return table(columns, ([row[name] for name in columns] for row in store.rows))


def _frontier(count: int, assets: int) -> list[Row]:
    random = np.random.default_rng(0)
    loadings = 0.1 * random.normal(size=(assets, 3))
    risk = loadings @ loadings.T + np.diag(random.uniform(0.1, 0.3, assets) ** 2)
    returns, start = random.uniform(0.02, 0.12, assets), np.full(assets, 1 / assets)
    targets = np.linspace(returns.mean(), 0.98 * returns.max(), count)

    def ours(target: jax.Array) -> jax.Array:
        limits = jaxcgd.Constraint(jnp.sum, 1, 1), jaxcgd.Constraint(lambda w: returns @ w, target)
        result = jaxcgd.minimize(
            lambda w: w @ risk @ w, start, bounds=(0, None), constraints=limits
        )
        return jnp.where(result.success, result.fun, jnp.nan)

    def slsqp(target: float) -> float:
        result = scipy.optimize.minimize(
            lambda w: (w @ risk @ w, 2 * risk @ w),
            start,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(0, np.inf),
            constraints=[
                {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
                {"type": "ineq", "fun": lambda w: returns @ w - target, "jac": lambda w: returns},
            ],
            options={"ftol": 1e-10, "maxiter": 1000},
        )
        return result.fun if result.success else np.nan

    batch, seconds, risks = jax.jit(jax.vmap(ours)), [], []
    for call in batch, batch, lambda targets: [slsqp(target) for target in targets]:
        begun = time.perf_counter()
        risks.append(np.array(call(targets)))
        seconds.append(time.perf_counter() - begun)
    times = dict(zip(("first call, s", "again, s", "SLSQP, s"), seconds, strict=True))
    return [{**times, "our risk over SLSQP's, at most": float((risks[1] / risks[2]).max() - 1)}]


def frontier(run: Run) -> str:
    """An efficient frontier of 1,000 portfolios by vmap, and by a loop of SLSQP in NumPy."""
    sizes = (10,) if run.quick else (10, 30, 100)
    cases = {f"{n} assets": functools.partial(_frontier, 1000, n) for n in sizes}
    rows = run.measure("frontier", cases).rows
    return table(list(rows[0]), (list(row.values()) for row in rows))
