"""A table of the latest results that redraws in place."""

import time
from collections import deque

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.text import Text

from radar_pipeline.cli.listening import Audience
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.results.table import table_lines

_REDRAW_S = 0.25
_KEEP_S = 2.0
_MOST_MESSAGES = 128


def latest(parts: list[Measurements]) -> Measurements:
    """Return the newest row of each bin and tone."""
    channels = parts[-1].amplitude.shape[1]
    found = Measurements.concatenate([part for part in parts if part.amplitude.shape[1] == channels])[::-1]
    return found[np.unique(found.bin + 1j * found.tone, return_index=True)[1]]


def follow(audience: Audience) -> None:
    """Show the `phase` messages of an audience that wants no others, until interrupted."""
    (subscriber,) = audience.subscribers
    recent: deque[tuple[float, Measurements]] = deque(maxlen=_MOST_MESSAGES)
    console = Console()
    total = 0
    due = time.monotonic()
    with Live(console=console, auto_refresh=False) as live:
        while True:
            if message := subscriber.receive(_REDRAW_S):
                recent.append((time.monotonic(), message.measurements))
                total += len(message.measurements)
            if (now := time.monotonic()) < due:
                continue
            due = now + _REDRAW_S
            state = f"Results: {total:,}. Messages missed: {subscriber.missed:,}."
            state += "".join(f" Without {endpoint}." for endpoint in subscriber.absent)
            lines = ["No echo just now."]
            if complaints := audience.silences() + audience.obstacles():
                lines = complaints
            elif parts := [part for at, part in recent if now - at < _KEEP_S]:
                found = latest(parts)
                room = max(console.height - 6, 1)
                lines = list(table_lines(found[np.sort(np.argsort(-found.snr_db)[:room])], console.width, True))
                if len(found) > room:
                    state += f" Showing the strongest {room} of {len(found):,}."
            live.update(Text("\n".join([*lines, state]), no_wrap=True), refresh=True)
