"""Imports run one way, in the order of the table in docs/development.md."""

import ast
import re
from collections import Counter

from commands import ROOT

PACKAGE = ROOT / "radar_pipeline"


def layers():
    """Such as "cli" and "dsp.modes", from the top down."""
    table = (ROOT / "docs/development.md").read_text().partition("## Layout")[2].partition("\n## ")[0]
    cells = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    return [path.replace("/", ".") for cell in cells for path in re.findall(r"`([\w/]+)", cell)]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_down_the_table():
    order = layers()

    def depth(module):
        (found,) = [n for n, layer in enumerate(order) if f"{module}.".startswith(f"radar_pipeline.{layer}.")]
        return found

    upwards = []
    for path in set(PACKAGE.glob("*/**/*.py")) - {PACKAGE / "dsp/__init__.py"}:
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        ours = [
            name for name in imports_of(path) if name.startswith("radar_pipeline.") and name != "radar_pipeline.dsp"
        ]
        upwards += [(own, name) for name in ours if depth(name) < depth(own)]
    assert upwards == []


def test_no_module_lies_loose():
    assert sorted(path.name for path in PACKAGE.glob("*.py")) == ["__init__.py", "__main__.py"]


def test_no_two_classes_share_a_name():
    sources = [path.read_text() for folder in (PACKAGE, ROOT / "drivers") for path in folder.rglob("*.py")]
    names = Counter(name for source in sources for name in re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []
