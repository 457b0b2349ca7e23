"""The kernel cache, exercised with a small kernel in processes of its own."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from commands import ROOT

from radar_pipeline.dsp.modes import optimal
from radar_pipeline.dsp.simd.compiler import compiled, kernel_sources

PROGRAM = """
from radar_pipeline.dsp.simd.compiler import compiled

def double(x):
    return 2 * x

print(compiled(double, 1)(21))
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def start(cache=tmp_path / "cache"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(cache)}
        done = subprocess.run(
            [sys.executable, tmp_path / "program.py"], env=environment, capture_output=True, text=True
        )
        assert done.stdout == "42\n", done.stderr
        return done.stderr

    return start


def test_only_the_first_compile_is_announced(start):
    assert "Compiling" in start()
    assert start() == ""


def test_a_cached_kernel_loads_without_what_numba_needs_only_to_compile(start, tmp_path):
    with (tmp_path / "program.py").open("a") as program:
        program.write("import sys; print('scipy.linalg' in sys.modules, file=sys.stderr)")
    assert [start().split()[-1] for _ in range(2)] == ["True", "False"]


def test_of_processes_that_start_together_one_compiles(start):
    with ThreadPoolExecutor(3) as threads:
        said = "".join(threads.map(lambda _: start(), range(3)))
    assert (said.count("Compiling"), said.count("damaged")) == (1, 0)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(start, tmp_path, suffix):
    start()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    data = file.read_bytes()
    file.write_bytes(b"" if suffix == "nbi" else data[:300] + bytes(400) + data[700:])
    assert "damaged" in start()
    assert start() == ""


def test_no_writable_cache_is_survived(start, tmp_path):
    for name in ("__pycache__", "blocked"):  # files where folders are wanted stop even root
        (tmp_path / name).touch()
    assert "NUMBA_CACHE_DIR" in start(cache=tmp_path / "blocked" / "cache")


def test_the_digest_covers_every_module_that_holds_a_kernel():
    holders = {path for path in (ROOT / "radar_pipeline").rglob("*.py") if "kernel\ndef " in path.read_text()}
    assert len({path.parent for path in holders}) > 3
    assert holders | {ROOT / "radar_pipeline/core/limits.py"} <= set(kernel_sources(optimal.run))


def corner(values, count):
    return values[0, 1] * count


@pytest.mark.parametrize(
    ("values", "count", "culprit"),
    [
        (np.ones((2, 2), np.float32), 3, "values is array.float32"),
        (np.ones(4), 3, "values is array.float64, 1d"),
        (np.ones((2, 2), order="F"), 3, "values is array.float64, 2d, F"),
        (np.ones((2, 4))[:, ::2], 3, "values is array.float64, 2d, A"),
        (np.ones((2, 2)), 2.5, "count is float64"),
    ],
)
def test_a_call_with_other_types_is_refused(values, count, culprit):
    entry = compiled(corner, np.ones((2, 2)), 3)
    with pytest.raises(TypeError, match=f"other types: {culprit}"):
        entry(values, count)
    assert entry(np.ones((5, 5)), 3) == 3
