"""Guesses what was meant by a key that is unknown, or by a value of the wrong type."""

import difflib
import re
from collections.abc import Callable, Sequence
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

_LONGEST_KEY = 80
_MOST_SUGGESTIONS = 3
_LIKENESS = 0.7
_DEEPEST_LIST = 2
_QUOTES = "\"' \N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}"
_QUOTES += "\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}"
_WORDS = {"true": True, "false": False, "null": None}


def likely_keys(key: str, known: Sequence[str]) -> list[str]:
    """Return the keys that an unknown one may stand for, the likeliest first.

    `known` holds every dotted key, in the order of the schema, which starts with the stream. The simulation repeats
    many names, so its keys are offered only to someone who is in that section, or where no other has the name.
    """
    parent, _, leaf = key[:_LONGEST_KEY].rpartition(".")
    leaf = leaf.lower().replace("-", "_")
    section = re.sub(r"\.\d+", "", parent)  # an item of a list has the list's keys
    places: dict[str, list[str]] = {}
    for name in known:
        places.setdefault(name.rpartition(".")[2], []).append(name)
    siblings = [name for name, keys in places.items() if f"{section}.{name}".lstrip(".") in keys]
    near = difflib.get_close_matches(leaf, siblings, 1, _LIKENESS)
    near += [name for name in siblings if name.startswith(leaf)]  # the unit left off
    if near and (parent or leaf not in places):
        return [f"{parent}.{near[0]}".lstrip(".")]
    ordinary = [name for name, keys in places.items() if not keys[0].startswith("simulation.")]
    names = [leaf] if leaf in places else difflib.get_close_matches(leaf, ordinary, 1, _LIKENESS)
    for name in names or difflib.get_close_matches(leaf, places, 1, _LIKENESS):
        real = [each for each in places[name] if not each.startswith("simulation.")]
        real.sort(key=lambda each: not each.startswith("gate."))  # which every user has, unlike a front end
        return (real or places[name])[:_MOST_SUGGESTIONS]
    return []


def respelling(field: FieldInfo, value: Any) -> str:
    """Return a sentence on how to write a refused value, if the field takes it when written so, or else ""."""
    adapter: TypeAdapter[Any] = TypeAdapter(field.rebuild_annotation())
    for change, sentence in (
        (_unquoted, "The quotes make it text, so leave them out"),
        (_with_a_point, "Write it with a decimal point, and with no commas or quotes"),
        (_quoted, "Put it in quotes to make it text"),
    ):
        try:
            adapter.validate_python(_each(change, value))
        except (ValidationError, OverflowError):
            continue
        return sentence
    return ""


def _each(change: Callable[[Any], Any], value: Any, depth: int = 0) -> Any:
    if isinstance(value, list | tuple) and depth < _DEEPEST_LIST:
        return [_each(change, item, depth + 1) for item in value]
    return change(value)


def _unquoted(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = value.strip(_QUOTES)
    if text.startswith("[") and text.endswith("]"):
        return [_number_or_word(item.strip(_QUOTES)) for item in text[1:-1].split(",")]
    return _number_or_word(text)


def _number_or_word(text: str) -> Any:
    try:
        return float(text) if text.isascii() else text
    except ValueError:
        return _WORDS.get(text.lower(), text)


def _with_a_point(value: Any) -> Any:
    return _number_or_word(value.replace(",", ".")) if isinstance(value, str) and "," in value else value


def _quoted(value: Any) -> Any:
    return "0" if isinstance(value, int | float) and not isinstance(value, bool) else value
