"""The pipeline's running totals."""

from dataclasses import dataclass


@dataclass
class Counters:
    """Totals since the pipeline was made. Always: received = processed + discarded + pending.

    `samples_*` count instants of the source. `windows_*` count one window of one bin, and `windows` one of all.
    """

    samples_received: int = 0
    samples_processed: int = 0
    samples_discarded: int = 0
    samples_pending: int = 0
    samples_lost: int = 0
    gaps: int = 0
    frames_too_short: int = 0
    restarts: int = 0
    windows: int = 0
    values_not_finite: int = 0
    windows_spoiled: int = 0
    windows_open: int = 0
    measurements: int = 0
    measurements_clipped: int = 0
    measurements_poor_fit: int = 0
    measurements_with_dead_channel: int = 0
    measurements_without_reference: int = 0
