"""A TI radar on a DCA1000 capture card: the card's commands, the radar's serial console, and the samples."""

from radar_drivers.dca1000.data_port import DATA_PORT
from radar_drivers.dca1000.source import Dca1000Source

__all__ = ["DATA_PORT", "Dca1000Source"]
