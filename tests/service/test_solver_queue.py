"""A solver that cannot keep up says so, and skips whole windows."""

from collections import deque
from types import SimpleNamespace

import pytest

from radar_pipeline import Message
from radar_pipeline.service import solver_queue


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(solver_queue, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def solved_slowly(clock, status):
    """Windows of three messages come every 0.1 s, and each takes three times as long to solve."""
    arriving = deque(Message("phase", "a", seq, {"more": seq % 3 < 2}) for seq in range(300))

    def receive(_):
        return arriving.popleft() if arriving and arriving[0].seq // 3 / 10 <= clock.now else None

    queue = solver_queue.SolverQueue(SimpleNamespace(receive=receive, last_status={"a": status}), 1.0)
    taken, lags_s = [], []
    while message := queue.next(0):
        taken.append(message.seq)
        lags_s.append(queue.lag_s)
        clock.now += 0.1
    return taken, max(lags_s), queue.skipped


def test_it_skips_whole_windows_and_counts_them(clock, caplog):
    taken, lag_s, skipped = solved_slowly(clock, {})
    assert skipped == 300 - len(taken) > 150
    assert taken == [first + part for first in taken[::3] for part in range(3)]
    assert 0.7 < lag_s < 1.3
    assert "behind" in caplog.text


def test_it_skips_nothing_of_a_replay_that_waits_for_it(clock):
    assert solved_slowly(clock, {"waits": True}) == (list(range(300)), 0, 0)
