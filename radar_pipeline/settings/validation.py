"""Turns pydantic's validation errors into errors that name the key, the value and what is allowed."""

import difflib
import json
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from radar_pipeline.core import limits
from radar_pipeline.core.errors import SettingsError

MOST_PROBLEMS = 10


class NotAllowed(ValueError):
    """Raised by a field's validator, to have the error told in the words of the field's description."""


class Section(BaseModel):
    """A frozen group of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _heading_alone_means_defaults(cls, given: Any) -> Any:
        return {} if given is None else given


S = TypeVar("S", bound=Section)


def _whole(value: Any) -> Any:
    """Let 1e3 and numpy's integers stand for whole numbers."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return int(value)  # type: ignore[call-overload]
    return value


Whole = Annotated[int, Field(strict=True), BeforeValidator(_whole)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Rate = Annotated[Number, Field(ge=limits.MIN_RATE_HZ, le=limits.MAX_RATE_HZ)]


def validate(model: type[S], given: Any) -> S:
    try:
        return model.model_validate(given)
    except OverflowError:
        raise SettingsError("a setting holds a number that is too large") from None
    except ValidationError as error:
        problems = dict.fromkeys(_explain(model, given, problem) for problem in error.errors())
        raise SettingsError("\n".join(list(problems)[:MOST_PROBLEMS])) from None


def keys_of(model: type[Section], prefix: str = "") -> Iterator[str]:
    """Return every key, dotted, with each section ahead of its own."""
    for name, field in model.model_fields.items():
        yield prefix + name
        if inner := _section_in(field.annotation):
            yield from keys_of(inner, f"{prefix}{name}.")


def _section_in(annotation: Any) -> type[Section] | None:
    """Return the section that a field holds, alone or in a list."""
    if isinstance(annotation, type) and get_origin(annotation) is None:
        return annotation if issubclass(annotation, Section) else None
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _explain(root: type[Section], given: Any, problem: Mapping[str, Any]) -> str:
    if problem["type"] == "value_error" and not isinstance(problem["ctx"]["error"], NotAllowed | ValidationError):
        return str(problem["ctx"]["error"])
    section = root
    path = []
    value = given
    for step in problem["loc"]:
        path.append(str(step))
        if isinstance(step, int) and isinstance(value, list | tuple):
            value = value[step]
            continue
        key = ".".join(path)
        field = section.model_fields.get(step)
        if field is None:
            return _unknown(root, section, key)
        if step not in value:
            return f"{key} is missing; it must be {field.description}"
        value = value[step]
        inner = _section_in(field.annotation)
        if inner is None or (field.description and not isinstance(value, list | tuple)):
            return f"{key} is {_shown(value)}; it must be {field.description}"
        section = inner
    return (
        f"{'.'.join(path) or 'the top level'} is {_shown(value)}; it must hold keys: {', '.join(section.model_fields)}"
    )


def _unknown(root: type[Section], section: type[Section], key: str) -> str:
    known = list(keys_of(root))
    if key in known:
        head, _, tail = key.partition(".")
        return f"{key} must be nested: put {tail} under {head}"
    parent, _, leaf = key.rpartition(".")
    leaf = leaf.lower()
    siblings = difflib.get_close_matches(leaf, section.model_fields, 1, 0.7)
    siblings += [name for name in section.model_fields if name.startswith(leaf)]  # the unit left off
    least_likely_first = sorted(known, key=lambda name: (not name.startswith("simulation."), name.startswith("gate.")))
    leaves = {name.rpartition(".")[2]: name for name in least_likely_first}
    nearest = [f"{parent}.{name}".lstrip(".") for name in siblings] or [
        leaves[name] for name in difflib.get_close_matches(leaf, leaves, 1, 0.7)
    ]
    if nearest:
        return f"unknown setting {key:.80}; did you mean {nearest[0]}?"
    return f"unknown setting {key:.80}; {parent or 'the top level'} has {', '.join(section.model_fields)}"


def _shown(value: Any) -> str:
    try:
        text = json.dumps(value, ensure_ascii=False)
    except (TypeError, ValueError):
        text = str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
