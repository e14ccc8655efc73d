"""The amplitude of low-frequency fluctuations."""

import math

import numpy as np
from scipy import fft

from brainlake.errors import BrainlakeError
from brainlake.stats.signal.missing import centred, kept_frames, varying

_TILE_VALUES = 2**17


def band_bins(n_frames: int, tr: float, band: tuple[float, float]) -> slice:
    """Return the part of the spectrum that lies in a band, or refuse a band without any.

    The spectrum has the frequencies k / (n_frames * tr), with 1 <= k < n_frames // 2.
    """
    low, high = (math.floor(min(edge * n_frames * tr, n_frames) + 0.5) for edge in band)
    low, high = max(low, 1), min(high, n_frames // 2 - 1)
    if low > high:
        raise BrainlakeError(
            f"has no frequency from {band[0]:g} to {band[1]:g} Hz: its {n_frames:,} frames of "
            f"{tr:g} s resolve {1 / (n_frames * tr):.3g} to {0.5 / tr:.3g} Hz"
        )
    return slice(low - 1, high)


def low_frequency_amplitude(series: np.ndarray, bins: slice, fractional: bool) -> np.ndarray:
    """Return twice the sum of the amplitudes in the band, or their share of all amplitudes.

    An amplitude is the root of the Lomb-Scargle power, which without censored frames is
    |DFT| / sqrt(frames).
    """
    kept, n_frames = kept_frames(series, 4), len(series)
    k = np.arange(1, n_frames // 2)
    # Shifted in time by this phase, each frequency's sine and cosine are orthogonal.
    doubled = fft.fft(kept.astype(np.float64))[2 * k]
    turn = np.exp(-0.5j * np.angle(doubled)).astype(np.complex64)[:, None]
    norms = kept.sum() + np.array([[1], [-1]]) * np.abs(doubled)
    of_cosine, of_sine = 1 / np.where(norms > 1e-6, norms, np.inf).astype(np.float32)[:, :, None]

    found, width = np.full(series.shape[1], np.nan), max(64, _TILE_VALUES // n_frames)
    for start in range(0, series.shape[1], width):
        frames = series[:, start : start + width][kept]
        inside = varying(frames)
        tile = np.zeros((n_frames, int(inside.sum())), np.float32)
        tile[kept] = centred(frames.compress(inside, axis=1))
        spectrum = fft.rfft(tile, axis=0)[1 : n_frames // 2] * turn
        amplitudes = np.sqrt(spectrum.real**2 * of_cosine + spectrum.imag**2 * of_sine)
        total = amplitudes[bins].sum(axis=0)
        with np.errstate(invalid="ignore"):
            total = total / amplitudes.sum(axis=0) if fractional else 2 * total
        found[start : start + width][inside] = total
    return found
