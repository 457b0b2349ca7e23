"""The messages that a solver has received and not yet solved, so that it knows how far behind it is."""

import logging
import time
from collections import deque

from radar_pipeline.transport.subscriber import Subscriber
from radar_pipeline.transport.wire import Message

log = logging.getLogger(__name__)

_LONGEST_READ_S = 0.25  # after which a message is solved, however many more are waiting


def _leaves_a_window_open(message: Message, was_open: bool) -> bool:
    return bool(message.body.get("more")) if message.topic == "phase" else was_open


class SolverQueue:
    """Once the oldest message has waited too long, it skips whole windows until the wait is half of that.

    Attributes:
        most_lag_s: The longest wait, or None to leave all messages with the subscriber and skip none.
        skipped: The number of `phase` messages that it has skipped.
    """

    def __init__(self, subscriber: Subscriber, most_lag_s: float | None) -> None:
        self.most_lag_s, self.skipped = most_lag_s, 0
        self._subscriber = subscriber
        self._waiting: deque[tuple[float, Message]] = deque()
        self._is_in_window = False  # the last message that was taken has more of its window to follow

    @property
    def lag_s(self) -> float:
        return time.monotonic() - self._waiting[0][0] if self._waiting else 0.0

    def next(self, timeout_s: float) -> Message | None:
        """Return the message that is to be solved next, or None if none comes in that time."""
        # A replay at full speed waits for its subscribers, so there is no falling behind it.
        is_live = self.most_lag_s and not any(status.get("waits") for status in self._subscriber.last_status.values())
        until = time.monotonic() + _LONGEST_READ_S
        while (is_live and time.monotonic() < until) or not self._waiting:
            if (message := self._subscriber.receive(0 if self._waiting else timeout_s)) is None:
                break
            self._waiting.append((time.monotonic(), message))
        if is_live and self.most_lag_s and self.lag_s > self.most_lag_s and not self._is_in_window:
            self._skip_ahead(self.most_lag_s / 2)
        return self._take() if self._waiting else None

    def _take(self) -> Message:
        message = self._waiting.popleft()[1]
        self._is_in_window = _leaves_a_window_open(message, self._is_in_window)
        return message

    def _skip_ahead(self, lag_s: float) -> None:
        behind_s, count, is_in_window = self.lag_s, 0, False
        for at, (received, message) in enumerate(self._waiting):
            if not is_in_window:
                count = at
                if time.monotonic() - received <= lag_s:
                    break
            is_in_window = _leaves_a_window_open(message, is_in_window)
        self.skipped += sum(self._take().topic == "phase" for _ in range(count))
        log.warning(
            "The solver is %.1f s behind, and skips ahead. Messages skipped so far: %d.", behind_s, self.skipped
        )
