import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text("utf-8")
]
LAYERS = [
    "version",
    "errors",
    "options",
    "saving",
    "examples",
    "report",
    "results",
    "engine",
    "expressions",
    "model",
    "surrogates",
    "fatigue",
    "files",
    "reliability",
    "scatter",
    "ageing",
    "design",
    "cli",
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_in_the_manual_runs(page, python, tmp_path):
    printed = python(
        "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), cwd=tmp_path
    )
    assert printed and "nan" not in printed.split() and "FLAGGED" not in printed


def test_imports_run_downward():
    for path in (ROOT / "reljax").glob("*/**/*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("reljax."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{path.name} imports {node.module}"
