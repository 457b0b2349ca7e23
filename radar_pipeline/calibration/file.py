"""The calibration file. docs/calibration.md describes it."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self

import yaml
from pydantic import Field, StrictBool, model_validator

from radar_pipeline.core import limits
from radar_pipeline.core.errors import InputError, SettingsError
from radar_pipeline.settings.loading import read_yaml
from radar_pipeline.settings.validation import Number, Positive, Section, Whole, validate

FORMAT, VERSION = "radar-pipeline-calibration", 2

Deviation = Annotated[Number, Field(ge=0)]
Hertz = Annotated[Number, Field(ge=-1e15, le=1e15)]


class Channel(Section):
    """The deviations are the channel's own, independent of the others', so that any channel can be the reference."""

    phase_rad: Number = Field(description="a number")
    phase_std_rad: Deviation = Field(description="a number of 0 or more")
    gain: Positive = Field(description="a number above 0")
    gain_std: Deviation = Field(description="a number of 0 or more")
    reflector_rad: Number | None = Field(default=None, description="a number, or null")
    delay_s: Annotated[Number, Field(ge=-1e9, le=1e9)] | None = Field(default=None, description="a time, or null")
    delay_std_s: Annotated[Deviation, Field(le=1e9)] | None = Field(default=None, description="a time, or null")


class Calibration(Section):
    """A calibration holds each channel's gain, phase offset and delay, and the conditions in which they were measured.

    Make one with `calibrate` or `load`. It is frozen. docs/calibration.md describes the file.

    Attributes:
        format: The name of the file format.
        version: The version of the file format.
        run: The run in which it was measured, or None if that had no name.
        carrier_hz: The carrier frequency at the time, or None if it was not known.
        source_channels: What `stream.channels` was set to.
        conjugate: What `stream.conjugate` was set to.
        bin: The range bin that held the source.
        windows: The number of windows that were averaged.
        reflector_bin: The range bin of the fixed reflector by which drift is followed, or None.
        channels: One entry for each channel, with `phase_rad` and `gain` relative to the reference channel, their
            standard deviations `phase_std_rad` and `gain_std`, and the reflector's phase `reflector_rad`. Where it
            was measured, `delay_s` is how far it lags the reference, with the deviation `delay_std_s`.
        frequency_axis: "beat" if the next two are FMCW beat frequencies, or else "samples".
        frequency_hz: The frequency at which `phase_rad` holds, or None if that is not known.
        band_hz: The lowest and highest frequency at which the source was seen, or None.
    """

    format: Literal["radar-pipeline-calibration"] = Field(description=FORMAT)
    version: Literal[1, 2] = Field(description="1 or 2")
    run: str | None = Field(default=None, description="a quoted string, or null")
    carrier_hz: Positive | None = Field(default=None, description="a frequency above 0, or null")
    source_channels: tuple[Whole, ...] | None = Field(default=None, description="a list of channel numbers, or null")
    conjugate: StrictBool = Field(default=False, description="true or false")
    bin: Whole = Field(default=0, description="a whole number")
    windows: Whole = Field(default=0, description="a whole number")
    reflector_bin: Whole | None = Field(default=None, description="a whole number, or null")
    channels: tuple[Channel, ...] = Field(
        min_length=1, max_length=limits.MAX_CHANNELS, description="a list with an entry for each channel"
    )
    frequency_axis: Literal["samples", "beat"] = Field(default="samples", description="samples or beat")
    frequency_hz: Hertz | None = Field(default=None, description="a frequency, or null")
    band_hz: tuple[Hertz, Hertz] | None = Field(default=None, description="[low, high], or null")

    @model_validator(mode="after")
    def _delays_have_a_frequency(self) -> Self:
        if self.frequency_hz is None and any(channel.delay_s is not None for channel in self.channels):
            raise ValueError("it has delays, and no frequency_hz at which its phases hold")
        return self

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a calibration from a YAML file that `save` or `radar-pipeline calibrate` wrote.

        Raises:
            SettingsError: The file cannot be read, is not a valid calibration, or has a newer version of the format.
        """
        tree = read_yaml(Path(path))
        if tree.get("format") != FORMAT:
            raise SettingsError(f"{path} is not a calibration file; make one with `radar-pipeline calibrate`")
        if type(tree.get("version")) is int and tree["version"] > VERSION:
            raise SettingsError(
                f"{path} has version {tree['version']} of the calibration format; upgrade radar-pipeline"
            )
        return validate(cls, tree, f"{path}: ")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration as YAML.

        An older file is replaced in one step, so that a daemon never reads half of one.

        Raises:
            InputError: The file cannot be written.
        """
        draft = Path(f"{path}.new")
        tree = self.model_dump(mode="json")
        run = tree.pop("run")  # always quoted, since a name such as 12e4 would come back as a number
        text = yaml.safe_dump(tree, sort_keys=False) + (
            "" if run is None else "run: " + yaml.safe_dump(run, default_style='"', width=10**6)
        )
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
