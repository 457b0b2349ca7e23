"""Turns signals into flags that a loop looks at between pieces of work."""

import os
import signal
from types import FrameType


class Signals:
    """SIGTERM and SIGINT ask for a stop, which is immediate until `work_has_begun`. SIGHUP asks for a reload."""

    def __init__(self) -> None:
        self.stop = self.reload = self.work_has_begun = False
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._note)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGHUP:
            self.reload = True
        elif not self.work_has_begun:
            os._exit(0)  # an exception would be swallowed if it were raised inside the compiler
        else:
            self.stop = True
