"""Finds where the samples of a WAV file really end, which its header may not say.

A recorder writes the length last. So one that was killed leaves an old length, one that wrote to a pipe leaves a
placeholder, and one that passed 4 GiB leaves a length that has wrapped.
"""

import re
from typing import Literal, NamedTuple

from radar_pipeline.captures.base import Blob

_PLACEHOLDERS = (0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)
_KNOWN_CHUNKS = re.compile(
    rb"LIST|[iI][dD]3 |cue |bext|iXML|axml|auxi|smpl|inst|JUNK|junk|PAD |PEAK|fact|_PMX|DISP|acid"
)
_MOST_CHUNKS = 1000
_TAIL_BYTES = 2**20  # in which chunks after the samples are looked for
_PADDING_BYTES = 4096  # of zeros, with which a recorder may fill its last sector


class Extent(NamedTuple):
    first: int
    size: int
    is_understated: bool  # or not stated at all
    is_stated_short: bool
    is_big_endian: bool


def extent_of_samples(blob: Blob) -> Extent | None:
    """Return None if it is no RIFF file, or if its header promises more than it holds."""
    kind = blob.read(0, 4)
    if kind not in (b"RIFF", b"RIFX", b"RF64"):
        return None
    order: Literal["big", "little"] = "big" if kind == b"RIFX" else "little"

    def chunk_at(position: int) -> tuple[bytes, int]:
        header = blob.read(position, 8)
        return header[:4], int.from_bytes(header[4:], order)

    def are_chunks(position: int) -> bool:
        """Return whether only whole chunks lie from here to the end. Some writers leave out the byte of padding."""
        for _ in range(_MOST_CHUNKS):
            position += blob.read(position, 1) == b"\0"
            name, size = chunk_at(position)
            if position == blob.size or name[:3] == b"ID3" or (name[:3] == b"TAG" and position + 128 == blob.size):
                return True
            if not re.fullmatch(rb"[ -~]{4}", name) or position + 8 + size > blob.size:
                return False
            position += 8 + size
        return False

    position, long_size = 12, None
    for _ in range(_MOST_CHUNKS):
        name, stated = chunk_at(position)
        if name == b"data" or position > blob.size:
            break
        if name == b"ds64":
            long_size = int.from_bytes(blob.read(position + 16, 8), "little")
        position += 8 + stated + stated % 2
    first, stated = position + 8, long_size if long_size is not None and stated == 0xFFFFFFFF else stated
    if name != b"data" or (first + stated > blob.size and stated not in (*_PLACEHOLDERS, 2**64 - 1)):
        return None
    end = first + stated
    if end <= blob.size:
        is_padding = blob.size - end <= _PADDING_BYTES and stated and not any(blob.read(end, _PADDING_BYTES))
        if is_padding or are_chunks(end) or _KNOWN_CHUNKS.match(blob.read(end + stated % 2, 4)):
            return Extent(first, stated, False, False, order == "big")
    start = max(first, blob.size - _TAIL_BYTES)
    wrapped = range(end + 2**32, blob.size + 1, 2**32)
    found = [start + match.start() for match in _KNOWN_CHUNKS.finditer(blob.read(start, _TAIL_BYTES))][-_MOST_CHUNKS:]
    end = next(filter(are_chunks, [*wrapped, *found]), blob.size)
    return Extent(first, end - first, True, stated < end - first, order == "big")
