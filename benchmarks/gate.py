"""The families that have become worse since a release."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.stats

from benchmarks import offsets, scoreboard
from benchmarks.common import Run, run_release, table
from benchmarks.store import Row, Store

CHANCE = 0.025  # of so large a rise in a count, if both versions are equally good
MORE_EVALUATIONS = 1.1  # in a family's median

Counts = Mapping[str, Callable[[Row], bool]]
OF_FITS: Counts = {k: holds for k, holds in scoreboard.COUNTS.items() if k != "other failures"}
OF_CONSTRAINED: Counts = {
    "false successes": lambda row: row["verdict"].startswith("wrong"),
    "failures": lambda row: row["verdict"] == "failed",
}


def regressions(old: Store, new: Store, counts: Counts) -> Iterator[list[Any]]:
    """The family, what rose in it, and the old and the new figure."""
    for name in dict.fromkeys(row["case"] for row in new.rows):
        sides = old.select(case=name), new.select(case=name)
        for label, holds in counts.items():
            before, after = (sum(map(holds, rows)) for rows in sides)
            if scipy.stats.binom.sf(after - 1, before + after, 0.5) < CHANCE:
                yield [name, label, before, after]
        before, after = (float(np.median([row["nfev"] for row in rows])) for rows in sides)
        if after > MORE_EVALUATIONS * before:
            yield [name, "median evaluations", before, after]


def gate(run: Run) -> str:
    """The scoreboard and the offsets beside a release: each family that is worse."""
    release = run.of_release(run.against)
    with run_release(run.against, release, ["scoreboard", "offsets"], quiet=True) as process:
        ours = scoreboard.measured(run), offsets.measured(run)
    if process.returncode:
        raise SystemExit(f"The benchmarks of {run.against} failed.")
    worse = [
        *regressions(release.timings("scoreboard"), ours[0], OF_FITS),
        *regressions(release.timings("offsets"), ours[1], OF_CONSTRAINED),
    ]
    if not worse:
        return f"No family is worse than with {run.against}."
    return table(["family", "what rose", run.against, "now"], worse)
