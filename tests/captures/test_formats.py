"""WAV, .npz, raw, SigMF collections and archives, Heimdall and DCA1000 files."""

import io
import itertools
import json
import struct
import tarfile

import numpy as np
import pytest
import sigmf
import soundfile
from hardware import DCA_SETTINGS, by_index, chirps_untouched_by, dca_packets, dca_words, heimdall_frame, random_chirps
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile
from signals import nested, noise

from radar_pipeline import InputError, Pipeline, RadarPipelineError, SettingsError
from radar_pipeline.captures import base, open_capture, open_captures
from radar_pipeline.core.sampletypes import as_float, at_limits


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(base, "BLOCK_BYTES", 3000)


def read(path, **flat):
    return np.concatenate([as_float(block.samples).copy() for block in open_capture(path, nested(**flat)).blocks()])


@pytest.mark.filterwarnings("ignore:Chunk")
def test_every_wav_variant_equals_scipys_reading(public_data):
    paths = sorted((public_data / "formats/wav").glob("*.wav"))
    assert len(paths) == 9
    for path in paths:
        rate_hz, expected = wavfile.read(path)
        capture = open_capture(path)
        assert (next(capture.blocks()).sample_rate_hz, capture.damage) == (rate_hz, None)
        np.testing.assert_allclose(read(path)[:, :, 0], expected.reshape(len(expected), -1), rtol=2e-7)


@pytest.mark.parametrize("form", ["WAV", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32"])
def test_wav_clipping_pairs_and_truncation(tmp_path, form, subtype):
    path, samples = tmp_path / "A.Wav", np.tile(np.array([2**28, -(2**29), 2**30, 0], np.int32), (100, 1))
    samples[7, 2] = 2**31 - 1
    soundfile.write(path, samples, 8000, subtype, format=form)
    limited = np.concatenate([at_limits(b.samples) for b in itertools.islice(open_capture(path).blocks(), 1)])
    assert np.argwhere(limited).tolist() == [[7, 2, 0]]
    real = read(path)
    np.testing.assert_array_equal(read(path, capture__iq_pairs=True), real[:, ::2] + 1j * real[:, 1::2])
    path.write_bytes(path.read_bytes()[:-50])
    assert "truncated" in open_capture(path).damage


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
@pytest.mark.parametrize(("name", "order"), [("a.npy", "F"), ("a.npz", "C"), ("packed.NPZ", "C")])
def test_any_axis_order(rng, tmp_path, axes, name, order):
    samples = noise(rng, (301, 3, 4))
    with (tmp_path / name).open("wb") as file:
        {"a.npy": np.save, "a.npz": np.savez}.get(name, np.savez_compressed)(file, samples.transpose(axes).copy(order))
    names = [["time", "channel", "bin"][axis] for axis in axes]
    np.testing.assert_array_equal(read(tmp_path / name, capture__axes=names), samples)


def test_ambiguous_arrays_name_the_setting(tmp_path):
    np.savez(tmp_path / "a.npz", iq=np.ones((2, 50)), notes=np.ones(3))
    for flat, words in (({}, "'iq', 'notes'; set capture.member"), ({"capture__member": "iq"}, "capture.axes")):
        with pytest.raises(InputError, match=words):
            read(tmp_path / "a.npz", **flat)
    assert read(tmp_path / "a.npz", capture__member="iq", capture__axes=["channel", "time"]).shape == (50, 2, 1)


def test_raw(tmp_path):
    (tmp_path / "a.CS16").write_bytes(b"head" + np.arange(8, dtype="<i2").tobytes())
    assert read(tmp_path / "a.CS16", capture__channels=2, capture__header_bytes=4)[:, :, 0].tolist() == [
        [1j, 2 + 3j],
        [4 + 5j, 6 + 7j],
    ]
    assert "truncated, or" in open_capture(tmp_path / "a.CS16", nested(capture__channels=2)).damage
    (tmp_path / "a.bin").write_bytes(bytes(8))
    with pytest.raises(SettingsError, match=r"capture\.dtype and capture\.channels.*dca1000"):
        read(tmp_path / "a.bin")


@pytest.fixture
def collection(rng, tmp_path):
    """Written by the reference library."""
    samples = noise(rng, (500, 3)).astype("<c8")
    for k in range(3):
        samples[:, k].tofile(tmp_path / f"ch{k}.sigmf-data")
        meta = sigmf.SigMFFile(
            data_file=tmp_path / f"ch{k}.sigmf-data", global_info={"core:datatype": "cf32_le", "core:sample_rate": 10}
        )
        meta.add_capture(0)
        meta.add_capture(100, {"core:global_index": 150})
        meta.tofile(tmp_path / f"ch{k}")
    sigmf.SigMFCollection([f"ch{k}.sigmf-meta" for k in (2, 0, 1)], base_path=tmp_path).tofile(tmp_path / "all")
    return samples[:, [2, 0, 1], None]


def archive(path, members):
    with tarfile.open(path, "w") as tar:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return path


def test_collections_and_archives(tmp_path, collection, caplog):
    files = {
        f"{'' if 'all' in path.name else 'deep/er/'}{path.name}": path.read_bytes()
        for path in sorted(tmp_path.iterdir())
    }
    for path in (tmp_path / "all.sigmf-collection", archive(tmp_path / "all.SIGMF", files)):
        np.testing.assert_array_equal(read(path), collection)
        assert sorted(by_index(open_capture(path).blocks())) == [*range(100), *range(150, 550)]
    assert "hash" not in caplog.text
    loose = archive(tmp_path / "loose.sigmf", {name: data for name, data in files.items() if "all" not in name})
    with pytest.raises(InputError, match=r"capture\.member"):
        read(loose)
    np.testing.assert_array_equal(read(loose, capture__member="ch2"), collection[:, :1])
    sigmf.fromfile(tmp_path / "ch2.sigmf-meta").archive(tmp_path / "theirs.sigmf")
    np.testing.assert_array_equal(read(tmp_path / "theirs.sigmf"), collection[:, :1])


@pytest.mark.parametrize(
    ("old", "new", "words"), [("150", "151", "gaps"), ("cf32_le", "ci32_le", "sample type"), (": 10,", ": 11,", "rate")]
)
@pytest.mark.usefixtures("collection")
def test_streams_that_are_not_in_step_are_refused(tmp_path, old, new, words):
    meta = json.loads((tmp_path / "ch1.sigmf-meta").read_text())
    meta["global"].pop("core:sha512")
    (tmp_path / "ch1.sigmf-meta").write_text(json.dumps(meta).replace(old, new))
    with pytest.raises(InputError, match=words):
        read(tmp_path / "all.sigmf-collection")


@pytest.mark.parametrize("name", ["../a.sigmf-data", "/a.sigmf-data", "x/../../a", "C:\\a"])
def test_names_that_leave_an_archive_or_a_folder_are_refused(tmp_path, name):
    with pytest.raises(InputError, match="outside"):
        read(archive(tmp_path / "a.sigmf", {name: b"1234"}))
    (tmp_path / "a.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": [[name, ""]]}}))
    with pytest.raises(InputError, match="outside"):
        read(tmp_path / "a.sigmf-collection")


def test_heimdall_files_in_number_order(rng, tmp_path):
    samples = noise(rng, (50, 5)).astype(np.complex64)
    frames = {8: {}, 9: {"overdrive": 2}, 11: {}, 12: {"synchronised": False}, 13: {}, 14: {"kind": 3}, 15: {}}
    for number, options in frames.items():
        (tmp_path / f"{number}.iqf").write_bytes(heimdall_frame(samples, number, **options))
    blocks = list(open_captures(sorted(tmp_path.iterdir())).blocks())
    assert [(b.first_sample, b.new_frame, b.clipped) for b in blocks] == [
        (0, False, False), (50, False, True), (150, False, False), (250, False, False), (300, True, False),
    ]  # fmt: skip
    np.testing.assert_array_equal(blocks[0].samples[:, :, 0], samples)
    assert (blocks[0].sample_rate_hz, blocks[0].carrier_hz, blocks[0].time_ns) == (2.4e6, 433e6, 17 * 10**17 - 20_833)
    with pytest.raises(InputError, match="no synchronised"):
        open_capture(tmp_path / "14.iqf")


def dca(**changes):
    return {f"dca1000__{key}": value for key, value in (DCA_SETTINGS | changes).items()}


@pytest.mark.parametrize(
    ("changes", "words", "expected"),
    [
        ({}, [1, 2, 3, 4], [1 + 3j, 2 + 4j]),
        ({"iq_order": "qi"}, [1, 2, 3, 4], [3 + 1j, 4 + 2j]),
        ({"reordered": True}, [1, 2, 3, 4], [1 + 2j, 3 + 4j]),
        ({"reordered": True, "msb_toggle": True}, [0x8001, 0x7FFE, 0x8003, 0x8004], [1 - 2j, 3 + 4j]),
        ({"bits": 12}, [1, 4095, 2047, 2048], [16 + 32_767j, -16 - 32_768j]),
        ({"lanes": 4, "iq_order": "real"}, [1, 0, 0, 0, 2, 0, 0, 0], [1, 2]),
    ],
)
def test_dca1000_word_orders(tmp_path, changes, words, expected):
    np.array(words, "<u2").tofile(tmp_path / "a.bin")
    assert (
        read(tmp_path / "a.bin", **dca(receivers=1, samples_per_chirp=2, chirps_per_frame=1, **changes))
        .ravel()
        .tolist()
        == expected
    )


@pytest.mark.parametrize("lanes", [2, 4])
@pytest.mark.parametrize("with_headers", [False, True])
def test_dca1000_split_files_with_a_lost_packet(rng, tmp_path, lanes, with_headers):
    chirps = random_chirps(rng, 32)
    packets = dca_packets(dca_words(chirps, lanes))
    if with_headers:
        packets[2], packets[3] = packets[3], packets[2]
        data = b"".join(p[:4] + struct.pack("<I", len(p) - 10) + p[4:] for n, p in enumerate(packets) if n != 5)
    else:
        data = b"".join(bytes(1456) if n == 5 else packet[10:] for n, packet in enumerate(packets))
    for number, start in enumerate(range(0, len(data), 2222)):  # more than ten, so that their order is by number
        (tmp_path / f"adc_data_Raw_{number}.bin").write_bytes(data[start : start + 2222])
    capture = open_captures(sorted(tmp_path.iterdir()), nested(**dca(lanes=lanes)))
    found = by_index(capture.blocks())
    assert (sorted(found), capture.damage) == (chirps_untouched_by([5], 32, 400 * lanes), None)
    np.testing.assert_array_equal(list(found.values()), chirps[list(found)])
    (tmp_path / "adc_data_Raw_3.bin").unlink()
    with pytest.raises(InputError, match=r"Raw_3\.bin is missing"):
        read(tmp_path / "adc_data_Raw_0.bin", **dca())


def test_dca1000_needs_the_iq_order(tmp_path):
    (tmp_path / "a.bin").write_bytes(bytes(800))
    with pytest.raises(SettingsError, match="negates"):
        read(tmp_path / "a.bin", **dca(iq_order=None))


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


META = json.dumps(
    {"global": {"core:datatype": "ri16_le", "core:num_channels": 2}, "captures": [{"core:header_bytes": 4}]}
).encode()
PACKETS = dca_packets(dca_words(random_chirps(np.random.default_rng(0), 16), 2))
INTACT = {
    "a.wav": lambda _: saved(lambda file: wavfile.write(file, 8000, np.ones((40, 2), np.int16))),
    "a.npz": lambda _: saved(lambda file: np.savez_compressed(file, np.ones((40, 2)))),
    "a.sigmf": lambda folder: archive(folder / "t", {"a.sigmf-meta": META, "a.sigmf-data": bytes(164)}).read_bytes(),
    "a.sigmf-meta": lambda folder: (folder / "a.sigmf-data").write_bytes(bytes(164)) and META,
    "a.iqf": lambda _: heimdall_frame(np.ones((40, 2)), 1),
    "a.bin": lambda _: b"".join(p[:4] + struct.pack("<I", len(p) - 10) + p[4:] for p in PACKETS),
    "a.csv": lambda _: b"t (s);a\n" + b"".join(b"0,%03d;%d\n" % (n, n * n) for n in range(40)),
}


@pytest.mark.parametrize("name", INTACT)
@given(
    place=st.integers(0, 130) | st.integers(0, 1100), patch=st.binary(max_size=4), cut=st.just(0) | st.integers(0, 3000)
)
def test_a_damaged_file_is_refused_or_read_but_never_crashes(tmp_path_factory, name, place, patch, cut):
    folder = tmp_path_factory.getbasetemp()
    data = INTACT[name](folder)
    damaged = (data[:place] + patch + data[place + len(patch) :])[: max(len(data) - cut, 0)]
    (folder / name).write_bytes(damaged)
    try:
        count = sum(map(len, open_capture(folder / name, nested(**dca())).blocks()))
    except RadarPipelineError:
        count = None
    assert count in (16, 40) if damaged == data else (count or 0) <= len(data)


def test_dca1000_loss_at_either_end_is_counted(rng, tmp_path):
    data = dca_words(random_chirps(rng, 32), 2)
    (tmp_path / "a.bin").write_bytes(bytes(2912) + data[2912 : 1456 * 16] + bytes(len(data) - 1456 * 16))
    pipeline = Pipeline(nested(fmcw__enabled=True))
    for block in open_capture(tmp_path / "a.bin", nested(**dca())).blocks():
        pipeline.push(block)
    assert (pipeline.counters.samples_received, pipeline.counters.samples_lost) == (25, 7)
