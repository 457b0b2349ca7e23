"""`radar-pipeline reflectors`."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.cli.command import say, write_out
from radar_pipeline.core.errors import InputError


class FitMethod(enum.StrEnum):
    batch = "batch"
    kalman = "kalman"
    unscented = "unscented"


def reflectors(
    file: Annotated[Path, typer.Argument(help="A Touchstone file, such as line.s2p.", readable=False)],
    delays_ps: Annotated[str, typer.Option(metavar="A,B,...", help="Each reflector's round-trip delay.")],
    knots: Annotated[int, typer.Option(min=1, metavar="M", help="Of each response's spline.")] = 3,
    parameter: Annotated[str, typer.Option(help="The S-parameter to separate.")] = "S11",
    noise_variance: Annotated[float | None, typer.Option(help="[default: from the residual]")] = None,
    solver: FitMethod = FitMethod.batch,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw them, as .png, .svg or .pdf.")] = None,
) -> None:
    """Separate closely spaced reflectors in a Touchstone file.

    Prints one JSON line for each reflector.
    """
    import numpy as np

    from radar_pipeline.captures.touchstone import read_parameter
    from radar_pipeline.methods import fit_reflectors, plot_reflectors
    from radar_pipeline.results import jsonl

    try:
        delays = np.array([float(word) for word in delays_ps.split(",")])
    except ValueError:
        raise InputError(
            f"--delays-ps is {delays_ps!r}; it must be numbers with commas between, such as 2,246"
        ) from None
    fit = fit_reflectors(
        *read_parameter(file, parameter), delays * 1e-12, knots, noise_variance=noise_variance, solver=solver.value
    )
    if plot:
        plot_reflectors(fit, plot)
    frequency_hz = np.broadcast_to(fit.frequency_hz, fit.std.shape)
    response = {"real": fit.response.real, "imag": fit.response.imag, "std": fit.std}
    write_out(b"".join(jsonl.lines({"delay_ps": delays, "frequency_hz": frequency_hz} | response)))
    residual = (fit.misfit * fit.noise_variance) ** 0.5
    misfit = f"; misfit {fit.misfit:.3g}" if noise_variance else ""
    say(f"Condition number {fit.condition:.3g}; RMS residual {residual:.3g}{misfit}.")
