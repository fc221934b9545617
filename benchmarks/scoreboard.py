"""Whether the default says what happened, on thousands of everyday fits."""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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

SETS = {
    "tuning": families.TUNING,
    "held out": families.HELD_OUT,
    "flat bottoms": families.FLAT_BOTTOMS,
    "hard starts": HARD_STARTS,
}
FRONT_ENDS = "minimize", "least_squares"
DRAWS, LARGE_DRAWS = 30, 6  # of each kind of start and of unit; a third as many from zeros
TINY = -12, -6  # decades
ROUGH = 3, 10  # the factor by which a rough start is off, either way
VARIANTS = ("float32", False), ("float64", False), ("float32", True), ("float64", True)
POOR = 3, 20  # times the truth's sum of squares; above its negative log-likelihood


def is_needless_failure(row: Row) -> bool:
    """Return whether a solve failed at a good fit that is a minimum."""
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


class Task(NamedTuple):
    """One fit to make, in the dtype of its start."""

    kind: Row
    draw: Draw
    start: np.ndarray
    bounds: Any

    @property
    def data(self) -> Any:
        """The data, as the solver gets them."""
        return jax.tree.map(lambda a: a.astype(self.start.dtype), self.draw.data)


def draws(
    name: str, family: Family, count: int, seed: int = 0
) -> Iterator[tuple[Row, Draw, np.ndarray]]:
    """Yield the kind of each fit, its data and its start."""
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    kinds = [*itertools.product([False, True], ["lazy", "rough"], range(count))]
    if family.lazy:
        kinds += itertools.product([False, True], ["zeros"], range(count // 3))
    for tiny, start, _ in kinds:
        draw = family.draw(random, 10 ** random.uniform(*TINY) if tiny else 1.0)
        size = draw.truth.size
        rough = draw.truth * random.uniform(*ROUGH, size) ** random.choice([-1, 1], size)
        starts = {"lazy": np.full(size, family.lazy, float), "rough": rough, "zeros": 0 * rough}
        yield {"tiny": tiny, "start": start}, draw, starts[start]


def tasks(name: str, family: Family | HardStart, few: bool = False) -> Iterator[Task]:
    """Yield all the fits of one family, or only a ``few``."""
    if isinstance(family, HardStart):
        random = np.random.default_rng(zlib.crc32(name.encode()))
        bounds = None if family.bounds is None else tuple(family.bounds.astype(family.dtype))
        for _ in range(LARGE_DRAWS if few else family.count):
            draw, start = family.draw(random)
            yield Task({"dtype": family.dtype}, draw, start.astype(family.dtype), bounds)
        return
    count = LARGE_DRAWS if few or family.positive.size > 100 else DRAWS
    # Each family takes bounds in one of the precisions, which saves a quarter of the compiling.
    for dtype, bounded in (*VARIANTS[:2], VARIANTS[2 + len(name) % 2]):
        bounds = (np.where(family.positive, 0, -np.inf).astype(dtype), None) if bounded else None
        for kind, draw, start in draws(name, family, count):
            yield Task(
                kind | {"dtype": dtype, "bounded": bounded}, draw, start.astype(dtype), bounds
            )


def model_of(family: Family | HardStart) -> Family:
    """Return the family without the starts that it may come with."""
    return family.family if isinstance(family, HardStart) else family


class Board:
    """One front end and the judge, for one family."""

    def __init__(self, family: Family, front_end: str) -> None:
        def solve(x: jax.Array, data: Any, bounds: Any) -> dict[str, Any]:
            if front_end == "minimize":
                end = jaxcgd.minimize(family.objective, x, (data,), bounds=bounds)
            else:
                end = jaxcgd.least_squares(family.model, x, (data,), bounds=bounds)
            fields = "x", "success", "status", "nfev", "stderr"
            return {name: getattr(end, name) for name in fields if hasattr(end, name)}

        self._family, self._solve = family, jax.jit(solve)
        self._judge, self._bars = Judge(family.objective), error_bars.ErrorBars(family)

    def solve(self, task: Task) -> dict[str, Any] | None:
        """Return the end of the fit, or None if f is not finite at its start."""
        with jax.enable_x64(task.start.dtype == np.float64):
            end = jax.device_get(self._solve(task.start, task.data, task.bounds))
        return None if end["status"] == jaxcgd.Status.NONFINITE_START else end

    def score(self, task: Task) -> Row | None:
        """Make the fit, and return the judge's findings."""
        if (end := self.solve(task)) is None:
            return None
        x, exact, box = end["x"], _in_float64(task.data), error_bars.as_box(task.bounds)
        again = self.solve(task._replace(start=x)) or end
        value, lower = (self._judge.value(point, exact) for point in (x, again["x"]))
        one, minimum = self._judge_point(task, x)
        row = task.kind | {
            "success": bool(end["success"]),
            "status": int(end["status"]),
            "nfev": int(end["nfev"]),
            "minimum": minimum,
            "falls": bool(value - lower > one),
            "plateau": self._judge.on_plateau(x, task.start, exact, box),
            "poor": self.is_poor(task, x),
        }
        if "stderr" in end:
            inputs = x, task.data, one, task.bounds, minimum
            row |= self._bars.compare({"residuals": end["stderr"]}, *inputs)["residuals"]
        return row

    def is_poor(self, task: Task, x: np.ndarray) -> bool:
        """Return whether x fits the data far worse than the truth does."""
        exact = _in_float64(task.data)
        value, true = (self._judge.value(point, exact) for point in (x, task.draw.truth))
        return not value <= (POOR[0] * true if self._family.squares else true + POOR[1])

    def score_covariance(self, task: Task) -> Row | None:
        """Judge ``covariance`` at the bare start and end, so that no status warns it."""
        if (end := self.solve(task)) is None:
            return None
        row, box = dict(task.kind), error_bars.as_box(task.bounds)
        for point, x in {"start": np.clip(task.start, *box), "end": end["x"]}.items():
            one, minimum = self._judge_point(task, x)
            found = self._bars.covariances(x, task.data, one, task.bounds)
            row[point] = self._bars.compare(found, x, task.data, one, task.bounds, minimum)
        return row

    def _judge_point(self, task: Task, x: np.ndarray) -> tuple[float, bool]:
        """Return the change of f that is 1 in chi-squared, and whether x is within that."""
        exact, one = _in_float64(task.data), task.draw.noise**2
        if self._family.squares:
            # A poor fit takes its own residuals for the noise, as its error bars would.
            one = max(one, self._judge.value(x, exact) / self._bars.count_residuals(x, exact))
        return one, not self._judge.gain(x, exact, error_bars.as_box(task.bounds), one) > one


def _in_float64(data: Any) -> Any:
    return jax.device_put(jax.tree.map(lambda a: a.astype(float), data))


def case_name(family: str, front_end: str) -> str:
    """Return the name under which a family's rows are stored."""
    return family if front_end == "minimize" else f"{family}, by {front_end}"


def _measure(run: Run, experiment: str, score: Callable[..., Any], front_ends: Any) -> Store:
    def rows(name: str, family: Family | HardStart, front_end: str) -> list[Row]:
        board = Board(model_of(family), front_end)
        return [row for task in tasks(name, family, run.quick) if (row := score(board, task))]

    cases = {
        case_name(name, front_end): functools.partial(rows, name, family, front_end)
        for front_end in front_ends
        for members in SETS.values()
        for name, family in list(members.items())[: 1 if run.quick else None]
        if front_end == "minimize" or model_of(family).squares
    }
    return run.measure(experiment, cases)


def measured(run: Run) -> Store:
    """Return the rows of every family, by both front ends."""
    return _measure(run, "scoreboard", Board.score, FRONT_ENDS)


def _report(store: Store, front_end: str) -> str:
    counts = COUNTS if front_end == "minimize" else COUNTS | error_bars.COUNTS

    def tally(rows: list[Row]) -> list[int]:
        return [len(rows), *(sum(map(holds, rows)) for holds in counts.values())]

    lines = []
    for part, members in SETS.items():
        found = {n: rows for n in members if (rows := store.select(case=case_name(n, front_end)))}
        medians = [float(np.median([row["nfev"] for row in rows])) for rows in found.values()]
        lines += [[n, *tally(rows), m] for (n, rows), m in zip(found.items(), medians, strict=True)]
        every = list(itertools.chain(*found.values()))
        lines.append([f"**{part}**", *tally(every), geometric_mean(medians)])
    return table([f"by {front_end}", "fits", *counts, "median evaluations"], lines)


def scoreboard(run: Run) -> str:
    """Seeded fits with default options. At a minimum, no walk downhill gains 1 in chi-squared."""
    store = measured(run)
    return "\n\n".join(_report(store, front_end) for front_end in FRONT_ENDS)


def covariances(run: Run) -> str:
    """``covariance`` at the starts and the ends of the scoreboard's fits, against NumPy."""
    store, lines = _measure(run, "covariances", Board.score_covariance, ["minimize"]), []
    for point, mode, dtype in itertools.product(
        ["end", "start"], ["likelihood", "residuals"], ["float32", "float64"]
    ):
        rows = [row[point][mode] for row in store.select(dtype=dtype) if mode in row[point]]
        counts = [sum(map(holds, rows)) for holds in error_bars.COUNTS.values()]
        lines.append([point, mode, dtype, len(rows), *counts])
    return table(["error bars at the", "mode", "dtype", "points", *error_bars.COUNTS], lines)
