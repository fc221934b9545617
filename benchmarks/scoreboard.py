"""Whether the default says what happened, on thousands of everyday fits."""

import functools
import itertools
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxcgd
from benchmarks import error_bars
from benchmarks.common import Run, geometric_mean, table
from benchmarks.judge import Judge
from benchmarks.store import Row, Store
from benchmarks.zoo import families
from benchmarks.zoo.families import Draw, Family
from benchmarks.zoo.hard_starts import HARD_STARTS, HardStart

SETS = {"tuning": families.TUNING, "held out": families.HELD_OUT, "hard starts": HARD_STARTS}
DRAWS, LARGE_DRAWS = 30, 6  # of each kind of start and of unit
TINY = -12, -6  # decades
ROUGH = 3, 10  # the factor by which a rough start is off, either way
VARIANTS = ("float32", False), ("float64", False), ("float32", True), ("float64", True)
POOR = 3, 20  # times the truth's sum of squares; above its negative log-likelihood


def is_needless_failure(row: Row) -> bool:
    """Whether a solve failed at a good fit that is a minimum."""
    return not row["success"] and row["minimum"] and not row["poor"]


COUNTS = {
    "false successes": lambda row: row["success"] and not row["minimum"],
    "fall when solved again": lambda row: row["success"] and row["falls"],
    "successes on a plateau": lambda row: row["success"] and row["plateau"],
    "poor fits": lambda row: row["poor"],
    "failures at a good minimum": is_needless_failure,
    "other failures": lambda row: not row["success"] and not is_needless_failure(row),
    "out of iterations": lambda row: row["status"] == jaxcgd.Status.MAX_ITERATIONS,
}


def draws(
    name: str, family: Family, count: int, seed: int = 0
) -> Iterator[tuple[Row, Draw, np.ndarray]]:
    """The kind of each fit, its data and its start."""
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    for tiny, rough, _ in itertools.product([False, True], [False, True], range(count)):
        draw = family.draw(random, 10 ** random.uniform(*TINY) if tiny else 1.0)
        size = draw.truth.size
        factors = random.uniform(*ROUGH, size) ** random.choice([-1, 1], size)
        start = draw.truth * factors if rough else np.full(size, family.lazy, float)
        yield {"tiny": tiny, "rough": rough}, draw, start


class _Board:
    """The solver and the judges of one family."""

    def __init__(self, family: Family, sample: Draw) -> None:
        self._judge, self._bars = Judge(family.objective), error_bars.ErrorBars(family)
        points = jax.eval_shape(family.model, sample.truth, sample.data).size
        self._points = points if family.squares else np.inf
        self._solve = jax.jit(
            lambda x, data, bounds: jaxcgd.minimize(family.objective, x, (data,), bounds=bounds)
        )

    def fit(self, draw: Draw, start: np.ndarray, bounds: Any) -> Row | None:
        """In the start's dtype. None if f is not finite there."""
        data = jax.tree.map(lambda a: a.astype(start.dtype), draw.data)
        with jax.enable_x64(start.dtype == np.float64):
            result = jax.device_get(self._solve(start, data, bounds))
            again = np.asarray(self._solve(result.x, data, bounds).x)
        if result.status == jaxcgd.Status.NONFINITE_START:
            return None
        exact = jax.device_put(jax.tree.map(lambda a: a.astype(float), data))
        box = error_bars.as_box(bounds)

        def judged(x: np.ndarray) -> tuple[float, bool, dict[str, Row]]:
            # A poor fit takes its own residuals for the noise, as its error bars would.
            one = max(draw.noise**2, self._judge.value(x, exact) / self._points)
            minimum = not self._judge.gain(x, exact, box, one) > one
            return one, minimum, self._bars.judged(x, data, one, bounds, minimum)

        one, minimum, bars = judged(result.x)
        value, true = (self._judge.value(x, exact) for x in (result.x, draw.truth))
        return {
            "success": bool(result.success),
            "status": int(result.status),
            "nfev": int(result.nfev),
            "minimum": minimum,
            "falls": bool(value - self._judge.value(again, exact) > one),
            "plateau": self._judge.on_plateau(result.x, start, exact, box),
            "poor": not value <= (POOR[0] * true if self._points < np.inf else true + POOR[1]),
            "errors": {"start": judged(np.clip(start, *box))[2], "end": bars},
        }


def _fits(name: str, family: Family, count: int) -> list[Row]:
    board, rows = _Board(family, next(draws(name, family, 1))[1]), []
    # Each family takes bounds in one of the precisions, which saves a quarter of the compiling.
    for dtype, bounded in (*VARIANTS[:2], VARIANTS[2 + len(name) % 2]):
        bounds = (np.where(family.positive, 0, -np.inf).astype(dtype), None) if bounded else None
        for index, (kind, draw, start) in enumerate(draws(name, family, count)):
            if outcome := board.fit(draw, start.astype(dtype), bounds):
                rows.append({"dtype": dtype, "bounded": bounded, "index": index, **kind, **outcome})
    return rows


def _hard_fits(name: str, hard: HardStart, count: int) -> list[Row]:
    random = np.random.default_rng(zlib.crc32(name.encode()))
    problems = [hard.draw(random) for _ in range(count)]
    board = _Board(hard.family, problems[0][0])
    bounds = None if hard.bounds is None else tuple(hard.bounds.astype(hard.dtype))
    return [
        {"dtype": hard.dtype, "index": index, **board.fit(draw, start.astype(hard.dtype), bounds)}
        for index, (draw, start) in enumerate(problems)
    ]


def _counts(rows: list[Row]) -> list[int]:
    return [len(rows), *(sum(map(holds, rows)) for holds in COUNTS.values())]


def report(store: Store) -> str:
    """A line for each family, and the sums of each set."""
    lines = []
    for part, members in SETS.items():
        found = {name: rows for name in members if (rows := store.select(case=name))}
        medians = [float(np.median([row["nfev"] for row in rows])) for rows in found.values()]
        lines += [
            [n, *_counts(rows), m] for (n, rows), m in zip(found.items(), medians, strict=True)
        ]
        every = list(itertools.chain(*found.values()))
        lines.append([f"**{part}**", *_counts(every), geometric_mean(medians)])
    header = ["family", "fits", *COUNTS, "median evaluations"]
    return f"{table(header, lines)}\n\n{_errors(store)}"


def _errors(store: Store) -> str:
    """``covariance`` gets the bare point, so a failed solve does not warn it."""
    lines = []
    for point, mode, dtype in itertools.product(
        ["end", "start"], ["likelihood", "residuals"], ["float32", "float64"]
    ):
        rows = [row["errors"][point].get(mode) for row in store.select(dtype=dtype)]
        counts = [sum(row[name] for row in rows if row) for name in error_bars.COUNTS]
        lines.append([point, mode, dtype, sum(map(bool, rows)), *counts])
    return table(["error bars at the", "mode", "dtype", "points", *error_bars.COUNTS], lines)


def measured(run: Run) -> Store:
    """The rows of every family."""

    def rows(name: str, family: Family | HardStart) -> list[Row]:
        if isinstance(family, HardStart):
            return _hard_fits(name, family, LARGE_DRAWS if run.quick else family.count)
        few = run.quick or family.positive.size > 100
        return _fits(name, family, LARGE_DRAWS if few else DRAWS)

    cases = {
        name: functools.partial(rows, name, family)
        for members in SETS.values()
        for name, family in list(members.items())[: 1 if run.quick else None]
    }
    return run.measure("scoreboard", cases)


def scoreboard(run: Run) -> str:
    """Seeded fits with default options. At a minimum, no walk downhill gains 1 in chi-squared."""
    return report(measured(run))
