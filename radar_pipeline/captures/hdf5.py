"""HDF5 files, and MATLAB's version 7.3, which is one. They are read a piece at a time."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from radar_pipeline.captures.arrays import Arrangement
from radar_pipeline.captures.base import Capture, choose_member
from radar_pipeline.core import limits
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.extras import require
from radar_pipeline.core.sampletypes import Array, DType, paired
from radar_pipeline.settings import Settings

_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))  # the fields of a complex number
_MATLAB_TEXT = (b"char", b"logical")


def open_hdf5(path: Path, settings: Settings) -> Capture:
    with _opened(path) as file:
        names = _arrays_in(file)
        wanted = settings.capture.member and settings.capture.member.removeprefix("/")
        name = choose_member(path, names, wanted, "array")
        stored, label = file[name], f"{path}[{name}]"
        if stored.external or stored.is_virtual:
            raise InputError(f"{label} keeps its samples in other files, which are not read")
        if not stored.id.get_storage_size():
            raise InputError(f"{label} is empty: nothing was ever written to it")
        is_matlab = "MATLAB_class" in stored.attrs  # whose axes HDF5 lists backwards
        shape = stored.shape[::-1] if is_matlab else stored.shape
        is_row = is_matlab and is_row_vector(shape, settings)
        dtype = _as_samples(np.empty(0, stored.dtype)).dtype
        arrangement = Arrangement(label, shape[::-1] if is_row else shape, dtype, settings.capture.axes)

    def blocks() -> Iterator[Block]:
        with _opened(path) as file:
            stored = file[name]

            def read(index: tuple[slice, ...]) -> Array:
                if is_matlab and not is_row:
                    return _as_samples(stored[(..., *index[::-1])]).T
                return _as_samples(stored[index])

            yield from arrangement.blocks(read)

    return Capture((path,), arrangement.steps * arrangement.instants, blocks)


def is_row_vector(shape: tuple[int, ...], settings: Settings) -> bool:
    """MATLAB has no arrays with one axis, so its single channel is as often a row as a column."""
    return not settings.capture.axes and len(shape) == 2 and shape[0] == 1


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{path} is truncated, damaged, or not an HDF5 file: {error!s:.150}") from None


def _arrays_in(file: Any) -> list[str]:
    """Return the names of the numeric arrays that could fill a window. Links to other files are not followed."""
    names = []

    def note(name: str, item: Any) -> None:
        is_array = hasattr(item, "dtype") and math.prod(getattr(item, "shape", None) or ()) >= limits.MIN_WINDOW
        is_number = is_array and (item.dtype.kind in "iufc" or _fields_of(item.dtype))
        if is_number and item.attrs.get("MATLAB_class") not in _MATLAB_TEXT and not name.startswith("#"):
            names.append(name)

    file.visititems(note)
    return names


def _fields_of(dtype: DType) -> tuple[str, str] | None:
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    return next(((fields[re], fields[im]) for re, im in _PARTS if fields.keys() == {re, im}), None)


def _as_samples(values: Array) -> Array:
    return paired(*(values[name] for name in fields)) if (fields := _fields_of(values.dtype)) else values
