"""The one search for a direction: a grid to find the lobes, and Gauss-Newton steps to refine each.

What is to be fitted comes from the caller: phase differences in `bearings`, phasors in `two_waves`, and whitened
phasors in `whitened`.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from radar_pipeline.beamforming.geometry import steering_vector
from radar_pipeline.core.sampletypes import Array


class LocalFit(Protocol):
    @property
    def step(self) -> Array:
        """Return the Gauss-Newton step from the angles at which the fit was made, shaped as they are."""


Fit = TypeVar("Fit", bound=LocalFit)


class DirectionSearch:
    """Over azimuth, or azimuth and elevation, in radians.

    Args:
        positions_wavelengths: Of the elements, shaped (channel, 3).
        axes: The grid's azimuths and, if that is searched too, its elevations.
        longest_step: Of one refinement, in each angle. It should keep the search within a lobe.
        steps: The number of refinements.
        limits: (angle, 2): the lowest and highest value that refinement may reach, if it is bounded.

    Attributes:
        grid: (direction, angle).
        steering: (direction, channel).
    """

    def __init__(
        self,
        positions_wavelengths: Array,
        axes: Sequence[Array],
        longest_step: float,
        steps: int,
        limits: Array | None = None,
    ) -> None:
        self.positions = positions_wavelengths
        self._shape = tuple(map(len, axes))
        self._longest_step = longest_step
        self._steps = steps
        self._limits = limits
        self.grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        self.steering = steering_vector(positions_wavelengths, *self.grid.T)

    def lobes(self, height: Array, lowest: Array) -> tuple[Array, Array]:
        """Return the local maxima of `height`, shaped (row, direction), that reach `lowest`, shaped (row, 1).

        Returns the row of each, and its angles as (lobe, angle).
        """
        keep = (height >= lowest).reshape(-1, *self._shape)
        height = height.reshape(-1, *self._shape)
        for axis in range(1, height.ndim):
            here = np.moveaxis(keep, axis, 0)
            rise = np.moveaxis(np.diff(height, axis=axis), axis, 0)
            here[1:] &= rise > 0
            here[:-1] &= rise <= 0
        row, cell = np.nonzero(keep.reshape(len(keep), len(self.grid)))
        return row, self.grid[cell]

    def refine(self, angles: Array, fit_at: Callable[[Array], Fit]) -> tuple[Array, Fit]:
        """Return the refined angles, shaped (..., angle) as they are given, and the fit there."""
        for _ in range(self._steps):
            angles = angles + np.clip(fit_at(angles).step, -self._longest_step, self._longest_step)
            if self._limits is not None:
                angles = np.clip(angles, *self._limits.T)
        return angles, fit_at(angles)
