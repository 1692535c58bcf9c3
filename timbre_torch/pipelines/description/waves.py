"""Vibrato and tremolo: sinusoids that are fitted to short windows of a curve."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from timbre_torch.features.curves import FRAME_RATE

__all__: list[str] = []

_HOPS_A_WINDOW = 8
_MIN_PRESENT = 0.8  # of a window
_FULL_SHARE = 0.6  # of the largest amplitude. Less is the wave's own fading in or out


class Search(NamedTuple):
    """Where to look for a wave, and what counts as one."""

    rates_hz: np.ndarray
    window_seconds: float
    min_seconds: float
    """Of a curve. One that is shorter than the window is a single window."""
    min_fit: float
    """The share of the variance about a straight line that the sinusoid must explain."""
    min_amplitude: float
    min_share: float
    """Of the windows, or else `enough_seconds` of them."""
    enough_seconds: float


VIBRATO = Search(
    np.arange(3, 11, 0.05),
    window_seconds=0.6,
    min_seconds=0.3,
    min_fit=0.65,
    min_amplitude=7,
    min_share=0.35,
    enough_seconds=0.35,
)
FLUTTER = Search(
    np.arange(18, 46, 0.5),
    window_seconds=0.16,
    min_seconds=0.14,
    min_fit=0.4,
    min_amplitude=0.4,
    min_share=0.35,
    enough_seconds=1.0,
)
PULSES = Search(
    np.arange(3, 19, 0.1),
    window_seconds=0.5,
    min_seconds=0.35,
    min_fit=0.55,
    min_amplitude=1.5,
    min_share=0.5,
    enough_seconds=1.0,
)


class Wave(NamedTuple):
    """An oscillation where it is fully formed."""

    rate_hz: float
    amplitude: float
    """From the middle to a peak, in the curve's units."""
    fit: float


def find_wave(curve: np.ndarray, search: Search) -> Wave | None:
    """The oscillation of `curve` (time,), if it has one. NaN is a missing value."""
    if len(curve) < search.min_seconds * FRAME_RATE:
        return None
    size = min(len(curve), round(search.window_seconds * FRAME_RATE))
    hop = max(1, size // _HOPS_A_WINDOW)
    windows = sliding_window_view(curve, size)[::hop]
    windows = windows[np.isfinite(windows).mean(1) >= _MIN_PRESENT]
    if not len(windows):
        return None
    amplitudes, fits = _sinusoids(windows, search.rates_hz)
    rows, best = np.arange(len(windows)), fits.argmax(1)
    rate_hz, amplitude, fit = search.rates_hz[best], amplitudes[rows, best], fits[rows, best]
    # A best rate at either end of the search is a bend or noise.
    is_wave = (best > 0) & (best < len(search.rates_hz) - 1)
    is_wave &= (fit >= search.min_fit) & (amplitude >= search.min_amplitude)
    lasts = is_wave.sum() * hop >= search.enough_seconds * FRAME_RATE
    if not (lasts or is_wave.mean() >= search.min_share):
        return None
    is_full = is_wave & (amplitude >= _FULL_SHARE * np.quantile(amplitude[is_wave], 0.9))
    return Wave(*(float(np.median(values[is_full])) for values in (rate_hz, amplitude, fit)))


def _sinusoids(windows: np.ndarray, rates_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The amplitude and the fit (windows, rates) of a sinusoid on a line, by least squares."""
    size = windows.shape[1]
    seconds = (np.arange(size) - (size - 1) / 2) / FRAME_RATE
    phase = 2 * np.pi * rates_hz[:, None] * seconds
    basis = np.stack(np.broadcast_arrays(1.0, seconds, np.cos(phase), np.sin(phase)), 2)
    weights = np.isfinite(windows) * np.cos(np.pi * seconds * FRAME_RATE / size)
    values = np.nan_to_num(windows - np.nanmean(windows, 1, keepdims=True))
    gram = np.tensordot(weights, basis[..., :, None] * basis[..., None, :], (1, 1))
    products = np.tensordot(weights * values, basis, (1, 1))

    def solved(count: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the first `count` functions, and the energy that they leave."""
        found = np.linalg.solve(gram[..., :count, :count], products[..., :count, None])[..., 0]
        explained = (found * products[..., :count]).sum(2)
        return found, (weights * values**2).sum(1, keepdims=True) - explained

    (_, about_line), (coefficients, residual) = solved(2), solved(4)
    amplitude = np.hypot(coefficients[..., 2], coefficients[..., 3])
    return amplitude, 1 - residual.clip(1e-12) / about_line.clip(1e-12)
