"""SigMF type names and the numpy types that hold them.

numpy has no complex integers, so those are records with the fields `i` and `q`. They stay integers all the way to
the kernels, which is how clipping is seen.
"""

from functools import cache
from typing import Any

import numpy as np
import numpy.typing as npt

from radar_pipeline.core.errors import InputError, brief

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
        raise InputError(f"{brief(name)} is not a SigMF sample type such as cf32_le, ci16_le, ri16_be or cu8")
    return _TYPES[name]


def is_type_name(name: str) -> bool:
    return name in _TYPES


def name_of(dtype: DType) -> str:
    if dtype not in _NAMES:
        raise InputError(f"SigMF has no sample type for {dtype}; convert the samples to float32 or complex64")
    return _NAMES[dtype]


def with_sigmf_type(samples: Array) -> Array:
    """Return the samples, converted to double precision if SigMF has no name for their type."""
    if samples.dtype in _NAMES:
        return samples
    return samples.astype(np.complex128 if samples.dtype.kind == "c" else np.float64)


def is_sample_type(dtype: DType) -> bool:
    return dtype.kind in "iufc" or dtype in _NAMES


def is_complex(dtype: DType) -> bool:
    return dtype.kind == "c" or dtype.names is not None


@cache
def part_type(dtype: DType) -> DType:
    """Return the type of a real sample, or of each half of a complex one."""
    return dtype["i"] if dtype.names else np.empty(0, dtype).real.dtype


def as_float(samples: Array) -> Array:
    """Return the samples in the narrowest native floating type, real or complex, that holds them exactly.

    The result may share their memory.
    """
    real = np.dtype(np.float32 if np.can_cast(part_type(samples.dtype), np.float32) else np.float64)
    if not samples.dtype.names:
        return samples.astype(_complex_of(real) if samples.dtype.kind == "c" else real, copy=False)
    return np.asarray(as_parts(samples).astype(real).view(_complex_of(real))[..., 0])


def as_parts(samples: Array) -> Array:
    """Return the samples with one more axis, for I and Q or for the one real part."""
    return np.ascontiguousarray(samples)[..., None].view(part_type(samples.dtype))


def paired(i: Array, q: Array) -> Array:
    """Return complex samples from their parts. Integers stay integers where SigMF has a type for them."""
    pairs = with_sigmf_type(np.stack([i, q], -1))
    return np.asarray(pairs.view(_complex_of(pairs.dtype))[..., 0])


def at_limits(samples: Array) -> Array | None:
    """Return which samples have a part at a limit of their integer type; None if none has."""
    part = part_type(samples.dtype)
    if part.kind not in "iu" or not samples.size:
        return None
    values = as_parts(samples)
    limits = np.iinfo(part)
    if values.min() > limits.min and values.max() < limits.max:
        return None
    return np.asarray(((values == limits.min) | (values == limits.max)).any(-1))
