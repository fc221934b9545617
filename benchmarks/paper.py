"""The experiments of the paper's section 5."""

import functools

import numpy as np
from matplotlib.figure import Figure

import jaxcgd
from benchmarks import cutest, problems, solvers
from benchmarks.common import Run, checker, geometric_mean, side_by_side, table
from benchmarks.store import Row, Store

TOLERANCES = [10.0**-k for k in range(2, 13)]
TABLE_BUDGET = 100_000
PROFILE_BUDGET = 5_000
# SciPy's two stand for the paper's L-BFGS and PRP+ on the More-Thuente search.
FIGURES = {
    "Fig. 5.1": ["cg", "cg2005", "lbfgs", "SciPy L-BFGS-B", "SciPy CG"],
    "Fig. 5.2": ["cg2005", "dy", "dyhs", "SciPy CG"],
}


def _timed(
    problem: problems.Problem,
    names: list[str],
    tolerances: list[float],
    budget: int,
    seconds: float,
) -> list[Row]:
    prepared = {name: solvers.prepare(name, problem.fun, problem.x0, budget) for name in names}
    check, rows = checker(problem.fun), []
    for gtol in tolerances:
        timed = side_by_side(
            {name: functools.partial(run, gtol) for name, run in prepared.items()}, seconds
        )
        for name, (time, outcome) in timed.items():
            value, max_abs_g = check(outcome.x)
            solved = max_abs_g <= gtol and int(outcome.gradients) <= budget
            cost = int(outcome.gradients) + int(outcome.values) / 3
            rows.append(
                {
                    "solver": name,
                    "gtol": gtol,
                    "seconds": time,
                    "cost": cost,
                    "f": value,
                    "solved": solved,
                }
            )
            if not solved:  # a tighter tolerance would fail in the same way
                del prepared[name]
    return rows


def _table_problems(run: Run) -> list[str]:
    return ["DIXMAANE1", "SCHMVETT"] if run.quick else list(problems.TABLE_5_1)


def _time_table_5_1(
    run: Run, experiment: str, names: list[str], tolerances: list[float], seconds: float
) -> Store:
    def case(name: str) -> list[Row]:
        return _timed(
            problems.load(name, **problems.TABLE_5_1[name]),
            names,
            tolerances,
            TABLE_BUDGET,
            seconds,
        )

    return run.measure(
        experiment, {name: functools.partial(case, name) for name in _table_problems(run)}
    )


def _milliseconds(store: Store, **fields: object) -> float | str:
    rows = store.select(solved=True, **fields)
    return 1e3 * rows[0]["seconds"] if rows else "F"


def table_5_1(run: Run) -> str:
    """Table 5.1: milliseconds against tolerance. F is a failure."""
    names, tolerances = ["cg2005", "lbfgs", "SciPy L-BFGS-B", "SciPy CG"], TOLERANCES[::2]
    store, cases = _time_table_5_1(run, "table", names, tolerances, 0.2), _table_problems(run)
    rows = [
        [
            f"{gtol:.0e}",
            name,
            *(_milliseconds(store, case=case, solver=name, gtol=gtol) for case in cases),
        ]
        for gtol in tolerances
        for name in names
    ]
    return table(["tolerance", "solver", *cases], rows)


def large(run: Run) -> str:
    """Table 5.1's problems to 1e-12: each peer's time over that of the default method."""
    peers = ["optax L-BFGS", "C default"]
    store = _time_table_5_1(run, "large", ["auto", *peers], TOLERANCES[-1:], 2.0)
    rows = []
    for case in _table_problems(run):
        ours, *others = (_milliseconds(store, case=case, solver=name) for name in ["auto", *peers])
        rows.append(
            [case, ours, *("F" if "F" in (ours, t) else float(t) / float(ours) for t in others)]
        )
    means = [geometric_mean(float(row[k]) for row in rows if row[k] != "F") for k in (2, 3)]
    return table(["problem", "auto, ms", *peers], [*rows, ["geometric mean", "", *means]])


def profiles(run: Run) -> str:
    """Dolan-More profiles on the problems of the paper's sizes, 50 to 10,000 unknowns."""
    names = list(dict.fromkeys(name for figure in FIGURES.values() for name in figure))

    def case(name: str) -> list[Row]:
        problem = problems.load(name)
        if not 50 <= problem.x0.size <= 10_000:
            return [{"skipped": True}]
        return _timed(problem, names, [cutest.GTOL], PROFILE_BUDGET, 0.3)

    cases = cutest.QUICK if run.quick else problems.names()
    store = run.measure("profiles", {name: functools.partial(case, name) for name in cases})
    # As in the paper, keep a problem only if all that solve it find the same value.
    kept = []
    for name in cases:
        values = [row["f"] for row in store.select(case=name, solved=True)]
        if values and max(values) - min(values) <= 1e-3 * (1 + abs(min(values))):
            kept.append(name)

    figure, lines = Figure(figsize=(10, 7), layout="constrained"), []
    for axes, (title, members) in zip(figure.subplots(2, 2), FIGURES.items(), strict=True):
        wins = {}
        for ax, (measure, label) in zip(
            axes, [("seconds", "time"), ("cost", "evaluations")], strict=True
        ):
            spent = np.array(
                [
                    [
                        next(
                            (r[measure] for r in store.select(case=c, solver=s, solved=True)),
                            np.inf,
                        )
                        for c in kept
                    ]
                    for s in members
                ]
            )
            ratios = spent / np.minimum(spent.min(axis=0), np.finfo(float).max)
            taus = np.geomspace(1, 32, 300)
            for solver, ratio in zip(members, ratios, strict=True):
                ax.semilogx(
                    taus,
                    (ratio <= taus[:, None]).mean(axis=1),
                    label=solver,
                    color=f"C{names.index(solver)}",
                    base=2,
                )
            ax.set(
                title=f"As {title}, by {label}",
                xlabel="factor from the best",
                ylabel="share of problems",
                ylim=(0, 1),
            )
            ax.legend(loc="lower right")
            wins[label] = (ratios == 1).sum(axis=1)
        lines += zip(
            [title] * len(members),
            members,
            np.isfinite(spent).sum(axis=1),
            *wins.values(),
            strict=True,
        )
    run.save(figure, "profiles")
    return table(["figure", "solver", f"solved of {len(kept)}", "fastest on", "cheapest on"], lines)


def accuracy(run: Run) -> str:
    """The least max|g| that cg2005 reaches with and without the approximate Wolfe test."""
    searches = {"Wolfe only": False, "with approximate Wolfe": True}

    def case(name: str) -> list[Row]:
        problem, rows = problems.load(name, **problems.TABLE_5_1[name]), []
        for label, approximate in searches.items():
            options = {"gtol": 0, "maxiter": 40_000, "history": 40_001}
            search = jaxcgd.LineSearch(approximate=approximate)
            result = jaxcgd.minimize(*problem[:2], method="cg2005", linesearch=search, **options)
            least = np.minimum.accumulate(np.asarray(result.history.grad_norm)[: result.nit + 1])
            kept = np.unique(np.linspace(0, least.size - 1, 200).astype(int))
            rows.append({"search": label, "nit": kept.tolist(), "least": least[kept].tolist()})
        return rows

    cases = _table_problems(run)
    store = run.measure("accuracy", {name: functools.partial(case, name) for name in cases})
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    for ax, name in zip(figure.subplots(2, 3, sharey=True).flat, cases, strict=False):
        for row, colour in zip(store.select(case=name)[::-1], ["C0", "C3"], strict=False):
            ax.semilogy(
                row["nit"],
                row["least"],
                color=colour,
                label=row["search"],
                marker="o",
                markevery=[-1],
            )
        ax.set(title=name, xlabel="iterations", ylim=(1e-21, 1e5))
    figure.supylabel("least max |gradient| so far")
    figure.axes[0].legend()
    run.save(figure, "accuracy")
    return table(
        ["problem", *searches],
        ([n, *(f"{r['least'][-1]:.0e}" for r in store.select(case=n))] for n in cases),
    )
