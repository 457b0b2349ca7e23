"""Puts the output of several daemons, each with its own range bins, into one stream in time order.

Every daemon says how far it has got. A window is let out once all have passed it. One that stays behind the others
without moving is left out, until it moves again.
"""

import heapq
import itertools
import logging
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from radar_pipeline.core.stream_info import StreamInfo
from radar_pipeline.transport.wire import Message

log = logging.getLogger(__name__)

PATIENCE_S = 2.0
MOST_HELD_ROWS = 2**17
_RUNS_REMEMBERED = 64


class _Place(NamedTuple):
    """This is a place in the sender's stream. The epoch counts its runs, since each starts the indices afresh."""

    epoch: int
    sample: int


_NOWHERE = _Place(-1, 0)


_Run = tuple[str, int]  # the name of a run of the sender, and how often its indices have gone back


@dataclass
class _Shard:
    reached: _Place = _NOWHERE
    input_run: _Run | None = None
    own_run: str | None = None
    found_at: tuple[str, int] | None = None  # where its first status had it, which may be the end of a run long past
    processing: object = None
    stalled_s: float = 0.0
    silent_s: float = 0.0

    @property
    def is_absent(self) -> bool:
        return self.stalled_s > PATIENCE_S


@dataclass(order=True)
class _Piece:
    """The rows of one window in one message."""

    place: _Place
    first_bin: int
    arrival: int
    message: Message = field(compare=False)
    rows: slice = field(compare=False)
    endpoint: str = field(compare=False)
    input_run: _Run | None = field(compare=False)


class Merger:
    """It knows nothing of sockets or clocks.

    Attributes:
        late: Messages let out after a later window, because their daemon had been left out.
    """

    def __init__(self, endpoints: Sequence[str]) -> None:
        self.late = 0
        self._run = secrets.token_hex(8)
        self._seq = Counter[str]()
        self._shards = {endpoint: _Shard() for endpoint in endpoints}
        self._epochs: dict[_Run, int] = {}
        self._held: list[_Piece] = []
        self._held_rows = 0
        self._arrivals = itertools.count()
        self._passed = _NOWHERE

    @property
    def absent(self) -> list[str]:
        return [endpoint for endpoint, shard in self._shards.items() if shard.is_absent]

    @property
    def _lead(self) -> _Place:
        return max(shard.reached for shard in self._shards.values())

    def take(self, endpoint: str, message: Message) -> Iterator[Message]:
        """Take a daemon's message, and return the messages that it lets out.

        Those that are not `phase` come out at once.
        """
        shard = self._shards[endpoint]
        stream = message.stream
        where = (str(message.body.get("input_run")), stream.next_sample or 0) if stream else None
        if message.run != shard.own_run:  # a daemon that has just started is worth waiting for
            shard.own_run = message.run
            shard.stalled_s = 0.0
            shard.found_at = where if message.topic == "status" else None
        shard.silent_s = 0.0
        if where and (message.topic == "phase" or (where[1] and where != shard.found_at)):
            self._move(endpoint, *where)
        if message.topic == "phase":
            self._hold(endpoint, message)
        elif message.topic == "status":
            self._compare(endpoint, message.body.get("processing"))
        yield from self._release()
        if message.topic not in ("phase", "progress"):
            about = {"stream": _described(stream, self._passed) if shard.reached.epoch == self._passed.epoch else None}
            yield self._message(message.topic, message.body | (about if stream else {}), endpoint)

    def wait(self, seconds: float) -> Iterator[Message]:
        """Say that this much time has been spent listening."""
        lead = self._lead
        for endpoint, shard in self._shards.items():
            shard.silent_s += seconds
            if shard.reached < lead and not shard.is_absent:
                shard.stalled_s += seconds
                if shard.is_absent:
                    text = "The daemon at %s has stopped keeping up. Going on without its bins."
                    log.warning(text, endpoint, extra={"cause": endpoint})
        return self._release()

    def _compare(self, endpoint: str, processing: object) -> None:
        self._shards[endpoint].processing = processing
        for name, other in self._shards.items():
            if processing and other.processing and other.processing != processing and not other.is_absent:
                log.warning(
                    "%s and %s differ in their settings or calibration, and their results are merged.", endpoint, name
                )

    def _move(self, endpoint: str, name: str, sample: int) -> None:
        shard = self._shards[endpoint]
        run = (name, 0)
        if shard.input_run and shard.input_run[0] == name:
            run = (name, shard.input_run[1] + (sample < shard.reached.sample))
        place = _Place(shard.reached.epoch if run == shard.input_run else self._enter(shard, run, sample), sample)
        if place > shard.reached:
            if shard.is_absent:
                log.info("The daemon at %s is back.", endpoint, extra={"cause": endpoint})
            shard.reached = place
            shard.input_run = run
            shard.stalled_s = 0.0

    def _enter(self, shard: _Shard, run: _Run, sample: int) -> int:
        """Return the epoch of a run that is new to this daemon.

        A name that nobody has shown may be a new run, or this daemon's own sender's name for the present one. It is
        taken for the present one unless the daemon has had that already, or the merged stream has passed its place.
        """
        latest = self._lead.epoch
        guess = latest + (_Place(latest, sample) < self._passed)
        epoch = self._epochs[run] = max(self._epochs.get(run, guess), shard.reached.epoch + 1)
        if len(self._epochs) > _RUNS_REMEMBERED:
            del self._epochs[next(iter(self._epochs))]
        for other in self._shards.values():
            if other.input_run == run:  # an earlier guess may have been too low
                other.reached = other.reached._replace(epoch=epoch)
            if epoch > latest and other.silent_s < PATIENCE_S:  # whoever is alive gets a new chance
                other.stalled_s = 0.0
        for piece in self._held:
            piece.place = piece.place._replace(epoch=epoch) if piece.input_run == run else piece.place
        heapq.heapify(self._held)
        return epoch

    def _hold(self, endpoint: str, message: Message) -> None:
        shard = self._shards[endpoint]
        found = message.measurements
        edges = np.flatnonzero(np.diff(found.start_sample, prepend=-1, append=-1)).tolist()
        for first, stop in itertools.pairwise(edges):
            place = _Place(shard.reached.epoch, int(found.start_sample[first]))
            arrival = next(self._arrivals)
            piece = _Piece(
                place, int(found.bin[first]), arrival, message, slice(first, stop), endpoint, shard.input_run
            )
            heapq.heappush(self._held, piece)
        self._held_rows += len(found)

    def _release(self) -> Iterator[Message]:
        held = self._held
        present = [shard.reached for shard in self._shards.values() if not shard.is_absent]
        complete = min(present, default=self._passed)
        while held and (held[0].place < max(complete, self._passed) or self._is_overfull()):
            window = [heapq.heappop(held)]
            while held and held[0].place == window[0].place:
                window.append(heapq.heappop(held))
            yield from self._let_out(window)
        self._passed = max(self._passed, complete)

    def _is_overfull(self) -> bool:
        """A window that is still arriving from the daemon in the lead is kept whole, however large."""
        return self._held_rows > MOST_HELD_ROWS and (self._held[0].place < self._lead or self._lead == _NOWHERE)

    def _let_out(self, window: list[_Piece]) -> Iterator[Message]:
        place = window[0].place
        is_late = place < self._passed
        self._passed = max(self._passed, place._replace(sample=place.sample + 1))
        for before, piece in itertools.pairwise(window):
            if (
                before.endpoint != piece.endpoint
                and before.message.measurements.bin[before.rows][-1] >= piece.first_bin
            ):
                text = "%s and %s both publish bin %d. Each daemon must have range bins of its own."
                log.warning(text, before.endpoint, piece.endpoint, piece.first_bin)
        for piece in window:
            source = piece.message
            more = piece is not window[-1]
            sent = source.body["measurements"]  # an older daemon sends fewer fields
            columns = {name: sent[name][piece.rows] for name in source.measurements.columns() if name in sent}
            body = {
                "more": more,
                "measurements": columns,
                "stream": _described(source.stream, place if more else self._passed),
            }
            message = self._message("phase", source.body | body | ({"late": True} if is_late else {}), piece.endpoint)
            vars(message)["measurements"] = source.measurements[piece.rows]  # which spares decoding them again
            self._held_rows -= len(message.measurements)
            if is_late:
                self.late += 1
                text = "Results from %s came too late to be put in order. Late messages so far: %d."
                log.warning(text, piece.endpoint, self.late)
            yield message

    def _message(self, topic: str, body: dict[str, Any], endpoint: str) -> Message:
        seq = self._seq[topic]
        self._seq[topic] = self._seq[topic] + 1
        return Message(topic, self._run, seq, body | {"run": self._run, "seq": seq, "endpoint": endpoint})


def _described(stream: StreamInfo | None, place: _Place) -> dict[str, Any] | None:
    return asdict(replace(stream, restarts=place.epoch, next_sample=place.sample)) if stream else None
