"""Checks of the numbers that a caller or a message gives."""

from numbers import Integral, Real
from typing import Any

from radar_pipeline.core.errors import InputError, brief


def check_range(name: str, value: Any, kind: Any, low: float, high: float) -> None:
    is_plain = type(value) is int or (type(value) is float and kind is Real)  # most values, and quicker to see
    if value is None or (is_plain and low <= value <= high):
        return
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= value <= high:
        noun = "a whole number" if kind is Integral else "a number"
        raise InputError(f"{name} is {brief(value)}; it must be {noun} from {low:g} to {high:g}")
