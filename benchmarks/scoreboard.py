"""Whether the default says what happened, on thousands of everyday fits."""

import functools
import itertools
import zlib
from collections.abc import Iterator

import jax
import numpy as np

import jaxcgd
from benchmarks.common import Run, geometric_mean, table
from benchmarks.judge import Judge
from benchmarks.store import Row, Store
from benchmarks.zoo import families
from benchmarks.zoo.families import Draw, Family

SETS = {"tuning": families.TUNING, "held out": families.HELD_OUT}
DRAWS, LARGE_DRAWS = 30, 6  # of each kind of start and of unit
TINY = -12, -6  # decades
ROUGH = 3, 10  # the factor by which a rough start is off, either way
VARIANTS = ("float32", False), ("float64", False), ("float32", True), ("float64", True)
COUNTS = ["false successes", "fall when solved again", "failures at a minimum", "other failures"]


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


def _fits(name: str, family: Family, count: int) -> list[Row]:
    judge, rows, sample = Judge(family.objective), [], next(draws(name, family, 1))[1]
    points = jax.eval_shape(family.model, sample.truth, sample.data).size
    solve = jax.jit(
        lambda x, data, bounds: jaxcgd.minimize(family.objective, x, (data,), bounds=bounds)
    )
    # Each family takes bounds in one of the precisions, which saves a quarter of the compiling.
    for dtype, bounded in (*VARIANTS[:2], VARIANTS[2 + len(name) % 2]):
        lower = np.where(family.positive & bounded, 0, -np.inf)
        bounds = (lower.astype(dtype), None) if bounded else None
        for index, (kind, draw, start) in enumerate(draws(name, family, count)):
            data = jax.tree.map(lambda a, dtype=dtype: a.astype(dtype), draw.data)
            with jax.enable_x64(dtype == "float64"):
                result = jax.device_get(solve(start.astype(dtype), data, bounds))
                again = np.asarray(solve(result.x, data, bounds).x)
            if result.status == jaxcgd.Status.NONFINITE_START:
                continue
            exact = jax.device_put(jax.tree.map(lambda a: a.astype(float), data))
            value = judge.value(result.x, exact)
            fall = value - judge.value(again, exact)
            # A poor fit takes its own residuals for the noise, as its error bars would.
            one = max(draw.noise**2, value / points if family.squares else 0)
            outcome = {
                "success": bool(result.success),
                "status": int(result.status),
                "nfev": int(result.nfev),
                "minimum": not judge.gain(result.x, exact, lower, one) > one,
                "falls": fall > one,
            }
            rows.append({"dtype": dtype, "bounded": bounded, "index": index, **kind, **outcome})
    return rows


def _counts(rows: list[Row]) -> list[int]:
    good, bad = ([row for row in rows if row["success"] == flag] for flag in (True, False))
    stuck = sum(row["minimum"] for row in bad)
    false, falling = sum(not row["minimum"] for row in good), sum(row["falls"] for row in good)
    spent = sum(row["status"] == jaxcgd.Status.MAX_ITERATIONS for row in bad)
    return [len(rows), false, falling, stuck, len(bad) - stuck, spent]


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
    return table(["family", "fits", *COUNTS, "out of iterations", "median evaluations"], lines)


def scoreboard(run: Run) -> str:
    """Seeded fits with default options. At a minimum, no walk downhill gains 1 in chi-squared."""
    cases = {
        name: functools.partial(
            _fits, name, family, LARGE_DRAWS if run.quick or family.positive.size > 100 else DRAWS
        )
        for members in SETS.values()
        for name, family in list(members.items())[: 1 if run.quick else None]
    }
    return report(run.measure("scoreboard", cases))
