"""The binary form of `phase` messages."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from signals import assert_identical, process, scene

from radar_pipeline import Block, InputError, Subscriber
from radar_pipeline.transport.packing import pack
from radar_pipeline.transport.wire import decode_message


def test_a_subscriber_gets_the_same_rows_in_either_form(daemon, rng, cleanup):
    """With a dead channel, windows with and without a time, and more rows than one message holds."""
    samples = scene(rng, 256, 3, 1500)[0].astype(np.complex64)
    samples[:, 2], rows = 0, {}
    for form in ("json", "binary"):
        daemon.parts = []
        daemon.start(output__format=form)
        listener = cleanup.enter_context(Subscriber(daemon.sink, ["phase", "status"]))
        listener.receive()
        with daemon.sender() as sender:
            sender.send(samples[:128])
            sender.send(Block(samples[128:], time_ns=10**18))
        daemon.settled(samples_received=256)
        rows[form] = []
        while len(rows[form]) < len(daemon.found):
            message = listener.receive()
            rows[form] += message.rows() if message.topic == "phase" else []
        assert_identical(daemon.found[:1500], process(samples[:128]))
        daemon.stop()
    assert rows["binary"] == rows["json"]
    assert [row["time_ns"] is None for row in rows["binary"]] == [True] * 1500 + [False] * 1500


@given(
    column=st.integers(0, 23),
    part=st.integers(0, 2),
    value=st.none() | st.text(max_size=3) | st.integers() | st.lists(st.integers() | st.floats(-9, 9), max_size=3),
)
def test_a_damaged_layout_is_refused_or_changes_nothing(column, part, value):
    found = process(scene(np.random.default_rng(0), 128, 2, 2)[0])
    layout, data = pack(found.columns())
    layout[column][part] = value
    frames = [b"phase", json.dumps({"v": 1, "run": "a", "seq": 0, "columns": layout}).encode(), data]
    try:
        decoded = decode_message(frames).measurements
    except InputError:
        return
    np.testing.assert_array_equal(decoded.phase_diff_rad, found.phase_diff_rad)


@pytest.mark.parametrize("change", [-8, 8])
def test_data_of_another_length_is_refused(rng, change):
    layout, data = pack(process(scene(rng, 128, 2, 2)[0]).columns())
    header = json.dumps({"v": 1, "run": "a", "seq": 0, "columns": layout}).encode()
    with pytest.raises(InputError, match="third frame"):
        decode_message([b"phase", header, (data + bytes(8))[: len(data) + change]])
