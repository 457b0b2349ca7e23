"""The entries of `simulation.objects`: what a simulated radar sees."""

from typing import Annotated, Literal

from pydantic import Field

from radar_pipeline.settings.simulated_radar import Metres
from radar_pipeline.settings.validation import Number, Positive, Section, Whole

MAX_OBJECTS = 100
MAX_CLUTTER_SCATTERERS = 1000

Speed = Annotated[Number, Field(ge=-1e4, le=1e4)]
Time = Annotated[Number, Field(ge=0, le=1e9)]

_MOTION = ("velocity_m_s", "turn_deg_per_s", "turn_start_s", "turn_stop_s", "halt_s", "vibration_m", "vibration_hz")
_CLUTTER = ("radius_m", "scatterers")


class SceneObject(Section):
    kind: Literal["point", "person", "car", "clutter"] = Field(
        default="point", description="point, person, car or clutter"
    )
    position_m: Annotated[tuple[Metres, ...], Field(min_length=2, max_length=3)] = Field(
        description="[x, y] or [x, y, z], within 1e6 m"
    )
    velocity_m_s: Annotated[tuple[Speed, ...], Field(min_length=2, max_length=3)] = Field(
        default=(0.0, 0.0), description="[x, y] or [x, y, z], within 1e4 m/s"
    )
    snr_db: Number = Field(default=0.0, ge=-100, le=100, description="from -100 to 100 dB")
    turn_deg_per_s: Number = Field(default=0.0, ge=-3600, le=3600, description="from -3600 to 3600")
    turn_start_s: Number = Field(default=0.0, ge=0, le=1e9, description="a time from 0 to 1e9 s")
    turn_stop_s: Positive | None = Field(default=None, description="a time after turn_start_s, or null")
    halt_s: tuple[Time, Time] | None = Field(default=None, description="[from, until] within 1e9 s, or null")
    vibration_m: Number = Field(default=0.0, ge=0, le=10, description="an amplitude from 0 to 10 m")
    vibration_hz: Number = Field(default=0.25, gt=0, le=1e4, description="a frequency above 0, up to 1e4")
    radius_m: Number = Field(default=2.0, ge=0, le=1e6, description="from 0 to 1e6 m")
    scatterers: Whole = Field(
        default=20, ge=1, le=MAX_CLUTTER_SCATTERERS, description=f"from 1 to {MAX_CLUTTER_SCATTERERS}"
    )

    @property
    def is_still(self) -> bool:
        return not (any(self.velocity_m_s) or self.turn_deg_per_s or self.vibration_m)

    def check(self, key: str) -> None:
        """Raise ValueError if the keys contradict each other. `key` names this entry of the list."""
        for name in _MOTION if self.kind == "clutter" else _CLUTTER:
            if getattr(self, name) != SceneObject.model_fields[name].default:
                raise ValueError(f"{key}.{name} does not apply, since {key}.kind is {self.kind}")
        if self.turn_stop_s is not None and self.turn_stop_s <= self.turn_start_s:
            raise ValueError(
                f"{key}.turn_stop_s is {self.turn_stop_s:g}; it must be after turn_start_s, {self.turn_start_s:g}"
            )
        if self.halt_s and self.halt_s[1] <= self.halt_s[0]:
            raise ValueError(f"{key}.halt_s is {list(self.halt_s)}; it must end after it starts")
