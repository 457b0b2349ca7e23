"""WAV files, through libsndfile. Integer samples stay counts, with 24-bit ones in the top of 32 bits."""

import logging
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from radar_pipeline.captures.base import Blob, Capture, block_length, read_instants
from radar_pipeline.captures.riff import Extent, extent_of_samples
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings import Settings

log = logging.getLogger(__name__)

_READ_AS = {"PCM_U8": "int16", "PCM_16": "int16", "PCM_24": "int32", "PCM_32": "int32", "DOUBLE": "float64"}
_STORED_AS = {"PCM_U8": "u1", "PCM_16": "i2", "PCM_24": "u1", "PCM_32": "i4", "FLOAT": "f4", "DOUBLE": "f8"}


def open_wav(path: Path, settings: Settings) -> Capture:
    import soundfile

    name = os.fsencode(path)
    try:
        info = soundfile.info(name)
    except soundfile.SoundFileError as error:
        raise InputError(
            f"{path} is not a WAV file, or its header is damaged: {getattr(error, 'error_string', error)}"
        ) from None
    extent = extent_of_samples(Blob.of(path))
    if extent and extent.is_understated and info.subtype in _STORED_AS:
        return _open_unfinished(path, info, extent)
    # libsndfile reads a short file without complaint, and tells of it only in its log.
    short = re.search(r"(?:data|Riff size) : (\d+) \(should be (\d+)\)", info.extra_info)
    is_short = extent is None and short is not None and int(short[1]) > int(short[2]) + 1
    damage = (
        f"{path} is truncated: it ends after {info.frames:,} samples, and its header gives more" if is_short else None
    )
    if extent and extent.is_understated and extent.is_stated_short:
        damage = f"{path} holds more than its header gives, and {info.subtype} cannot be read past that"
    if not info.frames:
        raise InputError(damage or f"{path} is empty")

    def blocks() -> Iterator[Block]:
        step = block_length(8 * info.channels)
        read_as = _READ_AS.get(info.subtype, "float32")
        try:
            for samples in soundfile.blocks(name, step, dtype=read_as, always_2d=True):
                yield Block(_as_stored(samples, info.subtype), sample_rate_hz=info.samplerate)
        except soundfile.SoundFileError as error:
            raise InputError(f"cannot read {path}: {error}") from None

    return Capture((path,), info.frames, blocks, damage)


def _open_unfinished(path: Path, info: Any, extent: Extent) -> Capture:
    """Read all the samples of a file whose header does not give their length. libsndfile would go by the header."""
    code = _STORED_AS[info.subtype]
    dtype = np.dtype(f"{'>' if extent.is_big_endian else '<'}{code}")
    shape = (info.channels, 3 if info.subtype == "PCM_24" else 1)
    if not (length := extent.size // (math.prod(shape) * dtype.itemsize)):
        raise InputError(f"{path} is empty")
    text = "The header of %s does not give its true length, as when a recorder is killed. All %s samples are read."
    log.warning(text, path, f"{length:,}")

    def blocks() -> Iterator[Block]:
        for samples in read_instants(Blob.of(path), extent.first, length, shape, dtype):
            if info.subtype == "PCM_24":
                wide = np.pad(samples[..., ::-1] if extent.is_big_endian else samples, [(0, 0), (0, 0), (1, 0)])
                samples = _as_stored(wide.view("<i4"), info.subtype)
            yield Block(samples, sample_rate_hz=info.samplerate)

    return Capture((path,), length, blocks)


def _as_stored(samples: Array, subtype: str) -> Array:
    """Convert the samples so that one at the limit of the file's format is at the limit of its own type."""
    if subtype == "PCM_U8":
        return np.asarray((samples >> 8) + 128, np.uint8)
    if subtype == "PCM_24":
        samples[samples == 0x7FFFFF00] = 0x7FFFFFFF
    return samples
