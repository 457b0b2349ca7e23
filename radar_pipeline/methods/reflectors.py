"""The frequency responses of reflectors that lie too close together for time gating.

Source: A. A. Savin, "An algorithm for estimating the frequency properties of individual reflectors under insufficient
time-domain resolution" (in Russian, 2012).

    z(f) = sum over i of A_i(f) exp(-j 2 pi f delay_i) + noise

Each A_i is a cubic spline through a few knots. A spline is linear in its knot values, so z = H x + noise, and the
paper's unscented filter, a plain Kalman filter and one least-squares solve all give the same answer.
"""

import logging
from typing import Literal, NamedTuple

import numpy as np
import numpy.typing as npt

from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array

log = logging.getLogger(__name__)

_MOST_MISFIT = 3.0

ILL_CONDITIONED = 100.0
MOST_UNKNOWNS = 512
MOST_ELEMENTS = 2**25  # of H

Solver = Literal["batch", "kalman", "unscented"]


class ReflectorFit(NamedTuple):
    """A fit holds the frequency response of each reflector, and says how far it can be trusted.

    Attributes:
        frequency_hz: The frequencies as given, shaped (frequency,).
        delay_s: The round-trip delays as given, shaped (reflector,).
        response: Each reflector's complex response without its delay, shaped (reflector, frequency).
        std: The standard deviation of `response`, both parts together, with the same shape and units.
        condition: The condition number of the design matrix H. Above 100, noise is much amplified.
        noise_variance: The variance as given, or as estimated from the residual.
        misfit: The residual power over `noise_variance`. Well above 1 means a missing reflector, a wrong delay or too
            few knots.
    """

    frequency_hz: Array
    delay_s: Array
    response: Array
    std: Array
    condition: float
    noise_variance: float
    misfit: float


def spline_basis(frequency: Array, knots: int) -> Array:
    """Return the not-a-knot spline through each unit vector, shaped (frequency, knot).

    3 knots are a parabola, and 2 a line.
    """
    if knots == 1:
        return np.ones((len(frequency), 1))
    from scipy.interpolate import CubicSpline

    return np.asarray(CubicSpline(np.linspace(frequency.min(), frequency.max(), knots), np.eye(knots))(frequency))


def design_matrix(frequency: Array, delays: Array, basis: Array) -> Array:
    """Return H, which takes the knot values to the response, shaped (frequency, reflector x knot)."""
    return np.asarray(np.exp(-2j * np.pi * np.outer(frequency, delays))[:, :, None] * basis[:, None]).reshape(
        len(basis), -1
    )


def checked_condition(matrix: Array) -> float:
    if (condition := float(np.linalg.cond(matrix))) > ILL_CONDITIONED:
        log.warning(
            "The reflector fit is ill-conditioned (condition number %.3g), so noise is much amplified, and the misfit "
            "will not show it. Use no more knots than the smallest separation in resolution cells.",
            condition,
        )
    return condition


def _batch(h: Array, z: Array, noise: float, prior: float) -> tuple[Array, Array]:
    q, r = np.linalg.qr(np.vstack([h / np.sqrt(noise), np.eye(h.shape[1]) / np.sqrt(prior)]))
    root = np.linalg.inv(r)
    return root @ (q[: len(z)].conj().T @ z) / np.sqrt(noise), root @ root.conj().T


def _kalman(h: Array, z: Array, noise: float, prior: float) -> tuple[Array, Array]:
    """Solve by a Kalman filter in Joseph's form, which keeps P positive over thousands of precise measurements."""
    identity = np.eye(h.shape[1])
    x, p = np.zeros(h.shape[1], np.complex128), prior * identity.astype(np.complex128)
    for row, value in zip(h, z, strict=True):
        gain = p @ row.conj() / ((row @ p @ row.conj()).real + noise)
        x = x + gain * (value - row @ x)
        keep = identity - np.outer(gain, row)
        p = keep @ p @ keep.conj().T + noise * np.outer(gain, gain.conj())
    return x, p


def _unscented(h: Array, z: Array, noise: float, prior: float) -> tuple[Array, Array]:
    """Solve by an unscented filter on the real and imaginary parts.

    It has alpha = 1, beta = 2 and kappa = 0. The paper leaves the noise out of S.
    """
    half = h.shape[1]
    n = 2 * half
    x, p = np.zeros(n), prior / 2 * np.eye(n)
    mean_weights = np.r_[0.0, np.full(2 * n, 1 / (2 * n))]
    covariance_weights = np.r_[2.0, mean_weights[1:]]
    for row, value in zip(h, z, strict=True):
        try:
            spread = np.linalg.cholesky(n * p).T
        except np.linalg.LinAlgError:
            raise InputError("the unscented filter lost its precision on this fit; use the batch solver") from None
        points = x + np.vstack([np.zeros(n), spread, -spread])
        predicted = ((points[:, :half] + 1j * points[:, half:]) @ row).view(np.float64).reshape(-1, 2)
        mean = mean_weights @ predicted
        weighted = covariance_weights[:, None] * (predicted - mean)
        s = (predicted - mean).T @ weighted + noise / 2 * np.eye(2)
        gain = np.linalg.solve(s, weighted.T @ (points - x)).T
        x, p = x + gain @ (np.array([value.real, value.imag]) - mean), p - gain @ s @ gain.T
    return x[:half] + 1j * x[half:], p[:half, :half] + p[half:, half:] + 1j * (p[half:, :half] - p[:half, half:])


_SOLVERS = {"batch": _batch, "kalman": _kalman, "unscented": _unscented}


def fit_reflectors(
    frequency_hz: npt.ArrayLike,
    response: npt.ArrayLike,
    delay_s: npt.ArrayLike,
    knots: int = 3,
    *,
    noise_variance: float | None = None,
    prior_variance: float = 1.0,
    solver: Solver = "batch",
) -> ReflectorFit:
    """Separate a complex frequency response into those of reflectors at known round-trip delays.

    It logs a warning if the fit is ill-conditioned, if the residual is well above the noise, or if a delay aliases.

    Args:
        frequency_hz: The frequencies, shaped (frequency,).
        response: The complex response at each of them, such as S11.
        delay_s: The reflectors' round-trip delays, shaped (reflector,).
        knots: The knots in each reflector's spline. 1 is a constant, 2 a line and 3 a parabola.
        noise_variance: That of the response, both parts together. The default takes it from the residual.
        prior_variance: That of each knot about a prior of 0. The default suits reflection coefficients.
        solver: "batch", "kalman" or "unscented", which all give the same answer.

    Raises:
        InputError: An array is wrongly shaped or not finite, reflectors x knots is not below the number of frequencies
            or is too large, an option is out of range, or the unscented filter loses its precision.
    """
    f = np.asarray(frequency_hz, np.float64)
    z = np.asarray(response, np.complex128)
    delays = np.asarray(delay_s, np.float64)
    unknowns = delays.size * knots
    if f.ndim != 1 or f.shape != z.shape or delays.ndim != 1 or not all(np.isfinite(a).all() for a in (f, z, delays)):
        raise InputError(
            "the frequencies, the response and the delays must be finite lists, the first two of one length"
        )
    if not 1 <= unknowns < min(len(np.unique(f)), MOST_UNKNOWNS + 1) or len(f) * unknowns > MOST_ELEMENTS:
        raise InputError(
            f"{delays.size} reflectors x {knots} knots must be fewer than the {len(f)} frequencies, from 1 to "
            f"{MOST_UNKNOWNS}, and times the frequencies at most {MOST_ELEMENTS:,}"
        )
    if (
        solver not in _SOLVERS
        or not 0 < prior_variance < np.inf
        or not (noise_variance is None or 0 < noise_variance < np.inf)
    ):
        raise InputError(f"the solver must be one of {', '.join(_SOLVERS)}, and the variances above 0")
    basis = spline_basis(f, knots)
    h = design_matrix(f, delays, basis)
    condition = checked_condition(h)
    if noise_variance is None:
        left = z - h @ np.linalg.lstsq(h, z)[0]
        noise_variance = max(np.vdot(left, left).real / (len(z) - unknowns), 1e-14 * prior_variance)
    x, p = _SOLVERS[solver](h, z, noise_variance, prior_variance)
    own = np.einsum("imin->imn", p.reshape(delays.size, knots, delays.size, knots))
    std = np.sqrt(np.einsum("km,imn,kn->ik", basis, own, basis).real)
    misfit = float(np.mean(np.abs(z - h @ x) ** 2) / noise_variance)
    if misfit > _MOST_MISFIT:
        log.warning(
            "The residual is %.3g times the noise variance: check the delays, or add reflectors or knots.", misfit
        )
    if len(f) > 1 and np.abs(delays).max() * (step := np.abs(np.diff(f)).min()) >= 1:
        log.warning("A delay aliases: this frequency step tells delays apart only up to %.4g s.", 1 / step)
    return ReflectorFit(f, delays, x.reshape(-1, knots) @ basis.T, std, condition, float(noise_variance), misfit)
