"""Vibrato, trills and tremolo: the rate and the depth at which a curve oscillates.

There are three estimators, for three needs:

- `fit_sinusoid` says whether there is an oscillation at all, and measures it exactly.
- `note_variation` parts a held note's modulation spectrum into vibrato and drift, to play it again.
- `measure_oscillation` is rougher, but batched, differentiable and blind to slides and steps.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from timbre_torch.audio.stft import frame_spectra
from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.features.envelope import is_impulsive, relative_level, true_span
from timbre_torch.features.harmonic import Harmonics

__all__: list[str] = []

_Number = TypeVar("_Number", float, Tensor)

# Of `fit_sinusoid`.
_HOPS_A_WINDOW = 8
_MIN_PRESENT_SHARE = 0.8  # of a window
_FULL_SHARE = 0.6  # of the largest amplitude. Less is the oscillation's own fading in or out

# Of `note_variation`.
_HARMONICS_FRAME_RATE, _FFT_SIZE, _NUM_PARTIALS = 100, 1024, 12
_HELD_DB, _RINGING_DB = -12.0, -30.0
_MARGIN_FRAMES, _MIN_FRAMES, _MAX_FRAMES = 5, 30, 250
_DRIFT_HZ, _VIBRATO_HZ, _VIBRATO_WIDTH_HZ = 3.3, (4.0, 8.0), 1.2

# Of `measure_oscillation`. Lags are half periods in frames.
FLUTTER_LAGS = (3, 4, 5)  # 29 to 17 Hz, as in flutter-tonguing
SWING_LAGS = (6, 8, 10, 12, 14, 17, 20, 24, 29, 35, 42, 51, 62, 75)  # 14 to 1.2 Hz
SWING_PER_AMPLITUDE = 4 / torch.pi  # of a sinusoid
_MIN_CYCLES = 2.5  # in the whole curve. Fewer are a shape, and no oscillation
_EDGE_WEIGHT = 0.15  # of a swing of 0, which stands in where few frames have both neighbours
_MIN_DUTY_CYCLE, _RATE_SHARPNESS = 0.4, 6


def log_window_gain(rate_hz: _Number, sigma_seconds: _Number) -> _Number:
    """The log of the share of a vibrato's depth that a Gaussian analysis window lets through."""
    return -0.5 * (2 * math.pi * rate_hz * sigma_seconds) ** 2


class SinusoidSearch(NamedTuple):
    """Where to look for an oscillation, and what counts as one."""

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


class Sinusoid(NamedTuple):
    """An oscillation where it is fully formed."""

    rate_hz: float
    amplitude: float
    """From the middle to a peak, in the curve's units."""


def fit_sinusoid(curve: np.ndarray, search: SinusoidSearch) -> Sinusoid | None:
    """The oscillation of `curve` (time,), if it has one, from short windows. NaN is missing."""
    if len(curve) < search.min_seconds * FRAME_RATE:
        return None
    size = min(len(curve), round(search.window_seconds * FRAME_RATE))
    hop = max(1, size // _HOPS_A_WINDOW)
    windows = sliding_window_view(curve, size)[::hop]
    windows = windows[np.isfinite(windows).mean(1) >= _MIN_PRESENT_SHARE]
    if not len(windows):
        return None
    amplitudes, fits = _fit_each_rate(windows, search.rates_hz)
    rows, best = np.arange(len(windows)), fits.argmax(1)
    rate_hz, amplitude, fit = search.rates_hz[best], amplitudes[rows, best], fits[rows, best]
    # A best rate at either end of the search is a bend or noise.
    oscillates = (best > 0) & (best < len(search.rates_hz) - 1)
    oscillates &= (fit >= search.min_fit) & (amplitude >= search.min_amplitude)
    lasts = oscillates.sum() * hop >= search.enough_seconds * FRAME_RATE
    if not (lasts or oscillates.mean() >= search.min_share):
        return None
    is_full = oscillates & (amplitude >= _FULL_SHARE * np.quantile(amplitude[oscillates], 0.9))
    return Sinusoid(float(np.median(rate_hz[is_full])), float(np.median(amplitude[is_full])))


def _fit_each_rate(windows: np.ndarray, rates_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The amplitude and the fit (windows, rates) of a sinusoid on a line, by least squares."""
    size = windows.shape[1]
    seconds = (np.arange(size) - (size - 1) / 2) / FRAME_RATE
    phase = 2 * np.pi * rates_hz[:, None] * seconds
    basis = np.stack(np.broadcast_arrays(1.0, seconds, np.cos(phase), np.sin(phase)), 2)
    weights = np.isfinite(windows) * np.cos(np.pi * seconds * FRAME_RATE / size)
    values = np.nan_to_num(windows - np.nanmean(windows, 1, keepdims=True))
    gram = np.tensordot(weights, basis[..., :, None] * basis[..., None, :], (1, 1))
    products = np.tensordot(weights * values, basis, (1, 1))

    def solve(count: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the first `count` functions, and the energy that they leave."""
        solution = np.linalg.solve(gram[..., :count, :count], products[..., :count, None])[..., 0]
        explained = (solution * products[..., :count]).sum(2)
        return solution, (weights * values**2).sum(1, keepdims=True) - explained

    (_, about_line), (coefficients, residual) = solve(2), solve(4)
    amplitude = np.hypot(coefficients[..., 2], coefficients[..., 3])
    return amplitude, 1 - residual.clip(1e-12) / about_line.clip(1e-12)


class Variation(NamedTuple):
    """Vibrato depths are the peak deviation, and drifts the RMS of what is slower."""

    vibrato_hz: Tensor
    vibrato_cents: Tensor
    vibrato_db: Tensor
    pitch_drift_cents: Tensor
    level_drift_db: Tensor
    partial_drift_db: Tensor


@torch.no_grad()
def note_variation(partials: Harmonics) -> Tensor:
    """The fields (6,) of one note's `Variation`, from frames of 10 ms; NaN for a short note."""
    level_db = relative_level(partials.amplitude)
    first, last = true_span(level_db >= (_RINGING_DB if is_impulsive(level_db) else _HELD_DB))
    start = int(first) + _MARGIN_FRAMES
    held = slice(start, max(start, min(int(last) - _MARGIN_FRAMES, start + _MAX_FRAMES)))
    f0_hz, level_db = partials.f0_hz[held], level_db[held].clamp_min(2 * _RINGING_DB)
    if len(f0_hz) < _MIN_FRAMES:
        return level_db.new_full((len(Variation._fields),), torch.nan)

    mostly_audible = partials.audible[held, :_NUM_PARTIALS].float().mean(0) > 0.8
    amplitude = partials.amplitude[held, :_NUM_PARTIALS].T[mostly_audible]
    timbre_db = (20 * amplitude.log10() - level_db).clamp_min(-80)
    hz, power = _modulation_spectrum(torch.stack([1200 * f0_hz.log2(), level_db, *timbre_db]))

    in_range = (hz >= _VIBRATO_HZ[0]) & (hz <= _VIBRATO_HZ[1])
    rate_hz = hz[(power[0] * in_range).argmax()]
    width_hz = max(_VIBRATO_WIDTH_HZ, _HARMONICS_FRAME_RATE / len(f0_hz))  # short notes blur it
    is_vibrato = ((hz - rate_hz).abs() <= width_hz) & (hz >= _DRIFT_HZ)
    # The square of the Blackman window of `harmonics` is nearly this Gaussian.
    sigma_seconds = 0.12 * (8 / f0_hz.mean()).clamp(0.02, 0.2)
    gain = log_window_gain(rate_hz, sigma_seconds).exp()
    depths = (2 * (power[:2] * is_vibrato).sum(1)).sqrt() / gain
    drifts = (power * (hz < _DRIFT_HZ)).sum(1).sqrt()
    timbre_drift = drifts[2:].quantile(0.5) if len(timbre_db) else torch.zeros_like(rate_hz)
    return torch.stack([rate_hz, *depths, *drifts[:2], timbre_drift])


def _modulation_spectrum(curves: Tensor) -> tuple[Tensor, Tensor]:
    """Frequencies (bins,), and the power (curves, bins) of `curves` less their quadratic trends."""
    time = torch.linspace(-1, 1, curves.shape[1]).to(curves)
    trends = torch.linalg.qr(torch.stack([torch.ones_like(time), time, time.square()], 1)).Q
    curves = curves - curves.mean(1, keepdim=True)
    window = (math.pi / 2 * time).cos()
    spectra = frame_spectra(curves - curves @ trends @ trends.T, window, _FFT_SIZE)
    power = 2 * spectra.abs().square() / (_FFT_SIZE * window.square().sum())
    return torch.fft.rfftfreq(_FFT_SIZE, 1 / _HARMONICS_FRAME_RATE).to(curves), power


class Oscillation(NamedTuple):
    """All are (batch, windows)."""

    swing: Tensor
    """In the curve's units: the interval of an even trill, and 1.27 amplitudes of a sinusoid."""
    span: Tensor
    """The same while it swings, so that a trill's short upper notes give their whole interval."""
    rate_hz: Tensor
    regularity: Tensor
    """About 0 for noise, and over 0.4 for a vibrato or a trill."""


def measure_oscillation(curve: Tensor, windows: Tensor, lags: tuple[int, ...]) -> Oscillation:
    """The strongest oscillation of `curve` (batch, time) whose half period is one of `lags`.

    A frame swings by how far it lies outside both of its neighbours at a lag. That is nothing on a
    slide or a step. `windows` (batch, windows, time) sum to 1 over time; NaN is a missing value.
    """
    present = curve.isfinite()
    values, margin = curve.where(present, 0), (lags[-1], lags[-1])
    padded, padded_present = F.pad(values, margin), F.pad(present, margin)
    num_frames, terms = present.sum(1, keepdim=True), []
    for lag in lags:
        before, after = (slice(at, at + curve.shape[1]) for at in (lags[-1] - lag, lags[-1] + lag))
        usable = present & padded_present[:, before] & padded_present[:, after]
        usable = usable & (num_frames >= 2 * _MIN_CYCLES * lag)
        deviation = (values - (padded[:, before] + padded[:, after]) / 2).abs()
        trend = (padded[:, before] - padded[:, after]).abs()
        contrast = (deviation - trend) / (deviation + trend + 1e-3)
        swing = (deviation - trend / 2).relu() * usable
        terms += [swing, (swing + 1e-6).sqrt(), contrast * usable, usable.to(values)]
    *sums, weight = (windows @ torch.stack(terms, 2)).unflatten(2, (-1, 4)).unbind(3)
    swing, root, contrast = (total / (weight + _EDGE_WEIGHT) for total in sums)
    # The root's square over the swing is the share of the frames that swing.
    span = swing / (root.square() / (swing + 1e-4)).clamp_min(_MIN_DUTY_CYCLE)

    log_lags = curve.new_tensor(lags).log()
    # An odd multiple of the half period swings as much, so a lag counts by its lead over far
    # shorter ones.
    is_far_shorter = log_lags < log_lags[:, None] - math.log(2.2)
    lead = (swing - (swing[:, :, None] * is_far_shorter).amax(3)).relu()
    shares = (_RATE_SHARPNESS * (lead + 1e-4).log()).softmax(2)
    rate_hz = FRAME_RATE / 2 / (shares * log_lags).sum(2).exp()
    return Oscillation(swing.amax(2), (shares * span).sum(2), rate_hz, contrast.amax(2))
