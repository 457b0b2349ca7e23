"""`capture.axes`: how the axes of a stored array become time, channels and bins, whatever the format."""

import math
from collections.abc import Callable, Iterator, Sequence

from radar_pipeline.captures.base import block_length
from radar_pipeline.core.block import Block, checked_shape
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array, DType

_AXES = ("frame", "time", "channel", "bin")
_MOST_FRAME_BYTES = 2**30


class Arrangement:
    """An array is read in steps along one axis: that of the frames if it has one, and otherwise time.

    Attributes:
        axis: The number of that axis.
        steps: Its length.
        instants: In one step.

    Raises:
        InputError: The array cannot hold samples with these axes.
    """

    def __init__(self, name: str, shape: Sequence[int], dtype: DType, axes: Sequence[str] | None) -> None:
        shape = tuple(shape)
        if axes and (len(axes) != len(shape) or "time" not in axes):
            needed = f"names {len(axes)} axes" if "time" in axes else "does not name time"
            raise InputError(f"{name} has the shape {shape}, and capture.axes {needed}")
        if not axes and len(shape) == 4:
            raise InputError(f"{name} has the shape {shape}; set capture.axes, as in [frame, time, channel, bin]")
        self._names = list(axes or _AXES[1:])[: len(shape)]
        sizes = dict(zip(self._names, shape, strict=False))
        hint = "" if axes else ". If the file has another order, set capture.axes, as in [channel, time]"
        try:
            checked_shape(tuple(sizes.get(axis, 1) for axis in _AXES[1:]) if axes else tuple(shape), dtype)
        except InputError as error:
            raise InputError(f"{name}: {error}{hint}") from None
        if min(shape) <= 0:
            raise InputError(f"{name} is empty: its shape is {shape}")
        if not axes and len(shape) == 2 and shape[0] < shape[1]:
            raise InputError(f"{name} has the shape {shape}: fewer samples of time than channels{hint}")
        self._frame = sizes["time"] if "frame" in sizes else None
        self.axis = self._names.index("frame" if self._frame else "time")
        self.steps, self.instants = shape[self.axis], self._frame or 1
        self._step_bytes = math.prod(shape) // self.steps * dtype.itemsize
        if self._step_bytes > _MOST_FRAME_BYTES:
            raise InputError(f"{name}: a frame has {self._step_bytes:,} bytes, and the limit is {_MOST_FRAME_BYTES:,}")

    def block(self, piece: Array) -> Block:
        """Return some steps of the array as a block."""
        names = self._names + [axis for axis in _AXES if axis not in self._names]
        ordered = piece.reshape(*piece.shape, *[1] * (4 - piece.ndim)).transpose([names.index(a) for a in _AXES])
        return Block(ordered.reshape(-1, *ordered.shape[2:]), frame_samples=self._frame)

    def blocks(self, read: Callable[[tuple[slice, ...]], Array]) -> Iterator[Block]:
        """Yield the whole array, in pieces that `read` fetches by their index."""
        count = block_length(self._step_bytes)
        for first in range(0, self.steps, count):
            yield self.block(read((*[slice(None)] * self.axis, slice(first, first + count))))
