"""Held-out notes beside what `play` and a sampler make of them."""

from collections.abc import Iterator

from timbre_torch.data.analysis import AnalysedNote, Notes
from timbre_torch.data.batching import at_most
from timbre_torch.data.note import Note
from timbre_torch.data.reading import Sound, by_file, read_file_notes
from timbre_torch.features.distance import distance_db, mel_picture, trimmed
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.features.pitch import hz_to_midi
from timbre_torch.models import SourceFilterModel
from timbre_torch.pipelines.playing.tune import Manner, play_note
from timbre_torch.report.playing import Comparison
from timbre_torch.tasks.sourcefilter.sampler import released, remoteness, retuned

__all__: list[str] = []

_NOTES = 7  # of each instrument
_MAX_SECONDS = 4
_MEASURED_FRAMES = 50


def comparisons(model: SourceFilterModel, tested: Notes, trained: Notes) -> list[Comparison]:
    """Some of one instrument's `tested` notes, by pitch. The sampler has the `trained` ones."""
    tested = at_most(sorted(_long_enough(tested), key=_midi), _NOTES)
    trained = _long_enough(trained)
    samples = [_nearest(model, item, trained) if trained else None for item in tested]
    sounds = _read({item.note for item in (*tested, *samples) if item})
    return [*_compared(model, tested, samples, sounds)]


def _compared(
    model: SourceFilterModel,
    tested: Notes,
    samples: list[AnalysedNote | None],
    sounds: dict[Note, Sound],
) -> Iterator[Comparison]:
    for seed, (item, sample) in enumerate(zip(tested, samples, strict=True)):
        if item.note not in sounds:
            continue
        _, recording, rate = sounds[item.note]
        recording = trimmed(recording, rate)[: _MAX_SECONDS * rate]
        seconds, dynamic = max(len(recording) / rate, 3 * HOP_SECONDS), _dynamic(model, item)
        name, f0_hz = item.note.instrument, item.f0_hz or 440
        versions = {"play": play_note(model, name, f0_hz, seconds, dynamic, rate, Manner(seed))}
        if sample and sample.note in sounds:
            _, source, own_rate = sounds[sample.note]
            source = trimmed(source, own_rate)[: 2 * _MAX_SECONDS * own_rate]
            source = retuned(source, own_rate, _midi(item) - _midi(sample), rate)
            versions["sampler"] = released(source, rate, len(recording))
        real = mel_picture(recording, rate)
        distances = {key: distance_db(real, mel_picture(x, rate)) for key, x in versions.items()}
        yield Comparison(item.note.title, recording, versions, distances, rate)


def _long_enough(notes: Notes) -> Notes:
    """Those that last as long as the distance listens, if there are any."""
    return [item for item in notes if item.frames >= _MEASURED_FRAMES] or notes


def _nearest(model: SourceFilterModel, item: AnalysedNote, trained: Notes) -> AnalysedNote:
    dynamic = _dynamic(model, item)
    return min(
        trained, key=lambda x: remoteness(_midi(x) - _midi(item), dynamic, _dynamic(model, x))
    )


def _midi(item: AnalysedNote) -> float:
    return hz_to_midi(item.f0_hz or 440)


def _dynamic(model: SourceFilterModel, item: AnalysedNote) -> float:
    """The named one, or else the one that the note's level suggests."""
    if item.note.dynamic is not None:
        return item.note.dynamic
    offset, slope = model.dynamic_from_peak[model.instruments.index(item.note.instrument)].tolist()
    return min(max(offset + slope * item.features()["peak_db"].item(), 0), 1.5)


def _read(notes: set[Note]) -> dict[Note, Sound]:
    read = (x for own in by_file([*notes]) for x in read_file_notes(own, trim=True))
    return {sound.note: sound for sound in read if isinstance(sound, Sound)}
