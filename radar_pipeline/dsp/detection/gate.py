"""The variance gate, and the noise floor that it compares against.

The floor of a bin and channel is the running mean of its variance in quiet windows. Three rules keep it from latching:
a window far above *or below* the floor is examined by a fit; an examined window teaches only what the fit leaves
over; and every bin is examined once in AUDIT_WINDOWS, which finds an echo that rose too slowly to open the gate.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.constants import FLOOR_MEMORY
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel
from radar_pipeline.dsp.simd.lanes import aligned_zeros
from radar_pipeline.settings import Settings

AUDIT_WINDOWS = 64
GIVEN = FLOOR_MEMORY + 1  # the age of a floor that comes from the settings

QUIET, SPOILED, OPEN, AUDITED = range(4)

# What becomes of a window that has passed the gate. Each has a counter, named `windows_` and its name.
OUTCOMES = (
    *("reported", "only_noise", "no_direction", "broadband", "out_of_range"),
    *("too_slow", "too_weak", "clutter", "not_locked"),
)
REPORTED, ONLY_NOISE, NO_DIRECTION, BROADBAND, OUT_OF_RANGE, TOO_SLOW, TOO_WEAK, CLUTTER, NOT_LOCKED = range(
    len(OUTCOMES)
)

COUNTERS = ("values_not_finite", "windows_spoiled", "windows_open", *(f"windows_{name}" for name in OUTCOMES))

# The running totals of COUNTERS, and the closest that any window came to the gate's threshold.
TALLY = np.dtype(
    [
        ("values_not_finite", np.int64),
        ("windows_spoiled", np.int64),
        ("windows_open", np.int64),
        ("outcomes", np.int64, (len(OUTCOMES),)),
        ("strongest_bin", np.int64),
        ("strongest_ratio", np.float64),
        ("strongest_variance", np.float64),
    ],
    align=True,
)


class Gate(NamedTuple):
    threshold: float  # an absolute variance, or NaN to follow the floor
    floor: Array  # (bin, channel)
    age: Array  # (bin): windows in the floor's mean, at most FLOOR_MEMORY; or GIVEN


def new_gate(settings: Settings, bins: int, channels: int) -> Gate:
    threshold, noise = settings.gate.threshold, settings.estimator.noise_variance
    floor, age = (0.0, 0) if noise == "auto" else (noise, GIVEN)
    fixed = math.nan if threshold == "auto" else threshold
    return Gate(fixed, np.full((bins, channels), floor), np.full(bins, age))


def new_tally() -> Array:
    return aligned_zeros(1, TALLY)


def levels(gate: Gate, variance: Array, thresholds: Array) -> Array:
    """For display: each bin's mean variance, and the floor and threshold that stand to it as `decide` has them."""
    live = np.count_nonzero(variance > 0, axis=1)
    with np.errstate(all="ignore"):
        mean = variance.sum(1) / live
        floor = mean * live / np.where(variance > 0, variance / gate.floor, 0).sum(1)
        floor[floor == 0] = np.nan
        automatic = floor * thresholds["opens"][0][live, gate.age]
    return np.array([mean, floor, automatic if math.isnan(gate.threshold) else np.full(len(mean), gate.threshold)])


@inline_kernel
def count_live(variance: Array) -> int:
    live = 0
    for k in range(len(variance)):
        live += variance[k] > 0
    return live


@inline_kernel
def total_of(variance: Array) -> float:
    total = 0.0
    for k in range(len(variance)):
        total += variance[k]
    return total


@inline_kernel
def over_floor(gate: Gate, bin_: int, variance: Array) -> tuple[float, int]:
    """The mean of variance / floor over the live channels, and their number. Infinite while a floor is unknown."""
    total, live, floor = 0.0, 0, gate.floor[bin_]
    for k in range(len(variance)):
        total, live = total + (variance[k] / floor[k] if variance[k] > 0 else 0.0), live + (variance[k] > 0)
    return total / max(live, 1), live


@inline_kernel
def agrees(gate: Gate, bin_: int, ratio: float, live: int, thresholds: Record) -> bool:
    """Whether noise at the floor could have given this ratio. Less noise than the settings state is no surprise."""
    age = gate.age[bin_]
    return bool(ratio < thresholds.risen[live, age] and (ratio > thresholds.fallen[live, age] or age == GIVEN))


@inline_kernel
def decide(
    gate: Gate, bin_: int, variance: Array, has_tone: bool, audit: bool, thresholds: Record, tally: Record
) -> int:
    """Say whether a window is to be examined, and learn from it if not. The two flags open an automatic gate."""
    ratio, live = over_floor(gate, bin_, variance)
    total, is_usual = total_of(variance), agrees(gate, bin_, ratio, live, thresholds)
    if not math.isfinite(total):
        tally.windows_spoiled += 1
        return SPOILED
    if live == 0:
        return QUIET
    if math.isnan(gate.threshold):
        excess = ratio / thresholds.opens[live, gate.age[bin_]]
        is_open = has_tone or excess > 1 or not is_usual
    else:
        excess = total / live / gate.threshold
        is_open = excess > 1
    if tally.strongest_ratio < excess < math.inf:
        tally.strongest_ratio, tally.strongest_variance, tally.strongest_bin = excess, total / live, bin_
    tally.windows_open += is_open
    if is_open or (audit and math.isnan(gate.threshold)):
        return OPEN if is_open else AUDITED
    learn(gate, bin_, variance, is_usual)
    return QUIET


@inline_kernel
def count_outcome(tally: Record, state: int, outcome: int, outcomes: Array, at: int) -> None:
    """A window that was only audited counts as open if it gave a row."""
    if state == OPEN or outcome == REPORTED:
        tally.windows_open += state != OPEN
        tally.outcomes[outcome] += 1
        outcomes[at] = 1 + outcome


@inline_kernel
def learn(gate: Gate, bin_: int, noise: Array, does_agree: bool) -> None:
    """Add one window's noise to the floor, or start the floor again from it if the two disagree."""
    if gate.age[bin_] == GIVEN:
        return
    age = min(gate.age[bin_] + 1, FLOOR_MEMORY) if does_agree else 1
    gate.age[bin_], weight, floor = age, 1 / age, gate.floor[bin_]
    for k in range(len(noise)):
        floor[k] = (1 - weight) * floor[k] + weight * noise[k] if noise[k] > 0 else floor[k]
