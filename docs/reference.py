"""Writes api.md from the docstrings. Run it after changing one: python docs/reference.py"""

import ast
import enum
import inspect
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import docstring_parser

import jaxcgd

PAGE = Path(__file__).with_name("api.md")
OPENING = """\
# Reference

Everything public is in the `jaxcgd` namespace. Names that start with an underscore are private, and
so is `State.internal`. This page is written from the docstrings, which `help` shows with examples.
T1, T2 and the numbers in brackets are [the paper's](algorithm.md)."""
SECTIONS = {
    "Solving": "minimize Constraint Result Status History",
    "Fitting": "least_squares global_fit Fit",
    "Error bars": "covariance Covariance",
    "Step by step": "Solver State",
    "Methods and their constants": "CG CG2005 DaiLiao LBFGS",
    "The line search": "LineSearch line_search LineSearchResult",
    "optax and SciPy": (
        "cg_descent scale_by_conjugate_gradient scale_by_hager_zhang_linesearch scipy_method"
    ),
}
# These are never constructed.
RETURNED = {"Result", "Fit", "History", "Covariance", "State", "LineSearchResult"}


def markdown(text: str | None) -> str:
    """From a docstring's reStructuredText."""
    return re.sub(r":(?:class|func|meth|attr):`", "`", text or "").replace("``", "`")


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Each cell on one line."""
    lines = [list(header), ["---"] * len(list(header)), *rows]
    cells = ([" ".join(markdown(c).split()).replace("|", r"\|") for c in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def described(name: str, thing: Any, level: int) -> list[str]:
    """The paragraphs for a function, a class or a method."""
    doc = docstring_parser.parse(inspect.getdoc(thing) or "", docstring_parser.Style.GOOGLE)
    meanings = {parameter.arg_name.lstrip("*"): parameter.description for parameter in doc.params}
    parts = [markdown(doc.short_description), markdown(doc.long_description)]
    if isinstance(thing, enum.EnumType):
        return [f"### `{name}`", *parts, table(["name", "value", "meaning"], members(thing))]
    if name in RETURNED:
        properties = {k: v.__doc__ for k, v in vars(thing).items() if isinstance(v, property)}
        fields = (properties | meanings).items()
        rows = [(f"`{k}`", meaning) for k, meaning in fields if k != "internal" and k[0] != "_"]
        parts = [f"### `{name}`", *parts, table(["field", "meaning"], rows)]
    else:
        given = [p for p in inspect.signature(thing).parameters.values() if is_option(p)]
        by_place = [p.name for p in given if p.kind is p.POSITIONAL_OR_KEYWORD]
        call = ", ".join(by_place + ["..."] * (len(by_place) < len(given)))
        parts = [f"{'#' * level} `{name}({call})`", *parts]
        if meanings:
            rows = [(name_of(p), default_of(p), meanings[p.name]) for p in given]
            parts.append(table(["argument", "default", "meaning"], rows))
    if doc.returns:
        parts.append(f"Returns: {markdown(doc.returns.description)}")
    for method, function in vars(thing).items():
        if inspect.isfunction(function) and not method.startswith("_"):
            parts += described(f"{name}.{method}", function, 4)
    return parts


def is_option(parameter: inspect.Parameter) -> bool:
    """Unknown keywords are taken only to be refused."""
    return parameter.name not in ("self", "unknown")


def name_of(parameter: inspect.Parameter) -> str:
    """With the stars of further keywords."""
    return f"`{'**' * (parameter.kind is parameter.VAR_KEYWORD)}{parameter.name}`"


def default_of(parameter: inspect.Parameter) -> str:
    """Empty if it is required."""
    return "" if parameter.default is parameter.empty else f"`{parameter.default!r}`"


def members(kind: Any) -> list[tuple[str, str, str]]:
    """Python does not keep the string that follows each member of an enum."""
    module = ast.parse(inspect.getsource(jaxcgd._base.status))
    body = next(node.body for node in module.body if isinstance(node, ast.ClassDef))
    strings = [node.value.value for node in body[1:] if isinstance(node, ast.Expr)]
    return [(f"`{m.name}`", str(m.value), text) for m, text in zip(kind, strings, strict=True)]


def page() -> str:
    """The whole of it."""
    parts = [OPENING]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            parts += described(name, getattr(jaxcgd, name), 3)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
