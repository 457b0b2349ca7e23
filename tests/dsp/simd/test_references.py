"""A bundle passed by reference has the attributes of the named tuple itself."""

import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from radar_pipeline.dsp.simd.compiler import OPTIONS, kernel
from radar_pipeline.dsp.simd.references import by_reference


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
    numba.njit(**OPTIONS)(lambda whole: fill(by_reference(whole)))(bundle)
    expected = np.zeros(9, np.float32)
    expected[2:7] = -0.5 * (bundle.rows.first - bundle.rows.second)[2:7]
    np.testing.assert_array_equal(bundle.out, expected)


def test_an_array_that_is_set_shows_through_the_reference_only(bundle):
    @kernel
    def replace_second(rows, array):
        rows.second = array

    @numba.njit(**OPTIONS)
    def run(whole, other):
        view = by_reference(whole)
        replace_second(view.rows, other)
        return difference(view.rows, 3), difference(whole.rows, 3)

    (first, second), other = bundle.rows, np.arange(9.0)
    assert run(bundle, other) == (first[3] - other[3], first[3] - second[3])


def test_an_array_is_not_released_twice_where_numba_counts_references(bundle):
    holders = sys.getrefcount(bundle.out)
    returned = numba.njit(lambda whole: by_reference(whole).out[1:])(bundle)
    assert np.shares_memory(returned, bundle.out)
    holders_now = sys.getrefcount(bundle.out)
    assert holders_now > holders


def test_a_nested_bundle_cannot_be_replaced(bundle):
    @numba.njit(**OPTIONS)
    def run(whole):
        view = by_reference(whole)
        view.rows = by_reference(whole.rows)

    with pytest.raises(TypeError, match="rows is a bundle"):
        run(bundle)
