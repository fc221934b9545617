import ast
from pathlib import Path

import jaxcgd

LAYERS = [
    *("_base", "_xla", "_tracing", "_formats", "_problem", "_drivers"),
    *("_descent", "_newton"),
    *("_derivatives", "_error_bars", "_api", "_adapters"),
]
PACKAGE = Path(jaxcgd.__file__).parent


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_folders_are_the_layers():
    assert {p.parent.name for p in PACKAGE.glob("*/*.py")} == set(LAYERS)
    assert {p.name for p in PACKAGE.glob("*.py")} == {"__init__.py", "_stored.py"}


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert len(names) == len(set(names))


def test_no_folder_imports_from_one_above_it():
    for height, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            ours = [name for name in imported_modules(path) if name.split(".")[0] == "jaxcgd"]
            above = [
                name
                for name in ours
                if name.split(".")[1:2] not in [[a] for a in LAYERS[: height + 1]]
            ]
            assert not above, path


def test_the_line_search_sees_no_objective_and_jax_no_private_import():
    for path in PACKAGE.rglob("*.py"):
        names = list(imported_modules(path))
        assert not [name for name in names if name.startswith(("jax._", "optax._", "jaxlib"))]
        if path.parent.name == "linesearch":
            seeing = "jaxcgd._tracing", "jaxcgd._base.objective"
            assert not [name for name in names if name.startswith(seeing)]
