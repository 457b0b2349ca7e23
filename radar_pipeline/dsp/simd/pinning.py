"""Lays a named tuple of arrays out in memory once, so that every call of a kernel can be given its address.

numba would otherwise convert each array at each call. For the 130 arrays of a mode, that took longer than a small
window does, and the code for it took a tenth of the compile time.
"""

import struct
from typing import Any, Generic, NoReturn, TypeVar

import numba
import numpy as np
from numba.extending import NativeValue, unbox

from radar_pipeline.dsp.simd.references import Reference

T = TypeVar("T", bound=tuple[Any, ...])

_CODES = {bool: "?", int: "q", float: "d", np.float64: "d"}  # of the module `struct`
_TO_A_WORD = "0q"

_types: dict[tuple[Any, ...], Reference] = {}  # by outline, since numba takes milliseconds to find one


class Pinned(Generic[T]):
    """A kernel that is given this sees the fields of `bundle`, which may be arrays, numbers and other bundles.

    What the kernel sets through it stays set for the next call, and does not show in `bundle`. Only `bundle` is kept
    alive, so an array that came from elsewhere must be set again in each call that reads it.
    """

    def __init__(self, bundle: T) -> None:
        self.bundle = bundle
        values: list[Any] = []
        outline: list[Any] = []
        self._memory = np.frombuffer(bytearray(struct.pack(_flatten(bundle, values, outline), *values)), np.uint8)
        self.address = self._memory.ctypes.data
        if (key := tuple(outline)) not in _types:
            _types[key] = Reference(numba.typeof(bundle))
        self._numba_type_ = _types[key]  # numba reads this at each call, in place of looking at every array

    def __reduce__(self) -> NoReturn:
        raise TypeError("A pinned bundle holds addresses, and cannot be copied. Copy its arrays, and pin those.")


def _flatten(field: Any, values: list[Any], outline: list[Any]) -> str:
    """Append the field's values as numba holds them, and return their format, which follows the layout of C.

    `outline` gets all that decides the field's type in numba.
    """
    outline.append(type(field))
    if isinstance(field, np.ndarray):  # the two zeros say that nothing counts references to it
        values += 0, 0, field.size, field.itemsize, field.ctypes.data, *field.shape, *field.strides
        outline += field.dtype, field.ndim, field.flags.c_contiguous, field.flags.f_contiguous, field.flags.writeable
        return f"PPnnP{2 * field.ndim}n"
    if isinstance(field, tuple):
        codes = "".join([_flatten(each, values, outline) for each in field])
        return _TO_A_WORD + codes + _TO_A_WORD if codes.strip("?") else codes
    if type(field) not in _CODES:
        raise TypeError(f"A pinned bundle cannot hold a value of the type {type(field).__name__}.")
    values.append(field)
    return _CODES[type(field)]


def _unbox(kind: Reference, pinned: Any, unboxing: Any) -> Any:
    python = unboxing.pyapi
    number = python.object_getattr_string(pinned, "address")
    address = python.long_as_voidptr(number)
    python.decref(number)
    return NativeValue(unboxing.builder.bitcast(address, unboxing.context.get_value_type(kind)))


unbox(Reference)(_unbox)
