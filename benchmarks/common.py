"""Timing, progress and tables, for all experiments."""

import dataclasses
import io
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.solvers import projected
from benchmarks.store import Row, Store

T = TypeVar("T")

LAST_RELEASE = "eb580c4"


@dataclasses.dataclass(frozen=True)
class Run:
    """What the command line asked for."""

    folder: Path
    quick: bool = False
    report_only: bool = False
    solvers: Sequence[str] = ()
    against: str = LAST_RELEASE

    @property
    def out(self) -> Path:
        """The folder that the command line named."""
        return self.folder.parent if self.quick else self.folder

    def of_release(self, revision: str) -> "Run":
        """The same run, with its results where those of that revision lie."""
        return dataclasses.replace(self, folder=self.out / revision / ("quick" * self.quick))

    def timings(self, experiment: str) -> Store:
        """Times hold only for one version of JAX on one kind of device."""
        return Store(self.folder, f"{experiment}-jax{jax.__version__}-{jax.default_backend()}")

    def todo(self, label: str, items: Iterable[T]) -> Iterable[T]:
        """The items with a progress bar, or none if only a report is wanted."""
        return () if self.report_only else tqdm(list(items), desc=label, mininterval=1)

    def measure(self, experiment: str, cases: Mapping[str, Callable[[], list[Row]]]) -> Store:
        """Run each case that has no rows yet."""
        store = self.timings(experiment)
        for case in self.todo(experiment, cases):
            if not store.select(case=case):
                store.add({"case": case, **row} for row in cases[case]())
                jax.clear_caches()
        return store

    def save(self, figure: Figure, name: str) -> None:
        """Write a chart beside the results."""
        figure.savefig(self.folder / f"{name}.png", dpi=110)


def run_release(
    revision: str, run: Run, experiments: Sequence[str], quiet: bool = False
) -> subprocess.Popen:
    """Start these experiments on the package as git has it at ``revision``."""
    root, package = Path(__file__).parents[1], (run.out / "package").resolve()
    archive = subprocess.check_output(["git", "archive", revision, "jaxcgd"], cwd=root)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(package, filter="data")
    # Python would look in the current folder first, and find the checkout's package.
    paths = {"PYTHONSAFEPATH": "1", "PYTHONPATH": f"{package}{os.pathsep}{root}"}
    command = [sys.executable, "-m", "benchmarks", *experiments, f"--out={run.out}"]
    command += ["--quick"] * run.quick + ["--report-only"] * run.report_only
    command += [f"--solver={name}" for name in run.solvers]
    output = subprocess.DEVNULL if quiet else None
    return subprocess.Popen(command, env=os.environ | paths, stdout=output)


def side_by_side(
    runs: Mapping[str, Callable[[], Any]], seconds: float = 1.5
) -> dict[str, tuple[float, Any]]:
    """The best time and the result of each function, taking turns for about ``seconds``."""
    best: dict[str, tuple[float, Any]] = {}
    deadline = time.perf_counter() + seconds
    for turn in range(1000):
        for name, run in runs.items():
            # A long run is not disturbed by warming up, and is not repeated.
            if name in best and best[name][0] > seconds:
                continue
            start = time.perf_counter()
            result = jax.block_until_ready(run())
            elapsed = time.perf_counter() - start
            best[name] = min(elapsed, best.get(name, (np.inf,))[0]), result
        if turn >= 2 * (seconds > 0.5) and time.perf_counter() > deadline:
            break
    return best


def in_new_process(module: str, *arguments: str, **variables: str) -> Any:
    """What that module prints as JSON, in a process with no compilation cache."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    command, root = [sys.executable, "-m", module, *arguments], Path(__file__).parents[1]
    return json.loads(subprocess.check_output(command, env=environment | variables, cwd=root))


def checker(
    fun: Callable[[jax.Array], jax.Array], bounds: Any = None
) -> Callable[[Any], tuple[float, float]]:
    """The harness's own value and max|g| at a point. Outside the bounds, max|g| is infinite."""
    both = jax.jit(jax.value_and_grad(fun))

    def check(x: Any) -> tuple[float, float]:
        value, grad = both(x)
        if bounds is not None and np.any((x < bounds[0]) | (x > bounds[1])):
            return float(value), np.inf
        return float(value), float(np.abs(projected(x, grad, bounds)).max())

    return check


def rosenbrock(x: jax.Array) -> jax.Array:
    """The chained Rosenbrock function."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def geometric_mean(values: Iterable[float]) -> float:
    """NaN if there are none."""
    logs = np.log(list(values))
    return float(np.exp(logs.mean())) if logs.size else np.nan


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, with floats to three figures."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)
