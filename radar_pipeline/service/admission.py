"""Decides which blocks belong to the stream, and counts what never arrived."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from radar_pipeline.core.block import Block, Layout
from radar_pipeline.core.continuity import Continuity
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.transport.wire import Rejected

log = logging.getLogger(__name__)

TAKEOVER_S = 1.0  # of silence, after which an earlier run may have the input back
CHANGE_BLOCKS = 3  # in a row with one new layout: a change of shape, and not a stray
WILD_JUMP = 2**24  # samples: if the blocks after such a jump carry on from before it, the jump was the stray
_RUNS_REMEMBERED = 64


@dataclass
class _KnownRun:
    layout: Layout
    next_sample: int
    before_jump: int | None = None  # where it stood, if its last block made a wild jump


class Admission:
    """Follows the newest run. One that comes back after another has taken over is a second sender, not a restart.

    Attributes:
        continuity: The losses of all runs together.
        epoch: Goes up whenever processing must start afresh.
        heard_at: When it last accepted a block.
    """

    def __init__(self, check_layout: Callable[[Layout], object]) -> None:
        self.samples_received = self.epoch = 0
        self.continuity = Continuity()
        self.run: str | None = None
        self.heard_at: float | None = None
        self._check_layout = check_layout
        self._runs: dict[str, _KnownRun] = {}
        self._odd_layout: tuple[Layout | None, int] = (None, 0)

    @property
    def layout(self) -> Layout | None:
        return None if self.run is None else self._runs[self.run].layout

    def knows(self, run: str) -> bool:
        return run in self._runs

    def admit(self, block: Block, now: float) -> None:
        """Take a block into the stream. If it does not belong, raise Rejected and leave the stream as it was."""
        first = block.first_sample or 0
        layout = block.layout
        known = self._runs.get(block.run)
        is_current = block.run == self.run
        if known and not is_current and self.heard_at is not None and now < self.heard_at + TAKEOVER_S:
            raise Rejected(
                "second_sender",
                f"there are two senders on this input: run {block.run!r} is still sending, and run {self.run!r} is "
                "being processed. Stop one of them",
            )
        if known and is_current and layout != known.layout:
            text = f"it has {layout}, and its run has {known.layout}. A sender should change its run with its shape"
            self._insist(layout, Rejected("layout", text))
        elif known and known.before_jump is not None and known.before_jump <= first < known.next_sample:
            self._insist(layout, Rejected("late", f"it starts at sample {first}, after a block far ahead of that"))
            known = None
        elif known and first < known.next_sample:
            raise Rejected("late", f"it starts at sample {first}, and {known.next_sample} is next in run {block.run!r}")
        if not (known and is_current and layout == known.layout):
            self._start_afresh(block.run, layout, first)
        self.continuity.next_sample = known.next_sample if known else None
        _, lost = self.continuity.place(block)
        if lost:
            log.warning("Lost %d samples before sample %d; %d in all.", lost, first, self.continuity.lost)
        self._runs[block.run] = _KnownRun(layout, first + len(block), first - lost if lost > WILD_JUMP else None)
        self.samples_received += len(block)
        self.heard_at = now
        self._odd_layout = (None, 0)

    def _insist(self, layout: Layout, rejection: Rejected) -> None:
        """Reject a change until it has lasted."""
        odd, count = self._odd_layout
        self._odd_layout = layout, (count + 1 if odd == layout else 1)
        if self._odd_layout[1] < CHANGE_BLOCKS:
            raise rejection

    def _start_afresh(self, run: str, layout: Layout, first: int) -> None:
        try:
            self._check_layout(layout)
        except SettingsError as error:
            raise Rejected("settings", str(error)) from None
        log.info("Receiving run %r from sample %d: %s.", run, first, layout, extra={"cause": "run"})
        self.run = run
        self.epoch += 1
        self._runs.pop(run, None)
        if len(self._runs) >= _RUNS_REMEMBERED:
            del self._runs[next(iter(self._runs))]
