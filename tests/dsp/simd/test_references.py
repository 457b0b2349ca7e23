"""A pinned bundle has, in a kernel, the attributes of the named tuple itself."""

import copy
import pickle
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from radar_pipeline.dsp.simd.compiler import OPTIONS, kernel
from radar_pipeline.dsp.simd.pinning import Pinned
from radar_pipeline.dsp.simd.references import overwrite


class Span(NamedTuple):
    start: int
    stop: int


class Rows(NamedTuple):
    """Its fields are of one type, which LLVM lays out as an array instead of a structure."""

    first: np.ndarray
    second: np.ndarray


class Bundle(NamedTuple):
    negate: bool
    gain: float
    span: Span
    rows: Rows
    out: np.ndarray


@pytest.fixture
def bundle(rng):
    return Bundle(True, 0.5, Span(2, 7), Rows(*rng.normal(size=(2, 9))), np.zeros(9, np.float32))


@kernel
def difference(rows, at):
    return rows.first[at] - rows.second[at]


@kernel
def fill(bundle):
    start, stop = bundle.span
    for at in range(start, stop):
        bundle.out[at] = difference(bundle.rows, at) * (-bundle.gain if bundle.negate else bundle.gain)


def test_every_kind_of_field_is_read(bundle):
    numba.njit(**OPTIONS)(fill)(Pinned(bundle))
    expected = np.zeros(9, np.float32)
    expected[2:7] = -0.5 * (bundle.rows.first - bundle.rows.second)[2:7]
    np.testing.assert_array_equal(bundle.out, expected)


class Flags(NamedTuple):
    one: bool
    other: bool


class Padded(NamedTuple):
    flag: bool
    count: int
    last: bool


class Awkward(NamedTuple):
    """Each field comes after one that leaves it out of line."""

    first: bool
    flags: Flags
    second: bool
    padded: Padded
    third: bool
    grid: np.ndarray
    records: np.ndarray


@pytest.mark.parametrize("sense", [True, False])
def test_the_layout_is_that_of_numba(rng, sense):
    @numba.njit(**OPTIONS)
    def read(given):
        flags = given.first, given.flags.one, given.flags.other, given.second, given.third
        padded = given.padded.flag, given.padded.count, given.padded.last
        return flags, padded, given.grid[2, 1], given.grid.shape, given.grid.size, given.records[1].weight

    records = np.array([(1, 0.5), (2, 0.25)], [("number", np.int32), ("weight", np.float64)])
    grid = rng.normal(size=(9, 8))[1::2, ::-3]
    awkward = Awkward(
        sense, Flags(not sense, sense), not sense, Padded(sense, -(2**40), sense), not sense, grid, records
    )
    assert read(Pinned(awkward)) == read(awkward)


def test_what_is_set_stays_for_the_next_call_and_does_not_show_in_the_bundle(bundle):
    @numba.njit(**OPTIONS)
    def replace_second(view, array):
        view.rows.second = array

    (first, second), other, pinned = bundle.rows, np.arange(9.0), Pinned(bundle)
    replace_second(pinned, other)
    assert numba.njit(**OPTIONS)(lambda view: difference(view.rows, 3))(pinned) == first[3] - other[3]
    assert pinned.bundle.rows.second is second


def test_a_nested_bundle_is_overwritten_whole(bundle):
    @numba.njit(**OPTIONS)
    def run(view, rows):
        overwrite(view.rows, rows)
        fill(view)

    run(Pinned(bundle), Rows(np.full(9, 7.0), np.ones(9)))
    assert bundle.out.tolist() == [0, 0, -3, -3, -3, -3, -3, 0, 0]
    with pytest.raises(numba.TypingError, match="overwrite"):
        run(Pinned(bundle), Rows(np.ones(9, np.float32), np.ones(9, np.float32)))


def test_an_array_is_not_released_where_numba_counts_references(bundle):
    pinned = Pinned(bundle)
    holders = sys.getrefcount(bundle.out), sys.getrefcount(pinned.address)
    assert numba.njit(lambda view: view.out[1:].size)(pinned) == 8
    holders_now = sys.getrefcount(bundle.out), sys.getrefcount(pinned.address)
    assert holders_now == holders


def test_a_nested_bundle_cannot_be_set(bundle):
    @numba.njit(**OPTIONS)
    def run(view):
        view.rows = view.rows

    with pytest.raises(TypeError, match="rows is a bundle"):
        run(Pinned(bundle))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickle.dumps])
def test_it_refuses_to_be_copied(bundle, duplicate):
    with pytest.raises(TypeError, match="holds addresses"):
        duplicate(Pinned(bundle))


def test_its_type_follows_every_array(bundle):
    frozen = np.frombuffer(bytes(36), np.float32)
    arrays = bundle.out, np.zeros(9), np.zeros((9, 1), np.float32), np.zeros(18, np.float32)[::2], frozen
    for out in arrays:
        changed = bundle._replace(out=out)
        assert numba.typeof(Pinned(changed)).bundle == numba.typeof(changed)


def test_a_number_of_another_width_is_refused(bundle):
    with pytest.raises(TypeError, match="float32"):
        Pinned(bundle._replace(gain=np.float32(0.5)))
