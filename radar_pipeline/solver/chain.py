"""The solver's chain: measurements -> bearings -> positions -> tracks."""

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from radar_pipeline.beamforming.geometry import LIGHT_M_S, positions_wavelengths
from radar_pipeline.core.copying import OwnsItsArrays
from radar_pipeline.core.errors import InputError, SettingsError
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.rows import Rows
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.stream_info import StreamInfo
from radar_pipeline.settings import SettingsLike, as_settings
from radar_pipeline.solver.directions import DirectionStage
from radar_pipeline.solver.positions import positions
from radar_pipeline.tracking.readings import readings_of
from radar_pipeline.tracking.stepping import TRACK_ROW
from radar_pipeline.tracking.tracker import Sensor, Tracker

log = logging.getLogger(__name__)


class Solution(NamedTuple):
    """A solution is what one call of `Solver.push` found. docs/solver.md describes the fields of its rows.

    Attributes:
        positions: One row for each target seen in each window, with angles in degrees and lengths in metres.
        tracks: One row for each confirmed track in each window, in metres and metres a second. It is empty if the
            solver makes no tracks.
    """

    positions: Rows
    tracks: Rows


@dataclass
class SolverCounters:
    measurements: int = 0
    measurements_unsolved: int = 0
    measurements_ambiguous: int = 0
    measurements_misfit: int = 0
    positions: int = 0
    tracks_confirmed: int = 0
    tracks_alive: int = 0
    measurements_with_two_waves: int = 0
    measurements_unfolded: int = 0
    positions_ghost: int = 0

    def summary(self, with_tracks: bool) -> str:
        counts = {
            "Ambiguous": self.measurements_ambiguous,
            "Misfits": self.measurements_misfit,
            "With two waves": self.measurements_with_two_waves,
            "Unfolded": self.measurements_unfolded,
            "Ghosts": self.positions_ghost,
            "With too few live channels": self.measurements_unsolved,
        }
        tracks = f" Tracks: {self.tracks_confirmed:,}." if with_tracks else ""
        return f"Positions: {self.positions:,}.{tracks}" + "".join(
            f" {name}: {n:,}." for name, n in counts.items() if n
        )


class _Window(NamedTuple):
    sample: int
    length: int
    time_s: float
    time_ns: int | None


_Step = tuple[_Window, Array]  # and the tracker's rows for it


def _track_rows(steps: list[_Step]) -> Rows:
    counts = np.array([len(rows) for _, rows in steps], np.int64)
    places = np.array([(at.sample, at.time_ns or 0, at.time_ns is None) for at, _ in steps], np.int64).reshape(-1, 3)
    start_sample, time_ns, is_untimed = places.T.repeat(counts, 1)
    table = np.frombuffer(b"".join(rows.tobytes() for _, rows in steps), TRACK_ROW)  # np.concatenate is slow on records
    columns = {name: table[name].copy() for name in TRACK_ROW.names or ()}
    times = {"start_sample": start_sample, "time_ns": np.ma.MaskedArray(time_ns, is_untimed.astype(np.bool_))}
    return Rows({"track_id": columns["track_id"]} | times | columns)


def _in_the_carriers_sense(found: Measurements, stream: StreamInfo) -> Measurements:
    """Return the rows as a CW radar would give them.

    An approaching echo then has positive Doppler, and a nearer element leads.
    """
    if stream.phase_sense == 1:
        return found
    return replace(found, frequency_hz=-found.frequency_hz, phase_diff_rad=-found.phase_diff_rad)


class Solver(OwnsItsArrays):
    """A solver turns measurements into positions and tracks. Give it whole windows, in order.

    Args:
        settings: A `Settings` or a nested mapping. It must have `array.positions_m` and `array.carrier_hz`.
        tracking: True makes it an error if there can be no tracks, False makes none, and None makes them where the
            ranges are known.

    Attributes:
        settings: The validated settings.
        counters: The numbers of measurements, positions and tracks so far.

    Raises:
        SettingsError: A setting is invalid, or the geometry is missing or cannot give what the settings ask for.
    """

    def __init__(self, settings: SettingsLike, *, tracking: bool | None = None) -> None:
        self.settings = as_settings(settings)
        self.counters = SolverCounters()
        self._tracking = tracking
        elements = len(self.settings.array.positions_m or ())
        geometry = positions_wavelengths(self.settings, elements, "the solver")
        self._directions = DirectionStage(geometry, self.settings.solver)
        self._restarts: int | None = None
        self._tracker = self._new_tracker(StreamInfo(None))
        self._last = _Window(-1, 0, 0.0, None)

    def push(self, found: Measurements, stream: StreamInfo | None) -> Solution:
        """Take the measurements of the next whole windows, and return their positions and tracks.

        Tracks coast up to the point that `stream` has reached, so push empty measurements too.

        Args:
            found: The measurements, with one channel for each element of `array.positions_m`.
            stream: The `Pipeline.stream` or `Message.stream` that came with them.

        Raises:
            InputError: `stream` is None.
            SettingsError: The settings do not suit the stream, as `check` describes.
        """
        if stream is None:
            raise InputError("the solver needs the stream that the measurements came from")
        settings = self.settings
        self.check(stream, found.amplitude.shape[1] if len(found) else None)
        if not len(found):
            found = Measurements.empty(len(settings.array.positions_m or ()))
        stream = self._with_sense(stream)
        if stream.restarts != self._restarts or (len(found) and found.start_sample[0] < self._last.sample):
            self._restarts = stream.restarts
            self._last = _Window(-1, 0, 0.0, None)
            self._directions.start_afresh(stream)
            self._tracker = self._new_tracker(stream)
        seen = self._positions(_in_the_carriers_sense(found, stream), stream)
        has_ranges = bool(settings.range.step_m or stream.range_step_m)
        is_tracking = has_ranges and stream.sample_rate_hz and self._tracking is not False
        steps = self._track(seen, stream) if is_tracking else []
        self.counters.tracks_confirmed = self._tracker.last_id
        self.counters.tracks_alive = len(self._tracker)
        return Solution(seen, _track_rows(steps))

    def check(self, stream: StreamInfo, channels: int | None) -> None:
        """Check that a stream with this many channels can be solved. With None, the channels are not checked.

        Raises:
            SettingsError: The array has another number of elements, tracks are required and the ranges are unknown, or
                `track.frame_period_s` is shorter than a frame.
        """
        if channels is not None:
            positions_wavelengths(self.settings, channels, "the solver")
        if self._tracking and not (self.settings.range.step_m or stream.range_step_m):
            raise SettingsError("tracks need ranges: set range.step_m, or the chirp settings of fmcw")
        period_s = self.settings.track.frame_period_s
        frame = stream.frame_samples
        rate_hz = stream.sample_rate_hz
        if period_s and frame and rate_hz and period_s < 0.999 * frame / rate_hz:
            raise SettingsError(f"track.frame_period_s is {period_s:g}, and one frame lasts {frame / rate_hz:g} s")

    def _with_sense(self, stream: StreamInfo) -> StreamInfo:
        """An older daemon does not state the sense of its rows, so our own `fmcw` settings must."""
        if stream.phase_sense is not None:
            return stream
        fmcw = self.settings.fmcw
        if fmcw.enabled and self.settings.stream.conjugate:
            log.warning("The stream has no phase_sense. If its chirps are real, unset stream.conjugate in the daemon.")
        slope_hz_per_s = fmcw.slope_hz_per_s if fmcw.enabled else None
        return replace(stream, phase_sense=fmcw.phase_sense, chirp_slope_hz_per_s=slope_hz_per_s)

    def _new_tracker(self, stream: StreamInfo) -> Tracker:
        array = self.settings.array
        rate_hz, slope = stream.sample_rate_hz or 1e18, stream.chirp_slope_hz_per_s or math.inf
        radar = Sensor(
            has_elevation=self._directions.finder.angles == 2,
            has_doppler=stream.is_complex,
            fold_m_s=rate_hz * LIGHT_M_S / (2 * (array.carrier_hz or 1.0)),
            fold_m=-rate_hz * LIGHT_M_S / (2 * slope),
            transmitters=int(self._directions.slots.max()) + 1,
        )
        return Tracker(self.settings.track, radar, self.counters.tracks_confirmed)

    def _positions(self, found: Measurements, stream: StreamInfo) -> Rows:
        arrivals = self._directions.resolve(found, stream)
        bearings, counters = arrivals.bearings, self.counters
        is_solved = ~np.isnan(bearings.angles[:, 0])
        counters.measurements += len(found)
        counters.measurements_unsolved += int(np.count_nonzero(~is_solved))
        counters.measurements_ambiguous += int(np.count_nonzero(~np.isnan(bearings.alternatives[:, 0, 0])))
        counters.measurements_misfit += int(np.count_nonzero(bearings.misfit))
        counters.measurements_with_two_waves += len(is_solved) - len(found)
        counters.measurements_unfolded += int((np.sign(arrivals.folds) ** 2 / arrivals.waves).sum())
        if not is_solved.all():
            log.warning(
                "Some measurements have too few live channels for a bearing; %d so far.", counters.measurements_unsolved
            )
        if len(found) and not stream.is_complex and self.settings.solver.real_doppler == "unknown":
            log.warning("Real samples cannot tell a bearing from its mirror image. Set solver.real_doppler if you can.")
        if bearings.misfit.any() and counters.measurements_misfit > counters.measurements / 4:
            log.warning(
                "%d of %d measurements do not fit array.positions_m. That usually means no calibration, swapped "
                "cables, or a capture read with the wrong layout.%s",
                counters.measurements_misfit,
                counters.measurements,
                " Or a target is outside solver.azimuth_range_deg." if self.settings.solver.azimuth_range_deg else "",
            )
        if (
            len(found)
            and stream.carrier_hz
            and not math.isclose(stream.carrier_hz, self.settings.array.carrier_hz or 0, rel_tol=0.01)
        ):
            log.warning(
                "The source's carrier is %g Hz, and array.carrier_hz is %g.",
                stream.carrier_hz,
                self.settings.array.carrier_hz,
            )
        seen = positions(arrivals if is_solved.all() else arrivals.chosen(is_solved), self.settings, stream)
        counters.positions_ghost += int(np.count_nonzero(seen.ghost))
        counters.positions += len(seen)
        return seen

    def _placed(self, sample: int, length: int, time_ns: int | None, stream: StreamInfo) -> _Window:
        """Timestamps give the time since the last window where both have one, and otherwise the sample count does."""
        last = self._last
        frame = stream.frame_samples
        period_s = self.settings.track.frame_period_s
        rate_hz = stream.sample_rate_hz or 1.0
        elapsed_s = (sample - last.sample) / rate_hz
        frames = sample // frame - last.sample // frame if frame else 0
        if time_ns is not None and last.time_ns is not None and time_ns > last.time_ns:
            elapsed_s = (time_ns - last.time_ns) / 1e9
        elif frame and period_s:
            elapsed_s += frames * (period_s - frame / rate_hz)
        elif frames and last.length:
            log.warning("Frames have no timestamps, so their pauses count as nothing. Set track.frame_period_s.")
        return _Window(sample, length, last.time_s + elapsed_s, time_ns)

    def _track(self, seen: Rows, stream: StreamInfo) -> list[_Step]:
        readings = readings_of(seen, self._tracker.has_doppler, self.settings.track.doppler_error_m_s)
        firsts = np.flatnonzero(np.diff(seen.start_sample, prepend=-1))
        samples = seen.start_sample[firsts]
        ends = (readings["sample"].searchsorted(samples, side) for side in ("left", "right"))
        windows = (column.tolist() for column in (samples, seen.n_samples[firsts], seen.time_ns[firsts], *ends))
        steps = []
        for sample, length, time_ns, first, stop in zip(*windows, strict=True):
            steps += self._coast(readings[:0], sample, stream)
            steps.append(self._step(readings[first:stop], self._placed(sample, length, time_ns, stream)))
        return steps + self._coast(readings[:0], stream.next_sample or 0, stream)

    def _coast(self, nothing: Array, until_sample: int, stream: StreamInfo) -> list[_Step]:
        """Go through the windows before that sample in which nothing was seen. Pauses of unknown length have none."""
        steps = []
        is_steady = not stream.frame_samples or (self.settings.track.frame_period_s and self._last.time_ns is None)
        while len(self._tracker) and is_steady and self._last.sample + 2 * self._last.length <= until_sample:
            sample, length, _, time_ns = self._last
            time_ns = time_ns and time_ns + round(1e9 * length / (stream.sample_rate_hz or 1.0))
            steps.append(self._step(nothing, self._placed(sample + length, length, time_ns, stream)))
        return steps

    def _step(self, seen: Array, window: _Window) -> _Step:
        self._last = window
        return window, self._tracker.step(seen, window.time_s, window.sample, window.length)
