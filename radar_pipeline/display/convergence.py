"""alpha, sample by sample.

The kernels keep only each window's last value, so a plain dense EKF runs the window again.
"""

import numpy as np

from radar_pipeline.core.sampletypes import Array


def alpha_trace(samples: Array, first_alpha: float | None) -> tuple[Array, Array]:
    """Return alpha and its deviation after each instant of `samples`, which is shaped (row, time)."""
    length = samples.shape[1]
    centred = samples - samples.mean(1, keepdims=True)
    power = np.abs(np.fft.rfft(centred * np.hanning(length), 2 * length)) ** 2
    noise = np.maximum(np.median(power, 1) / (0.375 * length * np.log(2)), 1e-6 * centred.var(1))
    is_live = noise > 0
    if not is_live.any():
        return np.empty(0), np.empty(0)
    z = centred[is_live] / np.sqrt(noise[is_live, None])
    w = np.pi * power[is_live].sum(0).argmax() / length
    rows = len(z)
    now, ahead = np.arange(rows), rows + np.arange(rows)
    x, p = np.zeros(2 * rows + 1), np.eye(2 * rows + 1)
    if first_alpha is None:
        p *= 100 * z.var()
        x[-1] = np.cos(w)
        p[-1, -1] = (max(np.sin(w), 1 / length) * np.pi / length) ** 2
    else:
        x[-1], p[:-1] = first_alpha, p[:-1] / noise[is_live].mean()  # the identity, in the source's units
    alpha = np.empty(length)
    variance = np.empty(length)
    f = np.zeros_like(p)
    f[now, ahead], f[ahead, now], f[-1, -1] = 1, -1, 1
    for n in range(length):
        gain = p[:, now] @ np.linalg.inv(p[:rows, :rows] + np.eye(rows))
        x, p = x + gain @ (z[:, n] - x[now]), p - gain @ p[now]
        alpha[n], variance[n] = x[-1], p[-1, -1]
        f[ahead, ahead], f[ahead, -1] = 2 * x[-1], 2 * x[ahead]
        x, p = np.r_[x[ahead], 2 * x[-1] * x[ahead] - x[now], x[-1]], f @ (p + p.T) / 2 @ f.T
    return alpha, np.sqrt(np.abs(variance))
