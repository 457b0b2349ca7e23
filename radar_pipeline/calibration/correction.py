"""Takes the offsets out of the results for as long as the calibration holds, and follows their slow drift."""

import logging
import math
from dataclasses import replace

import numpy as np

from radar_pipeline.calibration.file import Calibration
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.frontends.plan import Plan
from radar_pipeline.methods.scalar_filter import SelfTuningFilter

log = logging.getLogger(__name__)

_REFLECTOR_STD_RAD = 0.3  # a reflector measured worse than this is taken as gone
_BASELINE_WINDOWS = 10
_JUMP_DEVIATIONS, _JUMP_RAD = 5.0, 0.02  # a change beyond their sum in one window is a passing echo, and not drift
_MEMORY_TIMES = 20  # correlation times, over which the drift filter tunes itself


def check_calibration(calibration: Calibration | None, plan: Plan) -> None:
    """Raise SettingsError if the calibration or its settings do not suit the samples that the plan describes."""
    settings = plan.settings
    slow = plan.slow
    if calibration and len(calibration.channels) != slow.channels:
        raise SettingsError(
            f"calibration.file is for {len(calibration.channels)} channels, and the samples have {slow.channels}"
        )
    everything = tuple(range(slow.channels))
    made_with = calibration and (calibration.source_channels or everything, calibration.conjugate)
    if made_with and made_with != (settings.stream.channels or everything, settings.stream.conjugate):
        raise SettingsError(
            "calibration.file was made with another stream.channels or stream.conjugate; calibrate again"
        )
    if (bin_ := settings.calibration.reflector_bin) is not None:
        if slow.parts == 1:
            raise SettingsError(
                "calibration.reflector_bin needs complex samples: a fixed echo has no phase in real ones"
            )
        if not 0 <= bin_ - slow.first_bin < slow.bins:
            raise SettingsError(
                f"calibration.reflector_bin is {bin_}; there are bins {slow.first_bin} to "
                f"{slow.first_bin + slow.bins - 1}"
            )


class Reflector:
    """A fixed echo's phase differences should not move. What they do is drift, which all bins share."""

    def __init__(self, plan: Plan, calibration: Calibration | None) -> None:
        settings = plan.settings
        self._bin = settings.calibration.reflector_bin or 0
        self._plan = plan
        self._windows = 0
        windows_per_time = settings.calibration.drift_time_s * plan.rate_hz / settings.window
        a = min(math.exp(-1 / max(windows_per_time, 1)), 1 - 1e-12)
        self._filter = SelfTuningFilter(a, memory=max(_MEMORY_TIMES * windows_per_time, 100), noise_from="differences")
        self._most_rad_per_window = np.pi / max(windows_per_time, 1)
        self._followed = 0
        self._unseen = 0
        self._usual_noise: Array = np.zeros(plan.slow.channels)
        self._sum = np.zeros(plan.slow.channels, np.complex128)
        self._baseline: Array | None = None
        self._baseline_variance: Array = np.zeros(plan.slow.channels)
        if calibration and calibration.reflector_bin == self._bin:
            stored = np.array([channel.reflector_rad or 0.0 for channel in calibration.channels])
            self._baseline = stored - stored[settings.estimator.reference_channel]

    @property
    def mean_phases(self) -> Array | None:
        """These are the reflector's mean phases over its baseline windows, to which later drift is referred."""
        return np.angle(self._sum) if self._windows else None

    def follow(self, windows: Windows) -> tuple[Array, Array]:
        """Return the drift in radians and its variance, for each window and channel.

        Where the reflector is not seen, the drift is the last one known and its variance is NaN.
        """
        settings = self._plan.settings
        slow = self._plan.slow
        reference = settings.estimator.reference_channel
        drift, variance = np.full((2, len(windows.offsets), slow.channels), np.nan)
        for number in range(len(drift)):
            samples = windows.values(
                number, settings.window, slice(self._bin - slow.first_bin, self._bin - slow.first_bin + 1)
            )[:, :, 0]
            with np.errstate(all="ignore"):
                mean = samples.mean(0)
                own = samples.var(0) / (2 * settings.window * np.abs(mean) ** 2)
            is_live = mean != 0
            if not (is_live[reference] and np.all(own[is_live] < _REFLECTOR_STD_RAD**2)):
                drift[number] = self._hold("is not seen")
                continue
            phases = np.angle(mean * mean[reference].conj())
            noise = np.where(is_live, own + own[reference], 0) * (np.arange(slow.channels) != reference)
            if self._baseline is None:
                self._sum = self._sum + np.exp(1j * phases)
                self._windows += 1
                drift[number] = variance[number] = 0
                if self._windows == _BASELINE_WINDOWS:
                    self._baseline = self.mean_phases
                    self._baseline_variance = noise / _BASELINE_WINDOWS
                continue
            expected = self._filter.estimate
            change = wrap(phases - self._baseline - expected) * is_live
            limit = _JUMP_DEVIATIONS * np.sqrt(self._usual_noise + self._filter.error_variance) + _JUMP_RAD
            limit += self._most_rad_per_window * (self._unseen + 1)  # so a lasting step is followed in the end
            if self._followed >= _BASELINE_WINDOWS and np.any(np.abs(change) > limit):
                drift[number] = self._hold("has jumped, as when something moves in its bin")
                continue
            self._followed += 1
            self._unseen = 0
            self._usual_noise += (noise - self._usual_noise) / min(self._followed, 100)
            drift[number] = self._filter.update((expected + change) * is_live)
            variance[number] = (
                np.maximum(self._filter.error_variance, self._filter.gain * noise) + self._baseline_variance
            )
        return drift, variance

    def _hold(self, why: str) -> Array:
        if not self._unseen:
            log.warning("The reflector in bin %d %s, so calibration drift cannot be followed.", self._bin, why)
        self._unseen += 1
        return self._filter.estimate


class Corrector:
    """A corrector applies a calibration to the measurements of one run.

    A calibration is stale if its run or carrier differs from the stream's, where both are known.
    """

    def __init__(self, calibration: Calibration | None, plan: Plan, run: str) -> None:
        check_calibration(calibration, plan)
        self._calibration = calibration
        self._use = plan.settings.calibration
        self._reference = plan.settings.estimator.reference_channel
        self.reflector = None if self._use.reflector_bin is None else Reflector(plan, calibration)
        self._carrier_hz = plan.settings.array.carrier_hz
        self._run = run
        self._staleness = ""
        table = (
            [(c.phase_rad, c.phase_std_rad**2, c.gain) for c in calibration.channels]
            if calibration
            else [(0, 0, 1)] * plan.slow.channels
        )
        self._phase, self._variance, self._gain = np.array(table, np.float64).T

    @property
    def holds(self) -> bool:
        return self._calibration is not None and not self._staleness

    @property
    def state(self) -> str:
        return "applied" if self.holds else "stale" if self._calibration else "none"

    @property
    def response(self) -> Array:
        """Return each channel's complex gain, as far as it is known."""
        return np.asarray(self._gain * np.exp(1j * self._phase)) if self.holds else np.ones(len(self._gain))

    def note_carrier(self, carrier_hz: float | None) -> None:
        if self._calibration is None:
            return
        self._carrier_hz = carrier_hz or self._carrier_hz
        made = self._calibration
        staleness = ""
        if made.run and self._run and made.run != self._run and not self._use.survives_restart:
            staleness = f"it was made in run {made.run!r}, and this is {self._run!r} (see calibration.survives_restart)"
        elif made.carrier_hz and self._carrier_hz and not math.isclose(made.carrier_hz, self._carrier_hz, rel_tol=1e-9):
            retuned = f"it was made at {made.carrier_hz:.10g} Hz, and this is {self._carrier_hz:.10g} Hz"
            staleness = "" if self._use.survives_retune else f"{retuned} (see calibration.survives_retune)"
        if staleness and not self._staleness:
            log.warning("The calibration is stale, and is not applied: %s.", staleness)
        self._staleness = self._staleness or staleness  # tuning back need not bring the old offsets back

    def correct(self, found: Measurements, windows: Windows, removes_offsets: bool = True) -> Measurements:
        """Call this for all windows in turn. Without `removes_offsets`, only their uncertainty is added."""
        if self.reflector is None and not self.holds:
            return found
        shape = found.amplitude.shape
        reference = self._reference
        offset = np.zeros(shape)
        variance = np.zeros(shape)
        calibrated = np.full(len(found), self.holds)
        if self.reflector is not None:
            which = np.searchsorted(windows.start_sample, found.start_sample)
            drift, drift_variance = (column[which] for column in self.reflector.follow(windows))
            offset = np.nan_to_num(drift)
            variance = np.nan_to_num(drift_variance)
            calibrated = calibrated & ~np.isnan(drift_variance[:, 0])
        if self.holds:
            offset += self._phase - self._phase[reference]
            variance += (self._variance + self._variance[reference]) * (np.arange(shape[1]) != reference)
        return replace(
            found,
            phase_diff_rad=wrap(found.phase_diff_rad - offset * removes_offsets),
            phase_diff_std_rad=np.sqrt(found.phase_diff_std_rad**2 + variance),
            reference_std_rad=np.sqrt(found.reference_std_rad**2 + self._variance[reference] * self.holds),
            amplitude=found.amplitude / (self._gain if self.holds and removes_offsets else 1),
            calibrated=calibrated,
        )
