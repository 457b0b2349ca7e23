"""Recorded samples: a reader for each file format, and the SigMF writer."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from radar_pipeline.captures import heimdall, npy, raw, scope_csv, wav
from radar_pipeline.captures.base import Capture
from radar_pipeline.captures.dca1000.files import first_of_set, open_dca1000
from radar_pipeline.captures.sigmf import collections
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError, SettingsError
from radar_pipeline.core.sampletypes import is_complex, paired
from radar_pipeline.settings import Settings, SettingsLike, as_settings

__all__ = ["Capture", "open_capture", "open_captures", "usual_name"]


def _is_dca1000(settings: Settings) -> bool:
    """Under `ti`, the `dca1000` section is filled in, and `capture.dtype` is the user's own word against it."""
    if settings.capture.dtype and settings.ti != type(settings.ti)():
        return False
    return settings.dca1000 != type(settings.dca1000)()


def _open_bin(path: Path, settings: Settings) -> Capture:
    is_dca1000 = _is_dca1000(settings)
    if is_dca1000 and settings.capture.dtype:
        raise SettingsError(f"{path} could be raw samples or a DCA1000 capture; set capture.dtype or dca1000, not both")
    return (open_dca1000 if is_dca1000 else raw.open_raw)(path, settings)


_READERS: dict[str, Callable[[Path, Settings], Capture]] = {
    ".npy": npy.open_npy,
    ".npz": npy.open_npz,
    **dict.fromkeys((collections.META, collections.DATA, collections.COLLECTION), collections.open_on_disk),
    ".sigmf": collections.open_archive,
    **dict.fromkeys((".wav", ".wave", ".rf64"), wav.open_wav),
    **dict.fromkeys((".csv", ".tsv", ".txt"), scope_csv.open_csv),
    ".iqf": lambda path, _: heimdall.open_iqf([path]),
    ".bin": _open_bin,
    **dict.fromkeys((".raw", ".dat", ".iq", *raw.TYPE_OF_ENDING), raw.open_raw),
}


def open_captures(paths: Sequence[Path], settings: SettingsLike = None) -> Capture:
    """Open several captures as one, to be read in turn.

    The later parts of a recording continue its run; anything else starts a new one.
    """
    if len(paths) > 1 and all(path.suffix.lower() == ".iqf" and path.is_file() for path in paths):
        return heimdall.open_iqf(paths)
    captures = list({capture.files: capture for capture in (open_capture(path, settings) for path in paths)}.values())
    if len(captures) == 1:
        return captures[0]

    def blocks() -> Iterator[Block]:
        series = 0
        for before, capture in zip([None, *captures], captures, strict=False):
            if before is None or capture.part <= before.part:
                series += 1
            yield from (replace(block, series=series) for block in capture.blocks())

    files = tuple(file for capture in captures for file in capture.files)
    damage = "; ".join(capture.damage for capture in captures if capture.damage)
    length = sum(capture.length for capture in captures)
    return Capture(files, length, blocks, damage or None, layout_mistakes=captures[0].layout_mistakes)


def _with_ending(path: Path) -> Path:
    """A SigMF recording may be named without its ending."""
    with_ending = f"{path}{collections.META}"
    return Path(with_ending) if not os.path.exists(path) and os.path.exists(with_ending) else path  # noqa: PTH110


def usual_name(path: Path, settings: Settings) -> Path:
    """Return one name for a capture that has several files, whichever of them is given."""
    path = _with_ending(path)
    usual = path.with_suffix(collections.META) if path.suffix == collections.DATA else path
    usual = first_of_set(usual) if _is_dca1000(settings) else usual
    return usual if os.path.exists(usual) and os.path.exists(path) else path  # noqa: PTH110


def open_capture(path: str | os.PathLike[str], settings: SettingsLike = None) -> Capture:
    """Open any file that `replay` reads. Its samples are read only as the capture's `blocks()` are asked for.

    Args:
        path: The file. Its ending names the format.
        settings: `capture`, `dca1000` and `ti` describe a file that does not describe itself.

    Raises:
        InputError: The file is missing, empty or not of its format.
        SettingsError: A setting that the format needs is missing. The message names it.
    """
    checked = as_settings(settings)
    path = Path(path)
    try:
        path = _with_ending(path)
        if not path.stat().st_size and path.is_file():
            raise InputError(f"{path} is empty")
        if not path.is_file():
            raise InputError(f"{path} is not a file")
        reader = _READERS.get(path.suffix.lower(), raw.open_raw if checked.capture.dtype else None)
        if reader is None:
            raise InputError(
                f"{path}: cannot tell the format from the name; the known endings are {', '.join(_READERS)}. "
                "For raw samples, set capture.dtype"
            )
        capture = reader(path, checked)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
    return replace(capture, blocks=lambda: map(_as_i_and_q, capture.blocks())) if checked.capture.iq_pairs else capture


def _as_i_and_q(block: Block) -> Block:
    if is_complex(block.samples.dtype) or block.samples.shape[1] % 2:
        raise SettingsError(
            f"capture.iq_pairs needs an even number of real channels, and the capture has {block.layout}"
        )
    return replace(block, samples=paired(block.samples[:, ::2], block.samples[:, 1::2]))
