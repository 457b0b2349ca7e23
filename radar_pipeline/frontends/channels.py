"""Chooses and orders the source's channels."""

from dataclasses import replace

from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.frontends.stage import FrontEnd, Signal
from radar_pipeline.settings import Settings


class ChannelChoice(FrontEnd):
    def __init__(self, chosen: tuple[int, ...]) -> None:
        self._chosen = chosen

    @classmethod
    def build(cls, settings: Settings, signal: Signal) -> tuple[FrontEnd, Signal] | None:
        if not (chosen := settings.stream.channels):
            return None
        if max(chosen) >= (count := signal.layout.channels):
            raise SettingsError(f"stream.channels is {list(chosen)}; the samples have channels 0 to {count - 1}")
        delays_s, inverted = signal.delays_s[list(chosen)], signal.inverted[list(chosen)]
        fewer = signal.reduced(channels=len(chosen))
        return cls(chosen), replace(fewer, source_channels=chosen, delays_s=delays_s, inverted=inverted)

    def process(self, block: Block, follows: bool) -> Block:
        return replace(block, samples=block.samples.take(self._chosen, 1))
