"""The drivers' parsers, on recorded messages and on rubbish."""

import struct

import numpy as np
import pytest
from hardware import DCA_SETTINGS, by_index, chirps_untouched_by, dca_packets, dca_words, random_chirps
from hypothesis import given
from hypothesis import strategies as st

from radar_drivers.gnuradio import Decoder
from radar_drivers.source import Ledger
from radar_pipeline import Block, InputError, Settings
from radar_pipeline.captures.dca1000.packets import Assembler
from radar_pipeline.captures.dca1000.words import ChirpLayout


def test_every_recorded_gnuradio_stream_with_and_without_a_lost_message(public_data):
    folders = sorted(path for path in (public_data / "gnuradio").iterdir() if path.name.startswith("pu"))
    assert len(folders) == 9
    for folder in folders:
        has_tags, interleaved = "notags" not in folder.name, "interleave" in folder.name
        messages = [path.read_bytes() for path in sorted(folder.glob(f"*.frame{int('key' in folder.name)}.bin"))]
        for lost in [None, 1] if has_tags else [None]:
            decoder, ledger = Decoder("cf32_le", 4, 1, 32_000.0, has_tags, interleaved), Ledger()
            blocks = [
                ledger.place(b) for n, message in enumerate(messages) if n != lost for b in decoder.decode(message)
            ]
            found = by_index(blocks)
            truth = np.exp(1j * (2 * np.pi * np.array(list(found))[:, None] / 32 + [0, 0.5, -1, 2.5]))
            np.testing.assert_allclose(np.array(list(found.values()))[:, :, 0], truth, atol=1e-6)
            assert (len(found) + ledger.lost, ledger.lost > 0) == (1024, lost is not None)
            assert (blocks[0].time_ns, blocks[0].carrier_hz) == (
                (1_700_000_000_250_000_000, 915e6) if has_tags else (None, None)
            )


def tagged(first, count, *stamps, seconds=5):
    tags = [
        struct.pack("<Q", item) + b"\x02\x00\x07rx_time" + struct.pack(">BIBQBd", 12, 2, 11, seconds, 4, t) + b"\x01"
        for item, t in stamps
    ]
    return struct.pack("<HBQQ", 0x5FF0, 1, first, len(tags)) + b"".join(tags) + bytes(8 * count)


def test_a_timestamp_shows_an_overflow_ahead_of_the_sink():
    decoder = Decoder("cf32_le", 1, 1, 1000.0, True, False)
    messages = [
        tagged(0, 10, (0, 0.0)),
        tagged(10, 10, (14, 0.114)),
        tagged(20, 10, (20, 0.120)),
        tagged(30, 5, (30, 0.0)),
    ]
    blocks = [block for message in messages for block in decoder.decode(message)]
    assert [(b.first_sample, len(b), b.new_frame) for b in blocks] == [
        (0, 10, False), (10, 4, False), (114, 6, False), (120, 10, False), (130, 5, True),
    ]  # fmt: skip
    assert {block.time_ns for block in blocks} == {None}  # 5 s is the age of the radio, and no date


def test_setting_the_radios_clock_gives_dates_and_invents_no_loss():
    decoder = Decoder("cf32_le", 1, 1, 10.0, True, False)
    messages = tagged(0, 10, (0, 0.0)), tagged(10, 10, (10, 0.5), seconds=1_700_000_000)
    blocks = [block for message in messages for block in decoder.decode(message)]
    found = [(block.first_sample, block.time_ns, block.new_frame) for block in blocks]
    assert found == [(0, None, False), (10, 1_700_000_000_500_000_000, True)]


@given(place=st.integers(0, 70), patch=st.binary(max_size=6), keep=st.integers(0, 200), interleaved=st.booleans())
def test_damaged_tags_are_refused_or_decoded(place, patch, keep, interleaved):
    message = tagged(0, 8, (2, 0.5))
    message = (message[:place] + patch + message[place + len(patch) :])[:keep]
    try:
        size = sum(
            block.samples.nbytes for block in Decoder("cf32_le", 2, 1, 1000.0, True, interleaved).decode(message)
        )
    except InputError:
        size = 0
    assert size <= len(message)


@pytest.mark.parametrize(
    ("value", "words"),
    [(b"\x0c\0\0\0\x01" * 99, "nested"), (b"\x08\xff\xff\xff\xff\x06", "past the end"), (b"\x63", "unknown type")],
)
def test_absurd_tags(value, words):
    with pytest.raises(InputError, match=words):
        Decoder("cf32_le", 1, 1, 1.0, True, False).decode(struct.pack("<HBQQQ", 0x5FF0, 1, 0, 1, 0) + value)


CHIRPS = random_chirps(np.random.default_rng(0), 48)
PACKETS = dca_packets(dca_words(CHIRPS, 2))


def assembled(numbers):
    assembler, blocks = Assembler(ChirpLayout(Settings(dca1000=DCA_SETTINGS).dca1000), 1.0), []
    for number in numbers:
        if number is None:
            assembler.note_pause()
            continue
        assembler.add(1456 * number, PACKETS[number if len(numbers) <= len(PACKETS) else 0][10:])
        blocks += assembler.take()
    assembler.give_up_waiting()
    return [*blocks, *assembler.take()]


@given(order=st.permutations(range(len(PACKETS))), lost=st.sets(st.integers(0, len(PACKETS) - 1), max_size=5))
def test_any_order_and_loss_of_packets_gives_exactly_the_whole_chirps(order, lost):
    found = by_index(assembled([number for number in order if number not in lost]))
    assert list(found) == chirps_untouched_by(lost, 48)
    np.testing.assert_array_equal(list(found.values()), CHIRPS[list(found)])


@pytest.mark.parametrize(("pause", "second"), [(False, range(200)), (True, range(1, 9))])
def test_a_card_that_starts_again_is_a_new_run(pause, second):
    blocks = assembled([*range(300), *[None] * pause, *second])
    again = by_index(block for block in blocks if block.run != blocks[0].run)
    assert list(again) == [n for n in range(400) if second[0] * 1456 <= n * 800 <= second.stop * 1456 - 800]


def test_one_odd_packet_invents_no_loss():
    blocks = assembled([*range(100), 0, *range(100, 110), 10**6, None, *range(110, 120)])
    assert (list(by_index(blocks)), {block.run for block in blocks}) == (list(range(120 * 1456 // 800)), {"0"})


def test_the_ledger():
    ledger, samples = Ledger(), np.zeros((10, 2))
    placed = [ledger.place(Block(samples, first)) for first in (5, None, 40)]
    ledger.interrupt()
    placed += [ledger.place(Block(samples)), ledger.place(Block(samples, 0)), ledger.place(Block(samples[:, :1]))]
    assert [(b.run, b.first_sample, b.new_frame) for b in placed] == [
        ("0", 5, False), ("0", 15, False), ("0", 40, False), ("0", 50, True), ("1", 0, False), ("2", 10, False),
    ]  # fmt: skip
    assert (ledger.lost, ledger.breaks, ledger.restarts) == (15, 1, 2)
