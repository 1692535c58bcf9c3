"""The opening of a note as its partials, the noise between them and its pitch."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.arguments import ArrayLike, as_whole_rate
from timbre_torch.features import batches, safe_math
from timbre_torch.features.cepstra import mel_cepstra
from timbre_torch.features.envelope import true_span
from timbre_torch.features.harmonic import harmonics
from timbre_torch.features.pitch.note import vote_on_pitch

__all__ = ["Profile", "note_profile"]

RATE, HOP, MAX_FRAMES = 16000, 200, 128
NUM_PARTIALS = 48
MAX_HZ = 7200.0  # what a recording at 16 kHz keeps
FLOOR_DB = -100.0
NUM_CEPSTRA, CEPSTRA_BANDS, CEPSTRA_MAX_HZ = 37, 56, 6500
_ONSET_DB, _END_DB = -25, -40  # against the loudest 25 ms
_LEAD_FRAMES = 3  # kept before the onset
_SEARCH_SECONDS, _PITCH_FRAMES = 30, 8


class Profile(NamedTuple):
    """Notes every 12.5 ms for up to 1.6 s, from `note_profile`. 0 dB is the loudest frame.

    >>> notes = note_profile(torch.sin(2 * torch.pi * 220 * torch.arange(4000) / 16000), 16000)
    >>> notes.f0_hz.round(), notes.partials_db[0, 10].argmax()
    (tensor([220.]), tensor(0))
    """

    partials_db: Tensor
    """(batch, time, 48); -100 above 7.2 kHz."""
    noise_db: Tensor
    """(batch, time, 48), beside each partial."""
    cents: Tensor
    """(batch, time), from `f0_hz`."""
    cepstra: Tensor
    """(batch, half of time, 37): mel cepstra and their deltas, for every other frame."""
    f0_hz: Tensor
    """(batch,): the note's pitch; 440 for silence."""
    lengths: Tensor
    """(batch,) frames."""


def as_profile(notes: Profile, like: Tensor) -> Profile:
    """A checked batch with the type and device of `like`."""
    by_partial = f"time {NUM_PARTIALS}"
    shapes = {"partials_db": by_partial, "noise_db": by_partial, "cents": "time"}
    shapes |= {"cepstra": f"steps {NUM_CEPSTRA}", "f0_hz": "", "lengths": ""}
    return batches.as_batched_record(notes, shapes, like)


def note_profile(
    waveform: ArrayLike, sample_rate: int, lengths: ArrayLike | None = None
) -> Profile:
    """Measure notes from their onsets, whatever their gain and sample rate.

    This is the input of `InstrumentRecognizer`. Gradients reach the waveform from every field but
    `lengths`, with the onset, the end and the choices of `note_pitch` and `harmonics` held.

    Args:
        waveform: (batch, samples); (samples,) is a batch of one. The onset is sought in 30 s.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.

    Returns:
        A `Profile` of at most 128 frames.

    >>> tone = torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 16000)
    >>> note_profile(tone[None], 16000).partials_db.shape
    torch.Size([1, 45, 48])
    """
    return measure_profile(*cut_openings(waveform, as_whole_rate(sample_rate), lengths))


def measure_profile(batch: Tensor, lengths: Tensor, f0_hz: Tensor | None = None) -> Profile:
    """The profile of notes from `cut_openings`."""
    if f0_hz is None:
        f0_hz = vote_on_pitch(batch, RATE, lengths, _PITCH_FRAMES, None).nan_to_num(440)
    options: dict[str, Any] = {"num_partials": NUM_PARTIALS, "max_hz": MAX_HZ}
    found = harmonics(batch, RATE, f0_hz, lengths, hop_seconds=HOP / RATE, **options)
    peak = found.amplitude.norm(dim=2).amax(1).clamp_min(1e-30)[:, None, None]
    partials_db, noise_db = _relative_db(found.amplitude, peak), _relative_db(found.noise, peak)
    cents = (1200 * safe_math.log2(found.f0_hz / f0_hz[:, None])).nan_to_num().clamp(-200, 200)
    cepstra = profile_cepstra(batch, lengths)
    return Profile(partials_db, noise_db, cents, cepstra, f0_hz, found.lengths)


def _relative_db(amplitude: Tensor, peak: Tensor) -> Tensor:
    return (20 * safe_math.log10(safe_math.divide(amplitude, peak))).clamp_min(FLOOR_DB)


def profile_cepstra(batch: Tensor, lengths: Tensor, semitones: int = 0) -> Tensor:
    """The field `cepstra` of notes from `cut_openings`, transposed up by `semitones`."""
    # The same samples, said to run faster, are the note played higher.
    rate = round(RATE * 2 ** (semitones / 12))
    bands: dict[str, Any] = {"num_bands": CEPSTRA_BANDS, "max_hz": CEPSTRA_MAX_HZ, "range_db": 75}
    return mel_cepstra(batch, rate, lengths, hop_seconds=2 * HOP / rate, **bands).values


def cut_openings(
    waveform: ArrayLike, sample_rate: int, lengths: ArrayLike | None
) -> tuple[Tensor, Tensor]:
    """The part of each note that is measured, at `RATE` and a peak of 1; and its length."""
    batch, lengths = batches.check_batch(waveform, lengths)
    kept = lengths.clamp_max(_SEARCH_SECONDS * sample_rate).tolist()
    cuts = [_cut_opening(row[:count], sample_rate) for row, count in zip(batch, kept, strict=True)]
    lengths = lengths.new_tensor([len(cut) for cut in cuts])
    batch, lengths = batches.resample_batch(pad_sequence(cuts, True), sample_rate, lengths, RATE)
    return batches.normalise_peak(batch), lengths


def _cut_opening(note: Tensor, sample_rate: int) -> Tensor:
    """A `note` (samples,) from just before its onset to its end, or for `MAX_FRAMES`."""
    note, hop = note - note.mean(), max(8, round(HOP * sample_rate / RATE))
    note = F.pad(note, (0, 2 * hop))  # as if silence followed, which then changes nothing
    onset, end = _find_onset_and_end(note.detach(), hop // 8)
    start = onset - _LEAD_FRAMES * hop
    stop = min(end, start + MAX_FRAMES * HOP * sample_rate // RATE)
    return F.pad(note[max(0, start) : stop], (max(0, -start), 0))


def _find_onset_and_end(note: Tensor, step: int) -> tuple[int, int]:
    """The samples at which the power over the last 16 steps rises past `_ONSET_DB`, and at which
    it falls for good under `_END_DB`."""
    # A sliding sum, so that the cut hardly depends on where the file happens to start.
    power = note.unfold(0, step, step).norm(dim=1).square()
    power = F.avg_pool1d(F.pad(power[None], (15, 0)), 16, 1)
    thresholds = power.max() * 10 ** (power.new_tensor([_ONSET_DB, _END_DB]) / 10)
    (first, _), (_, last) = torch.stack(true_span(power >= thresholds[:, None]), 1).tolist()
    # The onset lies between two steps.
    before, after = F.pad(power[0], (1, 0))[first : first + 2].clamp_min(1e-37).sqrt().tolist()
    share = (math.sqrt(thresholds[0]) - before) / (after - before) if after > before else 0
    return round((first + share) * step), (last + 1) * step
