"""From a pitch on the tracker's grid to the exact one, by the frequencies of its harmonics."""

import torch
from torch import Tensor

from timbre_torch.audio.stft import centred_frames, frame_chunks, frame_spectra, squared_magnitude
from timbre_torch.features import safe_math
from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.features.pitch.spectra import HOP, RATE

__all__: list[str] = []

# The frame for each range of pitch in Hz: its Gaussian window has a deviation of about a period.
_FRAME_SIZES = ((100, torch.inf, 1024), (50, 100, 2048), (0, 50, 4096))
_NUM_HARMONICS = 6
_SEARCH_BINS = 2
# A peak much further off than both belongs to another note, or to noise.
_TRUSTED_SEMITONES, _TRUSTED_HZ = 0.35, 2.5


def refine_pitch(batch: Tensor, first: int, coarse_midi: Tensor) -> Tensor:
    """The exact pitch (batch, time) near `coarse_midi`, from frame `first` of waveforms at `RATE`.

    Gradients reach the waveforms, with the peaks' bins held.
    """
    coarse_hz = midi_to_hz(coarse_midi)
    correction = torch.zeros_like(coarse_midi)
    for lowest, highest, size in _FRAME_SIZES:
        frames = centred_frames(batch, size, HOP, first=first, count=coarse_midi.shape[1])
        position = torch.arange(size, dtype=batch.dtype, device=batch.device) - size // 2
        window = (-0.5 * (8 * position / size) ** 2).exp()
        for at in frame_chunks(frames, (coarse_hz >= lowest) & (coarse_hz < highest), size):
            spectra = frame_spectra(frames[at], window)
            correction[at] = _deviation(spectra, coarse_hz[at], RATE / size)
    return coarse_midi + correction


def smoothing_seconds(f0_hz: float) -> float:
    """The deviation of the Gaussian by which the refined pitch near `f0_hz` is smoothed in time."""
    size = next(size for lowest, highest, size in _FRAME_SIZES if lowest <= f0_hz < highest)
    return 0.75 * size / 8 / RATE  # measured: between the window's own and that of its square


def _deviation(spectra: Tensor, f0_hz: Tensor, bin_hz: float) -> Tensor:
    """Semitones (frames,) from `f0_hz` to the pitch that the peaks of `spectra` agree on."""
    numbers = torch.arange(1, _NUM_HARMONICS + 1, device=spectra.device)
    expected = f0_hz[:, None] * numbers / bin_hz
    reach = torch.arange(-_SEARCH_BINS - 1, _SEARCH_BINS + 2, device=spectra.device)
    bins = expected.round().long()[..., None] + reach
    in_band = bins[..., -1] < spectra.shape[1]
    power = squared_magnitude(spectra.gather(1, bins.flatten(1).clamp(0, spectra.shape[1] - 1)))
    level = power.view_as(bins).clamp_min(1e-30).log()

    # Under a Gaussian window the log spectrum of a peak is a parabola, also while it glides.
    top = level[..., 1:-1].argmax(-1, keepdim=True) + 1
    before, centre, after = (level.gather(-1, top + step)[..., 0] for step in (-1, 0, 1))
    offset = safe_math.parabola_vertex(-before, -centre, -after)
    peak = bins.gather(-1, top)[..., 0] + offset.clamp(-1.5, 1.5)
    semitones = 12 * (peak.clamp_min(0.5) / expected).log2()

    # The error in a harmonic's pitch falls with its power and its number.
    strength = (centre - centre.amax(1, keepdim=True)).mul(0.5).exp() * numbers
    is_peak = in_band & (before + after < 2 * centre) & (offset.abs() < 1.5)
    trusted = (12 * (1 + _TRUSTED_HZ / (expected * bin_hz)).log2()).clamp_min(_TRUSTED_SEMITONES)
    weights = strength * is_peak * (-0.5 * (semitones / trusted) ** 2).exp()
    return (weights * semitones).sum(1) / (weights.sum(1) + 0.003)
