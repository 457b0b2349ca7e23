"""A kernel does what the same function does in Python, though its code is written by a shorter way than numba's."""

import numba
import numpy as np
import pytest

from radar_pipeline.dsp.simd.compiler import OPTIONS, kernel
from radar_pipeline.dsp.simd.linking import linked_once

RECORD = np.dtype([("flag", "?"), ("cells", "f4", (3, 5)), ("count", "i2"), ("marks", "i1", (4,))], align=True)


def shuffle(source, out):
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            out[i, -1 - j] = source[i, j] - source[-1, np.uint8(1)]
        out[i][0] += source[i - 1, 0] > 0


@pytest.mark.parametrize("layout", ["C", "F", "strided"])
@pytest.mark.parametrize(("kind", "out_kind"), [("f4", "f8"), ("i2", "f4"), ("f8", "c16")])
def test_elements_of_every_layout_with_negative_indices_and_casts(rng, layout, kind, out_kind):
    def laid_out(array):
        return array.repeat(2, 1)[::-1, ::2] if layout == "strided" else np.asarray(array, order=layout)

    source = laid_out(rng.integers(-99, 99, (4, 6)).astype(kind))
    ours, plain = (laid_out(np.zeros((4, 6), out_kind)) for _ in range(2))
    numba.njit(**OPTIONS)(shuffle)(source, ours)
    shuffle(source, plain)
    np.testing.assert_array_equal(ours, plain)


@kernel
def row_total(row):
    total = 0.0
    for at in range(len(row)):
        total += row[at]
    return total


def tally(records):
    for number in range(len(records)):
        record = records[number]
        record.count = record.cells.size + record.cells.shape[1]
        for row in range(len(record.cells)):
            record.marks[row] = row_total(record.cells[row]) > row_total(record.cells[:, row])
            record.cells[row, -1] = record.cells[row, 0]
        record.flag = record.marks[-2]


def test_arrays_inside_records(rng):
    ours = np.zeros(6, RECORD).view(np.recarray)
    ours.cells = rng.integers(-9, 9, ours.cells.shape)
    plain = ours.copy()
    numba.njit(**OPTIONS)(tally)(ours)
    tally(plain)
    np.testing.assert_array_equal(ours, plain)
    assert 0 < ours.marks.sum() < 18


def test_bounds_are_checked_on_request():
    with pytest.raises(IndexError):
        numba.njit(boundscheck=True, **OPTIONS)(lambda values: values[3])(np.zeros(3))


@pytest.mark.parametrize("steps", [1, 40], ids=["short", "long"])
def test_a_loop_over_a_tuple_is_unrolled_and_no_other(steps):
    """Python begins a long loop with one more instruction, which numba puts in a block of its own."""
    body = "".join(f"            values[n] += {step}\n" for step in range(steps))
    loops = "def run(values):\n    for _ in range(len(values)):\n        for n in (0, 2, 3):\n"
    exec(loops + "            values[n] = np.sin(values[n])\n" + body, space := {"np": np})
    ours, plain, run = np.arange(4.0), np.arange(4.0), numba.njit(**OPTIONS)(space["run"])
    with linked_once("run", ()):
        run(ours)
    space["run"](plain)
    np.testing.assert_allclose(ours, plain, rtol=1e-12)
    assert run.inspect_llvm(run.signatures[0]).count("call double @llvm.sin") in (3, 6)  # again in Python's wrapper
