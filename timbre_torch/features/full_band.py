"""All of a note's partials, and the noise between them, in a few segments of its time."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.audio.convolution import fft_filter
from timbre_torch.audio.stft import centred_frames, fast_fft_size, make_window, power_spectra
from timbre_torch.features import bands
from timbre_torch.features.envelope import true_span
from timbre_torch.features.harmonic import Harmonics

__all__: list[str] = []

HOP_SECONDS = 0.01
EDGE_DB = -40.0  # a note starts and ends at this level

# The segments' edges in frames, from the note's start and back from its end.
_FROM_START = (0, 2, 4, 7, 10, 15, 20, 30, 40, 55, 75, 100, 140, 200, 280, 400, 560, 800)
_FROM_END = (0, 4, 9, 16, 28)
_PROBES = 4  # frames in each segment

_SUBSONIC_HZ = 40.0
_PERIODS, _MIN_WINDOW_SECONDS = 8, 0.04
_LOBE = 6  # half a Blackman window's main lobe, in bins of an FFT twice as long as the window
_ROOT = 0.5  # noise is averaged as this power of its spectrum, which plays down stray peaks
_MASKED_SHARE = 0.05  # a partial that noise hides is taken to have this share of the noise's power
_FLOOR_DB = -110.0


class FullBand(NamedTuple):
    """One note from its onset on. In a batch, each field has a first dimension of notes."""

    level_db: Tensor
    """(time,): the level every 10 ms, against the loudest frame."""
    onset: Tensor
    """(): the number of the first of those frames in the recording."""
    probes: Tensor
    """(segments, probes): the frames of `level_db` at which each segment was measured."""
    widths: Tensor
    """(segments,) in frames; 0 in padding."""
    partials_db: Tensor
    """(segments, partials): the power of each partial, against that of the whole sound."""
    noise_db: Tensor
    """(segments, bands): the power of the noise in each Hz, against the same."""
    inharmonicity: Tensor
    """(): the stiffness B of a string, or 0."""
    top_hz: Tensor
    """(): the highest frequency that was measured."""


@torch.no_grad()
def measure_full_band(
    waveform: Tensor, sample_rate: int, partials: Harmonics, f0_hz: float
) -> FullBand:
    """Measure one note (samples,), given its first `partials` every 10 ms and its mean pitch."""
    hop = round(HOP_SECONDS * sample_rate)
    # Subsonic sound would leak into the lowest bands, and rumble into the level.
    subsonic_hz, rumble_hz = (min(hz, f0_hz / 2) for hz in (_SUBSONIC_HZ, bands.RUMBLE_HZ))
    waveform, tone = _high_pass(waveform, sample_rate, (subsonic_hz, rumble_hz))
    level_db = _level_db(tone, sample_rate, hop, f0_hz)
    onset, end = (int(frame) for frame in true_span(level_db >= EDGE_DB))
    level_db = level_db[onset:]
    probes, widths = _time_segments(len(level_db), end + 1 - onset, waveform.device)

    size = fast_fft_size(max(_PERIODS / f0_hz, _MIN_WINDOW_SECONDS) * sample_rate)
    bin_hz = sample_rate / (2 * size)
    top_hz = min(bands.TOP_HZ, 0.48 * sample_rate)
    # Frames that reach past the end of a recording that is cut off would hold a click.
    last_whole = max(0, (len(waveform) - size // 2) // hop)
    frames = (probes + onset).clamp_max(last_whole)
    probed = centred_frames(waveform, size, hop)[frames]
    spectra = _normalised_spectra(probed, round(rumble_hz / bin_hz))
    spectra = spectra[..., : int(top_hz / bin_hz) + 1]

    count = min(max(1, int(top_hz / f0_hz)), bands.MAX_PARTIALS)
    pitch_bins, inharmonicity = partials.f0_hz[frames] / bin_hz, partials.inharmonicity
    if inharmonicity > 0:
        steady, inharmonicity = _fit_stiff_string(spectra, f0_hz / bin_hz, inharmonicity, count)
        pitch_bins = steady.expand_as(frames)
    ratios = bands.partial_ratios(inharmonicity, count)
    power, between = _main_lobe_power(spectra, pitch_bins[..., None] * ratios)
    noise = _noise_density(spectra, between, bin_hz)

    partial_hz = f0_hz * ratios
    position = bands.band_position(partial_hz).expand(len(noise), -1)
    noise_in_lobe = bands.interpolate(noise, position) * (2 * _LOBE * bin_hz)
    power = _average_within_bands(power.mean(1) - noise_in_lobe, partial_hz)
    power = power.maximum(_MASKED_SHARE * noise_in_lobe)
    partials_db = (10 * power.log10()).clamp_min(_FLOOR_DB)
    noise_db = (10 * noise.log10()).clamp_min(_FLOOR_DB - 20)
    first, top = probes.new_tensor(onset), level_db.new_tensor(top_hz)
    return FullBand(level_db, first, probes, widths, partials_db, noise_db, inharmonicity, top)


def _high_pass(waveform: Tensor, sample_rate: int, cutoffs_hz: tuple[float, ...]) -> Tensor:
    """(cutoffs, samples): `waveform` through a zero-phase high-pass filter at each cutoff."""
    size = fast_fft_size(len(waveform) + sample_rate // 10)
    hz = torch.fft.rfftfreq(size, 1 / sample_rate, device=waveform.device, dtype=waveform.dtype)
    gains = 1 / (1 + (hz.new_tensor(cutoffs_hz)[:, None] / hz) ** 6)
    return fft_filter(waveform, gains, size)[:, : len(waveform)]


def _level_db(tone: Tensor, sample_rate: int, hop: int, f0_hz: float) -> Tensor:
    """(time,) in dB under the peak, in a window that is short enough for an attack."""
    width = round(max(2, math.ceil(0.02 * f0_hz)) / f0_hz * sample_rate)  # whole periods
    power = centred_frames(tone.square(), width, hop) @ make_window("hann", width, tone)
    return 10 * (power / power.max()).clamp_min(1e-10).log10()


def _time_segments(frames: int, end: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The probes and widths of segments that are short near the onset and the `end`."""
    edges = {edge for edge in _FROM_START if edge < frames}
    edges |= {end - back for back in _FROM_END if back <= end // 2}
    start = torch.tensor(sorted(edges | {frames}), device=device)
    widths = start.diff()
    steps = 2 * torch.arange(_PROBES, device=device) + 1
    return start[:-1, None] + widths[:, None] * steps // (2 * _PROBES), widths


def _normalised_spectra(frames: Tensor, lowest_bin: int) -> Tensor:
    """Power spectra that sum to one from the `lowest_bin` up."""
    size = frames.shape[-1]
    spectra = power_spectra(frames, make_window("blackman", size, frames), 2 * size)
    return spectra / spectra[..., lowest_bin:].sum(-1, keepdim=True).clamp_min(1e-30)


def _fit_stiff_string(
    spectra: Tensor, f0_bins: float, inharmonicity: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The pitch in bins and the inharmonicity, made exact enough to reach the upper partials."""
    roots = (spectra**0.25).mean((0, 1))  # so that weak partials count, and the onset little
    pitches = f0_bins * (torch.linspace(-15, 15, 31).to(roots) / 1200).exp2()
    stiffnesses = inharmonicity * torch.linspace(-0.6, 0.6, 97).to(roots).exp2()
    teeth = pitches[:, None, None] * bands.partial_ratios(stiffnesses, min(count, 120))
    # All combs have as many teeth, or the one with the most under the top would win.
    teeth = teeth[..., : max(1, int((teeth[-1, -1] < len(roots)).sum()))]
    gaps = teeth - F.pad(teeth, (1, 0)).diff() / 2
    on, off = (bands.interpolate(roots, x.flatten()).view_as(x).sum(2) for x in (teeth, gaps))
    best = int((on - off).argmax())
    return pitches[best // len(stiffnesses)], stiffnesses[best % len(stiffnesses)]


def _main_lobe_power(spectra: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """The power (..., partials) around `centres` in bins, and which bins are near none of them."""
    bins = spectra.shape[-1]
    lobes = centres.ceil().long()[..., None] + torch.arange(-_LOBE, _LOBE).to(centres.device)
    lobes = lobes.clamp(0, bins).flatten(-2)
    padded = F.pad(spectra, (0, 1))
    power = padded.gather(-1, lobes).unflatten(-1, (-1, 2 * _LOBE)).sum(-1)
    return power, torch.ones_like(padded).scatter(-1, lobes, 0)[..., :-1]


def _noise_density(spectra: Tensor, between: Tensor, bin_hz: float) -> Tensor:
    """(segments, bands): the power in each Hz, from the bins `between` the partials."""
    centres = bands.band_centres_hz(spectra)
    hz = torch.arange(spectra.shape[-1]).to(spectra) * bin_hz
    distance = (hz[:, None] - centres.clamp_max(hz[-1])).abs()
    width = bands.band_width_hz(centres)
    # A band that a partial covers takes the nearest free bins instead.
    reach = width + (_LOBE + 3) * bin_hz
    bank = (1 - distance / width).clamp_min(0) + 0.01 * (1 - distance / reach).clamp_min(0)
    sums = (spectra**_ROOT * between).sum(1) @ bank
    mean = sums / (between.sum(1) @ bank).clamp_min(1e-9)
    return (mean / math.gamma(1 + _ROOT)) ** (1 / _ROOT) / bin_hz  # exact for Gaussian noise


def _average_within_bands(power: Tensor, partial_hz: Tensor) -> Tensor:
    """Partials that share a band get their mean power, since that is all that the ear hears."""
    position = bands.band_position(partial_hz)
    weights = (1 - (position[:, None] - position).abs()).clamp_min(0)
    return power @ (weights / weights.sum(0))
