"""Tells a date from the reading of a clock that was never set, and so counts from when its device was switched on."""

_YEAR_2000_NS = 946_684_800 * 10**9


def is_date(time_ns: int) -> bool:
    return time_ns >= _YEAR_2000_NS


def as_date(time_ns: int | None) -> int | None:
    """Return the Unix time in nanoseconds, or None if the clock was never set."""
    return time_ns if time_ns is not None and is_date(time_ns) else None
