"""Every example, and all code in the README, the docs and the docstrings."""

import doctest
import itertools
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import import_nnx, slow
from project.pages import ROOT, code_of, run_page

import jaxcgd

EXAMPLES = {path.stem for path in ROOT.glob("examples/*.py")}


def within_two_errors(g, name):
    covered = abs(g["found"][name] - g[f"true_{name}"]) < 2 * g["errors"][name]
    return covered[g["tissue"] & g["success"]].mean()


PUSHES = 1 + 0.3 * np.random.default_rng(0).normal(size=(40, 50))


def is_the_best_swing(result):
    return abs(result.fun - 69.8702) < 0.02 and result.violation < 1e-3


def swings_up(g):
    """Near an unstable point the constraints' gradients are nearly parallel, so try more starts."""
    results = [*map(g["plan"], PUSHES[:5]), g["result"]]
    assert g["result"].success and abs(g["path"][-1] - g["UPRIGHT"]).max() < 1e-3
    assert abs(abs(g["path"][:, 0]).max() - g["TRACK"]) < 1e-4
    assert all(map(is_the_best_swing, results))
    return all(r.success for r in results)


# What each example must achieve, given its global variables.
CLAIMS = {
    "minimal_surface": lambda g: (
        g["result"].success and abs(g["result"].x - g["scherk"][1:-1, 1:-1]).max() < 1e-3
    ),
    "preconditioned_pde": lambda g: (
        g["result"].success and g["iterations"]["plain"] >= 10 * g["iterations"]["preconditioned"]
    ),
    "tune_regulariser": lambda g: g["tuned"].success and g["after"] < 0.9 * g["before"],
    "digits_classifier": lambda g: g["accuracy"] > 0.95 and Path("digits_classifier.png").exists(),
    # Its runs are timed, so only the answer is checked, not the lead.
    "pinn_helmholtz": lambda g: g["loss"](g["runs"]["cg_descent"][0]) < g["loss"](g["start"]) / 10,
    "obstacle": lambda g: (
        g["result"].success
        and g["contact"].any()
        and (g["result"].x >= g["hills"]).all()
        and abs(g["result"].jac[~g["contact"]]).max() <= 1e-4
    ),
    "swing_up": swings_up,
    "global_decays": lambda g: (
        g["fit"].success
        and (abs(g["lifetimes"] - g["LIFETIMES"]) < 3 * g["lifetime_errors"]).all()
        and 0.9 < np.mean(abs(g["heights"] - g["SPECTRA"]) < 2 * g["height_errors"]) < 0.99
    ),
    "pixel_fits": lambda g: (
        g["success"][g["tissue"]].mean() > 0.995
        and not g["success"][100, 40:280].any()
        and abs(g["found"]["rate"] - g["true_rate"])[g["tissue"] & g["success"]].mean() < 0.5
        # Student's t with 14 degrees of freedom gives 93.5%.
        and all(0.925 < within_two_errors(g, name) < 0.96 for name in ("height", "rate"))
    ),
}


@pytest.fixture(autouse=True)
def as_a_new_user(float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "name", ["minimal_surface", *slow(*sorted(EXAMPLES - {"minimal_surface", "two_processes"}))]
)
def test_example(name):
    assert CLAIMS[name](runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


@pytest.mark.slow
@pytest.mark.xfail(raises=pytest.fail.Exception, reason="Some stall at the solution, and fail.")
def test_every_swing_in_float32_is_a_success():
    """Rounding, and so the processor, decides which starts fail. A wrong answer fails the test."""
    with jax.enable_x64(False):
        g = runpy.run_path(str(ROOT / "examples" / "swing_up.py"))
        first = [g["result"], *map(g["plan"], PUSHES[:5])]
        assert all(map(is_the_best_swing, first))
        for result in itertools.chain(first, map(g["plan"], PUSHES[5:])):
            assert is_the_best_swing(result)
            if not result.success:
                pytest.fail(result.message)


@pytest.mark.slow
def test_two_processes():
    command = [sys.executable, ROOT / "examples" / "two_processes.py"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stderr
    gaps = re.findall(r"success True, holds 2048 of 4096, gap (\S+)", run.stdout)
    assert len(gaps) == 2 and max(map(float, gaps)) < 1e-3


# The recipes have a test of their own.
PAGES = [p for p in sorted(ROOT.glob("docs/*.md")) if code_of(p) and p.stem != "recipes"]
QUICK = [ROOT / "README.md"]
LONG = [page for page in PAGES if page not in QUICK]


@pytest.mark.parametrize("page", [*QUICK, *slow(*LONG)], ids=lambda page: page.name)
def test_code_in_the_docs(page):
    if "import nnx" in code_of(page):
        import_nnx()
    assert "jaxcgd" in run_page(page)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in jaxcgd.__all__ if ">>>" in getattr(jaxcgd, n).__doc__])
def test_docstring_example(name):
    example = doctest.DocTestParser().get_doctest(getattr(jaxcgd, name).__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_is_in_step_with_the_docstrings():
    """If not, run docs/reference.py."""
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert reference == runpy.run_path(str(ROOT / "docs" / "reference.py"))["page"]()
    public = {name for name in vars(jaxcgd) if not name.startswith("_")}
    assert set(re.findall(r"^### `(\w+)", reference, re.M)) == set(jaxcgd.__all__) == public
