"""Measurements as bytes, for `output.format: binary`. docs/wire.md is the specification."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.timeline import NO_TIME

# The only types that a column may have, by their names on the wire.
_TYPES = {"i8": np.dtype("<i8"), "f8": np.dtype("<f8"), "bool": np.dtype("?"), "text": np.dtype("S16")}
_NAMES = {"i": "i8", "f": "f8", "b": "bool", "U": "text"}


def pack(columns: Mapping[str, Array]) -> tuple[list[list[Any]], bytes]:
    """Return the name, type and shape of each column, and their values laid end to end."""
    layout, parts = [], []
    for name, column in columns.items():
        values = np.where(np.ma.getmask(column), NO_TIME, column) if name == "time_ns" else column
        layout.append([name, kind := _NAMES[values.dtype.kind], values.shape])
        parts.append((_as_ascii(values) if kind == "text" else values.astype(_TYPES[kind], copy=False)).tobytes())
    return layout, b"".join(parts)


def _as_ascii(words: Array) -> Array:
    """For a few fixed words. numpy's own conversion makes a Python object of each."""
    letters = np.zeros((len(words), _TYPES["text"].itemsize), np.uint8)
    letters[:, : words.itemsize // 4] = words[:, None].view(np.uint32)
    return letters


def unpack(layout: Any, data: bytes) -> dict[str, Array]:
    """The reverse of `pack`. The arrays share the memory of `data`. Raises InputError if the two do not agree."""
    columns: dict[str, Array] = {}
    at = 0
    try:
        for name, kind, shape in layout:
            if min(shape) < 0:
                raise ValueError
            column = np.frombuffer(data, _TYPES[kind], math.prod(shape), at).reshape(shape)
            columns[name], at = column.astype(str) if kind == "text" else column, at + column.nbytes
        if at != len(data):
            raise ValueError
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError("its columns do not describe its third frame") from None
    if "time_ns" in columns:
        columns["time_ns"] = np.ma.MaskedArray(columns["time_ns"], columns["time_ns"] == NO_TIME)
    return columns
