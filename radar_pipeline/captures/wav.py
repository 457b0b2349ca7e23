"""WAV files, through libsndfile. Integer samples stay counts, with 24-bit ones in the top of 32 bits."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from radar_pipeline.captures.base import Capture, block_length
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings import Settings

_READ_AS = {"PCM_U8": "int16", "PCM_16": "int16", "PCM_24": "int32", "PCM_32": "int32", "DOUBLE": "float64"}
_UNKNOWN_SIZES = (0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)  # from programs that write to a pipe


def open_wav(path: Path, settings: Settings) -> Capture:
    import soundfile

    name = os.fsencode(path)
    try:
        info = soundfile.info(name)
    except soundfile.SoundFileError as error:
        raise InputError(
            f"{path} is not a WAV file, or its header is damaged: {getattr(error, 'error_string', error)}"
        ) from None
    # libsndfile reads a short file without complaint, and tells of it only in its log.
    short = re.search(r"(?:data|Riff size) : (\d+) \(should be (\d+)\)", info.extra_info)
    is_short = short is not None and int(short[1]) > int(short[2]) + 1 and int(short[1]) not in _UNKNOWN_SIZES
    damage = (
        f"{path} is truncated: it ends after {info.frames:,} samples, and its header gives more" if is_short else None
    )
    if not info.frames:
        unfinished = "; if its recorder was killed before it wrote the length, rename it .raw and set capture.dtype"
        hint = unfinished if path.stat().st_size > 2**12 else ""
        raise InputError(damage or f"{path} is empty{hint}")

    def blocks() -> Iterator[Block]:
        step = block_length(8 * info.channels)
        read_as = _READ_AS.get(info.subtype, "float32")
        try:
            for samples in soundfile.blocks(name, step, dtype=read_as, always_2d=True):
                yield Block(_as_stored(samples, info.subtype), sample_rate_hz=info.samplerate)
        except soundfile.SoundFileError as error:
            raise InputError(f"cannot read {path}: {error}") from None

    return Capture((path,), info.frames, blocks, damage)


def _as_stored(samples: Array, subtype: str) -> Array:
    """Convert the samples so that one at the limit of the file's format is at the limit of its own type."""
    if subtype == "PCM_U8":
        return np.asarray((samples >> 8) + 128, np.uint8)
    if subtype == "PCM_24":
        samples[samples == 0x7FFFFF00] = 0x7FFFFFFF
    return samples
