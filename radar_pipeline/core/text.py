"""Text from outside: small files as editors save them, and names that must not break a line."""

import json
import re
from pathlib import Path

from radar_pipeline.core.errors import InputError

# Control characters, the line and paragraph separators, and the marks that reorder what a terminal shows.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def one_line(text: object) -> str:
    """Return the text with its control characters as escapes, so that it cannot forge a line or steer a terminal."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def read_text(path: Path, max_bytes: int, comment: bytes = b"#") -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, with or without a byte-order mark.

    A file in a legacy code page is accepted when only its comments are outside ASCII. Anywhere else the code page
    would have to be guessed.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    return decode_text(data, str(path), comment)


def decode_text(data: bytes, name: str, comment: bytes = b"#") -> str:
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        lines = data.splitlines()
        for number, line in enumerate(lines, 1):
            if not re.split(rb"(?:^|\s)" + re.escape(comment), line, maxsplit=1)[0].isascii():
                raise InputError(f"{name}, line {number}: not UTF-8 or UTF-16 text; save the file as UTF-8") from None
        text = b"\n".join(lines).decode("ascii", errors="replace")
    return text.lstrip("\N{BYTE ORDER MARK}").rstrip("\x1a")
