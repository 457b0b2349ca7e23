"""The byte stream of TI's DCA1000 capture card: packets into chirps, and words into samples."""

import heapq
from collections import Counter
from collections.abc import Iterator

import numpy as np

from radar_pipeline.errors import SettingsError
from radar_pipeline.model import Block
from radar_pipeline.sampletypes import Array, dtype_named
from radar_pipeline.settings import Settings

PAYLOAD_BYTES = 1456
REORDER_PACKETS = 64  # that may overtake a packet before it is given up
_STRAY_BYTES = 2**24
_RESTART_PACKETS = 128  # in a row from before our place: the card has started again


class Chirps:
    """The layout that the `dca1000` settings describe. Nothing in the data does."""

    def __init__(self, settings: Settings) -> None:
        self._card = card = settings.dca1000
        if card.iq_order is None:
            raise SettingsError(
                "dca1000.iq_order is not set. It must be iq (mmWave Studio's default), qi (sample swap on, as in the "
                "SDK's demo) or real. The wrong one negates every frequency and phase difference"
            )
        if card.lanes is None or card.samples_per_chirp is None or card.chirps_per_frame is None:
            missing = [
                f"dca1000.{key}" for key in ("lanes", "samples_per_chirp", "chirps_per_frame") if not getattr(card, key)
            ]
            raise SettingsError(f"{', '.join(missing)} must be set, as the radar was configured")
        self._parts, self._length, self.per_frame = (
            1 + (card.iq_order != "real"),
            card.samples_per_chirp,
            card.chirps_per_frame,
        )
        if card.lanes == 2 and (self._parts == 1 or self._length % 2):
            raise SettingsError("with dca1000.lanes 2, the samples must be complex and dca1000.samples_per_chirp even")
        self.rate_hz = settings.stream.sample_rate_hz
        if self.rate_hz is None:
            raise SettingsError("stream.sample_rate_hz is not set; for a DCA1000 it is 1 over the chirp period")
        self.bytes = 2 * self._parts * self._length * (4 if card.lanes == 4 else card.receivers)

    def decode(self, data: bytes | bytearray) -> Array:
        """Whole chirps, as (chirp, receiver, fast time). Narrow words are moved to the top, so that clipping shows."""
        card, words = self._card, np.frombuffer(data, "<u2")
        if card.msb_toggle:
            words = words ^ 0x8000
        if card.bits < 16:
            words = words << (16 - card.bits)
            words[words == 0x8000 - (1 << (16 - card.bits))] = 0x7FFF
        if card.lanes == 4:
            order = (-1, self._length, 4, self._parts) if card.reordered else (-1, self._length, self._parts, 4)
            pairs = words.reshape(order).transpose((0, 2, 1, 3) if card.reordered else (0, 3, 1, 2))[
                :, : card.receivers
            ]
        else:
            groups = words.reshape(-1, 2, 2)
            pairs = (groups if card.reordered else groups.transpose(0, 2, 1)).reshape(
                -1, card.receivers, self._length, 2
            )
        pairs = np.ascontiguousarray(pairs[..., ::-1] if card.iq_order == "qi" else pairs)
        return np.asarray(pairs.view(dtype_named("ri16_le" if self._parts == 1 else "ci16_le"))[..., 0])


class Assembler:
    """Places packets by their byte counter. A chirp that has a hole is left out, as a gap; nothing is filled in.

    Attributes:
        skipped: Packets that came too late, or twice.
    """

    def __init__(self, chirps: Chirps) -> None:
        self.skipped: Counter[str] = Counter()
        self._chirps, self._run = chirps, 0
        self._ready: list[Block] = []
        self._restart()

    def _restart(self) -> None:
        self._next: int | None = None  # the byte wanted next
        self._early: list[tuple[int, bytes]] = []
        self._late: list[tuple[int, bytes]] = []  # in a row; kept, since they may be the start of a new capture
        self._bytes, self._has_paused = bytearray(), False

    @property
    def held_bytes(self) -> int:
        return len(self._bytes)

    def add(self, counter: int, payload: bytes) -> None:
        if self._next is not None and counter < self._next:
            self._late.append((counter, payload))
            if len(self._late) >= (2 if self._has_paused else _RESTART_PACKETS):
                late, self._late = self._late, []
                self.give_up_waiting()
                self._restart()
                self._run += 1
                for packet in late:
                    self.add(*packet)
            return
        if self._late:
            self.skipped["late_packet"] += len(self._late)
        self._late, self._has_paused = [], False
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
        """The chirps that are complete."""
        self._cut()
        ready, self._ready = self._ready, []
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
        size, start = self._chirps.bytes, (self._next or 0) - len(self._bytes)
        skip = -start % size
        count = (len(self._bytes) - skip) // size
        if count > 0:
            samples = self._chirps.decode(self._bytes[skip : skip + count * size])
            del self._bytes[: skip + count * size]
            frame = self._chirps.per_frame
            self._ready.append(
                Block(samples, (start + skip) // size, self._chirps.rate_hz, run=str(self._run), frame_samples=frame)
            )
