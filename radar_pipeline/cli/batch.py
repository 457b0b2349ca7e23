"""`radar-pipeline batch`."""

import contextlib
import signal
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.cli.command import ConfigOption, SetOption, say, settings_from
from radar_pipeline.cli.replay import Emit, EmitOption
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.text import one_line
from radar_pipeline.service.signals import STOP_SIGNALS


def batch(
    paths: Annotated[list[Path], typer.Argument(metavar="CAPTURE...", help="What replay reads.", readable=False)],
    out_dir: Annotated[Path, typer.Option(metavar="DIR", help="Gets <stem>.jsonl for each capture.")],
    config: ConfigOption = None,
    overrides: SetOption = None,
    emit: EmitOption = Emit.phase,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Of a Dask cluster. [default: a local one]")
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=1024, metavar="N", help="Of the local cluster. [default: one for each core]"),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Also replace results that exist.")] = False,
) -> None:
    """Replay many captures in parallel, on Dask.

    Each result appears only once it is whole. Run the same command again to finish what is left. A bad capture is
    reported, the rest are done, and the exit code is 2.
    """
    from radar_pipeline.cli.screen import progress_bar
    from radar_pipeline.core.extras import require
    from radar_pipeline.workflows.batch import cluster
    from radar_pipeline.workflows.batch.jobs import WORK_FOLDER, jobs_for
    from radar_pipeline.workflows.replay import Replay

    if scheduler and workers:
        raise typer.BadParameter("--workers is for the local cluster, so not with --scheduler")
    settings = settings_from(config, overrides)
    jobs = jobs_for(paths, out_dir, settings, emit.value)
    tally = Counter[str]()
    left = []
    require("distributed", "batch")
    Replay(settings, emit.value)  # a bad calibration or geometry is one error, and not one for each capture
    try:
        (out_dir / WORK_FOLDER).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {out_dir}: {error.strerror}") from None

    def report(name: str, fate: str, lines: list[str]) -> None:
        tally[fate] += 1
        say(f"[{tally.total()}/{len(jobs)}] {one_line(name)}: " + "\n    ".join(map(one_line, lines)))

    for job in jobs:
        try:
            if not force and job.is_finished():
                tally["already finished"] += 1
            else:
                left.append(job)
        except InputError as error:
            report(job.name, "failed", [f"error: {error}"])
    for number in STOP_SIGNALS:
        signal.signal(number, _interrupt_once)
    has_machine_failed = False
    try:
        with (
            progress_bar("captures", len(left)) as advance,
            contextlib.closing(cluster.outcomes(left, scheduler, workers)) as outcomes,
        ):
            for job, outcome in outcomes:
                errors = [f"error: {outcome.failure}"] if outcome.failure else []
                report(job.name, "failed" if errors else "done", errors + outcome.notes)
                has_machine_failed |= bool(errors) and not outcome.is_bad_input
                advance(1)
    finally:
        tally["left"] = len(jobs) - tally.total()
        fates = ", ".join(f"{count:,} {fate}" for fate, count in sorted(tally.items()) if count)
        say(f"Captures: {fates}. The results are in {one_line(out_dir)}.")
    if tally["failed"]:
        raise typer.Exit(1 if has_machine_failed else 2)


def _interrupt_once(*_: object) -> None:
    """A second interrupt would cut short the stopping of the workers."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt
