"""The harness's own arithmetic. The measurements are not tests."""

import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[2]))

from benchmarks import cutest, gate
from benchmarks.common import Run
from benchmarks.store import Store


def test_a_run_resumes_after_an_interruption(tmp_path):
    calls = []

    def case(name):
        calls.append(name)
        if calls == ["a", "b"]:
            raise KeyboardInterrupt
        return [{"seconds": len(calls)}]

    cases = {"a": lambda: case("a"), "b": lambda: case("b")}
    with pytest.raises(KeyboardInterrupt):
        Run(tmp_path).measure("toy", cases)
    rows = Run(tmp_path).measure("toy", cases).rows
    assert rows == [{"case": "a", "seconds": 1}, {"case": "b", "seconds": 3}]


def test_the_gate_lists_a_rise_that_is_beyond_chance(tmp_path):
    def rows(case, wrong, failed, nfev):
        verdicts = ["wrong point"] * wrong + ["failed"] * failed + ["right"] * 50
        return [{"case": case, "verdict": verdict, "nfev": nfev} for verdict in verdicts]

    old, new = Store(tmp_path, "old"), Store(tmp_path, "new")
    old.add(rows("a", 3, 4, 100) + rows("b", 0, 30, 100))
    new.add(rows("a", 45, 6, 105) + rows("b", 0, 0, 120))
    assert list(gate.regressions(old, new, gate.OF_CONSTRAINED)) == [
        ["a", "false successes", 3, 45],
        ["b", "median evaluations", 100, 120],
    ]


def test_the_report_trusts_only_the_rechecked_gradient(tmp_path):
    def row(solver, problem, gradients, values=0, max_abs_g=0.0, f=1.0):
        fields = {"gradients": gradients, "values": values, "max_abs_g": max_abs_g, "f": f}
        return {"solver": solver, "problem": problem, "n": 2, "claimed": True, **fields}

    store = Store(tmp_path, "cutest")
    store.add(row("C default", name, 10, 30) for name in "ABCD")
    store.add([row("auto", "A", 10), row("auto", "B", 1, max_abs_g=1e-5)])
    store.add([row("auto", "C", 1, f=2.0), row("auto", "D", 20_001)])
    report = cutest._report(store)
    assert "| auto | 2 | 4 | 0 of 0 | 0.5 | 1 | 1 |" in report
    assert "B (C default); D (C default)" in report
