"""Rendering a `NoiseEnvelope` of any hop, bands and length."""

import math

import torch
from torch import Tensor

from timbre_torch.arguments import as_count, as_rate, unwrap_numpy_scalars
from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.features import safe_math
from timbre_torch.features.batches import length_mask, row_lengths
from timbre_torch.features.noise import NoiseEnvelope, as_noise, band_overlaps
from timbre_torch.models.synthesis import rng
from timbre_torch.models.synthesis.noise import FilteredNoiseSynthesizer

__all__ = ["render_noise"]

# Short grains would smear the narrow low bands, and long ones would smear a click.
_CROSSOVER_HZ, _LOW_HOP_SECONDS, _HIGH_HOP_SECONDS = 500.0, 1024 / 44100, 256 / 44100
_FRAMES_AT_ONCE = 256


@unwrap_numpy_scalars
def render_noise(
    noise: NoiseEnvelope, sample_rate: int, num_samples: int | None = None, *, seed: rng.Seed = 0
) -> Tensor:
    """Synthesise noise with a given envelope. Gradients reach its `density`.

    It keeps the envelope's power under the Nyquist frequency. The work goes piece by piece, so
    without gradients it takes little memory beyond the result.

    Args:
        noise: Of one sound or of a batch, as from `noise_envelope`.
        sample_rate: Of the waveform, in Hz. It need not be that of the analysis.
        num_samples: The length; by default the envelope's, which ends a hop after its last frame.
        seed: Whole numbers (batch,), or one number, from which the rows count up.

    Returns:
        The waveform (num_samples,) or (batch, num_samples), zero after each envelope's end.

    >>> band = NoiseEnvelope(torch.tensor([1000.0, 5000.0]), torch.full((50, 2), 0.001), 0.01)
    >>> waveform = render_noise(band.changed(stretch=2), 16000)
    >>> waveform.shape, round(waveform.var().item(), 3)  # 0.001² over 4000 Hz
    (torch.Size([16000]), 0.004)
    """
    noise, sample_rate = as_noise(noise), as_rate(sample_rate)
    noise.check()
    if noise.density.ndim == 2:
        lengths = row_lengths(noise.lengths, noise.density[None], noise.density.shape)
        batch_of_one = noise._replace(density=noise.density[None], lengths=lengths)
        return render_noise(batch_of_one, sample_rate, num_samples, seed=seed)[0]
    density = noise.density
    batch, frames, _ = density.shape
    lengths = row_lengths(noise.lengths, density)
    noise = NoiseEnvelope(noise.band_hz.to(density), density, noise.hop_seconds, lengths)
    frame_samples = noise.hop_seconds * sample_rate
    if num_samples is None:
        num_samples = max(1, round(frames * frame_samples))
    num_samples = as_count("num_samples", num_samples, 0)

    waveforms = density.new_zeros(batch, num_samples)
    seeds, is_low = rng.row_seeds(seed, batch, density.device), noise.band_hz < _CROSSOVER_HZ
    ranges = (is_low, _LOW_HOP_SECONDS), (~is_low, _HIGH_HOP_SECONDS)
    for number, (bands, hop_seconds) in enumerate(ranges):
        if bands.any():
            synthesizer = FilteredNoiseSynthesizer(sample_rate=sample_rate, hop_seconds=hop_seconds)
            with without_autocast(density):  # power spans more than float16's range
                _add_bands(waveforms, noise, bands, synthesizer, len(ranges) * seeds + number)
    for row, length in enumerate(lengths.tolist()):
        waveforms[row, round(length * frame_samples) :] = 0
    return waveforms


def _add_bands(
    waveforms: Tensor,
    noise: NoiseEnvelope,
    bands: Tensor,
    synthesizer: FilteredNoiseSynthesizer,
    seeds: Tensor,
) -> None:
    """Add the noise of the `bands` that a mask (bands,) picks to `waveforms` (batch, samples)."""
    hop, rate = synthesizer.hop, synthesizer.sample_rate
    bin_hz = rate / (2 * hop)
    # Each bin takes all the power that falls in it, so that no narrow band slips between two.
    to_bins = band_overlaps(noise.band_hz, 2 * hop, rate) * bands / bin_hz
    to_bins[1] += to_bins[0]  # the synthesiser has nothing at 0 Hz
    bins = torch.arange(hop + 1, device=waveforms.device).to(waveforms) * bin_hz

    step = hop / rate / noise.hop_seconds  # the envelope's frames in one of the synthesiser's
    samples = min(waveforms.shape[1], math.ceil(noise.density.shape[1] / step * hop))
    piece_frames = math.ceil(_FRAMES_AT_ONCE / max(1, step) ** 0.5)
    for start in range(0, samples, piece_frames * hop):
        size = min(piece_frames * hop, samples - start)
        # A hop's grains are those of its own frame and the next.
        frames = range(start // hop, math.ceil((start + size) / hop) + 1)
        density = safe_math.sqrt(_resample_power(noise, frames, step) @ to_bins.T)
        piece = synthesizer(bins, density, seed=seeds, first_frame=frames.start)
        waveforms[:, start : start + size] += piece[:, :size]


def _resample_power(noise: NoiseEnvelope, frames: range, step: float) -> Tensor:
    """The squared density (batch, frames, bands) at `step` times each of `frames`.

    It is interpolated where the step is under one frame, and averaged where it is over.
    """
    assert noise.lengths is not None
    reach = max(1.0, step)
    first = max(0, math.floor(frames[0] * step - reach))
    near = noise.density[:, first : math.ceil(frames[-1] * step + reach) + 1]
    valid = length_mask(noise.lengths - first, near.shape[1])[..., None]
    # Places count from `first`, since float32 cannot hold those of a long sound.
    known = torch.arange(near.shape[1], device=near.device).to(near)
    wanted = torch.arange(len(frames), device=near.device).to(near) * step
    wanted = wanted + (frames[0] * step - first)
    weights = (1 - (wanted[:, None] - known).abs() / reach).clamp_min(0)
    total = weights @ valid.to(near)
    return weights @ near.where(valid, 0).square() / total.clamp_min(1e-3)
