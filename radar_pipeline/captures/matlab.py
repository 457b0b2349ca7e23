"""MATLAB files up to version 7, through scipy. The format gives no way into a compressed array, so it is read whole."""

import contextlib
import math
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from radar_pipeline.captures.arrays import Arrangement
from radar_pipeline.captures.base import Capture, choose_member
from radar_pipeline.captures.hdf5 import is_row_vector
from radar_pipeline.core import limits
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings import Settings

_FLOATS = {"double": np.float64, "single": np.float32}
_NUMBERS = {*_FLOATS, *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_MOST_VALUES = 2**29  # of one array. The format's own limit is 4 GiB


def open_matlab(path: Path, settings: Settings) -> Capture:
    import scipy.io

    with _reading(path):
        variables = {name: (math.prod(shape), kind) for name, shape, kind in scipy.io.whosmat(path)}
        names = [name for name, (size, kind) in variables.items() if kind in _NUMBERS and size >= limits.MIN_WINDOW]
        wanted = settings.capture.member and settings.capture.member.replace(".", "/")
        fields: dict[str, Array] = {}
        if wanted not in names and (structs := [name for name, about in variables.items() if about == (1, "struct")]):
            loaded = scipy.io.loadmat(path, variable_names=structs)
            fields = {inner: array for name in structs for inner, array in _arrays_in(name, loaded[name])}
        name = choose_member(path, [*names, *fields], wanted, "array")
        if name in fields:
            array, kind = fields[name], "double"
        elif variables[name][0] > _MOST_VALUES:
            raise InputError(f"{path}[{name}] has over {_MOST_VALUES:,} values; save it with -v7.3")
        else:
            array, kind = scipy.io.loadmat(path, variable_names=[name])[name], variables[name][1]
    if (
        kind in _FLOATS and array.dtype.kind in "iu"
    ):  # MATLAB stores whole numbers in the narrowest type that holds them
        array = array.astype(_FLOATS[kind])
    array = array.T if is_row_vector(array.shape, settings) else array
    arrangement = Arrangement(f"{path}[{name}]", array.shape, array.dtype, settings.capture.axes)
    return Capture((path,), arrangement.steps * arrangement.instants, lambda: arrangement.blocks(array.__getitem__))


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """Yield the numeric arrays in a struct, and in the structs inside it."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays_in(f"{name}/{field}", value[field].item())
    elif value.dtype.kind in "iufc" and value.size >= limits.MIN_WINDOW:
        yield name, value


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    from scipy.io.matlab import MatReadError

    faults = (MatReadError, zlib.error, OSError, ValueError, TypeError, LookupError, ArithmeticError, NameError)
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):  # scipy only warns of an unreadable array
            yield
    except InputError:
        raise
    except (*faults, UserWarning, MemoryError, NotImplementedError) as error:
        raise InputError(f"{path} is truncated, damaged, or not a MATLAB file: {error!s:.150}") from None
