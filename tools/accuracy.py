"""Prints the tables of docs/accuracy.md, and draws its plot.

python tools/accuracy.py --plot docs/images/accuracy.png
"""

import argparse
import itertools
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import papers
from papers import rms
from scipy import ndimage, stats
from scipy.signal import lfilter

import radar_pipeline
from radar_pipeline import methods
from radar_pipeline.core.angles import wrap
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.simulation import frequency_bound_rad, phase_difference_bound_rad

WINDOW, CHANNELS = 128, 4
SNRS_DB = (-10, -5, 0, 5, 10, 20, 30, 40)
PAPER_TABLE = {0.01: 0.12, 0.05: 0.82, 0.1: 3.37}  # noise variance: mean absolute error of w, in percent
OURS = "radar-pipeline"

Rng = np.random.Generator


def measure(samples: Array, gate: dict[str, Any] | None = None, **estimator: Any) -> radar_pipeline.Measurements:
    """At this sample rate `frequency_hz` is in radians a sample."""
    settings = {"stream": {"sample_rate_hz": 2 * np.pi}, "gate": gate, "estimator": estimator}
    return radar_pipeline.process(samples, settings)


def print_table(title: str, header: Iterable[object], rows: dict[str, list[str]], align: str = "---:") -> None:
    cells = list(map(str, header))
    print(f"\n{title}\n\n| {' | '.join(cells)} |\n|---|{f'{align}|' * (len(cells) - 1)}")
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(row)} |")


def covered(errors: Array, deviations: Array) -> str:
    return f"{np.mean((np.abs(errors) < 1.96 * deviations)[~np.isnan(errors + deviations)]):.1%}"


def papers_scenario(rng: Rng, trials: int) -> None:
    """One real channel, amplitude 2, w = 0.451, 200 samples. Paper mode gets a window before them to open its gate."""
    w, length = 0.451, 200
    rows: dict[str, list[str]] = {}
    for variance, printed in PAPER_TABLE.items():
        tone = 2 * np.sin(w * np.arange(3 * length)[:, None, None] + rng.uniform(0, 2 * np.pi, trials))
        tone[:length] = 0
        samples = tone + np.sqrt(variance) * rng.standard_normal(tone.shape)
        cells = {"The paper's table, mean": f"{printed}"}
        for label, band in (("started at the true alpha", [w - 0.1, w + 0.1]), ("started at alpha = 0", "all")):
            gate = {"window": length, "threshold": 1}
            found = measure(samples, gate, mode="paper", noise_variance=variance, frequency_range_hz=band)
            percent = np.full(trials, 100.0)  # a run with no result counts as wholly wrong
            percent[found.bin] = 100 * np.abs(found.frequency_hz / w - 1)
            cells[f"Paper mode, {label}: mean"] = f"{percent.mean():.3g}"
            cells[f"Paper mode, {label}: median"] = f"{np.median(percent):.3g}"
            cells[f"Paper mode, {label}: runs over 1% off"] = f"{np.mean(percent > 1):.1%}"
        found = measure(samples[-length:], {"window": length})
        cells["Optimal mode, mean"] = f"{100 * np.abs(found.frequency_hz / w - 1).mean():.3g}"
        bound = np.sqrt(2 / np.pi) * frequency_bound_rad(length, 2 / variance, False)
        cells["Cramer-Rao bound, mean"] = f"{100 * bound / w:.3g}"
        for name, cell in cells.items():
            rows.setdefault(name, []).append(cell)
    print_table(
        "Absolute error of the frequency in the paper's scenario, in percent", ["Noise variance", *PAPER_TABLE], rows
    )


def noise(rng: Rng, shape: tuple[int, ...], is_complex: bool = True) -> Array:
    return papers.noise(rng, *shape) if is_complex else rng.standard_normal(shape)


def tone(length: int, w: Array, phases: Array, snr_db: float, drift: Array | float = 0.0) -> Array:
    t = (np.arange(length) - (length - 1) / 2)[:, None, None]
    return np.asarray(10 ** (snr_db / 20) * np.exp(1j * (w * t + drift * t * t / 2 + phases)))


def draw(rng: Rng, trials: int) -> tuple[Array, Array, Array]:
    """Frequencies, phases (channel, trial), and the true differences (trial, channel - 1)."""
    phases = rng.uniform(-np.pi, np.pi, (CHANNELS, trials))
    return rng.uniform(0.3, 2.0, trials), phases, (phases[1:] - phases[0]).T


def fft_peak(samples: Array) -> Array:
    spectrum = np.fft.fft(samples, axis=0)
    return np.asarray(spectrum[(np.abs(spectrum) ** 2).sum(1).argmax(0), :, np.arange(samples.shape[2])])


def cross_correlation(samples: Array) -> Array:
    return np.asarray((samples * samples[:, :1].conj()).sum(0).T)


def eigenvector(samples: Array) -> Array:
    return np.linalg.eigh(np.einsum("nkb,nlb->bkl", samples, samples.conj()))[1][:, :, -1]


PEERS: dict[str, Callable[[Array], Array]] = {
    "FFT peak": fft_peak,
    "Cross-correlation": cross_correlation,
    "Covariance eigenvector": eigenvector,
}


def against_snr(rng: Rng, trials: int) -> dict[str, list[float]]:
    """Errors over the bound. The other methods have no gate, so ours is the spectral one."""
    ratios: dict[str, list[float]] = {name: [] for name in (OURS, *PEERS)}
    notes: dict[str, list[str]] = {"Windows with a result": [], "Inside our 95% interval": []}
    for snr_db in SNRS_DB:
        w, phases, truth = draw(rng, trials)
        samples = tone(WINDOW, w, phases, snr_db) + noise(rng, (WINDOW, CHANNELS, trials))
        bound = float(phase_difference_bound_rad(WINDOW, 10 ** (snr_db / 10), True))
        found = measure(samples, {"detector": "spectral"})
        errors = wrap(found.phase_diff_rad[:, 1:] - truth[found.bin])
        ratios[OURS].append(rms(errors) / bound)
        notes["Windows with a result"].append(f"{len(found) / trials:.1%}")
        notes["Inside our 95% interval"].append(covered(errors, found.phase_diff_std_rad[:, 1:]))
        for name, peer in PEERS.items():
            phasors = peer(samples)
            ratios[name].append(rms(wrap(np.angle(phasors[:, 1:] * phasors[:, :1].conj()) - truth)) / bound)
    rows = {name: [f"{ratio:.2f}" for ratio in row] for name, row in ratios.items()}
    print_table("RMS error of a phase difference over the Cramer-Rao bound", ["SNR (dB)", *SNRS_DB], rows | notes)
    return ratios


def other_scenes(rng: Rng, trials: int) -> None:
    """A 20 dB tone in scenes that are not one steady complex tone in white noise. The third window is scored."""
    w, phases, truth = draw(rng, trials)
    shape, one_bin = (3 * WINDOW, CHANNELS, trials), 2 * np.pi / WINDOW
    echo, white, other = tone(shape[0], w, phases, 20), noise(rng, shape), draw(rng, trials)[1]
    real = np.sqrt(2) * echo.real + noise(rng, shape, False)
    slow = one_bin * rng.uniform(1, 2, trials)
    few_cycles = np.sqrt(2) * (tone(shape[0], slow, phases, 20) + white).real + 30
    red = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], white, axis=0)
    scenes: dict[str, tuple[Array, Array, dict[str, Any]]] = {
        "Real samples": (real, w, {}),
        "Real samples, 1 to 2 cycles in a window": (few_cycles, slow, {}),
        "Sweeping 4 FFT bins in a window": (tone(WINDOW, w, phases, 20, 4 * one_bin / WINDOW) + white[:WINDOW], w, {}),
        "Noise 10 dB stronger that all channels share": (
            echo + white + noise(rng, (shape[0], 1, trials)) * 10**0.5,
            w,
            {},
        ),
        "Red noise, AR(1) with 0.9": (echo + red, w, {}),
    }
    for apart in (6.5, 2.5, 1):
        second = tone(shape[0], w + apart * one_bin, other, 17)
        scenes[f"A tone 3 dB weaker, FFT bins apart: {apart}"] = (echo + second + white, w, {})
    scenes["Paper mode, real samples, started at alpha = 0"] = (real / 10, w, {"mode": "paper", "noise_variance": 0.01})
    rows = {}
    for name, (samples, true_w, estimator) in scenes.items():
        found = measure(samples, **estimator)
        found = found[found.start_sample == len(samples) - WINDOW]
        errors = wrap(found.phase_diff_rad[:, 1:] - truth[found.bin])
        bound = phase_difference_bound_rad(WINDOW, 100, np.iscomplexobj(samples))
        rows[name] = [
            f"{len(found) / trials:.0%}",
            f"{rms(errors) / bound:.2f}",
            covered(errors, found.phase_diff_std_rad[:, 1:]),
            covered(found.frequency_hz - true_w[found.bin], found.frequency_std_hz),
            f"{found.poor_fit.mean():.0%}",
        ]
    header = ["Scene", "Found", "Error over the white-noise bound", "Phase in 95%", "Frequency in 95%", "`poor_fit`"]
    print_table("Other scenes", header, rows)


def spread_echoes(rng: Rng, trials: int) -> None:
    """Random echoes with a Gaussian spectrum, each at exactly its SNR, in a bin with no history."""
    rows: dict[str, list[str]] = {}
    for width, snr_db in itertools.product((1, 3, 10, np.inf), (0, 10, 30)):
        _, phases, truth = draw(rng, trials)
        apart = (
            wrap(2 * np.pi * np.fft.fftfreq(4 * WINDOW)[:, None] - rng.uniform(1.2, 2, trials)) * WINDOW / (2 * np.pi)
        )
        wave = np.fft.ifft(np.exp(-((apart / width) ** 2) / 4) * noise(rng, apart.shape), axis=0)[:WINDOW]
        wave *= 10 ** (snr_db / 20) / np.sqrt(np.mean(np.abs(wave) ** 2, 0))
        samples = wave[:, None] * np.exp(1j * phases) + noise(rng, (WINDOW, CHANNELS, trials))
        found = measure(samples, broadband=width == np.inf)
        errors = wrap(found.phase_diff_rad[:, 1:] - truth[found.bin])
        ratio = rms(errors) / phase_difference_bound_rad(WINDOW, 10 ** (snr_db / 10), True)
        cell = f"{len(found) / trials:.0%}, {ratio:.2f}, {covered(errors, found.phase_diff_std_rad[:, 1:])}"
        rows.setdefault("The whole band, `estimator.broadband`" if width == np.inf else f"{width}", []).append(cell)
    print_table("Found, error over the bound, phase in 95%", ["RMS width in FFT bins", "0 dB", "10 dB", "30 dB"], rows)


def backgrounds(rng: Rng, shape: tuple[int, int, int]) -> dict[str, Array]:
    """Return noise of several colours, independent between the channels but for the last."""
    white, other = (noise(rng, (shape[0] + 4 * WINDOW, *shape[1:])) for _ in range(2))
    kinds = {
        "White": white,
        "AR(1) with 0.9": lfilter([1], [1, -0.9], white, axis=0),
        "A random walk": white.cumsum(0),
        "A hump of 20 dB about 0 Hz": lfilter(2.5 * np.hanning(9), 1, white, axis=0) + other,
        "White, shared by the channels": white + 2 * other[:, :1],
    }
    return {name: values[4 * WINDOW :] for name, values in kinds.items()}


def fft_cfar(samples: Array, rate: float) -> Array:
    """Return the highest line of each window and bin in cycles a sample, or NaN: a Hann FFT and an OS-CFAR."""
    windows, channels = samples.reshape(-1, WINDOW, *samples.shape[1:]), samples.shape[1]
    tapered = (windows - windows.mean(1, keepdims=True)) * np.hanning(WINDOW)[:, None, None]
    power, training = np.sum(np.abs(np.fft.fft(tapered, axis=1)) ** 2, 2), np.abs(np.arange(-18, 19)) > 2
    level = ndimage.median_filter(power, footprint=training[None, :, None], mode="wrap")
    factor = stats.f.isf(rate / WINDOW, 2 * channels, 2 * channels * 10) * channels / stats.gamma.median(channels)
    lines = power * (power > factor * level)
    return np.where(lines.any(1), np.fft.fftfreq(WINDOW)[lines.argmax(1)], np.nan)


def false_alarms(rng: Rng, trials: int) -> None:
    """Noise alone, with the gate held open: at a rate of 1e-3, whose counts can be read, and at the default."""
    rows: dict[str, list[str]] = {}
    for channels in (1, 4, 16):
        bins = trials // channels
        for name, samples in backgrounds(rng, (20 * WINDOW, channels, bins)).items():
            counts = [len(measure(samples, {"false_alarm_rate": rate, "threshold": 0})) for rate in (1e-3, 1e-6)]
            counts.append(int(np.isfinite(fft_cfar(samples, 1e-6)).sum()))
            rows.setdefault(name, []).append(", ".join(f"{count / (20 * bins) * 1e3:.2g}" for count in counts))
    print_table("False rows in 1,000 windows: at 1e-3, at 1e-6, and the FFT's at 1e-6", ["Channels", 1, 4, 16], rows)


def lines_on_a_hump(rng: Rng, trials: int) -> None:
    """The share of lines that we find, and that the FFT does, by their height over the hump beneath them."""
    rows: dict[str, list[str]] = {}
    for (channels, heights_db), w in itertools.product({1: (14, 17, 20), 4: (7, 10, 13)}.items(), (0.3, 0.8)):
        hump = backgrounds(rng, (WINDOW, channels, trials))["A hump of 20 dB about 0 Hz"]
        beneath = 1 + abs(np.polyval(2.5 * np.hanning(9), np.exp(1j * w))) ** 2
        for height_db in heights_db:
            snr_db = height_db + 10 * np.log10(1.5 * beneath / WINDOW)
            samples = hump + tone(WINDOW, np.full(trials, w), rng.uniform(-3, 3, (channels, trials)), snr_db)
            found = measure(samples, {"detector": "spectral"}).frequency_hz, 2 * np.pi * fft_cfar(samples, 1e-6)
            ours, theirs = (np.sum(np.abs(each - w) < 2 * np.pi / WINDOW) / trials for each in found)
            name = f"{channels} channel{'s' * (channels > 1)}, on its {'top' if w < 0.5 else 'skirt'}"
            rows.setdefault(name, []).append(f"{height_db} dB: {ours:.0%}, {theirs:.0%}")
    print_table("Lines on a hump", ["Scene", "Faint", "Near the threshold", "Clear"], rows)


def hard_scenes(rng: Rng, trials: int) -> None:
    """One window of each, with the setting that is meant for it."""
    w, phases, truth = draw(rng, trials)
    w, white, one_bin = w + 0.4, noise(rng, (WINDOW, CHANNELS, trials)), 2 * np.pi / WINDOW
    sweep = rng.uniform(-12, 12, trials) * one_bin / WINDOW
    strong = tone(WINDOW, w + one_bin * rng.uniform(3, 8, trials), draw(rng, trials)[1], 35)
    drifting = {"max_drift_hz_per_s": 12 * one_bin / WINDOW * 2 * np.pi}
    scenes: dict[str, tuple[float, Array, dict[str, Any], dict[str, Any]]] = {
        "-10 dB, `gate.detector: spectral`": (-10, tone(WINDOW, w, phases, -10), {"detector": "spectral"}, {}),
        "0 dB, sweeping up to 12 FFT bins, `estimator.max_drift_hz_per_s`": (
            0,
            tone(WINDOW, w, phases, 0, sweep),
            {},
            drifting,
        ),
        "5 dB, 3 to 8 FFT bins from a tone of 35 dB, `estimator.max_tones: 3`": (
            5,
            tone(WINDOW, w, phases, 5) + strong,
            {},
            {"max_tones": 3},
        ),
    }
    rows = {}
    for name, (snr_db, echoes, gate, estimator) in scenes.items():
        everything, last = measure(echoes + white, gate, **estimator), int("max_tones" in estimator)
        found = everything[everything.tone == last]
        errors = wrap(found.phase_diff_rad[:, 1:] - truth[found.bin])
        ratio = rms(errors) / phase_difference_bound_rad(WINDOW, 10 ** (snr_db / 10), True)
        rows[name] = [
            f"{len(found) / trials:.1%}",
            f"{ratio:.2f}",
            covered(errors, found.phase_diff_std_rad[:, 1:]),
            str(np.sum(everything.tone > last)),
        ]
    print_table(
        "Scenes that need a setting",
        ["Scene and setting", "Found", "Error over the bound", "Phase in 95%", "Invented tones"],
        rows,
    )


def companion_papers(rng: Rng) -> None:
    scalar, still, moving = papers.scalar_filter(rng), papers.stationary_losses(rng), papers.moving_losses(rng)
    sweeps, beatty = papers.sensitivity(rng), papers.beatty_standard(rng)
    adjacent, close = papers.two_reflectors(rng, 11, 0.001)[0], papers.two_reflectors(rng, 13, 0.05)[0]

    def listed(values: Iterable[float], form: str) -> str:
        return ", ".join(format(value, form) for value in values)

    rows = {
        "Scalar filter: c, R and K are found within 5%": [
            f"Started at 0.5, 1, 2 and 4, the paper's recursion for c ends at "
            f"{listed(scalar['published_c'], '.2f')} for a true 2. "
            f"Given the signal's variance, ours errs by {listed(scalar['high'], '.1%')} at the 95th percentile of "
            f"20,000 samples",
            "**No**; c cannot be identified",
        ],
        "It converges in 30 samples at 7.5 dB": [
            f"The median errors are then {listed(scalar['early'], '.0%')}",
            "**No**",
        ],
        "Its error variance is at most 5% above optimal": [
            f"{listed(scalar['excess'], '.1%')} from samples 100, 300 and 10,000",
            "Once settled",
        ],
        "Weights: Wiener and Kalman agree when stationary": [
            "Losses after 200 snapshots. " + "; ".join(f"{name}: {row[2]:.2f} dB" for name, row in still.items()),
            "Yes",
        ],
        "Only Kalman copes with change": [
            "; ".join(f"{name}: {loss:.2f} dB" for name, loss in moving.items()),
            "**No**; only against frozen weights",
        ],
        "Underestimating the noises is worse than overestimating": [
            f"With q 100 times too low or too high the weight error rises by {listed(sweeps['Model'][0:4:3], '.1f')} "
            f"dB, and with r by {listed(sweeps['Model'][4:8:3], '.1f')}",
            "**No**; only q / r matters",
        ],
        "Reflectors: the fit converges 1 and 3 cells apart": [f"RMS errors of {adjacent:.4f} and {close:.4f}", "Yes"],
        "It separates the echoes of a Beatty standard": [
            f"On a model: at most {beatty['peak_db']:.3f} dB and {beatty['peak_deg']:.2f} degrees off",
            "Yes",
        ],
        "The spline makes it nonlinear, so no exact filter exists": [
            "Unscented, Kalman and batch solvers agree to 1e-8",
            "**No**; it is linear",
        ],
    }
    print_table("The companion papers", ["Claim", "Measured", "Reproduces"], rows, "---")
    changes = [f"phi {phi}" if phi else f"q x {q:g}" if q != 1 else f"r x {r:g}" for q, r, phi in papers.SWEEP]
    print_table(
        "Sensitivity of the Kalman weights",
        ["dB", *changes],
        {name: [f"{v:.1f}" for v in row] for name, row in sweeps.items()},
    )


def plot_beams(rng: Rng, path: Path) -> None:
    kalman = methods.KalmanWeights(8, papers.LOOK)
    for snapshot in papers.ArrayScene(rng, False, 1).free[:200, 0]:
        kalman.update(snapshot)
    weights = {
        "Unadapted, steered to 10 degrees": papers.LOOK / 8,
        "Adapted to interferers at -30 and 40": kalman.weights,
    }
    methods.plot_beam_pattern(weights, papers.line_array(), path)


def plot(ratios: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(1, color="black", linewidth=1, linestyle=":", label="Cramer-Rao bound")
    styles = zip(("#0072B2", "#E69F00", "#CC79A7", "#009E73"), "osv^", strict=True)
    for (name, row), (colour, marker) in zip(ratios.items(), styles, strict=True):
        axes.plot(SNRS_DB, row, color=colour, marker=marker, label=name, zorder=3 if name == OURS else 2)
    axes.set(xlabel="SNR of one sample (dB)", ylabel="RMS error over the bound", ylim=(0.9, None))
    axes.set_title(f"Phase-difference error: {CHANNELS} complex channels, {WINDOW} samples")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="also draws beams.png beside it")
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # one scenario is ill-conditioned on purpose
    rng = np.random.default_rng(options.seed)
    papers_scenario(rng, options.trials)
    ratios = against_snr(rng, options.trials)
    other_scenes(rng, options.trials)
    spread_echoes(rng, options.trials)
    lines_on_a_hump(rng, options.trials)
    false_alarms(rng, options.trials)
    hard_scenes(rng, options.trials)
    companion_papers(rng)
    if options.plot:
        plot(ratios, options.plot)
        plot_beams(rng, options.plot.with_name("beams.png"))


if __name__ == "__main__":
    main()
