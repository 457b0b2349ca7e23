"""What a new numba or llvmlite can break stays in one folder, and avoids the calls that llvmlite is removing."""

import ast
import re

import pytest
from commands import ROOT

from radar_pipeline.dsp.simd.shortcuts import NEWEST_KNOWN

SIMD = ROOT / "radar_pipeline/dsp/simd"
PRIVATE = re.compile(r"llvmlite\b|numba\.(core|cpython|misc|np|parfors|_[a-z]\w*)\b")

# These calls take the type from the pointer, unless they are given this keyword.
TYPE_KEYWORDS = {"load": "typ", "load_atomic": "typ", "gep": "source_etype"}
TYPED_ATTRIBUTES = {"as_pointer", "pointee", "gep_inbounds"}


def private_names(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.Attribute):
            names.append(ast.unparse(node))
    return [name for name in names if PRIVATE.match(name)]


def typed_pointer_uses(source):
    def is_typed(node):
        if isinstance(node, ast.Attribute):
            return node.attr in TYPED_ATTRIBUTES
        if not isinstance(node, ast.Call):
            return False
        owner, _, name = ast.unparse(node.func).rpartition(".")
        keywords = {keyword.arg for keyword in node.keywords}
        if name == "PointerType":
            return bool(node.args) or "pointee" in keywords
        return bool(owner) and name in TYPE_KEYWORDS and TYPE_KEYWORDS[name] not in keywords

    return [ast.unparse(node) for node in ast.walk(ast.parse(source)) if is_typed(node)]


def test_only_simd_uses_llvmlite_and_the_private_parts_of_numba():
    paths = [
        path for folder in ("radar_pipeline", "drivers", "tools", "tests") for path in ROOT.glob(f"{folder}/**/*.py")
    ]
    assert {path.parent for path in paths if private_names(path.read_text())} == {SIMD}


def test_the_only_typed_pointer_is_the_one_for_the_lowest_numba():
    uses = [(path.name, use) for path in SIMD.rglob("*.py") for use in typed_pointer_uses(path.read_text())]
    assert uses == [("pointers.py", "ir.PointerType(target)")]


@pytest.mark.parametrize(
    "source", ["from numba import core", "from numba.core.typing import x", "numba.np.arrayobj", "import llvmlite.ir"]
)
def test_a_private_name_is_noticed(source):
    assert private_names(source)


@pytest.mark.parametrize(
    "source", ["t.as_pointer()", "p.type.pointee", "b.load(p, align=1)", "b.gep(p, [i])", "cgutils.gep_inbounds(b, p)"]
)
def test_a_typed_pointer_is_noticed(source):
    assert typed_pointer_uses(source)


def test_the_newest_numba_that_the_shortcuts_know_is_the_one_that_is_tested():
    pinned = re.search(r"^numba==(\d+)\.(\d+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE).groups()
    assert tuple(map(int, pinned)) == NEWEST_KNOWN
