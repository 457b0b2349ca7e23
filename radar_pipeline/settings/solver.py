"""The sections of the coordinate solver."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, model_validator

from radar_pipeline.settings.service import ENDPOINT_FORMS, Endpoint
from radar_pipeline.settings.validation import Number, Positive, Section, Whole

Azimuth = Annotated[Number, Field(ge=-360, le=360)]
Elevation = Annotated[Number, Field(ge=-90, le=90)]
FilterKind = Literal["imm", "hybrid", "fixed", "iae", "afkf"]


class SolverSettings(Section):
    endpoint: Endpoint = Field(default="tcp://127.0.0.1:5557", description=ENDPOINT_FORMS)
    elevation: Literal["auto"] | StrictBool = Field(default="auto", description="auto, true or false")
    azimuth_range_deg: tuple[Azimuth, Azimuth] | None = Field(
        default=None, description="[low, high] in degrees, or null"
    )
    elevation_range_deg: tuple[Elevation, Elevation] | None = Field(
        default=None, description="[low, high] from -90 to 90, or null"
    )
    phase_error_deg: Literal["auto"] | Annotated[Number, Field(ge=0, le=90)] = Field(
        default="auto", description="auto, or from 0 to 90 degrees"
    )
    real_doppler: Literal["unknown", "positive", "negative"] = Field(
        default="unknown", description="unknown, positive or negative"
    )
    merge_bins: StrictBool = Field(default=True, description="true or false")
    max_lag_s: Positive | None = Field(default=1.0, description="a time above 0 s, or null")

    @model_validator(mode="after")
    def _ranges_are_ordered(self) -> Self:
        for key, span in (
            ("azimuth_range_deg", self.azimuth_range_deg),
            ("elevation_range_deg", self.elevation_range_deg),
        ):
            if span and not 0 < span[1] - span[0] <= 360:
                raise ValueError(f"solver.{key} is {list(span)}; high must be above low, by at most 360")
        return self


# What `track.object` sets, unless it is given by hand.
_OBJECTS = {
    "person": {
        "object_size_m": 0.8,
        "speed_std_m_s": 1.5,
        "process_noise": 0.3,
        "manoeuvre_noise": 3.0,
        "coast_s": 0.8,
    },
    "vehicle": {"object_size_m": 4.5, "speed_std_m_s": 30.0, "process_noise": 0.1, "manoeuvre_noise": 30.0},
    "point": {"object_size_m": 0.0, "speed_std_m_s": 30.0, "process_noise": 0.1, "manoeuvre_noise": 30.0},
}


class TrackSettings(Section):
    object: Literal["person", "vehicle", "point"] | None = Field(
        default=None, description="person, vehicle, point or null"
    )
    filter: FilterKind = Field(default="imm", description="imm, hybrid, fixed, iae or afkf")
    process_noise: Positive = Field(default=0.1, description="a density above 0, in m^2/s^3")
    manoeuvre_noise: Positive = Field(default=30.0, description="a density above 0, in m^2/s^3")
    confirm_hits: Whole = Field(default=4, ge=1, le=1000, description="from 1 to 1000")
    coast_s: Number = Field(default=2.0, ge=0, le=3600, description="from 0 to 3600 s")
    memory_s: Number = Field(default=30.0, ge=0, le=3600, description="from 0 to 3600 s")
    object_size_m: Number = Field(default=1.0, ge=0, le=1000, description="from 0 to 1000 m")
    speed_std_m_s: Positive = Field(default=30.0, description="a speed above 0")
    use_doppler: StrictBool = Field(default=True, description="true or false")
    doppler_error_m_s: Number = Field(default=0.1, ge=0, description="a speed of 0 or more")
    frame_period_s: Positive | None = Field(default=None, description="a time above 0 s, or null")
    max_tracks: Whole = Field(default=500, ge=1, le=2000, description="from 1 to 2000")

    @model_validator(mode="before")
    @classmethod
    def _with_those_of_the_object(cls, given: Any) -> Any:
        kind = given.get("object") if isinstance(given, Mapping) else None
        return _OBJECTS.get(kind, {}) | dict(given) if isinstance(kind, str) else given
