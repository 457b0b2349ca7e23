"""The byte stream of TI's DCA1000 capture card: packets into chirps."""

import heapq
from collections import Counter
from collections.abc import Iterator

from radar_pipeline.captures.dca1000.words import ChirpLayout
from radar_pipeline.core.block import Block

PAYLOAD_BYTES = 1456
REORDER_PACKETS = 64  # that may overtake a packet before it is given up
_STRAY_BYTES = 2**24
_RESTART_PACKETS = 128  # in a row from before our place: the card has started again


class Assembler:
    """Places packets by their byte counter. A chirp that has a hole is left out, as a gap; nothing is filled in.

    Attributes:
        skipped: Packets that came too late, or twice.
    """

    def __init__(self, chirps: ChirpLayout, rate_hz: float | None) -> None:
        self.skipped: Counter[str] = Counter()
        self._chirps = chirps
        self._rate_hz = rate_hz
        self._run = 0
        self._ready: list[Block] = []
        self._restart()

    def _restart(self) -> None:
        self._next: int | None = None  # the byte wanted next
        self._early: list[tuple[int, bytes]] = []
        self._late: list[tuple[int, bytes]] = []  # in a row; kept, since they may be the start of a new capture
        self._bytes = bytearray()
        self._has_paused = False

    @property
    def held_bytes(self) -> int:
        return len(self._bytes)

    def add(self, counter: int, payload: bytes) -> None:
        if self._next is not None and counter < self._next:
            self._late.append((counter, payload))
            if len(self._late) >= (2 if self._has_paused else _RESTART_PACKETS):
                late = self._late
                self._late = []
                self.give_up_waiting()
                self._restart()
                self._run += 1
                for packet in late:
                    self.add(*packet)
            return
        if self._late:
            self.skipped["late_packet"] += len(self._late)
        self._late = []
        self._has_paused = False
        heapq.heappush(self._early, (counter, payload))
        while self._early and (self._early[0][0] <= (self._next or 0) or len(self._early) > REORDER_PACKETS):
            self._place(*heapq.heappop(self._early))

    def note_pause(self) -> None:
        """After a silence no packet is merely late, and one that stands alone far ahead is a stray."""
        self._has_paused = True
        if self._next is not None and len(self._early) == 1 and self._early[0][0] > self._next + _STRAY_BYTES:
            self.skipped["stray_packet"] += 1
            self._early.clear()
        self.give_up_waiting()

    def give_up_waiting(self) -> None:
        """Take the packets that are still missing as lost."""
        while self._early:
            self._place(*heapq.heappop(self._early))
        self._cut()

    def take(self) -> Iterator[Block]:
        """Return the chirps that are complete."""
        self._cut()
        ready = self._ready
        self._ready = []
        return iter(ready)

    def _place(self, counter: int, payload: bytes) -> None:
        if self._next is not None and counter < self._next:
            self.skipped["late_packet"] += 1
            return
        if counter != self._next:
            self._cut()
            self._bytes.clear()
        self._bytes += payload
        self._next = counter + len(payload)

    def _cut(self) -> None:
        size = self._chirps.bytes
        start = (self._next or 0) - len(self._bytes)
        skip = -start % size
        count = (len(self._bytes) - skip) // size
        if count > 0:
            samples = self._chirps.decode(self._bytes[skip : skip + count * size])
            del self._bytes[: skip + count * size]
            frame = self._chirps.per_frame
            self._ready.append(
                Block(samples, (start + skip) // size, self._rate_hz, run=str(self._run), frame_samples=frame)
            )
