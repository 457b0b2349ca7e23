"""One capture through the pipeline and, for positions or tracks, the solver."""

from typing import TYPE_CHECKING

from radar_pipeline.captures import Capture
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.rows import Rows
from radar_pipeline.pipeline.chain import Pipeline
from radar_pipeline.pipeline.summary import summary
from radar_pipeline.settings import Settings

if TYPE_CHECKING:
    from radar_pipeline.solver.chain import Solver


class Replay:
    """`emit` is phase, position or track."""

    def __init__(self, settings: Settings, emit: str) -> None:
        self.pipeline, self._emit = Pipeline(settings), emit
        self.solver: Solver | None = None
        if emit != "phase":
            from radar_pipeline.solver import chain

            self.solver = chain.Solver(settings, tracking=emit == "track")

    def push(self, block: Block) -> Measurements | Rows:
        found = self.pipeline.push(block)
        if self.solver is None or (stream := self.pipeline.stream) is None:
            return found
        self.solver.check(stream, found.amplitude.shape[1])  # `push` checks the channels only once there is an echo
        solution = self.solver.push(found, stream)
        return solution.tracks if self._emit == "track" else solution.positions

    def summary(self, capture: Capture, seconds: float) -> list[str]:
        """What became of the samples, why nothing was found if so, and whether the capture seems to be misread."""
        lines = [*summary(self.pipeline.counters, seconds), self.pipeline.why_nothing()]
        return [*filter(None, lines), *capture.layout_mistakes()]

    def check_outcome(self, capture: Capture) -> None:
        """Raises InputError if the results cannot stand for the whole capture."""
        counters, window = self.pipeline.counters, self.pipeline.settings.window
        if counters.frames_too_short and not counters.samples_processed:
            raise InputError(f"every frame is shorter than gate.window, which is {window}")
        if capture.damage:
            raise InputError(capture.damage)
