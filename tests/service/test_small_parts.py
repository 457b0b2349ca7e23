import logging
import os
import socket

import numpy as np
import pytest

from radar_pipeline import Block
from radar_pipeline.core.logs import REPEAT_INTERVAL_S, RepeatLimiter
from radar_pipeline.service.notify import Notifier
from radar_pipeline.transport import pacing


def test_repeats_are_held_back_and_counted():
    now = [0.0]
    limiter = RepeatLimiter(lambda: now[0])

    def shown(level=logging.WARNING, **extra):
        record = logging.makeLogRecord({"msg": "Lost %d", "levelno": level} | extra)
        return limiter.filter(record) and getattr(record, "repeats", 0) + 1

    assert [shown(), shown(), shown(), shown(cause="other"), shown(cause=None), shown(logging.INFO)] == [
        1,
        0,
        0,
        1,
        1,
        1,
    ]
    now[0] = REPEAT_INTERVAL_S
    assert shown() == 3


@pytest.mark.parametrize(
    ("owner", "pings"), [(None, True), (os.getpid(), True), (1, False)], ids=["unset", "ours", "other"]
)
def test_the_watchdog_over_an_abstract_socket(monkeypatch, owner, pings):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0radar-test-{os.getpid()}")
        monkeypatch.setenv("NOTIFY_SOCKET", f"@radar-test-{os.getpid()}")
        monkeypatch.setenv("WATCHDOG_USEC", "1000000")
        monkeypatch.setenv("WATCHDOG_PID", str(owner)) if owner else monkeypatch.delenv("WATCHDOG_PID", False)
        notifier = Notifier()
        notifier.keep_alive(1e18)
        notifier.send("STATUS=two\nlines")
        assert listener.recv(99) == (b"WATCHDOG=1" if pings else b"STATUS=two lines")
    notifier.send("STOPPING=1")  # nobody listens now, and that is no error


def test_pacing_follows_the_sample_rate(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(pacing.time, "monotonic", lambda: now[0])
    pieces = pacing.paced(
        [Block(np.zeros(1000), 0, 1000.0)], 4, pacing.Timing(), lambda seconds: now.__setitem__(0, now[0] + seconds)
    )
    ends = [(piece.first_sample + len(piece), now[0]) for piece in pieces]
    assert [time for _, time in ends] == pytest.approx([end / 4000 for end, _ in ends])
    assert ends[-1][0] == 1000


@pytest.mark.parametrize("cut", [3, 25, 250])
def test_pacing_keeps_the_pauses_between_frames(monkeypatch, cut):
    """Ten frames of 25 ms, each 100 ms after the one before, in blocks that know nothing of them."""
    now = [0.0]
    monkeypatch.setattr(pacing.time, "monotonic", lambda: now[0])
    blocks = Block(np.zeros(250)).pieces(cut)
    list(pacing.paced(blocks, 2, pacing.Timing(1000, 25, 0.1), lambda seconds: now.__setitem__(0, now[0] + seconds)))
    assert now[0] == pytest.approx(0.925 / 2)
