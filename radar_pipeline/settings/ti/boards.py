"""The antennas of TI's evaluation boards. docs/ti.md gives the sources, and how each board is held."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array

BoardName = Literal[
    "awr1443boost", "awr1642boost", "awr1843boost", "awr1843aop", "iwr6843isk", "iwr6843isk-ods", "iwr6843aop"
]
Places = tuple[tuple[int, int], ...]


class Board(NamedTuple):
    """Places are (right, up) in steps of `spacing_m`, for someone who faces the antennas. Their right is our +y."""

    transmitters: Places
    receivers: Places
    spacing_m: float
    band_hz: tuple[float, float]
    lanes: int = 2
    inverted_receivers: tuple[int, ...] = ()  # numbered from 1, as on the board

    def virtual_array(self, transmitters: Sequence[int], receivers: Sequence[int]) -> Array:
        """Return the positions in metres of these antennas, which are numbered from 1.

        The positions are shaped (slot, receiver, 3), and centred on the origin.
        """
        sending = np.array(self.transmitters)[np.array(transmitters) - 1]
        places = sending[:, None] + np.array(self.receivers)[np.array(receivers) - 1]
        y_and_z = (places - places.mean((0, 1))) * self.spacing_m
        return np.pad(y_and_z, ((0, 0), (0, 0), (1, 0)))


_BAND_77, _BAND_60 = (76e9, 81e9), (57e9, 64e9)
_HALF_WAVELENGTH_79_M = 1.8974e-3
_ROW = ((0, 0), (1, 0), (2, 0), (3, 0))
_MIDDLE_ONE_RAISED = ((0, 0), (2, 1), (4, 0))

BOARDS: dict[BoardName, Board] = {
    "awr1443boost": Board(_MIDDLE_ONE_RAISED, _ROW, _HALF_WAVELENGTH_79_M, _BAND_77, lanes=4),
    "awr1642boost": Board(((0, 0), (4, 0)), _ROW, _HALF_WAVELENGTH_79_M, _BAND_77),
    "awr1843boost": Board(_MIDDLE_ONE_RAISED, _ROW, _HALF_WAVELENGTH_79_M, _BAND_77),
    "awr1843aop": Board(((0, 0), (0, -1), (0, -2)), _ROW[::-1], _HALF_WAVELENGTH_79_M, _BAND_77),
    "iwr6843isk": Board(_MIDDLE_ONE_RAISED, _ROW, 2.5e-3, _BAND_60),
    "iwr6843isk-ods": Board(
        ((0, 0), (2, 0), (2, -2)), ((0, 0), (0, -1), (1, -1), (1, 0)), 2.426e-3, _BAND_60, inverted_receivers=(2, 3)
    ),
    "iwr6843aop": Board(
        ((0, 0), (2, -2), (0, -2)), ((1, -1), (1, 0), (0, -1), (0, 0)), 2.5e-3, _BAND_60, inverted_receivers=(2, 4)
    ),
}
