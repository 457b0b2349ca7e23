"""Interleaved binary samples with no header of their own. The settings say what they are."""

from pathlib import Path

from radar_pipeline.captures.base import Blob, Capture, read_instants
from radar_pipeline.core.block import Block, checked_shape
from radar_pipeline.core.errors import InputError, SettingsError
from radar_pipeline.core.sampletypes import dtype_named
from radar_pipeline.settings import Settings

TYPE_OF_ENDING = {".cf32": "cf32_le", ".cfile": "cf32_le", ".cs16": "ci16_le", ".cs8": "ci8", ".cu8": "cu8"}


def open_raw(path: Path, settings: Settings) -> Capture:
    layout = settings.capture
    blob = Blob.of(path)
    name = layout.dtype or TYPE_OF_ENDING.get(path.suffix.lower())
    if name is None or layout.channels is None:
        needed = {"capture.dtype": name, "capture.channels": layout.channels}
        missing = [key for key, value in needed.items() if value is None]
        other = ""
        if path.suffix.lower() == ".bin":
            other = "; for a DCA1000 capture, set ti.config or the dca1000 section instead"
        raise SettingsError(f"{path} does not say what it holds: set {' and '.join(missing)}{other}")
    dtype = dtype_named(name)
    shape = checked_shape((0, layout.channels, layout.bins), dtype)[1:]
    instant_bytes = layout.channels * layout.bins * dtype.itemsize
    length, spare = divmod(max(blob.size - layout.header_bytes, 0), instant_bytes)
    damage = (
        f"{path} is truncated, or capture.dtype, capture.channels or capture.header_bytes is wrong: "
        f"it ends {spare} bytes "
        f"into a sample of {instant_bytes} bytes"
    )
    if not length:
        raise InputError(damage)
    return Capture(
        (path,),
        length,
        lambda: map(Block, read_instants(blob, layout.header_bytes, length, shape, dtype)),
        damage if spare else None,
    )
