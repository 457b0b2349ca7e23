"""Imports run one way, in the order of the table in docs/development.md."""

import ast
import re

from commands import ROOT

PACKAGE = ROOT / "radar_pipeline"


def test_imports_run_down_the_table():
    table = (ROOT / "docs/development.md").read_text().partition("## Layout")[2].partition("\n## ")[0]
    order = [
        name
        for line in table.splitlines()
        if line.startswith("| `")
        for name in re.findall(r"`(\w+)", line.split("|")[1])
    ]
    upwards = set()
    for path in PACKAGE.rglob("*.py"):
        if (own := path.relative_to(PACKAGE).parts[0].removesuffix(".py")).startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("radar_pipeline"):
                others = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upwards |= {(own, other) for other in others if order.index(other) < order.index(own)}
    assert not upwards
