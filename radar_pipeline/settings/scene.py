"""The `simulation` section: the scene that `simulate`, `demo` and the simulator driver make."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from radar_pipeline.core import limits
from radar_pipeline.settings.simulated_objects import MAX_OBJECTS, SceneObject
from radar_pipeline.settings.simulated_radar import Radar
from radar_pipeline.settings.site import Box, Mount
from radar_pipeline.settings.validation import Number, Positive, Rate, Section, Whole

_BINNED_KEYS = ("sample_rate_hz", "bins", "dc", "range_step_m", "movers", "targets")  # of a scene without objects


class Target(Section):
    bin: Whole = Field(default=0, ge=0, description="a bin number, from 0")
    frequency_hz: Number = Field(description="the Doppler frequency in Hz at start_s")
    snr_db: Number = Field(default=20.0, ge=-100, le=140, description="from -100 to 140 dB")
    phases_deg: tuple[Number, ...] | None = Field(
        default=None, description="one phase for each channel, or null for random ones"
    )
    start_s: Number = Field(default=0.0, ge=0, description="a time of 0 s or more")
    stop_s: Positive | None = Field(default=None, description="a time after start_s, or null")
    drift_hz_per_s: Number = Field(default=0.0, description="a number")
    fading_hz: Number = Field(default=0.0, ge=0, description="a Doppler spread of 0 Hz or more")


class Mover(Section):
    position_m: tuple[Number, Number] = Field(description="[x, y] at the start")
    velocity_m_s: tuple[Number, Number] = Field(description="[x, y] at the start")
    snr_db: Number = Field(default=10.0, ge=-100, le=140, description="from -100 to 140 dB")
    turn_deg_per_s: Number = Field(default=0.0, description="a rate of turn, positive to the left")
    turn_start_s: Number = Field(default=0.0, ge=0, description="a time of 0 s or more")
    turn_stop_s: Positive | None = Field(default=None, description="a time after turn_start_s, or null")


class Room(Section):
    bounds_m: Box = Field(description="[[x0, x1], [y0, y1], [z0, z1]] in metres")
    reflection: Number = Field(default=0.3, ge=0, le=1, description="a share of the amplitude, from 0 to 1")


class Scene(Section):
    sample_rate_hz: Rate = Field(default=8000.0, description="a rate in Hz from 1e-6 to 1e12")
    duration_s: Positive = Field(default=2.048, description="a time above 0 s")
    channels: Whole = Field(default=4, ge=1, le=limits.MAX_CHANNELS, description=f"from 1 to {limits.MAX_CHANNELS}")
    bins: Whole = Field(default=16, ge=1, le=limits.MAX_BINS, description=f"from 1 to {limits.MAX_BINS}")
    kind: Literal["complex", "real"] = Field(default="complex", description="complex or real")
    noise_variance: Number = Field(default=1.0, ge=1e-20, le=1e20, description="a variance from 1e-20 to 1e20")
    dc: Number = Field(default=10.0, ge=0, le=1e15, description="a level from 0 to 1e15")
    seed: Whole = Field(default=0, ge=0, description="a whole number of 0 or more")
    carrier_hz: Positive = Field(default=24e9, description="a frequency above 0")
    range_step_m: Positive = Field(default=1.0, description="a length above 0")
    movers: tuple[Mover, ...] = Field(default=(), description="a list of moving targets")
    targets: tuple[Target, ...] | None = Field(
        default=None, description="a list of targets, or null for three examples"
    )
    radar: Radar = Radar()
    mount: Mount = Mount()
    room: Room | None = Field(default=None, description="a room with bounds_m, or null")
    objects: Annotated[tuple[SceneObject, ...], Field(max_length=MAX_OBJECTS)] | None = Field(
        default=None, description=f"a list of up to {MAX_OBJECTS} objects, or null"
    )

    @property
    def is_raw(self) -> bool:
        """Whether this is a radar's raw samples of `objects`, rather than `targets` and `movers` in range bins."""
        return self.objects is not None

    @property
    def receivers(self) -> int:
        return len(self.radar.receivers_m) if self.radar.receivers_m else self.channels

    @model_validator(mode="after")
    def _objects_fit(self) -> Self:
        radar = self.radar
        if self.objects is None:
            if radar != Radar():
                raise ValueError(
                    "simulation.radar needs simulation.objects, such as [{position_m: [10, 3], velocity_m_s: [2, 0]}]"
                )
            return self
        for number, each in enumerate(self.objects):
            each.check(f"simulation.objects.{number}")
        for name in _BINNED_KEYS:
            if getattr(self, name) != Scene.model_fields[name].default:
                raise ValueError(f"simulation.{name} does not apply to a scene with simulation.objects")
        if self.channels not in (self.receivers, Scene.model_fields["channels"].default):
            raise ValueError(
                f"simulation.channels is {self.channels}; simulation.radar.receivers_m has {self.receivers}"
            )
        if (channels := self.receivers * len(radar.transmitters_m)) > limits.MAX_CHANNELS:
            raise ValueError(
                f"simulation.radar.transmitters_m and the receivers give {channels} channels, "
                f"and at most {limits.MAX_CHANNELS} are allowed"
            )
        if max(radar.inverted_receivers, default=0) >= self.receivers:
            raise ValueError(f"simulation.radar.inverted_receivers must hold receivers from 0 to {self.receivers - 1}")
        if len(radar.receiver_phases_deg) not in (0, self.receivers):
            raise ValueError(
                f"simulation.radar.receiver_phases_deg must hold one angle for each of {self.receivers} receivers"
            )
        if radar.swap_iq and self.kind == "real":
            raise ValueError("simulation.radar.swap_iq needs complex samples, and simulation.kind is real")
        if not 1e3 <= self.carrier_hz <= 1e13:
            raise ValueError(f"simulation.carrier_hz is {self.carrier_hz:g}; it must be from 1e3 to 1e13")
        sweep_hz = abs(radar.fmcw.slope_hz_per_s) * radar.fmcw.samples_per_chirp / radar.fmcw.adc_rate_hz
        if radar.waveform == "fmcw" and sweep_hz >= 2 * self.carrier_hz:
            raise ValueError(
                f"simulation.radar.fmcw.slope_hz_per_s sweeps {sweep_hz:g} Hz, "
                f"which about simulation.carrier_hz, {self.carrier_hz:g}, reaches below 0 Hz"
            )
        return self

    @model_validator(mode="after")
    def _site_fits(self) -> Self:
        if (self.room or self.mount != Mount()) and (not self.is_raw or self.radar.waveform == "cw"):
            raise ValueError("simulation.room and simulation.mount need simulation.objects, and a radar with ranges")
        if self.room:
            places: dict[str, tuple[float, ...]] = {"mount": self.mount.position_m}
            places |= {f"objects.{at}": (*each.position_m, 0.0)[:3] for at, each in enumerate(self.objects or ())}
            for key, place in places.items():
                if not all(low <= at <= high for at, (low, high) in zip(place, self.room.bounds_m, strict=True)):
                    raise ValueError(f"simulation.{key}.position_m lies outside simulation.room.bounds_m")
        return self

    @model_validator(mode="after")
    def _targets_fit(self) -> Self:
        rate_hz = self.radar.rate_hz if self.is_raw else self.sample_rate_hz
        if not 1 <= self.duration_s * rate_hz <= limits.MAX_INDEX:
            raise ValueError(
                f"simulation.duration_s is {self.duration_s:g}; it must hold from 1 to {limits.MAX_INDEX:g} samples"
            )
        lowest, highest = (-self.sample_rate_hz / 2 if self.kind == "complex" else 0), self.sample_rate_hz / 2
        for number, target in enumerate(self.targets or ()):
            key = f"simulation.targets.{number}"
            if target.bin >= self.bins:
                raise ValueError(f"{key}.bin is {target.bin}; the scene has bins 0 to {self.bins - 1}")
            if target.phases_deg is not None and len(target.phases_deg) != self.channels:
                raise ValueError(f"{key}.phases_deg has {len(target.phases_deg)} values for {self.channels} channels")
            if not lowest <= target.frequency_hz <= highest:
                raise ValueError(f"{key}.frequency_hz is {target.frequency_hz:g}; it must be {lowest:g} to {highest:g}")
            if target.stop_s is not None and target.stop_s <= target.start_s:
                raise ValueError(f"{key}.stop_s is {target.stop_s:g}; it must be after start_s, {target.start_s:g}")
        return self

    @property
    def length(self) -> int:
        """Instants in the scene. One with frames holds the nearest whole number of them, and at least one."""
        radar = self.radar
        if radar.frame_samples and radar.fmcw.frame_period_s:
            return max(round(self.duration_s / radar.fmcw.frame_period_s), 1) * radar.frame_samples
        return round(self.duration_s * (radar.rate_hz if self.is_raw else self.sample_rate_hz))

    def truth(self) -> dict[str, Any]:
        """Return the keys that apply to this kind of scene, for a recording's metadata."""
        unused = set(_BINNED_KEYS) if self.is_raw else {"radar", "objects"}
        unused |= {name for name in ("mount", "room") if getattr(self, name) == Scene.model_fields[name].default}
        return self.model_dump(mode="json", exclude=unused)
