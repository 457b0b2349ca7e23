"""Sender, Subscriber and Publisher, each against a plain pyzmq peer."""

import json
from unittest.mock import Mock

import numpy as np
import pytest
import zmq
from live import until
from signals import assert_identical, process, scene

from radar_pipeline import Block, InputError, Measurements, Sender, Settings, SettingsError, Subscriber
from radar_pipeline.transport import publisher, sender
from radar_pipeline.transport.security import Guard
from radar_pipeline.transport.sockets import attach, free_endpoints
from radar_pipeline.transport.wire import decode_block, decode_message, encode_message


@pytest.fixture
def endpoint():
    return free_endpoints(1)[0]


def bound(context, kind, endpoint):
    socket = context.socket(kind)
    socket.rcvhwm = 8
    socket.bind(endpoint)
    return socket


def test_a_large_block_is_cut_up_and_numbered(rng, context, endpoint):
    pull, samples = bound(context, zmq.PULL, endpoint), rng.integers(0, 9, (3000, 2, 100))
    with Sender(endpoint, 100.0) as out:
        out.send(Block(samples, first_sample=10, time_ns=5, new_frame=True))
        out.send(samples[:1])
        with pytest.raises(InputError, match="backwards"):
            out.send(Block(samples, first_sample=0))
        with pytest.raises(InputError, match="changed"):
            out.send(samples[:, :1])
    blocks = [decode_block(pull.recv_multipart(), sender.MESSAGE_BYTES) for _ in range(4)]
    assert [(b.first_sample, b.time_ns, b.new_frame) for b in blocks] == [
        (10, 5, True), (1320, None, False), (2630, None, False), (3010, None, False),
    ]  # fmt: skip
    np.testing.assert_array_equal(np.concatenate([b.samples for b in blocks[:3]]), samples)
    assert out.samples_sent == 3001


def test_a_sender_that_may_not_wait_leaves_a_gap(context, endpoint):
    pull, samples = bound(context, zmq.PULL, endpoint), np.zeros((1000, 64), np.complex64)
    with Sender(endpoint, 100.0, wait=False) as out:
        until(lambda: out.send(samples) or out.samples_dropped)
        received = [decode_block(pull.recv_multipart(), 2**20) for _ in range(out.samples_sent // 1000)]
        before = out.samples_sent
        until(lambda: out.send(samples) or out.samples_sent > before)
        last = decode_block(pull.recv_multipart(), 2**20)
    assert last.first_sample - sum(map(len, received)) == out.samples_dropped > 0


def test_a_subscriber_counts_what_it_missed(context, endpoint):
    out, columns = bound(context, zmq.XPUB, endpoint), {}
    with Subscriber(endpoint, ["position"]) as subscriber:
        while out.recv() != b"\x01status":
            pass
        steps = [
            (("position", "a", 7, columns), 0),  # what came before it joined is no loss
            (("position", "a", 10, columns), 2),
            (("status", "a", 3, {"published": {"position": 14, "phase": 99}}), 5),
            (("position", "a", 14, columns), 5),
            (("position", "b", 1, columns), 6),  # a restart, whose first message it should have had
        ]
        for message, missed in steps:
            out.send_multipart(encode_message(*message))
            heard = subscriber.last_heard
            until(lambda heard=heard: subscriber.receive(0.01) or subscriber.last_heard != heard)
            assert subscriber.missed == missed
        for rubbish in ([b"position"], [b"position", b"{"], [b"position", json.dumps({"v": 2}).encode()]):
            out.send_multipart(rubbish)
        out.send_multipart(encode_message("position", "b", 2, columns))
        assert (subscriber.receive(30).seq, subscriber.unreadable) == (2, 3)


def test_many_rows_are_spread_over_small_messages(rng, context, endpoint):
    samples = scene(rng, 256, 4, 300)[0]
    samples[:, 1, 5] = 0
    found, settings = process(Block(samples, time_ns=10**18 + 1)), Settings(output={"endpoint": endpoint})
    out, sub = publisher.Publisher(context, settings.output, Guard(context, settings.security)), context.socket(zmq.SUB)
    sub.subscribe("")
    sub.connect(endpoint)
    assert out.new_subscriptions(30) == [""]
    out.publish_rows("phase", found.columns())
    frames = [sub.recv_multipart() for _ in range(out.published["phase"])]
    assert max(len(body) for _, body in frames) <= publisher.MESSAGE_BYTES
    messages = list(map(decode_message, frames))
    assert [message.body["more"] for message in messages] == [True] * (len(frames) - 1) + [False]
    assert_identical(Measurements.concatenate([message.measurements for message in messages]), found)


def test_an_ipc_path_in_use_is_not_taken_over(context, tmp_path_factory):
    endpoint = f"ipc://{tmp_path_factory.mktemp('i')}/s"
    first = bound(context, zmq.PULL, endpoint)
    with pytest.raises(SettingsError, match="in use"):
        attach(context.socket(zmq.PULL), endpoint, bind=True)
    first.close()
    (path := tmp_path_factory.mktemp("i") / "notes").write_text("kept")
    with pytest.raises(SettingsError, match="exists"):
        attach(context.socket(zmq.PULL), f"ipc://{path}", bind=True)


@pytest.mark.parametrize(
    ("host", "mechanism", "warns"),
    [("127.0.0.1", zmq.NULL, False), ("*", zmq.NULL, True), ("0.0.0.0", zmq.CURVE, False)],
)
def test_binding_beyond_loopback_without_curve_warns(caplog, host, mechanism, warns):
    socket = Mock(mechanism=mechanism)  # so that nothing really listens there
    attach(socket, f"tcp://{host}:5555", bind=True)
    assert ("no encryption" in caplog.text) == warns
