"""Plots of the companion methods, written to a file. They need the extra `plot`."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from radar_pipeline.core.errors import InputError
from radar_pipeline.core.extras import require
from radar_pipeline.methods.reflectors import ReflectorFit
from radar_pipeline.methods.weights import beam_pattern_db

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")  # Okabe and Ito


def _figure(rows: int) -> tuple[Any, Any]:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(7, 2 + 2 * rows), layout="constrained")
    column = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    for axes in column:
        axes.set_prop_cycle(color=_COLOURS)
        axes.grid(alpha=0.3)
    return figure, column


def _save(figure: Any, path: str | os.PathLike[str]) -> None:
    try:
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write the plot {path}: {getattr(error, 'strerror', None) or error}") from None


def plot_beam_pattern(
    weights: Mapping[str, npt.ArrayLike], positions_wavelengths: npt.ArrayLike, path: str | os.PathLike[str]
) -> None:
    """Plot the gain in dB against azimuth, from -90 to 90 degrees, with one line for each weight vector.

    Args:
        weights: Complex weights shaped (channel,), under the names that the legend shows.
        positions_wavelengths: The elements' positions, shaped (channel, 3).
        path: The file to write. Its ending names the format.

    Raises:
        InputError: The file cannot be written.
        RadarPipelineError: The extra `plot` is not installed.
    """
    figure, (axes,) = _figure(1)
    azimuth_deg = np.linspace(-90, 90, 1801)
    for name, vector in weights.items():
        axes.plot(
            azimuth_deg,
            beam_pattern_db(vector, positions_wavelengths, np.radians(azimuth_deg)),
            label=name.replace("$", r"\$"),
        )
    axes.set(xlabel="Azimuth (degrees)", ylabel="Gain (dB)", xlim=(-90, 90), ylim=(-70, 10))
    axes.legend()
    _save(figure, path)


def plot_reflectors(fit: ReflectorFit, path: str | os.PathLike[str]) -> None:
    """Plot each reflector's magnitude and phase against frequency, with bands of two standard deviations.

    Args:
        fit: What `fit_reflectors` returned.
        path: The file to write. Its ending names the format.

    Raises:
        InputError: The file cannot be written.
        RadarPipelineError: The extra `plot` is not installed.
    """
    figure, (top, bottom) = _figure(2)
    frequency_ghz = fit.frequency_hz / 1e9
    for delay_s, response, std in zip(fit.delay_s, fit.response, fit.std * np.sqrt(2), strict=True):
        size = np.abs(response)
        phase_deg = np.degrees(np.unwrap(np.angle(response)))
        (line,) = top.plot(frequency_ghz, size, label=f"{delay_s * 1e12:g} ps")
        bottom.plot(frequency_ghz, phase_deg)
        turn_deg = np.degrees(np.minimum(std / np.maximum(size, 1e-300), np.pi))
        top.fill_between(
            frequency_ghz, np.maximum(size - std, 0), size + std, color=line.get_color(), alpha=0.2, linewidth=0
        )
        bottom.fill_between(
            frequency_ghz, phase_deg - turn_deg, phase_deg + turn_deg, color=line.get_color(), alpha=0.2, linewidth=0
        )
    top.set(ylabel="Magnitude", ylim=(0, None), title="Response of each reflector, with two deviations")
    bottom.set(xlabel="Frequency (GHz)", ylabel="Phase (degrees)")
    top.legend(title="Delay")
    _save(figure, path)
