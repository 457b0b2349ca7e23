"""`probe`, the result files, and the example settings for each kind of receiver."""

import contextlib
import csv
import subprocess
import sys

import numpy as np
import pyarrow.parquet
import pytest
import zmq
from commands import RADAR_DRIVER, RADAR_PIPELINE, RATE, ROOT, rows_of, run
from hardware import dca_words, heimdall_frame
from scipy.io import wavfile
from signals import noise, scene, tone

from radar_pipeline import Block, RadarPipelineError, load_settings, process
from radar_pipeline.captures import open_capture
from radar_pipeline.core.extras import require
from radar_pipeline.transport.sockets import free_endpoints


def test_csv_and_parquet_hold_the_same_rows(rng, tmp_path):
    samples = scene(rng, 512, 3, 2)[0]
    samples[:, 2, 1] = 0
    np.save(tmp_path / "a.npy", samples)
    expected = rows_of("replay", tmp_path / "a.npy", *RATE)
    for name in ("out.CSV", "out.parquet"):
        assert rows_of("replay", tmp_path / "a.npy", *RATE, "-o", tmp_path / name) == []
    assert [{"v": 1} | row for row in pyarrow.parquet.read_table(tmp_path / "out.parquet").to_pylist()] == expected
    with (tmp_path / "out.CSV").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["phase_diff_rad_1"]) for row in rows] == [row["phase_diff_rad"][1] for row in expected]
    assert [rows[1][name] for name in ("v", "bin", "phase_diff_rad_2", "time_ns", "clipped")] == [
        "1",
        "1",
        "",
        "",
        "false",
    ]


def test_no_results_still_give_a_header_and_a_schema(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((200, 2)))
    for name in ("out.csv", "out.parquet"):
        rows_of("replay", tmp_path / "a.npy", *RATE, "-o", tmp_path / name)
    assert "amplitude_1" in (tmp_path / "out.csv").read_text()
    assert "amplitude" in pyarrow.parquet.read_table(tmp_path / "out.parquet").column_names


def test_a_missing_library_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(RadarPipelineError, match=r"pip install 'radar-pipeline\[parquet\]'"):
        require("pyarrow", "parquet")


def test_probe_on_a_file(tmp_path):
    samples = np.c_[np.tile([90, 110], 500), np.zeros(1000), np.tile([32_767, 0], 500)].astype(np.int16)
    wavfile.write(tmp_path / "a.wav", 4000, samples)
    lines = run("probe", tmp_path / "a.wav").stdout.splitlines()
    assert lines[:2] == ["3 channels x 1 bins of int16 at 4000 Hz", "1,000 samples, 0.25 s"]
    rows = [line.split() for line in lines[5:8]]
    assert (rows[0][:5], rows[1][-1], rows[2][4]) == (["0", "100", "10", "110", "0"], "constant", "500")


def test_probe_on_a_live_driver(spawn):
    (endpoint,) = free_endpoints(1)
    spawn(*RADAR_DRIVER, "simulator", "--to", endpoint)
    done = run("probe", endpoint, "--seconds", 3)
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "4 channels x 16 bins of complex64 at 8000 Hz")


@pytest.mark.parametrize(
    ("kind", "binds", "message", "words"),
    [
        (None, False, None, "No sender connected"),
        (zmq.PUSH, False, None, "sent nothing"),
        (zmq.PUB, False, None, "input.socket should be sub"),
        (zmq.PULL, True, None, "already listens"),
        (zmq.PUSH, True, [b"\xf0\x5f\x01" + bytes(24)], "gnuradio --tags"),
        (zmq.PUSH, False, [b"samples", b"{}", b""], "would reject these messages (version)"),
    ],
)
def test_probe_says_why_nothing_arrives(context, spawn, kind, binds, message, words):
    (endpoint,) = free_endpoints(1)
    if kind is not None:
        peer = context.socket(kind)
        peer.immediate = True
        (peer.bind if binds else peer.connect)(endpoint)
    probe = spawn(*RADAR_PIPELINE, "probe", endpoint, "--seconds", 1, stdout=subprocess.PIPE, text=True)
    while message and probe.poll() is None:
        if peer.poll(50, zmq.POLLOUT):
            with contextlib.suppress(zmq.Again):  # the probe may have just left
                peer.send_multipart(message, zmq.NOBLOCK)
    assert words in probe.communicate()[0]
    assert probe.returncode == 1


def echo(rng, length, channels, hz, rate_hz):
    return (
        tone(length, 2 * np.pi * hz / rate_hz, 0.5 * np.arange(channels)[:, None], 10)
        + noise(rng, (length, channels, 1))
    )[:, :, 0]


def sound_card(rng, folder):
    return Block((1000 * echo(rng, 50_000, 2, 160, 48_000)).view(float).astype("<i2"), sample_rate_hz=48_000)


def sdr(rng, folder):
    return Block(echo(rng, 80_000, 2, 100_160, 1e6), sample_rate_hz=1e6)


def kraken(rng, folder):
    (folder / "a.iqf").write_bytes(heimdall_frame(echo(rng, 100_000, 5, 100_160, 2.4e6), 0))
    return folder / "a.iqf"


def dca1000(rng, folder):
    slow = echo(rng, 128, 4, 160, 1e4) * np.exp(2j * (np.arange(128) % 2))[:, None]
    (folder / "a.bin").write_bytes(
        dca_words(100 * (slow[:, :, None] * np.exp(0.5j * np.arange(128)) + noise(rng, (128, 4, 128))), 2)
    )
    return folder / "a.bin"


def pulsed(rng, folder):
    stream = noise(rng, (128, 1000, 2))
    stream[:, 40] = echo(rng, 128, 2, 160, 2000)
    return Block(stream.reshape(-1, 2), sample_rate_hz=2e6)


def oscilloscope(rng, folder):
    np.savetxt(
        folder / "a.csv",
        np.c_[np.arange(2000) / 1e4, echo(rng, 2000, 2, 160, 1e4).real],
        header="Time (s),A,B",
        delimiter=",",
    )
    return folder / "a.csv"


@pytest.mark.parametrize("make", [sound_card, sdr, kraken, dca1000, pulsed, oscilloscope])
def test_the_example_for_each_receiver_finds_an_echo(rng, tmp_path, make):
    settings, source = load_settings(ROOT / f"config/{make.__name__.replace('_', '-')}.yaml"), make(rng, tmp_path)
    if make is sound_card:  # as `radar-driver pipe --dtype ci16_le` sends it
        source = Block(source.samples.reshape(-1, 4).view([("i", "<i2"), ("q", "<i2")]), sample_rate_hz=48_000)
    found = process(source if isinstance(source, Block) else next(open_capture(source, settings).blocks()), settings)
    best = found[[found.snr_db.argmax()]]
    assert best.frequency_hz[0] == pytest.approx(160, abs=1)
    assert best.phase_diff_rad[0, 1] == pytest.approx(0.5, abs=0.15)


def test_reflectors_from_a_touchstone_file_as_windows_saves_it(tmp_path):
    f_ghz = np.linspace(1, 10, 200)
    z = 0.3 * np.exp(-2j * np.pi * f_ghz * 0.1) - 0.2j * np.exp(-2j * np.pi * f_ghz * 0.5)
    lines = [
        "! mesuré",
        "# GHz S MA R 50",
        *(f"{f} {abs(v)} {np.angle(v, deg=True)}" for f, v in zip(f_ghz, z, strict=True)),
    ]
    (tmp_path / "a.S1P").write_bytes("\r\n".join(lines).encode("cp1252"))
    first, second = rows_of("reflectors", tmp_path / "a.S1P", "--delays-ps", "100,500", "--plot", tmp_path / "a.svg")
    assert (first["delay_ps"], first["frequency_hz"][0]) == (100, 1e9)
    assert (first["real"], second["imag"]) == (pytest.approx([0.3] * 200), pytest.approx([-0.2] * 200))
    assert "<svg" in (tmp_path / "a.svg").read_text()
    for words, cause in ((["--delays-ps", "1;2"], "commas"), (["--delays-ps", "1", "--parameter", "S21"], "no S21")):
        assert cause in run("reflectors", tmp_path / "a.S1P", *words).stderr
