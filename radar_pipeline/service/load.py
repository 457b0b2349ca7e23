"""How hard the daemon is working, over the interval between two status messages."""

import logging
from typing import Any

log = logging.getLogger(__name__)

_SHORTEST_S = 0.2  # a shorter interval says too little, and is joined to the next
_SATURATED = 0.9
_REMEDIES = {"hold": "The sender is being held back", "shed": "Whole blocks are being shed"}


class LoadMeter:
    """The loop adds to `busy_s`, and sets `overflowed` when its queue is full."""

    def __init__(self, now: float) -> None:
        self.busy_s = 0.0
        self.overflowed = False
        self._since = now
        self._signal_s = 0.0
        self._windows = 0
        self._open = 0
        self._figures = {"load": 0.0, "busy": 0.0, "open_bins": 0.0}

    def read(self, now: float, signal_s: float, counters: dict[str, Any], policy: str) -> dict[str, float]:
        """Return the latest figures of load. `signal_s` and `counters` are running totals."""
        if now < self._since + _SHORTEST_S:
            return self._figures
        signal = signal_s - self._signal_s
        windows = counters["windows"] - self._windows
        load = self.busy_s / signal if signal else 0.0
        busy = min(self.busy_s / (now - self._since), 1.0)
        if windows:
            open_bins = (counters["windows_open"] - self._open) / windows
        else:
            open_bins = self._figures["open_bins"] if signal else 0.0
        if self.overflowed or (load > 1 and busy > _SATURATED):
            log.warning(
                "Processing is too slow for the input: load %.2f (seconds of work for each second of signal), "
                "busy %.0f%% of the time. %s.",
                *(load, 100 * busy, _REMEDIES[policy] if self.overflowed else "The queue is filling"),
            )
        self._figures = {"load": load, "busy": busy, "open_bins": open_bins}
        self._since = now
        self._signal_s = signal_s
        self.busy_s = 0.0
        self.overflowed = False
        self._windows = counters["windows"]
        self._open = counters["windows_open"]
        return self._figures
