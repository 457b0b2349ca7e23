"""The errors that a user can cause. Their text is meant to be shown as it is."""

import reprlib


def brief(value: object) -> str:
    """Return a value from outside, fit to quote: short, on one line, and safe however deeply it is nested."""
    return reprlib.repr(value)[:60]


class RadarPipelineError(Exception):
    """Every error that this package raises on purpose derives from this one."""


class SettingsError(RadarPipelineError, ValueError):
    """A setting is unknown, out of range, or does not suit the samples."""


class SettingsProblems(SettingsError):
    """Validation has found one or more problems. Each is a line of the text, and holds no control characters."""


class InputError(RadarPipelineError, ValueError):
    """Samples, a capture or a message cannot be used."""
