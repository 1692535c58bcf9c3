"""A sound's level envelope, and a cheap test without the note finder that it is one note."""

import numpy as np
import torch
from torch import Tensor

from timbre_torch.audio.stft import frame_spectra

__all__: list[str] = []

HOP_SECONDS = 0.01
_LEVEL_HOPS = 4  # a period of A0, so that low notes do not ripple
_SPECTRUM_SECONDS, _SPECTRUM_HZ = 0.09, 5000
_RANGE_DB = 25  # under the loudest frame: a quieter note could be noise, or the room
_STEADY_DIP_DB, _STEADY_SIMILARITY = 6, 0.8
_LONGEST_NOTE_SECONDS = 120


def levels_db(waveform: Tensor, sample_rate: int) -> np.ndarray:
    """The level (time,) of `waveform` (samples,), every `HOP_SECONDS` from 0."""
    count = max(1, int(len(waveform) / sample_rate / HOP_SECONDS))
    edges = (np.arange(count + 1) * HOP_SECONDS * sample_rate).astype(int)
    samples, powers = waveform.numpy(), []
    for first in range(0, count, 1000):  # in pieces, for the sound may last an hour
        own = edges[first : first + 1001]
        squares = np.square(samples[own[0] : own[-1]], dtype=np.float64)
        powers.append(np.add.reduceat(squares, own[:-1] - own[0]) / np.diff(own))
    smooth = np.convolve(np.concatenate(powers), np.ones(_LEVEL_HOPS) / _LEVEL_HOPS)
    return 10 * np.log10(smooth[_LEVEL_HOPS // 2 - 1 :][:count] + 1e-20)


def is_one_steady_sound(waveform: Tensor, sample_rate: int, level_db: np.ndarray) -> bool:
    """Whether the level rises and falls once, and the partials stay where they are."""
    is_long = len(waveform) > _LONGEST_NOTE_SECONDS * sample_rate  # and its spectra are large
    if is_long or _deepest_dip(level_db) > _STEADY_DIP_DB:
        return False
    return _least_similarity(waveform, sample_rate) > _STEADY_SIMILARITY


def _deepest_dip(level_db: np.ndarray) -> float:
    """How far the level ever sinks under both an earlier and a later peak."""
    level_db = level_db.clip(min=level_db.max() - _RANGE_DB - _STEADY_DIP_DB)
    before = np.maximum.accumulate(level_db)
    after = np.maximum.accumulate(level_db[::-1])[::-1]
    return float((np.minimum(before, after) - level_db).max())


def _least_similarity(waveform: Tensor, sample_rate: int) -> float:
    """The least cosine between the spectrum of a loud frame and the mean of them all."""
    size = round(_SPECTRUM_SECONDS * sample_rate)
    if len(waveform) < 2 * size:
        return 1
    frames = waveform.unfold(0, size, size // 2)  # not centred: padding would look like a change
    num_bins = round(_SPECTRUM_HZ * _SPECTRUM_SECONDS)
    spectra = frame_spectra(frames, torch.hann_window(size))[:, :num_bins].abs()
    norms = spectra.norm(dim=1)
    loud = spectra[norms >= norms.max() * 10 ** (-_RANGE_DB / 20)]
    shapes = torch.nn.functional.normalize(loud, dim=1)
    similarity = shapes @ torch.nn.functional.normalize(shapes.mean(0), dim=0)
    # An attack or a release is unlike the rest for a frame or two; another note is for longer.
    return float(similarity.unfold(0, min(3, len(similarity)), 1).amax(1).min())
