"""Each function of the vector type against numpy."""

import numba
import numpy as np
import pytest

from radar_pipeline.dsp.simd import lanes
from radar_pipeline.dsp.simd.lanes import LANES, aligned_zeros, like, load, pick, read, splat, store

PRECISIONS = [np.float32, np.float64]


@pytest.fixture(params=PRECISIONS)
def operands(request, rng):
    """Two vectors, with a tie, a division by zero, an infinity and a NaN on each side."""
    a, b = rng.normal(size=(2, LANES)).astype(request.param)
    a[:5], b[:5] = [1.5, 2, np.inf, np.nan, 3], [1.5, 0, 1, 4, np.nan]
    return a, b


def assert_rows_equal(found, expected):
    """`found` is float64, so a result of the wrong precision differs in its last bits."""
    for row, (name, values) in zip(found, expected.items(), strict=True):
        np.testing.assert_array_equal(row, values, err_msg=name)


def test_operators(operands):
    @numba.njit
    def run(first, second, out):
        a, b = read(first), read(second)
        for row, value in enumerate((a + b, a - b, a * b, a / b, -a, a + 0.1, 0.1 - a, 3 * a, 1 / a)):
            store(value, out, row)

    a, b = operands
    run(a, b, out := np.empty((9, LANES)))
    with np.errstate(divide="ignore"):
        between_vectors = {"a + b": a + b, "a - b": a - b, "a * b": a * b, "a / b": a / b, "-a": -a}
    assert_rows_equal(out, between_vectors | {"a + 0.1": a + 0.1, "0.1 - a": 0.1 - a, "3 * a": 3 * a, "1 / a": 1 / a})


def test_augmented_assignments(operands):
    @numba.njit
    def run(first, second, out):
        total = difference = product = quotient = read(first)
        total += read(second)
        difference -= read(second)
        product *= read(second)
        quotient /= read(second)
        for row, value in enumerate((total, difference, product, quotient)):
            store(value, out, row)

    a, b = operands
    run(a, b, out := np.empty((4, LANES)))
    with np.errstate(divide="ignore"):
        assert_rows_equal(out, {"+=": a + b, "-=": a - b, "*=": a * b, "/=": a / b})


def test_fused_and_any_lane(operands):
    @numba.njit
    def run(first, second, out):
        store(lanes.fused(read(first), read(second), 2.0), out)
        return lanes.any_lane(read(second))

    a, b = operands
    run(a, b, out := np.empty(LANES))
    np.testing.assert_allclose(out, a.astype(float) * b + 2, rtol=0, atol=8 * np.finfo(a.dtype).eps)
    assert [run(a, row, out) for row in np.eye(LANES + 1, LANES, dtype=a.dtype)] == [True] * LANES + [False]


def test_functions(operands):
    @numba.njit
    def run(first, second, out):
        a, b = read(first), read(second)
        store(lanes.sqrt(a), out, 0)
        store(lanes.larger(a, b), out, 1)
        store(lanes.smaller(a, b), out, 2)
        store(lanes.below(a, b), out, 3)
        store(lanes.if_below(a, b, -a, 7), out, 4)
        store(lanes.evens(a, b), out, 5)
        store(lanes.odds(a, b), out, 6)
        store(splat(0.1), out, 7)

    a, b = operands
    run(a, b, out := np.empty((8, LANES)))
    with np.errstate(invalid="ignore"):
        expected = {
            "sqrt": np.sqrt(a),
            "larger": np.where(a > b, a, b),
            "smaller": np.where(a < b, a, b),
            "below": a < b,
            "if_below": np.where(a < b, -a, 7),
            "evens": np.concatenate([a, b])[::2],
            "odds": np.concatenate([a, b])[1::2],
            "splat": np.full(LANES, 0.1),
        }
    assert_rows_equal(out, expected)


def test_the_widest_operand_sets_the_precision(rng):
    @numba.njit
    def run(narrow, wide, out):
        store(read(narrow) * read(wide), out, 0)
        store(like(read(wide), narrow), out, 1)
        store(like(0.1, narrow), out, 2)
        store(like(0.1, narrow, wide), out, 3)

    narrow, wide = rng.normal(size=LANES).astype(np.float32), rng.normal(size=LANES)
    run(narrow, wide, out := np.empty((4, LANES)))
    assert_rows_equal(
        out, {"mixed": narrow * wide, "rounded": wide.astype(np.float32), "narrow": np.float32(0.1), "wide": 0.1}
    )


@pytest.mark.parametrize(
    ("stored", "precision", "offset_type"),
    [(np.int16, np.float32, np.int64), (np.float32, np.float32, np.int32), (np.float64, np.float64, np.int64)],
)
def test_load_read_and_pick(rng, stored, precision, offset_type):
    @numba.njit
    def run(array, vectors, flat, offsets, out):
        store(load(array, 1, 2, 3) / 3, out, 0)  # the division shows the vector's precision
        store(read(array, 1, 2, 3) / 3, out, 1)
        store(load(vectors, 1), out, 2)
        store(pick(flat, 50, offsets) / 3, out, 3)

    array = rng.normal(0, 1000, (2, 3, 21)).astype(stored)
    offsets = rng.integers(-50, 50, LANES).astype(offset_type)
    run(array, array[..., :LANES].copy(), array.ravel(), offsets, out := np.empty((4, LANES)))
    values = array[1, 2, 3 : 3 + LANES]
    expected = {
        "load": values.astype(np.float64) / 3,
        "read": values.astype(precision) / 3,
        "indices left out": array[1, 0, :LANES],
        "pick": array.ravel()[50 + offsets].astype(precision) / 3,
    }
    assert_rows_equal(out, expected)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_pairs(rng, precision):
    @numba.njit
    def run(array, out):
        first, second = lanes.read_pair(array, 2, 1)
        lanes.store_pair(second / 3, first, out, 1)

    array, expected = rng.normal(size=(3, 4, 2, LANES)).astype(precision), np.zeros((3, 2, LANES))
    run(array, out := np.zeros((3, 2, LANES)))
    expected[1] = array[2, 1, 1] / 3, array[2, 1, 0]
    np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_store_rounds_and_leaves_its_neighbours_alone(rng, precision):
    values, out, expected = rng.normal(size=LANES), np.zeros((3, 21), precision), np.zeros((3, 21), precision)
    numba.njit(lambda values, out: store(load(values), out, 1, 3))(values, out)
    expected[1, 3 : 3 + LANES] = values
    np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_store_where_takes_no_nan_from_the_other_side(rng, precision):
    where, (values, out) = np.arange(LANES) % 3 - 1.0, rng.normal(size=(2, LANES))
    values[:3], out[2] = [np.nan, np.inf, 1], np.nan
    out, expected = out.astype(precision), np.where(where > 0, values, out).astype(precision)
    numba.njit(lambda where, values, out: lanes.store_where(load(where), load(values), out))(where, values, out)
    np.testing.assert_array_equal(out, expected)


def test_prefetches_are_emitted_and_harmless_at_any_address():
    @numba.njit
    def run(array):
        lanes.prefetch(array, 1 << 40)
        lanes.prefetch_to_write(array, 3)

    run(array := np.arange(8.0))
    np.testing.assert_array_equal(array, np.arange(8.0))
    calls = [line for line in run.inspect_llvm(run.signatures[0]).splitlines() if "call void @llvm.prefetch" in line]
    for writes, nearness in ((0, 3), (1, 3)):
        assert any(f"i32 {writes}, i32 {nearness}, i32 1)" in call for call in calls)


def test_aligned_zeros_start_on_a_pair_of_cache_lines():
    arrays = [aligned_zeros((rows, 3), np.float32) for rows in range(1, 9)]
    for rows, array in enumerate(arrays, 1):
        np.testing.assert_array_equal(array, np.zeros((rows, 3), np.float32), strict=True)
        assert array.ctypes.data % 128 == 0


@pytest.mark.parametrize("out", [np.zeros(LANES, np.int64), np.frombuffer(bytes(8 * LANES))])
def test_a_store_needs_a_writable_array_of_floats(out):
    with pytest.raises(numba.TypingError, match="writable array of float32 or float64"):
        numba.njit(lambda out: store(splat(1.0), out))(out)


def test_bounds_are_checked_on_request():
    checked = numba.njit(boundscheck=True)
    by_row = checked(lambda values, row: store(load(values, row), values, 0))
    by_place = checked(lambda values, at: store(read(values, at), values, 0))
    scattered = checked(lambda values, at, offsets: store(pick(values, at, offsets), values, 0))
    fitting = (by_row, np.ones((2, LANES)), 1), (by_place, np.ones(LANES + 1), 1)
    for function, *arguments in (*fitting, (scattered, np.ones(LANES), 0, np.arange(LANES))):
        function(*arguments)
    for function, *arguments in (
        (by_row, np.ones((2, LANES)), 2),
        (by_row, np.ones((2, LANES + 1)), 0),
        (by_place, np.ones(LANES + 1), 2),
        (by_place, np.ones(LANES + 1), -1),
        (scattered, np.ones(LANES), 1, np.arange(LANES)),
    ):
        with pytest.raises(IndexError, match="does not fit"):
            function(*arguments)
