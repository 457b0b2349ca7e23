"""What every reader gives, and the loop that reads binary samples in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from radar_pipeline.errors import InputError
from radar_pipeline.model import Block
from radar_pipeline.sampletypes import Array, DType

BLOCK_BYTES = 2**23


@dataclass(frozen=True)
class Capture:
    """An opened recording.

    Attributes:
        files: Everything that it reads.
        length: Whole instants that it holds.
        blocks: Reads it from the start. A block's samples are valid only until the next block is asked for.
        damage: Why the file is incomplete, if it is. The whole instants before the damage are still read.
        part: Its place in a recording that was split into several; 0 if it continues nothing.
    """

    files: tuple[Path, ...]
    length: int
    blocks: Callable[[], Iterator[Block]]
    damage: str | None = None
    part: int = 0


def block_length(instant_bytes: int) -> int:
    """Instants to read at once: a power of two, so that the usual windows need not be joined from two blocks."""
    return 1 << max(BLOCK_BYTES // instant_bytes, 1).bit_length() - 1


def read_instants(path: Path, offset: int, count: int, shape: tuple[int, ...], dtype: DType) -> Iterator[Array]:
    """`count` instants of `shape` from byte `offset` on, in pieces that share one buffer."""
    instant_bytes = int(np.prod(shape)) * dtype.itemsize
    buffer = np.empty((min(count, block_length(instant_bytes)), *shape), dtype)
    try:
        with path.open("rb") as file:
            file.seek(offset)
            for first in range(0, count, max(len(buffer), 1)):
                piece = buffer[: count - first]
                if file.readinto(piece.reshape(-1).view(np.uint8).data) != piece.nbytes:
                    raise InputError(f"{path} became shorter while it was being read")
                yield piece
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
