"""What all commands share: the settings options, and how errors end a program."""

import atexit
import gc
import io
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from radar_pipeline.errors import RadarPipelineError
from radar_pipeline.logs import set_up_logging

if TYPE_CHECKING:
    from radar_pipeline.settings import Settings

ConfigOption = Annotated[Path | None, typer.Option("-c", "--config", metavar="FILE", help="Settings, in YAML.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one setting, such as gate.window=64. Repeatable."),
]


def settings_from(config: Path | None, overrides: list[str] | None) -> "Settings":
    from radar_pipeline.settings import load_settings

    return load_settings(config, overrides or ())


def new_app() -> typer.Typer:
    return typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"radar-pipeline {version('radar-pipeline')}")
        raise typer.Exit


def say(text: str) -> None:
    """Everything but results goes to standard error."""
    print(text, file=sys.stderr)


def write_out(data: bytes) -> None:
    """Write to standard output, and end quietly if its reader has had enough."""
    try:
        view = memoryview(data)
        while view:
            view = view[sys.stdout.buffer.write(view) :]
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        _forget_output()
        raise typer.Exit from None


def _forget_output() -> None:
    """Python flushes standard output once more at exit, which must not fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run_app(app: typer.Typer, name: str) -> None:
    """Exit 2 for bad usage, settings or input, and 1 when the machine fails us, with no traceback for either."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and nothing here needs them
    gc.set_threshold(100_000)  # importing numba makes many objects and no garbage
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    set_up_logging()
    try:
        app(prog_name=name)
    except RadarPipelineError as error:
        say(f"error: {error}")
        sys.exit(2)
    except OSError as error:
        say(f"error: {error.strerror or error}" + (f": {error.filename}" if error.filename else ""))
        _forget_output()
        sys.exit(1)
    except MemoryError:
        say("error: out of memory; use a shorter gate.window, or fewer bins or channels")
        sys.exit(1)
