"""The peaks of short-time spectra."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_count, as_rate, unwrap_numpy_scalars
from timbre_torch.audio import stft
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.errors import require
from timbre_torch.features import safe_math
from timbre_torch.features.batches import frame_batch, match_batching

__all__ = ["Peaks", "spectral_peaks"]

HOP_SECONDS = 256 / 44100
# The Blackman-Harris window's side lobes are 92 dB down, so nothing above this is one.
_RANGE_DB = 84.0
_WINDOWS_SECONDS = tuple(size / 44100 for size in (1024, 1536, 2048, 3072, 4096, 6144))
_DEFAULT_WINDOW = 2  # an index into those
_AUDIBLE_HZ = 22050  # above, a file may be empty, which says nothing of its noise
# A window is tried on so many frames, at so many samples within the horizon of their centres.
_PROBES, _PROBE_SAMPLES, _HORIZON_SECONDS = 16, 64, 0.012
_TOLERANCE_DB, _MIN_ERROR = 0.5, 1e-5
_QUARTILE_TO_MEDIAN = math.log(2) / math.log(4 / 3)  # of the power of noise


class Peaks(NamedTuple):
    """Each frame's peaks by rising frequency, then NaN, from `spectral_peaks`.

    >>> peaks = Peaks(torch.tensor([[440.0, 880.0], [441.0, torch.nan]]), torch.ones(2, 2))
    >>> peaks.frequency_hz.isfinite().sum(-1)  # how many each frame has
    tensor([2, 1])
    """

    frequency_hz: Tensor
    """(batch, time, peaks), interpolated between bins."""
    amplitude: Tensor
    """(batch, time, peaks), linear."""
    phase: Tensor | None = None
    """(batch, time, peaks): of a cosine at the frame's centre, in radians."""
    hop_seconds: float = HOP_SECONDS
    """Frame t is centred on t hops from the start."""
    window_seconds: Tensor | None = None
    """(batch,): the window that each sound was given."""


@unwrap_numpy_scalars
def spectral_peaks(
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None = None,
    *,
    window_seconds: float | None = None,
    hop_seconds: float = HOP_SECONDS,
    max_peaks: int = 100,
    min_snr_db: float = 11.0,
) -> Peaks:
    """Find the strongest peaks in each frame's spectrum, under a Blackman-Harris window.

    Gradients reach the waveform from frequencies, amplitudes and phases, with the window and each
    peak's bin held.

    Args:
        waveform: (batch, samples), or (samples,) for results without a batch.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.
        window_seconds: By default each sound gets the window, from 23 to 139 ms, that suits it.
        hop_seconds: From one frame to the next, rounded to whole samples.
        max_peaks: The most that a frame keeps.
        min_snr_db: A peak stands this far above its frame's noise floor, and also clear of the
            side lobes of the strongest.

    Returns:
        `Peaks` (batch, time, max_peaks), with NaN in unused places and in padding.

    >>> tone = 0.5 * torch.cos(2 * torch.pi * 440 * torch.arange(8000) / 16000)
    >>> peaks = spectral_peaks(tone, 16000, max_peaks=2)
    >>> peaks.frequency_hz[40].round(), peaks.amplitude[40].round(decimals=2)
    (tensor([440.,  nan]), tensor([0.5000,    nan]))
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    framing = frame_batch(waveform, sample_rate, lengths, hop_seconds)
    batch, valid = framing.batch, framing.valid
    max_peaks = as_count("max_peaks", max_peaks)
    if window_seconds is None:
        sizes = _choose_window_sizes(framing, sample_rate, max_peaks, min_snr_db)
    else:
        samples = window_seconds * sample_rate
        require(16 <= samples <= 1 << 20, f"window_seconds={window_seconds} is out of range")
        sizes = torch.full_like(framing.counts, stft.even_fft_size(round(samples)))
    found = batch.new_full((3, *valid.shape, max_peaks), torch.nan)
    for size in sizes.unique().tolist():
        frames, window = framing.frames(size), _window(size, batch)
        for row, time in stft.frame_chunks(frames, valid & (sizes == size)[:, None], size):
            spectra = stft.frame_spectra(frames[row, time], window)
            peaks = _pick_peaks(spectra, sample_rate, max_peaks, min_snr_db)
            peaks[0] *= sample_rate / size
            found[:, row, time, : peaks.shape[2]] = peaks
    hop, windows = framing.hop / sample_rate, sizes.to(batch) / sample_rate
    return match_batching(waveform, Peaks(found[0], found[1], found[2], hop, windows))


def _window(size: int, like: Tensor) -> Tensor:
    """A Blackman-Harris window, scaled so that a sinusoid's peak is its amplitude."""
    window = stft.make_window("blackman-harris", size, like)
    return window * (2 / window.sum())


def _pick_peaks(spectra: Tensor, sample_rate: int, count: int, min_snr_db: float) -> Tensor:
    """Bins, amplitudes and phases (3, frames, peaks) from complex `spectra` (frames, bins)."""
    power = stft.squared_magnitude(spectra)
    bins, present = _peak_bins(power.detach(), sample_rate, count, min_snr_db)
    # The main lobe is nearly Gaussian, so a parabola through its logarithm finds its top.
    around = [power.gather(1, bins + step) for step in (-1, 0, 1)]
    before, level, after = (safe_math.log(values.clamp_min(1e-37)) for values in around)
    offset = safe_math.parabola_vertex(before, level, after).clamp(-0.5, 0.5)
    amplitude = ((level + (offset * (after - before) / 4).clamp_max(0.2)) / 2).exp()
    # Moving the origin of time to the frame's centre turns over every odd bin.
    phase = safe_math.angle(spectra.gather(1, bins) * (1 - 2 * (bins % 2)))
    return torch.stack([bins + offset, amplitude, phase]).where(present, torch.nan)


def _peak_bins(power: Tensor, rate: int, count: int, min_snr_db: float) -> tuple[Tensor, Tensor]:
    """The rising bins (frames, peaks) of the highest maxima, and which places hold one."""
    num_bins = power.shape[1]
    audible = min(num_bins, _AUDIBLE_HZ * 2 * (num_bins - 1) // rate + 1)
    sample = power[:, 1 : audible : max(1, audible // 128)]
    # Not `kthvalue`, which some versions of torch refuse on CUDA in deterministic mode.
    quietest = sample.topk(sample.shape[1] // 4 + 1, largest=False, sorted=False).values
    floor = quietest.amax(1, keepdim=True) * _QUARTILE_TO_MEDIAN * 10 ** (min_snr_db / 10)
    floor = floor.maximum(power.amax(1, keepdim=True) * 10 ** (-_RANGE_DB / 10))
    centre = power[:, 1:-1]
    height = centre * ((centre > power[:, :-2].maximum(floor)) & (centre >= power[:, 2:]))
    # Of two neighbours only one can be a peak, which halves the search.
    height, bins = F.max_pool1d(height, 2, ceil_mode=True, return_indices=True)
    height, rank = height.topk(min(count, height.shape[1]), sorted=False)
    bins = (bins.gather(1, rank) + 1).where(height > 0, num_bins).sort(1).values
    return bins.clamp_max(num_bins - 2), bins < num_bins


@torch.no_grad()
def _choose_window_sizes(
    framing: stft.Framing, sample_rate: int, count: int, min_snr_db: float
) -> Tensor:
    """For each sound (batch,), the longest window of those whose peaks predict it about best.

    Too short a window merges partials, and too long a one blurs their movement. Either way,
    steady sinusoids at its peaks stray from the waveform around the frame's centre.
    """
    batch = framing.batch
    sizes = [max(16, stft.even_fft_size(round(each * sample_rate))) for each in _WINDOWS_SECONDS]
    probes = stft.sample_frames(framing.frames(sizes[-1]), framing.amplitudes(), _PROBES)
    frames = probes.flatten(0, 1)
    seconds = torch.linspace(-1, 1, _PROBE_SAMPLES, device=batch.device) * _HORIZON_SECONDS
    time = (seconds * sample_rate).long()
    target = frames[:, sizes[-1] // 2 + time]
    taper = stft.make_window("hann", _PROBE_SAMPLES, batch)
    errors = []
    for size in sizes:
        middle = frames[:, (sizes[-1] - size) // 2 :][:, :size]
        spectra = stft.frame_spectra(middle, _window(size, batch))
        peaks = _pick_peaks(spectra, sample_rate, count, min_snr_db)
        bins, amplitude, phase = peaks.nan_to_num()[..., None]
        waves = amplitude * (phase + bins * time * (2 * math.pi / size)).cos()
        error = ((target - waves.sum(1)).square() + _MIN_ERROR * target.square()) * taper
        errors.append(error.sum(1).clamp_min(1e-30).log10().view(len(batch), -1).mean(1))
    error_db = 10 * torch.stack(errors, 1)
    good = error_db <= error_db.amin(1, keepdim=True) + _TOLERANCE_DB
    # With all equally good, a longer window than the usual one would only blur births.
    options = framing.counts.new_tensor(sizes)
    longest_allowed = (good.byte().argmax(1) + 1).clamp(_DEFAULT_WINDOW, len(sizes) - 1)
    return (options * good).amax(1).minimum(options[longest_allowed])
