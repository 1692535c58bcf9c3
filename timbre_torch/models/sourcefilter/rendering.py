"""Sound from a source-filter model, a piece of time after another."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features import bands
from timbre_torch.features.frames import hop_samples
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.inference.logspace import widest
from timbre_torch.models.sourcefilter.playable.drift import slow_noise
from timbre_torch.models.sourcefilter.playable.paper_levels import PaperLevels
from timbre_torch.models.sourcefilter.playable.phases import smoothstep
from timbre_torch.models.sourcefilter.playable.spectrum import Controls
from timbre_torch.models.synthesis import draws
from timbre_torch.models.synthesis.inverse_fft import sinusoids
from timbre_torch.models.synthesis.noise import FilteredNoiseSynthesizer

if TYPE_CHECKING:
    from timbre_torch.models.sourcefilter.model import SourceFilterModel

__all__: list[str] = []

# Frames of all rows in one piece. A GPU needs large pieces to hide its kernel launches.
_CPU_FRAMES, _DEVICE_FRAMES = 2048, 16384
_MIN_PIECE_FRAMES = 16
_REACH = 2 ** (3 / 12)  # over the highest pitch of training
_FADE_IN_SECONDS = 0.003
_PHASE_STREAM, _PARTIAL_STREAM = -2, -3  # of random numbers; the noise has those from 0 up
# A dynamic under all that training saw is duller by this for each unit: the median of orchestral
# instruments. Without it, one that was recorded only fortissimo would play everything so.
_SOFTER_DB_AN_OCTAVE = 5.0
_NEPERS_A_DB = math.log(10) / 20


class Amounts(NamedTuple):
    """Factors on what the model learnt."""

    drift: float = 1.0
    noise: float = 1.0


def rendered(
    model: "SourceFilterModel",
    index: Tensor,
    controls: Controls,
    amplitude: Tensor,
    seeds: Tensor,
    sample_rate: int,
    amounts: Amounts,
) -> Tensor:
    """Sound (batch, time * hop) as strong as a sinusoid of `amplitude` (batch, time).

    All arguments are finite. Without gradients, only the result grows with the time.
    """
    batch, frames = amplitude.shape
    hop = hop_samples(HOP_SECONDS, sample_rate)
    noise = FilteredNoiseSynthesizer(sample_rate=sample_rate, hop_seconds=HOP_SECONDS)
    step = max(_MIN_PIECE_FRAMES, (_CPU_FRAMES if index.is_cpu else _DEVICE_FRAMES) // batch)
    waveform = amplitude.new_zeros(batch, frames * hop)
    cycles, paper = _first_phases(model, seeds), PaperLevels(model, index)
    for first in range(0, frames, step):
        piece = slice(first, first + step + 1)  # the next frame fades in during the last hop
        own = Controls(*(curve[:, piece] for curve in controls))
        hz, partials, density = _spectra(paper, own, seeds, first, amounts.drift)
        gain = amplitude[:, piece, None]
        phases, cycles = _advanced(cycles, hz, hop / sample_rate, partials > 0)
        sound = sinusoids(hz / sample_rate, partials * gain, phases, hop)
        if density is not None and amounts.noise:
            density = density * gain * amounts.noise
            band_hz = bands.band_centres_hz(density)
            sound = sound + noise(band_hz, density, seed=seeds, first_frame=first)
        waveform[:, first * hop : (first + step) * hop] = sound[:, : step * hop]
    if model.playable is not None:
        time = torch.arange(hop, device=index.device).to(waveform) / sample_rate
        waveform[:, :hop] *= smoothstep(time / _FADE_IN_SECONDS)
    return waveform


def _spectra(
    paper: PaperLevels, controls: Controls, seeds: Tensor, first: int, drift: float
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The partials' frequencies and amplitudes, and the noise's density in its bands.

    Together they are as strong as a sinusoid of amplitude 1.
    """
    model, index = paper.model, paper.index
    f0_hz, parts = controls.f0_hz, model.playable
    if parts is None:
        hz = f0_hz[..., None] * bands.partial_ratios(torch.zeros_like(f0_hz), model.num_partials)
        level_db = paper(controls, hz)
        partials = _amplitudes(level_db, hz, f0_hz.clamp_min(model.max_hz))
        return hz, partials / partials.norm(dim=2, keepdim=True), None

    top_hz = parts.top_hz[index, None]
    hz = parts.partials_hz(index, f0_hz)
    along = parts.places(index, controls, model.dynamic_range)
    # Far above its range the filter would leave only noise, so the highest note is transposed.
    known_f0_hz = f0_hz.minimum(parts.pitch_range_hz[index, 1:] * _REACH)
    known_hz = hz * (known_f0_hz / f0_hz)[..., None]
    level_db = paper(controls, known_hz) + parts.spectrum.partials_db(index, known_hz, along)

    softer = (controls.dynamic - model.dynamic_range[index, :1]).clamp_max(0)[..., None]
    tilt_db = _SOFTER_DB_AN_OCTAVE * softer
    numbers = torch.arange(1, hz.shape[2] + 1, device=hz.device, dtype=hz.dtype)
    level_db = level_db.addcmul(tilt_db, numbers.log2())
    partials = _amplitudes(level_db, hz, f0_hz.maximum(top_hz))
    if drift:
        wander = slow_noise(seeds, _PARTIAL_STREAM, first, *hz.shape[1:]).to(hz)
        drift_db = drift * parts.take(index, seeds).partial_drift_db[..., None]
        partials = _drifted(partials, drift_db * wander)

    band_hz = bands.band_centres_hz(f0_hz)
    octaves = (band_hz / f0_hz[..., None]).clamp_min(1).log2()
    noise_db = parts.spectrum.noise_db(index, known_f0_hz, along) + tilt_db * octaves
    density = _amplitudes(noise_db, band_hz, top_hz + 1)
    scale = (partials.square().sum(2) + _noise_power(density, f0_hz)).rsqrt()[..., None]
    return hz, partials * scale, density * scale / 2**0.5  # a sinusoid's variance is a half


def _noise_power(density: Tensor, f0_hz: Tensor) -> Tensor:
    """(batch, time). As in the analysis, rumble is no part of it."""
    band_hz = bands.band_centres_hz(density)
    rumble_hz = (f0_hz[..., None] / 2).clamp_max(bands.RUMBLE_HZ)
    above_rumble = (2 * band_hz / rumble_hz - 1.5).clamp(0, 1)
    return (density.square() * (bands.band_width_hz(band_hz) * above_rumble)).sum(2)


def _drifted(partials: Tensor, drift_db: Tensor) -> Tensor:
    """The drift is against the frame's level, so a partial that makes that level has none."""
    power = partials.square()
    total = power.sum(2, keepdim=True)
    moved = partials * (drift_db * (1 - power / total) * _NEPERS_A_DB).exp()
    return moved * (total / moved.square().sum(2, keepdim=True)).sqrt()


def _amplitudes(level_db: Tensor, hz: Tensor, top_hz: Tensor) -> Tensor:
    return (level_db * _NEPERS_A_DB).exp() * (hz <= top_hz[..., None])


def _first_phases(model: "SourceFilterModel", seeds: Tensor) -> Tensor:
    """(batch, partials) in cycles. Partials that start in step would buzz."""
    wide = widest(seeds.device)
    if model.playable is None:  # sines, so that a note starts without a click
        return torch.full((len(seeds), model.num_partials), 0.75, device=seeds.device, dtype=wide)
    numbers = torch.arange(bands.MOST_PARTIALS, device=seeds.device)
    return draws.uniform(seeds[:, None], _PHASE_STREAM, numbers).to(wide)


def _advanced(
    cycles: Tensor, hz: Tensor, hop_seconds: float, sounding: Tensor
) -> tuple[Tensor, Tensor]:
    """The phases at each frame of `hz` (batch, time, partials), and all `cycles` at the last."""
    count = hz.shape[2]
    # A silent partial stands still, so it does not matter whether a piece leaves it out.
    mean_hz = (hz[:, :-1] + hz[:, 1:]) * (sounding[:, :-1] & sounding[:, 1:]) / 2
    advance = F.pad(mean_hz.to(cycles) * hop_seconds, (0, 0, 1, 0))
    phases = (cycles[:, None, :count] + advance.cumsum(1)).frac()
    return phases.to(hz), torch.cat([phases[:, -1], cycles[:, count:]], 1)
