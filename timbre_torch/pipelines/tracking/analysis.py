"""From a sound to its partials and its noise, and back."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch import limits
from timbre_torch.arguments import ArrayLike, as_count, as_rate
from timbre_torch.audio.waveforms import as_mono, as_samples
from timbre_torch.features.noise import NoiseEnvelope, noise_envelope
from timbre_torch.features.peaks import spectral_peaks
from timbre_torch.models.partials.tracker import PartialTracker
from timbre_torch.models.synthesis.additive import MAX_FADE_SECONDS, AdditiveSynthesizer, snr_db
from timbre_torch.models.synthesis.envelope_noise import render_noise
from timbre_torch.models.synthesis.partials import Partials
from timbre_torch.pipelines.tracking.noise_tracks import drop_noise_tracks

__all__ = ["track_partials"]


@torch.no_grad()
def track_partials(
    waveform: ArrayLike,
    sample_rate: int,
    *,
    tracker: nn.Module | None = None,
    refinements: int = 2,
    leave_noise: bool = False,
    **options: Any,
) -> Partials:
    """Find a sound's partials: pick its spectral peaks, link them, and fit them to the waveform.

    The linking and the fitting run on the CPU, and pass no gradient.

    Args:
        waveform: One sound (samples,).
        sample_rate: In Hz.
        tracker: From `Peaks` to `Partials`; by default a `PartialTracker`.
        refinements: How many times to fit amplitudes and phases. 0 keeps the measured peaks.
        leave_noise: Drop the short, faint tracks that noise makes, before the fitting. That noise
            then stays in the residual, for `noise_envelope` to measure.
        **options: For `spectral_peaks`.

    Returns:
        The `Partials`, on the device of `waveform`.

    >>> tone = 0.5 * torch.cos(2 * torch.pi * 440 * torch.arange(8000) / 16000)
    >>> partials = track_partials(tone * torch.hann_window(8000), 16000)
    >>> partials.num_tracks, partials.frequency_hz.median().round()
    (1, tensor(440.))
    """
    waveform, sample_rate = as_mono(as_samples(waveform)), as_rate(sample_rate)
    refinements = as_count("refinements", refinements, 0)
    peaks = spectral_peaks(waveform, sample_rate, **options)
    partials, hop_seconds = (tracker or PartialTracker())(peaks), peaks.hop_seconds
    window_seconds = peaks.window_seconds
    del peaks
    if leave_noise and len(partials.track):
        assert window_seconds is not None
        partials = drop_noise_tracks(partials, waveform, sample_rate, window_seconds.item())
    # The fitting takes a fade to last one hop.
    if refinements and len(partials.track) and hop_seconds <= MAX_FADE_SECONDS:
        _refine(partials, waveform, sample_rate, round(hop_seconds * sample_rate), refinements)
    return partials


def _refine(partials: Partials, waveform: Tensor, sample_rate: int, hop: int, rounds: int) -> None:
    """Change amplitudes and phases in place, the loudest track first. No step raises the error."""
    from timbre_torch.kernels.cpu.sinusoids import Track, empty_room, refine

    _, time, hz, amplitude, phase = partials
    assert phase is not None
    births = partials.births().nonzero()[:, 0].cpu()
    edges = torch.cat([births, births.new_tensor([len(time)])])
    points = torch.stack([hz, amplitude, phase]).cpu().double()
    frequency, level, cycles = points[0].div_(sample_rate), points[1], points[2].div_(2 * torch.pi)
    order = torch.segment_reduce(level, "max", offsets=edges).argsort(descending=True)
    spans = edges.unfold(0, 2, 1)[order]
    starts = (time.cpu()[spans[:, 0]].double() * sample_rate / hop).round() * hop
    residual = waveform.detach().to("cpu", torch.float32, copy=True).contiguous().numpy()
    track = Track(frequency.numpy(), level.numpy(), cycles.numpy())
    room = empty_room(int(edges.diff().max()))
    refine(residual, track, spans.numpy(), starts.numpy(), float(hop), rounds, room)
    amplitude.copy_(level)
    phase.copy_(cycles.sub_(cycles.round()).mul_(2 * torch.pi))


class Decomposition(NamedTuple):
    """A recording's partials, what they leave of it (samples,), and the envelope of that."""

    partials: Partials
    residual: Tensor
    noise: NoiseEnvelope | None
    snr_db: float


def decompose(waveform: Tensor, sample_rate: int, *, noise: bool, **options: Any) -> Decomposition:
    """Take the mean out of `waveform` in place, and track it with `options`."""
    waveform -= waveform.mean()
    partials = track_partials(waveform, sample_rate, leave_noise=noise, **options)
    residual = AdditiveSynthesizer(sample_rate=sample_rate).residual(partials, waveform)
    envelope = noise_envelope(residual, sample_rate) if noise else None
    return Decomposition(partials, residual, envelope, snr_db(waveform, residual))


def resynthesise(
    partials: Partials,
    noise: NoiseEnvelope | None,
    seconds: float | None,
    sample_rate: int,
    *,
    stretch: float,
    semitones: float,
    seed: int,
    name: str,
) -> Tensor:
    """The sound (samples,), stretched and transposed. With no `seconds` it lasts until it fades.

    `name` is for the error if it would be too long.
    """
    if seconds:
        end = stretch * seconds
    else:
        last_point = partials.time_seconds.max().item() if partials.num_tracks else 0
        last_frame = (len(noise.density) - 1) * noise.hop_seconds if noise else last_point
        end = stretch * max(last_point, last_frame)
    limits.SECONDS.check(end, name)
    length = max(1, round((end if seconds else end + MAX_FADE_SECONDS) * sample_rate))
    partials = partials.changed(stretch=stretch, semitones=semitones)
    waveform = AdditiveSynthesizer(sample_rate=sample_rate)(partials, length)
    if noise:
        noise = noise.changed(stretch=stretch, semitones=semitones)
        waveform += render_noise(noise, sample_rate, length, seed=seed)
    return waveform
