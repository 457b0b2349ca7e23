"""How the commands log: to standard error, with repeats held back."""

import logging
import sys
import time
from collections.abc import Callable

REPEAT_INTERVAL_S = 10.0


class RepeatLimiter(logging.Filter):
    """Lets each kind of warning through once in an interval, and then says how many like it were held back.

    The kind is the message before its arguments are filled in, plus the record's `cause` if it has one.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._seen: dict[tuple[str, str], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        kind, now = (str(record.msg), getattr(record, "cause", "")), self._clock()
        quiet_until, held = self._seen.get(kind, (now, 0))
        if now < quiet_until:
            self._seen[kind] = quiet_until, held + 1
            return False
        self._seen[kind] = now + REPEAT_INTERVAL_S, 0
        if held:
            record.msg = f"{record.msg} ({held} more like this since it was last shown)"
        return True


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = (
            f"{record.levelname.lower()}: "
            if record.levelno >= logging.WARNING and not hasattr(record, "notice")
            else ""
        )
        return prefix + super().format(record)


class _StandardError(logging.Handler):
    """Looks the stream up each time, since a progress bar replaces it in order to stay below what is printed."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # a log that cannot be written must not stop the work


def set_up_logging() -> None:
    handler = _StandardError()
    handler.setFormatter(_Plain())
    handler.addFilter(RepeatLimiter())
    logger = logging.getLogger("radar_pipeline")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
