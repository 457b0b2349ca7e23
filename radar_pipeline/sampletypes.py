"""SigMF type names and the numpy types that hold them.

numpy has no complex integers, so those are records with the fields `i` and `q`. They stay integers all the way to
the kernels, which is how clipping is seen.
"""

from typing import Any

import numpy as np
import numpy.typing as npt

from radar_pipeline.errors import InputError

Array = npt.NDArray[Any]
DType = np.dtype[Any]


def _complex_of(part: DType) -> DType:
    if part.kind == "f":
        return np.dtype(f"{part.str[0]}c{2 * part.itemsize}")
    return np.dtype([("i", part), ("q", part)])


def _named_types() -> dict[str, DType]:
    parts: dict[str, DType] = {"i8": np.dtype("i1"), "u8": np.dtype("u1")}
    for code in ("f32", "f64", "i16", "i32", "u16", "u32"):
        for suffix, order in (("_le", "<"), ("_be", ">")):
            parts[code + suffix] = np.dtype(f"{order}{code[0]}{int(code[1:]) // 8}")
    real = {f"r{name}": part for name, part in parts.items()}
    return real | {f"c{name}": _complex_of(part) for name, part in parts.items()}


_TYPES = _named_types()
_NAMES = {dtype: name for name, dtype in _TYPES.items()}


def dtype_named(name: object) -> DType:
    if not isinstance(name, str) or name not in _TYPES:
        raise InputError(f"{name!r:.40} is not a SigMF sample type such as cf32_le, ci16_le, ri16_be or cu8")
    return _TYPES[name]


def name_of(dtype: DType) -> str:
    if dtype not in _NAMES:
        raise InputError(f"SigMF has no sample type for {dtype}; convert the samples to float32 or complex64")
    return _NAMES[dtype]


def with_sigmf_type(samples: Array) -> Array:
    """The samples, converted to double precision if SigMF has no name for their type."""
    if samples.dtype in _NAMES:
        return samples
    return samples.astype(np.complex128 if samples.dtype.kind == "c" else np.float64)


def is_sample_type(dtype: DType) -> bool:
    return dtype.kind in "iufc" or dtype in _NAMES


def is_complex(dtype: DType) -> bool:
    return dtype.kind == "c" or dtype.names is not None


def part_type(dtype: DType) -> DType:
    """The type of a real sample, or of each half of a complex one."""
    return dtype["i"] if dtype.names else np.empty(0, dtype).real.dtype
