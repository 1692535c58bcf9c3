"""One pitch for a whole note, by a vote among YIN's answers."""

import math

import torch
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_like, as_rate, expand_to_batch
from timbre_torch.audio import resample
from timbre_torch.audio.stft import Framing, frame_spectra, sample_frames
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.features import safe_math
from timbre_torch.features.batches import as_batch, length_mask, normalise_peak
from timbre_torch.features.pitch import yin

__all__ = ["note_pitch"]

_RATE = 44100  # C8 has a period of ten samples here, which is enough for YIN
_MIN_LAG, _MAX_LAG = yin.lag_range(_RATE, yin.LOWEST_HZ, yin.HIGHEST_HZ)
_FRAME = 4096
_MARGIN = _FRAME // 2 - _MAX_LAG  # at each end, where filtering wraps around
_HOP = 441
_NUM_FRAMES = 16
_NOTES_AT_ONCE = 8
_LOW_BAND_WEIGHT = 0.7
_HINT_WEIGHT = 2.0


def note_pitch(
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None = None,
    *,
    hint_hz: ArrayLike | float | None = None,
) -> Tensor:
    """Find one fundamental frequency for each note, from A0 to C8.

    Gradients reach the waveform, with the voting frames, their lags and the winners held.

    Args:
        waveform: (batch, samples), or (samples,) for a result without a batch.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.
        hint_hz: (batch,) or one for all, NaN where there is none. It settles a close vote, and
            never overrules the sound.

    Returns:
        (batch,) in Hz; NaN for silence.

    >>> tone = torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 16000)
    >>> round(note_pitch(tone, 16000, hint_hz=440.0).item())
    220
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    batch, lengths = as_batch(waveform, lengths)
    if hint_hz is not None:
        hint_hz = expand_to_batch("hint_hz", as_like("hint_hz", hint_hz, batch), len(batch))
    f0_hz = vote_on_pitch(batch, sample_rate, lengths, _NUM_FRAMES, hint_hz)
    return f0_hz[0] if waveform.ndim == 1 else f0_hz


def vote_on_pitch(
    batch: Tensor, sample_rate: int, lengths: Tensor, count: int, hint_hz: Tensor | None
) -> Tensor:
    """`note_pitch` of a checked batch, by a vote among `count` frames of each note."""
    frames = _loud_frames(_centre_and_normalise(batch, lengths), lengths, count, sample_rate)
    votes = [_frame_votes(part) for part in frames.split(_NOTES_AT_ONCE)]
    octaves, weights = (torch.cat(column) for column in zip(*votes, strict=True))
    if hint_hz is not None:
        hinted = _within_a_semitone(octaves, hint_hz[:, None].log2())
        weights = torch.where(hinted, weights * _HINT_WEIGHT, weights)

    support = _within_a_semitone(octaves[:, :, None], octaves[:, None]) * weights[:, None]
    winners = support.take_along_dim(support.sum(2).argmax(1)[:, None, None], 1)[:, 0]
    mean = safe_math.divide((octaves * winners).sum(1), winners.sum(1))
    return mean.nan_to_num().exp2().where(mean.isfinite(), torch.nan)


def _within_a_semitone(octaves: Tensor, others: Tensor) -> Tensor:
    return (octaves - others).abs() < 1 / 12


def _centre_and_normalise(batch: Tensor, lengths: Tensor) -> Tensor:
    """The batch without offset and at a peak of 1. A constant becomes exactly zero."""
    valid, mean = length_mask(lengths, batch.shape[1]), batch.sum(1, True) / lengths[:, None]
    constant = ((batch == batch[:, :1]) | ~valid).all(1, keepdim=True)
    return normalise_peak((batch - mean) * (valid & ~constant))


def _loud_frames(batch: Tensor, lengths: Tensor, count: int, sample_rate: int) -> Tensor:
    """(batch, count, samples) at our rate, spread over each note in proportion to its amplitude."""
    hop, ahead = (max(1, round(samples * sample_rate / _RATE)) for samples in (_HOP, _MAX_LAG))
    framing, size = Framing(batch, lengths, hop), math.ceil(_FRAME * sample_rate / _RATE)
    frames = sample_frames(framing.frames(size - ahead, ahead=ahead), framing.amplitudes(), count)
    # The frames' ends, which resampling blurs, lie in the margins.
    return resample(frames, sample_rate, _RATE)[..., :_FRAME]


def _frame_votes(frames: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame's pitch as log2 Hz in each of two bands, and its weight: (batch, votes) each."""
    hz = torch.fft.rfftfreq(_FRAME, 1 / _RATE, device=frames.device, dtype=frames.dtype)
    # The wide band plays down rumble. The low one keeps the first partials of a stiff string,
    # whose upper ones share no period.
    wide = (hz / (hz + 1000)).sqrt() / (1 + (hz / 5000) ** 4)
    low = hz / (hz + 30) / (1 + (hz / 500) ** 2)
    position = torch.arange(_FRAME, device=frames.device)
    taper = (torch.minimum(position, position.flip(0)) / 256).clamp_max(1).mul(torch.pi / 2).sin()
    spectrum = frame_spectra(frames, taper.square())[:, None]
    bands = torch.fft.irfft(spectrum * torch.stack([wide, low])[:, None])[..., _MARGIN:-_MARGIN]

    differences = yin.difference_function(bands, _MAX_LAG)
    depths = yin.dip_depths(differences, _MIN_LAG)
    # YIN's fixed threshold jumps an octave up when the odd partials are weak. This one asks
    # that a shorter period be nearly as good as the best.
    best = depths.amin(-1, keepdim=True).clamp(0, 1)
    threshold = torch.minimum(1.5 * best + 0.012, best + 0.15)
    period, depth = yin.choose_period(differences, depths, _MIN_LAG, threshold)

    # Periodic frames count for most, and the low band only so far as it holds the sound.
    low_gain = safe_math.divide(bands[:, 1].norm(dim=-1), frames.norm(dim=-1)).nan_to_num()
    low_share = (low_gain.square() * _FRAME / bands.shape[-1]).clamp(1e-18, 1)
    weights = (1 - best[..., 0]).clamp_min(0.01) ** 4 * depth.isfinite()
    weights = torch.cat([weights[:, 0], weights[:, 1] * (_LOW_BAND_WEIGHT * low_share**0.25)], 1)
    return (_RATE / period).log2().where(depth.isfinite(), 0).flatten(1), weights
