import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from radar_pipeline import InputError
from radar_pipeline.captures import base, open_capture


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(base, "BLOCK_BYTES", 256)


def read(path):
    return np.concatenate([block.samples.copy() for block in open_capture(path).blocks()])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(300,), (300, 2), (101, 3, 4)])
@pytest.mark.parametrize("dtype", ["<c8", ">f8", "<i2"])
def test_reads_what_numpy_saved(rng, tmp_path, order, shape, dtype):
    samples = np.asarray(100 * rng.standard_normal(shape), dtype, order=order)
    with (tmp_path / "A.NPY").open("wb") as file:
        np.save(file, samples)
    np.testing.assert_array_equal(read(tmp_path / "A.NPY").reshape(shape), samples)


@pytest.mark.parametrize(("order", "whole"), [("C", 98), ("F", 94)])
def test_whole_samples_before_a_truncation_are_read(rng, tmp_path, order, whole):
    samples, path = np.asarray(rng.standard_normal((100, 3)), order=order), tmp_path / "a.npy"
    np.save(path, samples)
    path.write_bytes(path.read_bytes()[:-43])
    assert f"{whole} of the 100" in open_capture(path).damage
    np.testing.assert_array_equal(read(path)[:, :, 0], samples[:whole])


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (np.zeros((0, 2)), "empty"),
        (np.zeros((2, 500)), "time first"),
        (np.array([{}]), "numbers"),
        (np.float32(1), "shaped"),
    ],
)
def test_unusable_arrays(tmp_path, samples, words):
    np.save(tmp_path / "a.npy", samples)
    with pytest.raises(InputError, match=words):
        open_capture(tmp_path / "a.npy")


@given(place=st.integers(0, 127), patch=st.binary(min_size=1, max_size=6), keep=st.integers(0, 400))
def test_a_damaged_header_is_refused_or_read_within_the_file(tmp_path_factory, place, patch, keep):
    path = tmp_path_factory.getbasetemp() / "fuzz.npy"
    np.save(path, np.ones((16, 2)))
    data = path.read_bytes()
    path.write_bytes((data[:place] + patch + data[place + len(patch) :])[:keep])
    try:
        size = read(path).nbytes
    except InputError:
        size = 0
    assert size <= keep
