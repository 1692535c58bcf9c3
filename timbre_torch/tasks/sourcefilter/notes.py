"""Notes as the source-filter model takes them: their features, and batches of those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.data.analysis import AnalysedNote, Notes
from timbre_torch.data.cache import Features
from timbre_torch.features import Harmonics, PartialEnvelopes, harmonics, partial_envelopes
from timbre_torch.features.full_band import HOP_SECONDS, FullBand
from timbre_torch.features.pitch.note import note_pitch
from timbre_torch.models import SourceFilterModel
from timbre_torch.models.sourcefilter.instrument import Example, measure_example
from timbre_torch.models.sourcefilter.objective import Batch, Statistics, sufficient_statistics
from timbre_torch.tasks.classification import labels_of
from timbre_torch.tasks.scoring import move_to_model, rows_by_length

__all__: list[str] = []

_UNPITCHED = "has no steady pitch: its partials do not stand out from its noise"


@dataclass(frozen=True)
class Envelopes:
    """Extracts the `PartialEnvelopes` of each note. Its `repr` is part of the cache's key."""

    num_partials: int
    max_hz: float
    excitation: str

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        f0_hz = note_pitch(waveform, sample_rate, lengths, hint_hz=hint_hz).nan_to_num(440)
        partials = harmonics(
            waveform,
            sample_rate,
            f0_hz,
            lengths,
            num_partials=self.num_partials,
            max_hz=self.max_hz,
            hop_seconds=HOP_SECONDS,
        )
        notes = partial_envelopes(partials, excitation=self.excitation)
        rows = enumerate(zip(lengths.tolist(), partials.pitched().tolist(), strict=True))
        return [
            self._features(waveform[row, :end], sample_rate, partials, notes, row)
            if pitched
            else _UNPITCHED
            for row, (end, pitched) in rows
        ]

    def _features(
        self, waveform: Tensor, rate: int, partials: Harmonics, notes: PartialEnvelopes, row: int
    ) -> Features:
        end, fields = int(notes.lengths[row]), notes._asdict().items()
        return {name: x[row, :end] if x.ndim > 1 else x[row] for name, x in fields}


@dataclass(frozen=True)
class PlayableEnvelopes(Envelopes):
    """The same, and what the playable parts learn from."""

    def _features(
        self, waveform: Tensor, rate: int, partials: Harmonics, notes: PartialEnvelopes, row: int
    ) -> Features:
        sound, variation = measure_example(waveform, rate, partials, notes, row)
        own = {f"sound.{name}": values for name, values in sound._asdict().items()}
        own["variation"] = variation
        return super()._features(waveform, rate, partials, notes, row) | own


def example_of(item: AnalysedNote) -> Example:
    """From the features of `PlayableEnvelopes`."""
    features, dynamic = item.features(), item.note.dynamic
    sound = FullBand(*(features[f"sound.{name}"] for name in FullBand._fields))
    marking = torch.tensor(torch.nan if dynamic is None else dynamic)
    return Example(sound, features["variation"], features["f0_hz"], features["peak_db"], marking)


def collate(notes: Notes, instruments: Sequence[str]) -> Batch:
    """One padded batch."""
    features = [item.features() for item in notes]

    def gather(name: str) -> Tensor:
        values = [item[name] for item in features]
        return pad_sequence(values, batch_first=True) if values[0].ndim else torch.stack(values)

    dynamic = [torch.nan if item.note.dynamic is None else item.note.dynamic for item in notes]
    envelopes = PartialEnvelopes(*map(gather, PartialEnvelopes._fields))
    return Batch(labels_of(notes, instruments), envelopes, torch.tensor(dynamic))


def batches(model: SourceFilterModel, notes: Notes) -> Iterator[Batch]:
    """The notes on the model's device, in batches of like length, read from the cache in turn."""
    for rows in rows_by_length(notes, model.source_db.device):
        yield move_to_model(collate([notes[row] for row in rows], model.instruments), model)


def statistics_of(model: SourceFilterModel, notes: Notes) -> Statistics:
    """The statistics of the notes, in their order."""
    rows = [row for batch in rows_by_length(notes, model.source_db.device) for row in batch]
    statistics = sufficient_statistics(model, batches(model, notes))
    return statistics.select(statistics.instrument.new_tensor(rows).argsort())
