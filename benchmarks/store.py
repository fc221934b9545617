"""Results on disk, a row at a time, so that an interrupted run resumes."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

Row = dict[str, Any]


class Store:
    """One experiment's rows, as a file of JSON lines."""

    def __init__(self, folder: Path, experiment: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / f"{experiment}.jsonl"
        text = self._path.read_text() if self._path.exists() else ""
        self.rows: list[Row] = [json.loads(line) for line in text.splitlines()]

    def select(self, **fields: Any) -> list[Row]:
        """The rows that have all of these values."""
        return [row for row in self.rows if fields.items() <= row.items()]

    def add(self, rows: Iterable[Row]) -> None:
        """Append rows in one write, so that a side-by-side timing is whole or absent."""
        rows = list(rows)
        self.rows += rows
        with self._path.open("a") as file:
            file.write("".join(json.dumps(row) + "\n" for row in rows))
