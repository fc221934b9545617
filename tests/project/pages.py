"""Running the code of a page of the manual."""

import contextlib
import io
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def code_of(page):
    text = page.read_text(encoding="utf-8")
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))


def run_page(page):
    """Its global variables. A comment after `print(...)` must be what that line prints."""
    code, variables = code_of(page), {}
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, str(page), "exec"), variables)
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.M)
    assert promised and printed.getvalue().splitlines() == promised, printed.getvalue()
    return variables
