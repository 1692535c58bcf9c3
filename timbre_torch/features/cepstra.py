"""Cepstral features, on which HMMs recognise instruments. Gain changes none of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.audio.stft import Framing
from timbre_torch.features.batches import as_batch, length_mask, normalise_peak, resample_batch
from timbre_torch.features.mel import Frames, dct, deltas, mel_levels

__all__: list[str] = []

_RATE, _WINDOW, _HOP, _NUM_FRAMES, _NUM_COEFFICIENTS = 22050, 256, 128, 100, 10
# High coefficients mostly encode the pitch, but their deltas carry vibrato and noise.
_NUM_MEL_COEFFICIENTS, _NUM_MEL_DELTAS = 13, 24
_MEL_SECONDS, _MEL_HOP_SECONDS = 3.0, 0.023
_MEL_BANDS = {"num_bands": 64, "max_hz": 10500, "range_db": 80}
_MEL_FRAMES = {"window_seconds": 0.046, "hop_seconds": _MEL_HOP_SECONDS}
FRONT_END_RATE = 44100
"""Notes are brought to this first. Trained HMMs notice even where the FFT's bins lie."""
_ONSET = 0.02  # of the peak


def attack_cepstra(waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Frames:
    """Van Nort's 21 features of the first 100 frames of notes (batch, samples).

    They are the attack time in seconds, ten real cepstral coefficients, and their differences.
    """
    batch, lengths = resample_batch(waveform, sample_rate, lengths, _RATE)
    batch = normalise_peak(batch)
    start, attack = attack_span(batch, lengths)
    span = torch.arange(_NUM_FRAMES * _HOP + _WINDOW, device=batch.device)
    batch = F.pad(batch, (0, len(span))).gather(1, start[:, None] + span)

    def cepstrum(power: Tensor) -> Tensor:
        return torch.fft.irfft(power.clamp_min(1e-12).log() / 2)[:, :_NUM_COEFFICIENTS]

    framing = Framing(batch, (lengths - start).clamp_max(_NUM_FRAMES * _HOP), _HOP)
    cepstra = framing.map_power_spectra(_WINDOW, cepstrum, _NUM_COEFFICIENTS)
    seconds = (attack.to(cepstra) / _RATE)[:, None, None].expand(-1, cepstra.shape[1], 1)
    values = torch.cat([seconds, cepstra, cepstra.diff(dim=1, prepend=cepstra[:, :1])], 2)
    return Frames((values * framing.valid[..., None])[:, :_NUM_FRAMES], framing.counts)


def attack_span(batch: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Where each note starts, and the samples from there to the peak of its first quarter."""
    magnitude = batch.detach().abs()
    start = (magnitude >= _ONSET * magnitude.amax(1, keepdim=True)).byte().argmax(1)
    quarter = length_mask(start + (lengths - start + 3) // 4, batch.shape[1])
    return start, (magnitude * quarter).argmax(1) - start


def mel_cepstra(
    waveform: Tensor, sample_rate: int, lengths: Tensor | None = None, **changes: Any
) -> Frames:
    """13 mel cepstral coefficients (MFCCs) and 24 deltas, every 23 ms of the first 3 s of notes.

    `changes` go to `mel_levels`.
    """
    batch, lengths = as_batch(waveform, lengths)
    kept = round(_MEL_SECONDS * sample_rate)
    options: dict[str, Any] = _MEL_BANDS | _MEL_FRAMES | changes
    level_db, counts = mel_levels(batch[:, :kept], sample_rate, lengths.clamp_max(kept), **options)
    valid = length_mask(counts, level_db.shape[1])[..., None]
    level_db = level_db - level_db.where(valid, -torch.inf).amax((1, 2), keepdim=True)
    cepstra = dct(level_db * valid, _NUM_MEL_DELTAS)
    values = cepstra[..., :_NUM_MEL_COEFFICIENTS], deltas(cepstra, counts)
    return Frames(torch.cat(values, 2), counts)


class FrontEnd(NamedTuple):
    """One way to analyse notes."""

    analyse: Callable[[Tensor, int, Tensor | None], Frames]
    num_features: int
    hop_seconds: float


FRONT_ENDS = {
    "mel": FrontEnd(mel_cepstra, _NUM_MEL_COEFFICIENTS + _NUM_MEL_DELTAS, _MEL_HOP_SECONDS),
    "paper": FrontEnd(attack_cepstra, 1 + 2 * _NUM_COEFFICIENTS, _HOP / _RATE),
}
