"""Separates named reflectors that lie too close in range for the FFT, ahead of phase estimation.

A strong reflector leaks into its neighbour's bin and drags that bin's phase differences towards its own. One matrix
serves every channel and chirp, so the phase differences survive the separation.
"""

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.methods.reflectors import checked_condition, design_matrix, spline_basis

_TAPERED = 0.12  # of the chirp at each end: enough to keep distant reflectors out


class Unmixer:
    def __init__(self, cells: tuple[float, ...], knots: int, length: int, is_real: bool, tapers: bool = False) -> None:
        """`cells` are the reflectors' places in range bins. A real chirp has each one's mirror image too."""
        time, beats = np.arange(length) - (length - 1) / 2, np.array(cells) / length
        basis = spline_basis(time, knots)
        self._model = design_matrix(time, -np.r_[beats, -beats] if is_real else -beats, basis)
        checked_condition(self._model)
        root = (
            np.sin(np.pi / 2 * np.minimum((length / 2 - np.abs(time)) / (_TAPERED * length), 1))
            if tapers
            else np.ones(length)
        )
        self._solve = np.linalg.pinv(root[:, None] * self._model) * root
        self._average = np.kron(np.eye(len(cells), len(self._solve) // knots), basis.mean(0)) * (1 + is_real)

    def separate(self, chirps: Array) -> tuple[Array, Array]:
        """Each reflector's response averaged over the chirp, as (chirp, channel, reflector), and what they leave."""
        knots = chirps @ self._solve.T
        explained = knots @ self._model.T
        return knots @ self._average.T, (chirps - (explained if chirps.dtype.kind == "c" else explained.real)).astype(
            chirps.dtype
        )
