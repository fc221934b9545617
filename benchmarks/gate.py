"""The families that have become worse since a release."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.stats

from benchmarks import energies, offsets, scoreboard
from benchmarks.common import Run, run_release, table
from benchmarks.store import Row, Rows, baseline

CHANCE = 0.025  # of so large a rise in a count, if both versions are equally good
MORE_EVALUATIONS = 1.1  # in a family's median
STANDARD_ERRORS = 2  # in the median of an energy

Counts = Mapping[str, Callable[[Row], bool]]
OF_FITS: Counts = {k: holds for k, holds in scoreboard.COUNTS.items() if k != "other failures"}
OF_CONSTRAINED: Counts = {
    "false successes": lambda row: row["verdict"].startswith("wrong"),
    "failures": lambda row: row["verdict"] == "failed",
}
OF_ENERGIES: Counts = {
    "flung away": lambda row: row["flung"],
    "failures": lambda row: not row["success"],
}
EXPERIMENTS: dict[str, tuple[Callable[[Run], Rows], Counts]] = {
    "scoreboard": (scoreboard.measured, OF_FITS),
    "offsets": (offsets.measured, OF_CONSTRAINED),
    "energies": (lambda run: energies.measured(run, ["auto"]), OF_ENERGIES),
}


def regressions(old: Rows, new: Rows, counts: Counts) -> Iterator[list[Any]]:
    """Yield the family, what rose in it, and the old and the new figure."""
    for name in dict.fromkeys(row["case"] for row in new.rows):
        sides = old.select(case=name), new.select(case=name)
        for label, holds in counts.items():
            before, after = (sum(map(holds, rows)) for rows in sides)
            if scipy.stats.binom.sf(after - 1, before + after, 0.5) < CHANCE:
                yield [name, label, before, after]
        before, after = (float(np.median([row["nfev"] for row in rows])) for rows in sides)
        if after > MORE_EVALUATIONS * before:
            yield [name, "median evaluations", before, after]
        if "f" in sides[1][0]:
            found = (energies.median_with_error([row["f"] for row in rows]) for rows in sides)
            (before, after), errors = zip(*found, strict=True)
            if after > before + STANDARD_ERRORS * np.hypot(*errors) + energies.REACHED * abs(
                before
            ):
                yield [name, "median value", before, after]


def _of_release(run: Run, experiment: str) -> Rows:
    """Return the stored rows of the release, or else measure it."""
    if not run.quick and (stored := baseline(run.against, experiment)):
        return stored
    release = run.of_release(run.against)
    if run_release(run.against, release, [experiment], quiet=True).wait():
        raise SystemExit(f"The benchmarks of {run.against} failed.")
    return release.timings(experiment)


def gate(run: Run) -> str:
    """The scoreboard, the offsets and the energies beside a release: each family that is worse."""
    worse = [
        line
        for experiment, (measure, counts) in EXPERIMENTS.items()
        for line in regressions(_of_release(run, experiment), measure(run), counts)
    ]
    if not worse:
        return f"No family is worse than with {run.against}."
    return table(["family", "what rose", run.against, "now"], worse)
