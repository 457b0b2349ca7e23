"""What a command shows while it works: rows on standard output, and a progress bar on a terminal."""

import contextlib
import shutil
import sys
from collections.abc import Callable, Iterator

from radar_pipeline.command import write_out
from radar_pipeline.model import Measurements
from radar_pipeline.results import jsonl
from radar_pipeline.results.table import table_lines


class RowPrinter:
    """A table on a terminal, and JSON lines anywhere else."""

    def __init__(self) -> None:
        self._is_terminal = sys.stdout.isatty()
        self._channels = 0

    def __call__(self, found: Measurements) -> None:
        if not len(found):
            return
        if self._is_terminal:
            channels = found.phase_diff_rad.shape[1]
            print(
                "\n".join(table_lines(found, shutil.get_terminal_size().columns, channels != self._channels)),
                flush=True,
            )
            self._channels = channels
        else:
            write_out(jsonl.lines(found.columns()))


@contextlib.contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount of work done."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)
