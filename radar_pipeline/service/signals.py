"""Turns signals into flags that a loop looks at between pieces of work."""

import os
import signal
from types import FrameType


def signals_named(*names: str) -> list[int]:
    """Return those of the signals that this system has. Only Windows has SIGBREAK, and it has no SIGHUP."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


STOP_SIGNALS = signals_named("SIGINT", "SIGTERM", "SIGBREAK")


class Signals:
    """SIGTERM, Ctrl-C and Ctrl-Break ask for a stop, which is immediate until `work_has_begun`.

    SIGHUP asks for a reload, on the systems that have it.
    """

    def __init__(self) -> None:
        self.stop = self.reload = self.work_has_begun = False
        for number in (*STOP_SIGNALS, *signals_named("SIGHUP")):
            signal.signal(number, self._note)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number not in STOP_SIGNALS:
            self.reload = True
        elif not self.work_has_begun:
            os._exit(0)  # an exception would be swallowed if it were raised inside the compiler
        else:
            self.stop = True
