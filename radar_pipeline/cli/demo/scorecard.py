"""The demo's closing tables: estimates beside the truth."""

import math
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.results.table import with_error
from radar_pipeline.settings import Settings
from radar_pipeline.settings.scene import Scene, Target
from radar_pipeline.settings.simulated_objects import SceneObject
from radar_pipeline.simulation import Comparison, compare, phase_difference_bound_rad
from radar_pipeline.simulation.bodies import centre_m
from radar_pipeline.simulation.movers import place
from radar_pipeline.simulation.truth import beyond_the_radar, describe_radar, radial_velocity_m_s, window_time_s

_MOST_CHANNELS = 4


def print_scorecard(scene: Scene, found: Measurements, settings: Settings) -> None:
    reference = settings.estimator.reference_channel
    targets = scene.targets or ()
    last = _table("The last window of each target", "Bin", "Quantity", "Truth", "Estimate ± deviation")
    overall = _table("Phase differences over all windows", "Bin", "Echo", "Found", "RMS error", "Bound", "Within 95%")
    for target in targets:
        result = compare(scene, target, found, settings)
        if len(result.rows):
            _add_last_window(last, target, result, reference)
        overall.add_row(str(target.bin), _described(target), *_scores(scene, target, result, settings.window))
    strays = np.isin(found.bin, [target.bin for target in targets], invert=True).sum()
    _show(
        f"Simulated {scene.duration_s:g} s of {scene.channels} {scene.kind} channels x {scene.bins} range bins at "
        f"{scene.sample_rate_hz:g} Hz.\n",
        last,
        overall,
        f"Bound: the Cramer-Rao bound for a steady echo. Results in empty bins: {strays}.",
    )


def _table(title: str, *headings: str) -> Table:
    table = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for number, heading in enumerate(headings):
        table.add_column(heading, justify="left" if number == 1 else "right")
    return table


def _described(target: Target) -> str:
    traits = [f"{target.snr_db:g} dB"]
    if target.fading_hz:
        traits.append("fading")
    if target.drift_hz_per_s:
        traits.append("drifting")
    return ", ".join(traits)


def _add_last_window(table: Table, target: Target, result: Comparison, reference: int) -> None:
    rows = result.rows
    estimate = with_error(rows.frequency_hz[-1], rows.frequency_std_hz[-1])
    table.add_row(str(target.bin), "Doppler (Hz)", f"{result.true_frequency_hz[-1]:.2f}", estimate)
    for k in [k for k in range(result.true_phase_diff_rad.shape[1]) if k != reference][:_MOST_CHANNELS]:
        estimate = with_error(math.degrees(rows.phase_diff_rad[-1, k]), math.degrees(rows.phase_diff_std_rad[-1, k]))
        table.add_row(
            "", f"Phase {k} - {reference} (deg)", f"{math.degrees(result.true_phase_diff_rad[-1, k]):.2f}", estimate
        )
    table.add_section()


def _scores(scene: Scene, target: Target, result: Comparison, window: int) -> list[str]:
    found = f"{len(result.rows)} of {result.windows}"
    known = ~np.isnan(result.error_rad)
    if not known.any():
        return [found, "-", "-", "-"]
    errors, deviations = result.error_rad[known], result.std_rad[known]
    bound = phase_difference_bound_rad(window, 10 ** (target.snr_db / 10), scene.kind == "complex")
    return [
        found,
        f"{np.degrees(np.sqrt(np.mean(errors**2))):.2f}°",
        "-" if target.fading_hz else f"{np.degrees(bound):.2f}°",
        f"{np.mean(np.abs(errors) < 1.96 * deviations):.0%}",
    ]


def print_tracks(scene: Scene, tracks: list[dict[str, Any]], window: int) -> None:
    """Each track is scored against the target that it stays nearest to."""
    table = _table("Tracks against the truth", "Track", "Target", "From, to (s)", "Coasted", "RMS error", "Stated")
    for track_id in sorted({row["track_id"] for row in tracks}):
        rows = [row for row in tracks if row["track_id"] == track_id]
        time_s = (np.array([row["start_sample"] for row in rows]) + (window - 1) / 2) / scene.sample_rate_hz
        found = np.array([complex(*row["position_m"][:2]) for row in rows])
        errors = [np.sqrt(np.mean(np.abs(found - place(mover, time_s)) ** 2)) for mover in scene.movers]
        mover = scene.movers[int(np.argmin(errors))]
        stated = np.sqrt(np.mean([np.trace(np.array(row["covariance"])[:3, :3]) for row in rows]))
        described = f"{np.hypot(*mover.velocity_m_s):.1f} m/s, turning {mover.turn_deg_per_s:g}°/s"
        coasted = f"{np.mean([row['coasting'] for row in rows]):.0%}"
        table.add_row(
            str(track_id),
            described,
            f"{time_s[0]:.1f}, {time_s[-1]:.1f}",
            coasted,
            f"{min(errors):.2f} m",
            f"{stated:.2f} m",
        )
    _show(
        f"Simulated {scene.duration_s:g} s of {len(scene.movers)} moving targets, "
        f"in range bins of {scene.range_step_m:g} m.\n",
        table,
    )


def print_objects(
    settings: Settings, found: Measurements, positions: list[dict[str, Any]], tracks: list[dict[str, Any]]
) -> None:
    """Show a raw scene's tracks, or its positions if there are none, beside the objects that move."""
    scene = settings.simulation
    moving = {number: thing for number, thing in enumerate(scene.objects or ()) if not thing.is_still}
    objects = moving or dict(enumerate(scene.objects or ()))
    parts: list[object] = [f"Simulated {scene.duration_s:g} s. {describe_radar(scene)}\n"]
    if objects and tracks:
        parts += _object_tracks(settings, objects, tracks)
    elif objects and positions:
        parts.append(_object_bearings(settings, objects, positions))
    parts.append(f"Measurements: {len(found):,}. Positions: {len(positions):,}.")
    _show(*parts, *beyond_the_radar(scene))


def _column(rows: list[dict[str, Any]], name: str) -> Array:
    return np.array([row[name] for row in rows], np.float64)


def _rms(errors: Array) -> float:
    """Return the root mean square of the lengths of vectors, shaped (row, axis)."""
    return float(np.sqrt(np.mean(np.sum(errors**2, 1))))


def _object_tracks(settings: Settings, objects: dict[int, SceneObject], tracks: list[dict[str, Any]]) -> list[object]:
    """Each track is scored against the centre of the object that it stays nearest to."""
    headings = "Track", "Object", "Time (s)", "Coasted", "Last x, y (m)", "Truth (m)", "Error"
    table = _table("Tracks against the truth, with the RMS error of their positions", *headings)
    untracked = set(objects)
    for track_id in sorted({row["track_id"] for row in tracks}):
        rows = [row for row in tracks if row["track_id"] == track_id]
        time_s = window_time_s(settings, _column(rows, "start_sample"))
        found_m = _column(rows, "position_m")
        truths_m = {number: centre_m(thing, time_s) for number, thing in objects.items()}
        error_m, number = min((_rms(found_m - truth_m), number) for number, truth_m in truths_m.items())
        untracked.discard(number)
        table.add_row(
            str(track_id),
            f"{objects[number].kind} {number}",
            f"{time_s[0]:.1f}, {time_s[-1]:.1f}",
            f"{_column(rows, 'coasting').mean():.0%}",
            *(f"{x:.1f}, {y:.1f}" for x, y, _ in (found_m[-1], truths_m[number][-1])),
            f"{error_m:.2f} m",
        )
    return [table, *(f"Object {number}, a {objects[number].kind}, has no track." for number in sorted(untracked))]


def _object_bearings(settings: Settings, objects: dict[int, SceneObject], positions: list[dict[str, Any]]) -> Table:
    """Each object is shown beside the position of the last window that is nearest to it in azimuth."""
    headings = "Object", "Quantity", "Truth", "Estimate ± deviation"
    table = _table("There are no tracks. The last positions against the truth", *headings)
    rows = [row for row in positions if row["start_sample"] == positions[-1]["start_sample"]]
    time_s = window_time_s(settings, _column(rows[:1], "start_sample"))
    for number, thing in objects.items():
        x, y, _ = centre_m(thing, time_s)[0]
        azimuth_deg = math.degrees(math.atan2(y, x))
        row = rows[np.abs(_column(rows, "azimuth_deg") - azimuth_deg).argmin()]
        name = "Azimuth (deg), ambiguous" if row["ambiguous"] else "Azimuth (deg)"
        estimate = with_error(row["azimuth_deg"], row["azimuth_std_deg"])
        table.add_row(f"{thing.kind} {number}", name, f"{azimuth_deg:.2f}", estimate)
        if row["radial_velocity_m_s"] is not None:
            estimate = with_error(row["radial_velocity_m_s"], row["radial_velocity_std_m_s"])
            table.add_row("", "Radial velocity (m/s)", f"{radial_velocity_m_s(thing, time_s)[0]:.3f}", estimate)
    return table


def _show(*things: object) -> None:
    """Through `print`, because rich would end the program with an error if the reader has closed the pipe."""
    console = Console(highlight=False)
    with console.capture() as capture:
        console.print(*things, sep="\n")
    print(capture.get(), end="")
