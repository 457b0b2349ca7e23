"""One cell of a table: a number as instruments and spreadsheets spell it, perhaps with a unit."""

import itertools
import re
import unicodedata
from typing import NamedTuple

# No two parts of these patterns can match the same digits, so a long cell costs only its length.
_DIGITS = r"[-+]?(?:[.,]?\d+(?:[.,]\d+)*|\d+[.,])(?:e[-+]?\d+)?"
NUMBER = re.compile(rf"{_DIGITS}|[-+]?(?:nan|inf(?:inity)?)", re.IGNORECASE)
AMOUNT = re.compile(rf"({_DIGITS}) ?((?:[^\W\d]|[%\udc80-\udcff]){{0,12}})", re.IGNORECASE)  # the unit may be unknown
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
MISSING = ("", "na", "n/a", "#n/a", "null", "none", "-")

_TYPOGRAPHY = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--", "\N{BYTE ORDER MARK}\N{ZERO WIDTH SPACE}\x1a\0")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "\N{GREEK SMALL LETTER MU}": 1e-6, "n": 1e-9, "p": 1e-12}
_TIME_SPELLINGS = {
    1.0: "s sec secs second seconds \N{CYRILLIC SMALL LETTER ES} сек 秒",
    1e-3: "ms msec millisecond milliseconds мс",
    1e-6: "us usec microsecond microseconds \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s мкс",
    1e-9: "ns nsec nanosecond nanoseconds нс",
    1e-12: "ps",
    60.0: "min minute minutes",
}


class CellUnit(NamedTuple):
    """This is a unit as a multiple of its base: s, V, A or W, or "" for a prefix that stands alone."""

    base: str
    scale: float


def _as_misread(spelling: str) -> set[str]:
    """Return a word as it is, and as it reads when a file in a legacy code page is taken for UTF-8."""
    pages = ("utf-8", "cp1251", "cp1252", "mac_roman")
    readings = {spelling.encode(page, "replace").decode("utf-8", "surrogateescape") for page in pages}
    return {reading for reading in readings if "?" not in reading}


SECONDS = {
    reading: scale
    for scale, words in _TIME_SPELLINGS.items()
    for word in words.split()
    for reading in _as_misread(word)
}
# The prefix keeps its case, since M is not m.
UNITS = {
    reading: CellUnit(base.upper().replace("S", "s"), scale)
    for (prefix, scale), base in itertools.product([*_PREFIXES.items(), ("\N{MICRO SIGN}", 1e-6)], ["", *"sSvVAW"])
    for reading in _as_misread(prefix + base)
} | {word: CellUnit("s", scale) for word, scale in SECONDS.items()}


def tidy(cell: str) -> str:
    """Return a cell without its padding, its quotes and a typesetter's forms of signs and spaces."""
    if cell.isascii() and "\x1a" not in cell:
        return cell.strip(" \t\r\n\"'")
    cell = (
        unicodedata.normalize("NFKC", cell.replace("\udca0", " ").replace("\N{INFINITY}", "inf"))
        .translate(_TYPOGRAPHY)
        .strip(" \t\r\n\"'")
    )
    return re.sub(r"(?<=\d) (?=\d{3})", "", cell)


def unit_of(cell: str) -> CellUnit | None:
    """Return the unit of a number, which is a bare 1 if it has none. Any other cell, or an unknown unit, gives None."""
    if NUMBER.fullmatch(cell):
        return UNITS[""]
    match = AMOUNT.fullmatch(cell)
    return UNITS.get(match[2]) if match else None


def digits_of(cell: str) -> str:
    """Return a cell without its unit."""
    match = AMOUNT.fullmatch(cell)
    return match[1] if match else cell


def value_of(cell: str, decimal: str, base: str | None = None) -> float:
    """Return a cell's number, or NaN if it is empty. Raises ValueError if it holds anything else.

    `base` is the base unit of the cell's column, and None if that has plain numbers. Only zero may go without its unit.
    """
    if cell.lower() in MISSING:
        return float("nan")
    if base is not None and (match := AMOUNT.fullmatch(cell)):
        unit = UNITS.get(match[2])
        value = value_of(match[1], decimal)
        if unit is None or (value and unit.base != base):
            raise ValueError
        return value * unit.scale
    grouping = "," if decimal == "." else "."
    whole, mark, fraction = cell.partition(decimal)
    if "_" in cell or (grouping in whole and not GROUPED[grouping].fullmatch(whole)):
        raise ValueError
    return float(whole.replace(grouping, "") + ("." if mark else "") + fraction)
