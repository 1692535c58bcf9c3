"""How near the model's resynthesis comes to held-out notes, beside a sampler as the baseline.

The sampler is what a user would pick instead of the model: the nearest recorded note, retuned.
"""

import torch
from torch import Tensor

from timbre_torch import audio
from timbre_torch.data.analysis import AnalysedNote, Notes
from timbre_torch.data.batching import subsample
from timbre_torch.data.note_clip import DecodedNote, NoteClip, group_by_file, read_file_notes
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.features.mel_distance import mel_distance_db, onset_mel_levels, trim_note
from timbre_torch.features.pitch import hz_to_midi
from timbre_torch.models import SourceFilterModel
from timbre_torch.pipelines.playing.tune import PlayOptions, play_note
from timbre_torch.report.resynthesis import Comparison

__all__: list[str] = []

_NOTES = 7  # of each instrument
_MAX_SECONDS = 4
_MEASURED_FRAMES = 50
_SEMITONES_PER_DYNAMIC = 8  # so that one marking counts as one semitone
_RELEASE_SECONDS = 0.1
_RATE_STEP = 25  # Hz; a finer ratio would need a huge filter


def compare_with_recordings(
    model: SourceFilterModel, tested: Notes, trained: Notes
) -> list[Comparison]:
    """Some of one instrument's `tested` notes, by pitch. The sampler has the `trained` ones."""
    tested = subsample(sorted(_long_notes(tested), key=_midi), _NOTES)
    trained = _long_notes(trained)
    samples = [_nearest_sample(model, item, trained) if trained else None for item in tested]
    sounds = _read_sounds({item.note for item in (*tested, *samples) if item})
    comparisons = []
    for seed, (item, sample) in enumerate(zip(tested, samples, strict=True)):
        if item.note not in sounds:
            continue
        _, recording, rate = sounds[item.note]
        recording = trim_note(recording, rate)[: _MAX_SECONDS * rate]
        seconds, dynamic = max(len(recording) / rate, 3 * HOP_SECONDS), _dynamic(model, item)
        name, f0_hz = item.note.instrument, item.f0_hz or 440
        played = play_note(model, name, f0_hz, seconds, dynamic, rate, PlayOptions(seed))
        versions = {"play": played}
        if sample and sample.note in sounds:
            _, source, own_rate = sounds[sample.note]
            source = trim_note(source, own_rate)[: 2 * _MAX_SECONDS * own_rate]
            source = retune(source, own_rate, _midi(item) - _midi(sample), rate)
            versions["sampler"] = fade_out(source, rate, len(recording))
        real = onset_mel_levels(recording, rate)
        distances = {
            key: mel_distance_db(real, onset_mel_levels(x, rate)) for key, x in versions.items()
        }
        comparisons.append(Comparison(item.note.title, recording, versions, distances, rate))
    return comparisons


def sample_cost(semitones: float, dynamic: float | None, other_dynamic: float | None) -> float:
    """How badly a recorded note stands in for one that is `semitones` away."""
    if dynamic is None or other_dynamic is None:
        return abs(semitones)
    return abs(semitones) + _SEMITONES_PER_DYNAMIC * abs(dynamic - other_dynamic)


def retune(waveform: Tensor, sample_rate: int, semitones: float, new_rate: int) -> Tensor:
    """`waveform` (samples,) played faster or slower, at `new_rate`."""
    played_rate = round(sample_rate * 2 ** (semitones / 12) / _RATE_STEP) * _RATE_STEP
    return audio.resample(waveform, played_rate, new_rate)


def fade_out(waveform: Tensor, sample_rate: int, samples: int) -> Tensor:
    """`waveform` (samples,), faded out by this length if it is longer."""
    if len(waveform) <= samples:
        return waveform
    left = torch.arange(samples, 0, -1, device=waveform.device) / (_RELEASE_SECONDS * sample_rate)
    return waveform[:samples] * left.clamp_max(1).square()


def _long_notes(notes: Notes) -> Notes:
    """Those that last through the frames that the distance measures, if there are any."""
    return [item for item in notes if item.frames >= _MEASURED_FRAMES] or notes


def _nearest_sample(model: SourceFilterModel, item: AnalysedNote, trained: Notes) -> AnalysedNote:
    dynamic = _dynamic(model, item)

    def cost(sample: AnalysedNote) -> float:
        return sample_cost(_midi(sample) - _midi(item), dynamic, _dynamic(model, sample))

    return min(trained, key=cost)


def _midi(item: AnalysedNote) -> float:
    return hz_to_midi(item.f0_hz or 440)


def _dynamic(model: SourceFilterModel, item: AnalysedNote) -> float:
    """The note's marking, or else the dynamic that its level suggests."""
    if item.note.dynamic is not None:
        return item.note.dynamic
    offset, slope = model.dynamic_from_peak[model.instruments.index(item.note.instrument)].tolist()
    return min(max(offset + slope * item.features()["peak_db"].item(), 0), 1.5)


def _read_sounds(notes: set[NoteClip]) -> dict[NoteClip, DecodedNote]:
    read = (x for own in group_by_file([*notes]) for x in read_file_notes(own, trim=True))
    return {sound.note: sound for sound in read if isinstance(sound, DecodedNote)}
