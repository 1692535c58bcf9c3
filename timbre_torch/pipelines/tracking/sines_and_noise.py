"""A recording as partials and noise, and back to a sound."""

from typing import Any, NamedTuple

from torch import Tensor

from timbre_torch import limits
from timbre_torch.features.noise import NoiseEnvelope, noise_envelope
from timbre_torch.models.synthesis.additive import MAX_FADE_SECONDS, AdditiveSynthesizer, snr_db
from timbre_torch.models.synthesis.envelope_noise import render_noise
from timbre_torch.models.synthesis.partials import Partials
from timbre_torch.pipelines.tracking.analysis import track_partials

__all__: list[str] = []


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
