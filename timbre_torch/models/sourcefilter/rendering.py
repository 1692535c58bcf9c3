"""Sound from a source-filter model, by sinusoids and filtered noise, one chunk after another."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.audio.stft import hop_samples
from timbre_torch.features import bands
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.sourcefilter.controls import Controls, drift_curves, smoothstep
from timbre_torch.models.sourcefilter.playable.parts import Playable
from timbre_torch.models.sourcefilter.source_and_filter import SourceFilterLevels
from timbre_torch.models.synthesis import rng
from timbre_torch.models.synthesis.inverse_fft import sinusoids
from timbre_torch.models.synthesis.noise import FilteredNoiseSynthesizer

__all__: list[str] = []

# Frames of all rows in one chunk. A GPU needs large chunks to hide its kernel launches.
_CPU_FRAMES, _DEVICE_FRAMES = 2048, 16384
_MIN_CHUNK_FRAMES = 16
_MAX_EXTRAPOLATION = 2 ** (3 / 12)  # over the highest pitch of training
_FADE_IN_SECONDS = 0.003
_PHASE_STREAM, _PARTIAL_STREAM = -2, -3  # of random numbers; the noise has those from 0 up
# A dynamic under all that training saw is duller by this for each unit: the median of orchestral
# instruments. Without it, one that was recorded only fortissimo would play everything so.
_SOFTER_DB_PER_OCTAVE = 5.0
_NEPERS_PER_DB = math.log(10) / 20


def synthesize(
    levels: SourceFilterLevels,
    playable: Playable | None,
    controls: Controls,
    amplitude: Tensor,
    seeds: Tensor,
    sample_rate: int,
    drift: float,
    noise: float,
) -> Tensor:
    """Sound (batch, time * hop) as strong as a sinusoid of `amplitude` (batch, time).

    All arguments are finite. Without gradients, only the result grows with the time.
    """
    batch, frames = amplitude.shape
    hop = hop_samples(HOP_SECONDS, sample_rate)
    filtered_noise = FilteredNoiseSynthesizer(sample_rate=sample_rate, hop_seconds=HOP_SECONDS)
    step = max(_MIN_CHUNK_FRAMES, (_CPU_FRAMES if seeds.is_cpu else _DEVICE_FRAMES) // batch)
    waveform = amplitude.new_zeros(batch, frames * hop)
    cycles = _initial_phases(seeds, levels.num_partials, at_random=playable is not None)
    for first in range(0, frames, step):
        chunk = slice(first, first + step + 1)  # the next frame fades in during the last hop
        own, gain = Controls(*(curve[:, chunk] for curve in controls)), amplitude[:, chunk, None]
        if playable is None:
            hz, partials, density = _plain_spectra(levels, own)
        else:
            hz, partials, density = _full_spectra(levels, playable, own, seeds, first, drift)
        phases, cycles = _advance_phases(cycles, hz, hop / sample_rate, partials > 0)
        sound = sinusoids(hz / sample_rate, partials * gain, phases, hop)
        if density is not None and noise:
            density = density * gain * noise
            band_hz = bands.band_centres_hz(density)
            sound = sound + filtered_noise(band_hz, density, seed=seeds, first_frame=first)
        waveform[:, first * hop : (first + step) * hop] = sound[:, : step * hop]
    if playable is not None:
        time = torch.arange(hop, device=seeds.device).to(waveform) / sample_rate
        waveform[:, :hop] *= smoothstep(time / _FADE_IN_SECONDS)
    return waveform


def _plain_spectra(levels: SourceFilterLevels, controls: Controls) -> tuple[Tensor, Tensor, None]:
    """As `_full_spectra`, from the source and filter alone: their harmonics, and no noise."""
    f0_hz = controls.f0_hz
    hz = f0_hz[..., None] * bands.partial_ratios(torch.zeros_like(f0_hz), levels.num_partials)
    partials = _amplitudes(levels(controls, hz), hz, f0_hz.clamp_min(levels.max_hz))
    return hz, partials / partials.norm(dim=2, keepdim=True), None


def _full_spectra(
    levels: SourceFilterLevels,
    playable: Playable,
    controls: Controls,
    seeds: Tensor,
    first_frame: int,
    drift: float,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The partials' frequencies and amplitudes, and the noise's density in its bands.

    Together they are as strong as a sinusoid of amplitude 1.
    """
    index, dynamic_range, f0_hz = levels.index, levels.source.dynamic_range, controls.f0_hz
    top_hz = playable.top_hz[index, None]
    hz = playable.partials_hz(index, f0_hz)
    along = playable.frame_coordinates(index, controls, dynamic_range)
    # Far above its range the filter would leave only noise, so the highest note is transposed.
    known_f0_hz = f0_hz.minimum(playable.pitch_range_hz[index, 1:] * _MAX_EXTRAPOLATION)
    known_hz = hz * (known_f0_hz / f0_hz)[..., None]
    level_db = levels(controls, known_hz) + playable.spectrum.partials_db(index, known_hz, along)

    softer = (controls.dynamic - dynamic_range[index, :1]).clamp_max(0)[..., None]
    tilt_db = _SOFTER_DB_PER_OCTAVE * softer
    numbers = torch.arange(1, hz.shape[2] + 1, device=hz.device, dtype=hz.dtype)
    level_db = level_db.addcmul(tilt_db, numbers.log2())
    partials = _amplitudes(level_db, hz, f0_hz.maximum(top_hz))
    if drift:
        curves = drift_curves(seeds, _PARTIAL_STREAM, first_frame, *hz.shape[1:]).to(hz)
        drift_db = drift * playable.draw_variation(index, seeds).partial_drift_db[..., None]
        partials = _apply_drift(partials, drift_db * curves)

    band_hz = bands.band_centres_hz(f0_hz)
    octaves = (band_hz / f0_hz[..., None]).clamp_min(1).log2()
    noise_db = playable.spectrum.noise_db(index, known_f0_hz, along) + tilt_db * octaves
    density = _amplitudes(noise_db, band_hz, top_hz + 1)
    scale = (partials.square().sum(2) + _noise_power(density, f0_hz)).rsqrt()[..., None]
    return hz, partials * scale, density * scale / 2**0.5  # a sinusoid's variance is a half


def _noise_power(density: Tensor, f0_hz: Tensor) -> Tensor:
    """(batch, time). As in the analysis, rumble is no part of it."""
    band_hz = bands.band_centres_hz(density)
    rumble_hz = (f0_hz[..., None] / 2).clamp_max(bands.RUMBLE_HZ)
    above_rumble = (2 * band_hz / rumble_hz - 1.5).clamp(0, 1)
    return (density.square() * (bands.band_width_hz(band_hz) * above_rumble)).sum(2)


def _apply_drift(partials: Tensor, drift_db: Tensor) -> Tensor:
    """The drift is against the frame's level, so a partial that makes that level has none."""
    power = partials.square()
    total = power.sum(2, keepdim=True)
    moved = partials * (drift_db * (1 - power / total) * _NEPERS_PER_DB).exp()
    return moved * (total / moved.square().sum(2, keepdim=True)).sqrt()


def _amplitudes(level_db: Tensor, hz: Tensor, top_hz: Tensor) -> Tensor:
    return (level_db * _NEPERS_PER_DB).exp() * (hz <= top_hz[..., None])


def _initial_phases(seeds: Tensor, num_partials: int, *, at_random: bool) -> Tensor:
    """(batch, partials) in cycles. Partials that start in step would buzz."""
    dtype = accumulation_dtype(seeds.device)
    if not at_random:  # sines, so that a note starts without a click
        return torch.full((len(seeds), num_partials), 0.75, device=seeds.device, dtype=dtype)
    numbers = torch.arange(bands.MAX_PARTIALS, device=seeds.device)
    return rng.uniform(seeds[:, None], _PHASE_STREAM, numbers).to(dtype)


def _advance_phases(
    cycles: Tensor, hz: Tensor, hop_seconds: float, sounding: Tensor
) -> tuple[Tensor, Tensor]:
    """The phases at each frame of `hz` (batch, time, partials), and all `cycles` at the last."""
    count = hz.shape[2]
    # A silent partial stands still, so it does not matter whether a chunk leaves it out.
    mean_hz = (hz[:, :-1] + hz[:, 1:]) * (sounding[:, :-1] & sounding[:, 1:]) / 2
    advance = F.pad(mean_hz.to(cycles) * hop_seconds, (0, 0, 1, 0))
    phases = (cycles[:, None, :count] + advance.cumsum(1)).frac()
    return phases.to(hz), torch.cat([phases[:, -1], cycles[:, count:]], 1)
