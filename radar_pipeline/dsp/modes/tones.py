"""Fits the tones of a tile: seed, frequency EKF, phase filter.

It takes the strongest, searches what that leaves, and refits all together, until the next is one that white noise
could explain.
"""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import constants, noise
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters import frequency, joint, spectrum
from radar_pipeline.dsp.filters.spectrum import PLAIN
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, load, splat, store

SETTLED = 0.3  # deviations: a frequency this near the likelihood's peak stands as it is
MOST_REFINEMENTS = 8
_CONVERGING = 1 / 16  # the square of a step over that of the one before
_FAR_OFF = 0.1  # of the residual, that a step promises to remove
_HOPELESS = 0.75  # of the threshold for a tone, in a fit
_HOPELESS_PEAK = 0.45  # the same in a tapered spectrum, which shows a tone at a half to two thirds of its energy
_W, _DRIFT, _HEIGHT = range(3)


@inline_kernel
def edges(parameters: Parameters) -> tuple[float, float]:
    """Under half a cycle a tone cannot be told from drifting DC, and at half the rate a real tone has no phase."""
    shape = parameters.shape
    if not parameters.removes_dc:
        return -1.0, math.inf
    return math.pi / shape.window, math.pi - 0.5 * math.pi / shape.window if shape.parts == 1 else math.inf


@kernel
def allowed(w: float, parameters: Parameters) -> float:
    lowest, highest = edges(parameters)
    if parameters.shape.parts == 1:
        return min(max(w, lowest), highest)
    if abs(w) > math.pi:
        w -= math.copysign(2 * math.pi, w)
    return w if abs(w) > lowest else math.copysign(lowest, w)


@inline_kernel
def is_too_slow(fit: Record, lane: int, flags: int, parameters: Parameters) -> bool:
    is_clean = parameters.removes_dc and not flags & result_table.POOR_FIT
    doubt = constants.CLEAR_OF_DRIFT * math.sqrt(fit.frequency_variance[lane]) if is_clean else 0.0
    return not abs(fit.frequency[lane]) > edges(parameters)[0] + doubt


@inline_kernel
def energy_of(fit: Record, lane: int, channels: int) -> float:
    total = 0.0
    for k in range(channels):
        total += fit.explained[k, lane]
    return total / 2


@inline_kernel
def is_settled(fit: Record, lane: int) -> bool:
    return not fit.step[lane] ** 2 > SETTLED**2 * fit.frequency_variance[lane]


@inline_kernel
def take_last_step(fit: Record, lane: int, parameters: Parameters) -> None:
    """For a fit that has stopped short. So small a step moves every channel's phase alike."""
    if abs(fit.step[lane]) < math.pi / parameters.shape.window and not is_settled(fit, lane):
        fit.frequency[lane] = allowed(fit.frequency[lane] + fit.step[lane], parameters)


@kernel
def run_ekf(context: Context, values: Array, estimates: Array) -> None:
    """Replace each lane's seed by the EKF's estimate, unless the filter has lost its lock."""
    work, shape = context.work, context.parameters.shape
    seeds = work.lanes[0].before_ekf[:]
    store(load(estimates), seeds)
    if shape.window <= frequency.LONGEST_IN_FLOAT32:
        frequency.estimate(work.quick_filters[0], values, shape, estimates)
    else:
        frequency.estimate(work.filters[0], values, shape, estimates)
    for lane in range(LANES):
        kept_lock = abs(estimates[lane] - seeds[lane]) < 2 * math.pi / shape.window
        estimates[lane] = allowed(estimates[lane], context.parameters) if kept_lock else seeds[lane]


@kernel
def fit_tones(context: Context, band_count: int) -> int:
    """Up to `wanted` for each lane, and returns the most that any lane has.

    Each band that has a `seed_number` gives that tone's seed, and the other seeds are among the `tone_cells`.
    It leaves their fits, with no taper, in `work.fits`, and what they leave in `work.residual` and its spectra.
    """
    parameters, work, both = context.parameters, context.work, context.work.joint
    shape, lanes, count = parameters.shape, work.lanes[0], 0
    for tone in range(parameters.tones):
        store(splat(0.0), both.used, 1 + tone)
    for tone in range(parameters.tones):
        if not _seed(context, tone, band_count):
            break
        if not tone:
            joint.start(both, work.values, shape, PLAIN)
        settle(context, tone + 1, PLAIN, SETTLED)
        joint.export(both, tone + 1, tone, shape, parameters.reference, work.fits[tone])
        any_kept = any_dropped = False
        for lane in range(LANES):
            if not both.used[1 + tone, lane]:
                continue
            needed = parameters.thresholds[0].tone_power[int(work.survey.live[lane])]
            stands = lanes.is_in_echo[lane] or noise.stands_in_white_noise(work.fits[tone], lane, shape, needed)
            if stands and _are_apart(context, tone, lane) and not _is_fading(context, tone, lane, band_count):
                any_kept = True
                lanes.wanted[lane] -= 1
            else:
                any_dropped, both.used[1 + tone, lane], lanes.wanted[lane] = True, 0.0, 0
                for other in range(tone):
                    for order in range(2):
                        both.values[order, other, lane] = work.saved[order, other, lane]
        count += any_kept
        if any_dropped and tone:
            joint.fit(both, count, work.values, shape, PLAIN)
        if not any_kept:
            break
        leave_residual(context, count)
    if 0 < count < parameters.tones and parameters.most_drift:
        leave_residual(context, count)  # the search for one more has written over its spectra
    return count


@kernel
def export_tones(context: Context, count: int, taper: int) -> None:
    parameters, work = context.parameters, context.work
    for tone in range(count):
        out = work.fits[taper * parameters.tones + tone]
        joint.export(work.joint, count, tone, parameters.shape, parameters.reference, out)


@kernel
def leave_residual(context: Context, count: int) -> None:
    parameters, work = context.parameters, context.work
    joint.subtract(work.joint, count, work.values, parameters.shape, work.residual)
    spectrum.transform(
        work.residual, parameters.shape, work.transform, 0.0, parameters.removes_dc, work.residual_spectra
    )


@kernel
def _seed(context: Context, tone: int, band_count: int) -> bool:
    """Start one more tone at the EKF's estimate, in the lanes that want one. Returns whether any does."""
    parameters, work, both = context.parameters, context.work, context.work.joint
    lanes, values = work.lanes[0], work.residual if tone else work.values
    if not _any(lanes.wanted):
        return False
    _mark_seed_cells(context, tone, band_count, work.kept_cells)
    _search(context, values, tone, work.kept_cells)
    for lane in range(LANES):
        live = work.survey.live[lane]
        least = 1 + _HOPELESS_PEAK * (parameters.thresholds[0].tone[int(live)] / live - 1) if tone else 0.0
        lanes.is_moving[lane] = lanes.wanted[lane] > 0 and lanes.seed[_HEIGHT, lane] > least
        lanes.wanted[lane] *= lanes.is_moving[lane]
        both.used[1 + tone, lane] = lanes.is_moving[lane]
    if not _any(lanes.is_moving):
        return False
    for order in range(2):
        store(load(lanes.seed, order), both.values, order, tone)
        for other in range(tone):
            store(load(both.values, order, other), work.saved, order, other)
    if both.orders == 1:
        run_ekf(context, values, both.values[_W, tone])
        return True
    joint.update_carrier(both, tone)
    frequency.run_drifting(work.filters[0], values, parameters.shape, both.carriers[1 + tone], lanes.ekf_step)
    for lane in range(LANES):
        if abs(lanes.ekf_step[_W, lane]) < 2 * math.pi / parameters.shape.window:  # or else it has lost its lock
            _move(context, tone, lane, lanes.ekf_step[_W, lane], lanes.ekf_step[_DRIFT, lane])
    return True


@kernel
def _mark_seed_cells(context: Context, tone: int, band_count: int, out: Array) -> None:
    """Mark where to look for a tone's seed, which is never close to an earlier tone. It sets `is_in_echo`."""
    work, cells, lanes = context.work, context.parameters.cells, context.work.lanes[0]
    store(splat(0.0), lanes.is_in_echo)
    out.fill(0.0)
    for number in range(band_count):
        for lane in range(LANES):
            lanes.is_taken[lane] = work.bands.found[number].seed_number[lane] == tone
            lanes.is_in_echo[lane] += lanes.is_taken[lane]
        sums.add(out, work.bands.insides[number], load(lanes.is_taken))
    sums.add(out, work.tone_cells, 1.0 - load(lanes.is_in_echo))
    for other in range(tone):
        centre = load(work.joint.values, _W, other) * (cells.length / (2 * math.pi))
        sums.mark(cells, centre, splat(-1.0), splat(float(constants.GUARD_CELLS)), cells.usable, work.survey.weights)
        sums.remove(out, work.survey.weights, splat(1.0))


@inline_kernel
def _any(flags: Array) -> bool:
    total = 0
    for lane in range(LANES):
        total += flags[lane] > 0
    return total > 0


@kernel
def _search(context: Context, values: Array, tone: int, candidates: Array) -> None:
    """Put the best peak in each lane's `seed`. With drift, it tries de-chirped spectra two cells of sweep apart."""
    parameters, work = context.parameters, context.work
    shape, cells, seed, peaks = parameters.shape, parameters.cells, work.lanes[0].seed, work.lanes[0].peak[:]
    reach = math.ceil(parameters.most_drift * shape.window**2 / (4 * math.pi))
    power = work.residual_spectra.power if tone or reach else work.spectra.power
    for lane in range(LANES):
        seed[_W, lane], seed[_DRIFT, lane], seed[_HEIGHT, lane] = 1.0, 0.0, 0.0
    for step in range(-reach, reach + 1):
        drift = parameters.most_drift * step / max(reach, 1)
        if reach:
            spectrum.transform(values, shape, work.transform, drift, parameters.removes_dc, work.residual_spectra)
        sums.highest_peaks(cells, power, candidates, peaks)
        for lane in range(LANES):
            if peaks[lane] < 0:
                continue
            # A parabola through the logarithms fits the Hann lobe to a few hundredths of a cell.
            at = int(peaks[lane])
            height = float(power[at, lane])
            lower, upper = sums.cell_at(cells, at - 1), sums.cell_at(cells, at + 1)
            left, right = math.log(power[lower, lane] / height), math.log(power[upper, lane] / height)
            shift = 0.5 * (left - right) / (left + right)
            if abs(shift) <= 0.5 and cells.usable[lower] * cells.usable[upper]:
                height *= math.exp((right - left) * shift / 4)
            else:
                shift = 0.0
            if height > seed[_HEIGHT, lane]:
                w = allowed((cells.frequency[at] + shift) * (2 * math.pi / cells.length), parameters)
                seed[_W, lane], seed[_DRIFT, lane], seed[_HEIGHT, lane] = w, drift, height


@kernel
def _move(context: Context, tone: int, lane: int, by_w: float, by_drift: float) -> bool:
    """Within the limits of the settings, and no further than the fit's main lobe. Returns whether it moved."""
    parameters, values = context.parameters, context.work.joint.values
    length, before = parameters.shape.window, values[_W, tone, lane]
    values[_W, tone, lane] = allowed(before + min(max(by_w, -math.pi / length), math.pi / length), parameters)
    if not parameters.most_drift:
        return bool(values[_W, tone, lane] != before)
    one_step = 4 * math.pi / length**2
    drift, most = values[_DRIFT, tone, lane] + min(max(by_drift, -one_step), one_step), parameters.most_drift + one_step
    values[_DRIFT, tone, lane] = min(max(drift, -most), most)
    return True


@kernel
def settle(context: Context, count: int, taper: int, tolerance: float) -> None:
    """Run the phase filter. Where its sums show the parameters to be off, linearise again about the whole window.

    That is the iterated form of the EKF. It is needed where the EKF's model falls short: a tone of few cycles over an
    unknown DC level, a very weak echo, or a second tone. Only lanes that are `is_moving` are changed.
    """
    both, lanes = context.work.joint, context.work.lanes[0]
    values = context.parameters.shape.window * context.parameters.shape.channels
    for attempt in range(MOST_REFINEMENTS + 1):
        joint.fit(both, count, context.work.values, context.parameters.shape, taper)
        for lane in range(LANES):
            off = step = 0.0
            for p in range(both.orders * count):
                off = max(off, both.steps[p, lane] ** 2 / both.covariance[p, p, lane])
                step += both.steps[p, lane] ** 2
            # Tones converge at once, or stay far off until they do. What only creeps on is no set of tones.
            has_promise = attempt == 0 or step < _CONVERGING * lanes.last_step[lane] or off > _FAR_OFF * values
            may_move = lanes.is_moving[lane] and off > tolerance**2 and has_promise and attempt < MOST_REFINEMENTS
            lanes.is_moving[lane], lanes.last_step[lane] = False, step
            if may_move and not (taper == PLAIN and _is_hopeless(context, count - 1, lane)):
                for tone in range(count):
                    if both.used[1 + tone, lane]:
                        by_drift = both.steps[(both.orders - 1) * count + tone, lane]
                        lanes.is_moving[lane] |= _move(context, tone, lane, both.steps[tone, lane], by_drift)
        if not _any(lanes.is_moving):
            return


@kernel
def _is_hopeless(context: Context, tone: int, lane: int) -> bool:
    """Takes the log likelihood ratio from above, and adds twice what the step promises."""
    both, shape = context.work.joint, context.parameters.shape
    ratio = both.steps[tone, lane] ** 2 / both.covariance[tone, tone, lane]
    for k in range(shape.channels):
        power = both.amplitudes[k, 1 + tone, 0, lane] ** 2 + both.amplitudes[k, 1 + tone, 1, lane] ** 2
        ratio += power * shape.window * shape.parts / (4 * both.noise[k, lane])
    return bool(ratio < _HOPELESS * context.parameters.thresholds[0].tone[int(context.work.survey.live[lane])])


@kernel
def _are_apart(context: Context, last: int, lane: int) -> bool:
    values, least = context.work.joint.values, constants.GUARD_CELLS * 2 * math.pi / context.parameters.shape.window
    for tone in range(last + 1):
        for other in range(tone):
            apart = abs(values[_W, tone, lane] - values[_W, other, lane])
            if not min(apart, 2 * math.pi - apart) >= least:
                return False
    return True


@kernel
def band_of(context: Context, tone: int, lane: int, band_count: int) -> int:
    """Return the echo's band that a tone lies in, or -1. Of two it is the later, which is a line on the earlier."""
    cells, found = context.parameters.cells, -1
    cell = context.work.joint.values[_W, tone, lane] * cells.length / (2 * math.pi)
    for number, band in enumerate(context.work.bands.found[:band_count]):
        apart = abs(cell - band.centre[lane])
        if band.is_echo[lane] and min(apart, abs(cells.period - apart)) <= band.half[lane] + 0.5:
            found = number
    return found


@kernel
def _is_fading(context: Context, tone: int, lane: int, band_count: int) -> bool:
    """Whether a tone is a weak second one in a band of one direction, as an echo that fades would leave."""
    work, number = context.work, band_of(context, tone, lane, band_count)
    if number < 0 or work.bands.found[number].seed_number[lane] == tone or work.bands.found[number].is_mixed[lane]:
        return False
    return energy_of(work.fits[tone], lane, context.parameters.shape.channels) < constants.DEPTH
