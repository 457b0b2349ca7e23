"""SigMF metadata: the fields that we use, and our extension `radar`. docs/captures.md defines the extension."""

import json
import logging
import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from radar_pipeline.captures.sigmf.annotations import without_annotations
from radar_pipeline.core import limits
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import is_type_name

log = logging.getLogger(__name__)

SIGMF_VERSION = "1.2.0"
EXTENSION = "radar"
EXTENSION_VERSION = "1.0.0"
MAX_META_BYTES = 2**26

_MOST_OBJECTS, _MOST_VALUES = 500_000, 4_000_000  # outside the annotations
_DATETIME = r"(.{19})(?:\.(\d+))?(Z|[-+]\d\d(?::?\d\d)?)?"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def parse_datetime(text: Any) -> int:
    """Unix nanoseconds from RFC 3339, or with no zone from UTC. Python's own type would drop all but microseconds."""
    match = re.fullmatch(_DATETIME, text.upper()) if isinstance(text, str) else None
    if match is None:
        raise ValueError("it must be a time such as 2024-05-01T12:00:00.5Z")
    seconds = (datetime.fromisoformat(match[1] + (match[3] or "Z")) - _EPOCH) // timedelta(seconds=1)
    return seconds * 10**9 + int((match[2] or "").ljust(9, "0")[:9])


def format_datetime(time_ns: int) -> str:
    seconds, fraction = divmod(time_ns, 10**9)
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{fraction:09d}Z"


Index = Annotated[int, Field(ge=0, le=limits.MAX_INDEX)]
Time = Annotated[int, Field(ge=-limits.MAX_INDEX, le=limits.MAX_INDEX), BeforeValidator(parse_datetime)]


class _MetadataPart(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Extension(_MetadataPart):
    name: str
    version: str = ""
    optional: bool = True


class Global(_MetadataPart):
    datatype: str = Field(alias="core:datatype")
    sample_rate_hz: float | None = Field(None, alias="core:sample_rate", gt=0, le=limits.MAX_RATE_HZ)
    num_channels: int = Field(1, alias="core:num_channels", ge=1)
    dataset: str | None = Field(None, alias="core:dataset")
    trailing_bytes: Index = Field(0, alias="core:trailing_bytes")
    metadata_only: bool = Field(False, alias="core:metadata_only")
    offset: Index = Field(0, alias="core:offset")
    extensions: list[Extension] = Field([], alias="core:extensions")
    bins: int = Field(1, alias="radar:bins", ge=1)
    first_bin: int = Field(0, alias="radar:first_bin", ge=0, le=2**31)
    run: str = Field("", alias="radar:run")
    frame_samples: int | None = Field(None, alias="radar:frame_samples", ge=1, le=2**40)
    part: Index = Field(0, alias="radar:part")
    length: Index = Field(0, alias="radar:samples")
    unfinished: bool = Field(False, alias="radar:unfinished")
    slow_rate_hz: float | None = Field(None, alias="radar:sample_rate_hz", gt=0)


class Segment(_MetadataPart):
    """What SigMF calls a capture: a stretch of the file with no break in it."""

    sample_start: Index = Field(0, alias="core:sample_start")
    global_index: Index | None = Field(None, alias="core:global_index")
    header_bytes: Index = Field(0, alias="core:header_bytes")
    time_ns: Time | None = Field(None, alias="core:datetime")
    carrier_hz: float | None = Field(None, alias="core:frequency")
    new_frame: bool = Field(False, alias="radar:new_frame")
    clipped: bool = Field(False, alias="radar:clipped")


class Metadata(_MetadataPart):
    common: Global = Field(alias="global")
    segments: list[Segment] = Field([], alias="captures")


def parse_metadata(text: str, name: str) -> Metadata:
    text = without_annotations(text)
    if text.count("{") + text.count("[") > _MOST_OBJECTS or text.count(",") > _MOST_VALUES:
        raise InputError(f"{name} has over {_MOST_OBJECTS:,} captures, or over {_MOST_VALUES:,} values")
    try:
        metadata = Metadata.model_validate(_in_todays_form(json.loads(text, object_pairs_hook=_without_repeats), name))
    except ValidationError as error:
        problem = error.errors()[0]
        key = "/".join(map(str, problem["loc"])) or "the top level"
        reason = problem["msg"].removeprefix("Value error, ")
        found = "is missing" if problem["type"] == "missing" else f"is {problem['input']!r:.60}: {reason}"
        raise InputError(f"{name} is not usable SigMF: {key} {found}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}") from None
    for extension in metadata.common.extensions:
        if extension.name == EXTENSION and extension.version.partition(".")[0] != EXTENSION_VERSION.partition(".")[0]:
            raise InputError(f"{name} uses version {extension.version} of the radar extension; upgrade radar-pipeline")
        if extension.name != EXTENSION and not extension.optional:
            raise InputError(f"{name} requires the SigMF extension {extension.name!r}, which is not supported")
    return metadata


def _in_todays_form(tree: Any, name: str) -> Any:
    """Mend what other programs write against the standard, or by an older one, and warn of what that assumes."""
    if not isinstance(tree, dict) or not isinstance(common := tree.get("global"), dict):
        return tree
    if isinstance(datatype := common.get("core:datatype"), str):
        common["core:datatype"] = datatype = re.sub(r"(?<=[iu]8)_[lb]e$", "", datatype.strip().lower())
        if is_type_name(f"{datatype}_le"):
            log.warning("%s gives no byte order for %s. Little-endian is assumed.", name, datatype)
            common["core:datatype"] += "_le"
    extensions = common.get("core:extensions")
    if isinstance(extensions, dict):  # a name and a version, or the word "optional"
        if required := [key for key, version in extensions.items() if version != "optional" and key != EXTENSION]:
            log.warning("%s names the extension %.40r, which is assumed not to change the samples.", name, required[0])
        extensions = list(extensions)
    if isinstance(extensions, list):
        version = {"version": EXTENSION_VERSION}
        common["core:extensions"] = [{"name": each} | version if isinstance(each, str) else each for each in extensions]
    segments = tree.get("captures")
    times = (
        each.get("core:datetime") for each in (segments if isinstance(segments, list) else ()) if isinstance(each, dict)
    )
    matches = (re.fullmatch(_DATETIME, time.upper()) for time in times if isinstance(time, str))
    if any(match and not match[3] for match in matches):
        log.warning("%s has a time with no zone. UTC is assumed.", name)
    return tree


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for key, value in pairs:
        if merged.setdefault(key, value) != value and value == value:
            raise ValueError(f"the key {key} is repeated with another value")
    return merged
