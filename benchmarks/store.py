"""Results on disk, a row at a time, so that an interrupted run resumes."""

import json
import lzma
from collections.abc import Iterable
from pathlib import Path
from typing import Any

Row = dict[str, Any]

BASELINES = Path(__file__).parent / "baselines"


class Rows:
    """One experiment's rows, from lines of JSON."""

    def __init__(self, text: str) -> None:
        self.rows: list[Row] = [json.loads(line) for line in text.splitlines()]

    def select(self, **fields: Any) -> list[Row]:
        """Return the rows that have all of these values."""
        return [row for row in self.rows if fields.items() <= row.items()]


class Store(Rows):
    """Rows in a file that grows."""

    def __init__(self, folder: Path, experiment: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / f"{experiment}.jsonl"
        super().__init__(self._path.read_text() if self._path.exists() else "")

    def add(self, rows: Iterable[Row]) -> None:
        """Append rows in one write, so that a side-by-side timing is whole or absent."""
        rows = list(rows)
        self.rows += rows
        with self._path.open("a") as file:
            file.write("".join(json.dumps(row) + "\n" for row in rows))


def baseline(revision: str, experiment: str) -> Rows | None:
    """Return the rows that the repository keeps of a release, if there are any."""
    path = BASELINES / revision / f"{experiment}.jsonl.xz"
    return Rows(lzma.decompress(path.read_bytes()).decode()) if path.exists() else None
