"""The order in which the output of several daemons comes out, with no sockets and no clock."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from radar_pipeline import Measurements, StreamInfo
from radar_pipeline.transport import merger
from radar_pipeline.transport.merger import Merger
from radar_pipeline.transport.wire import decode_message, encode_message


def message(rows, reached, run="first", topic=None):
    """`rows` are (start_sample, bin)."""
    columns = {name: np.zeros((len(rows), *empty.shape[1:]), empty.dtype) for name, empty in EMPTY.items()}
    columns["start_sample"], columns["bin"] = np.array(rows, np.int64).reshape(-1, 2).T.copy()
    body = {"stream": StreamInfo(8000.0, next_sample=reached), "input_run": run, "measurements": columns}
    return decode_message(encode_message(topic or ("phase" if rows else "progress"), "daemon", 0, body))


# The fields that the oldest daemon sends, since the newest subscriber must merge its rows too.
EMPTY = dict(itertools.takewhile(lambda item: item[0] != "echo", Measurements.empty(2).columns().items()))


def rows_in(messages):
    return [(row["start_sample"], row["bin"]) for each in messages if each.topic == "phase" for row in each.rows()]


@given(st.data())
def test_any_interleaving_gives_the_order_of_one_daemon(data):
    """Each daemon's rows are cut into messages anywhere, even within a window."""
    queues, everything = {}, []
    for shard, name in enumerate("abc"):
        rows = sorted(data.draw(st.sets(st.tuples(st.integers(0, 4), st.integers(4 * shard, 4 * shard + 3)))))
        cuts = sorted(data.draw(st.sets(st.integers(0, len(rows)))) | {0, len(rows)})
        parts = [(rows[a:b], rows[b][0] if b < len(rows) else 5) for a, b in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007
        queues[name], everything = [message(*part) for part in parts or [([], 5)]], everything + rows
    merging, out = Merger("abc"), []
    for name in data.draw(st.permutations([name for name, queue in queues.items() for _ in queue])):
        out += merging.take(name, queues[name].pop(0))
    assert rows_in(out) == sorted(everything)
    assert [each.seq for each in out] == list(range(len(out)))
    starts = [each.measurements.start_sample[0] for each in out]
    assert [each.body["more"] for each in out] == [start in starts[at + 1 :] for at, start in enumerate(starts)]
    for at, each in enumerate(out):
        assert all(start >= each.stream.next_sample for start in starts[at + 1 :])


def test_a_daemon_that_stops_is_left_out_and_may_come_back(caplog):
    merging = Merger("ab")
    assert not list(merging.wait(100))  # with no input, nobody is behind
    assert not list(merging.take("b", message([], 10)))
    assert rows_in(merging.take("a", message([(0, 0), (10, 0)], 20))) == [(0, 0)]
    assert not list(merging.wait(0.9 * merger.PATIENCE_S))
    assert rows_in(merging.wait(0.2 * merger.PATIENCE_S)) == [(10, 0)]
    assert merging.absent == ["b"]
    assert "daemon at b" in caplog.text
    assert rows_in(merging.take("a", message([(20, 0)], 30))) == [(20, 0)]

    (late,) = merging.take("b", message([(10, 5)], 20))
    assert (late.body["late"], merging.late, merging.absent) == (True, 1, [])
    assert not list(merging.take("a", message([(30, 0)], 40)))
    assert rows_in(merging.take("b", message([(30, 5)], 40))) == [(30, 0), (30, 5)]


@pytest.mark.parametrize("runs", [("1", "1", "2", "2"), ("a1", "b1", "a2", "b2"), ("1", "1", "1", "1")])
def test_a_restart_of_the_sender_does_not_mix_the_runs(runs):
    """With one sender, with a sender for each daemon, and with one that keeps its name and goes back."""
    merging, out = Merger("ab"), []
    out += merging.take("a", message([(900, 0)], 1000, runs[0]))
    out += merging.take("b", message([], 900, runs[1]))
    out += merging.take("a", message([(0, 0)], 100, runs[2]))
    out += merging.take("b", message([(900, 5)], 1000, runs[1]))
    out += merging.take("b", message([(0, 5)], 100, runs[3]))
    assert rows_in(out) == [(900, 0), (900, 5), (0, 0), (0, 5)]
    assert [each.stream.restarts for each in out] == [0, 0, 1, 1]


@pytest.mark.parametrize("history", ["before we joined", "while we waited", "long ago"])
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_run_that_only_one_daemon_had_does_not_disturb_the_next(history, order):
    merging, out = Merger("ab"), []
    list(merging.take("b", message([], 9000, "old", "status" if history == "before we joined" else None)))
    list(merging.wait(0 if history == "while we waited" else 100))
    list(merging.take("a", decode_message(encode_message("status", "daemon", 0, {"stream": None}))))
    list(merging.wait(0 if history == "while we waited" else 100))
    for name in "ab":
        list(merging.take(name, decode_message(encode_message("status", "daemon", 1, {"stream": None}))))
    for start in (0, 100):
        for name in order:
            out += merging.take(name, message([(start, "ab".index(name))], start + 100, "new"))
    assert rows_in(out) == [(0, 0), (0, 1), (100, 0), (100, 1)]
    assert (merging.late, merging.absent) == (0, [])


def test_a_status_promises_no_more_than_all_have_reached():
    merging = Merger("ab")
    list(merging.take("b", message([], 10)))
    list(merging.take("a", message([], 40)))
    (status,) = merging.take("a", message([], 50, topic="status"))
    assert (status.stream.next_sample, status.body["endpoint"]) == (10, "a")


def test_memory_is_bounded_behind_a_slow_daemon(monkeypatch):
    monkeypatch.setattr(merger, "MOST_HELD_ROWS", 3)
    merging = Merger("ab")
    assert rows_in(merging.take("a", message([(start, 0) for start in range(5)], 5))) == [(0, 0), (1, 0)]


def test_bins_that_two_daemons_publish_are_reported(caplog):
    merging = Merger("ab")
    assert len([*merging.take("a", message([(0, 3)], 1)), *merging.take("b", message([(0, 3)], 1))]) == 2
    assert "both publish bin 3" in caplog.text
