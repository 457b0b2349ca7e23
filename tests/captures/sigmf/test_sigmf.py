import json

import numpy as np
import pytest
import sigmf

from radar_pipeline import Block, InputError
from radar_pipeline.captures import open_capture
from radar_pipeline.captures.sigmf.writer import SigmfWriter


def recording(folder, data, captures=(), encoding="utf-8", **core):
    core = {"datatype": "ri16_le", "version": "1.2.0", "sample_rate": 100, "num_channels": 2} | core
    meta = {
        "global": {f"core:{key}": value for key, value in core.items()},
        "captures": list(captures),
        "annotations": [],
    }
    (folder / "a.sigmf-meta").write_text(json.dumps(meta), encoding)
    (folder / "a.sigmf-data").write_bytes(data)
    return folder / "a.sigmf-meta"


def outline(path):
    return [(b.first_sample, b.samples[:, :, 0].tolist(), b.time_ns, b.new_frame) for b in open_capture(path).blocks()]


COUNTS = np.arange(8, dtype="<i2").tobytes()


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf-data", "a"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_channels_are_interleaved(tmp_path, name, encoding):
    recording(tmp_path, COUNTS, encoding=encoding)
    assert outline(tmp_path / name) == [(0, [[0, 1], [2, 3], [4, 5], [6, 7]], None, False)]


def test_i_comes_before_q(tmp_path):
    (block,) = open_capture(recording(tmp_path, bytes([0, 1, 255, 254]), datatype="ci16_be", num_channels=1)).blocks()
    assert (block.samples["i"].item(), block.samples["q"].item()) == (1, -2)


def test_gaps_headers_and_times(tmp_path):
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 3, "core:datetime": "2023-11-14T22:13:20.000000007Z"},
        {"core:sample_start": 1, "core:header_bytes": 2, "core:global_index": 10},
    ]
    path = recording(tmp_path, b"abc" + COUNTS[:4] + b"de" + COUNTS[4:12] + b"z", captures, trailing_bytes=1)
    assert outline(path) == [(0, [[0, 1]], 1_700_000_000_000_000_007, False), (10, [[2, 3], [4, 5]], None, False)]
    assert open_capture(path).damage is None


@pytest.mark.parametrize(("data", "captures"), [(COUNTS[:-1], []), (COUNTS[:12], [{"core:sample_start": 9}])])
def test_truncation(tmp_path, data, captures):
    capture = open_capture(recording(tmp_path, data, captures))
    assert capture.length == 3
    assert "truncated" in capture.damage


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"datatype": "ci12_le"}, "not a SigMF sample type"),
        ({"num_channels": 0}, "core:num_channels is 0"),
        ({"num_channels": 10**12}, "1 to 64"),
        ({"sample_rate": "fast"}, "core:sample_rate is 'fast'"),
        ({"dataset": "../other.bin"}, "same folder"),
        ({"metadata_only": True}, "no samples"),
        ({"data": b""}, "empty"),
        ({"extensions": [{"name": "x", "version": "1", "optional": False}]}, "requires the SigMF extension"),
        ({"extensions": [{"name": "radar", "version": "2.0.0", "optional": True}]}, "upgrade"),
        ({"captures": [{"core:sample_start": 2}, {"core:sample_start": 1}]}, "not sorted"),
        ({"captures": [{"core:sample_start": 2, "core:global_index": 1}]}, "backwards"),
        ({"captures": [{"core:datetime": "yesterday"}]}, "core:datetime"),
    ],
)
def test_unusable_recordings(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        open_capture(recording(tmp_path, **{"data": COUNTS} | changes))


def test_what_we_write_is_valid_and_reads_back(rng, tmp_path):
    samples = rng.standard_normal((30, 2, 6), np.float32).view(np.complex64)
    common = {"sample_rate_hz": 1000.0, "run": "r", "first_bin": 5}
    blocks = [
        Block(samples[:10], 7, time_ns=10**18 + 1, carrier_hz=24e9, **common),
        Block(samples[10:15], 17, time_ns=10**18 + 10**7, **common),
        Block(samples[15:20], 40, **common),
        Block(samples[20:], 45, new_frame=True, **common),
    ]
    writer = SigmfWriter(tmp_path / "out", blocks[0])
    for block in blocks:
        writer.write(block)
    writer.close()

    reference = sigmf.fromfile(str(tmp_path / "out"))
    reference.validate()
    np.testing.assert_array_equal(reference.read_samples().reshape(samples.shape), samples)
    back = [
        (b.first_sample, len(b), b.time_ns, b.new_frame, b.carrier_hz, b.layout)
        for b in open_capture(tmp_path / "out").blocks()
    ]
    expected = [(7, 15, 10**18 + 1, False), (40, 5, None, False), (45, 10, None, True)]
    assert back == [(*place, 24e9, blocks[0].layout) for place in expected]
    with pytest.raises(FileExistsError):
        SigmfWriter(tmp_path / "out", blocks[0])


def test_the_sigmf_logo(public_data):
    path = public_data / "formats/sigmf/sigmf_logo.sigmf-meta"
    ours = np.concatenate([block.samples[:, :, 0].copy() for block in open_capture(path).blocks()])
    np.testing.assert_array_equal(ours / 32768, sigmf.fromfile(str(path)).read_samples())


@pytest.mark.parametrize(("seconds", "new_frame"), [("00.02", False), ("59", True)])
def test_a_jump_in_time_starts_a_new_frame(tmp_path, seconds, new_frame):
    captures = [
        {"core:sample_start": n, "core:datetime": f"2024-01-01T00:00:{s}Z"} for n, s in ((0, "00"), (2, seconds))
    ]
    assert [marked for *_, marked in outline(recording(tmp_path, COUNTS, captures))] == [False, new_frame]


def test_our_own_recording_shows_a_cut_at_a_whole_sample(tmp_path):
    block = Block(np.zeros((10, 2)), 0, 100.0)
    writer = SigmfWriter(tmp_path / "a", block)
    writer.write(block)
    writer.close()
    writer.data_path.write_bytes(bytes(48))
    assert "3 of its 10" in open_capture(writer.meta_path).damage
