"""Training an HMM for each instrument."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import processes
from timbre_torch.data.analysis import AnalysedNote, Notes
from timbre_torch.data.batching import Batches, epoch_generator, in_batches, subsample
from timbre_torch.data.cache import Features
from timbre_torch.errors import require
from timbre_torch.features.batches import length_mask, resample_batch
from timbre_torch.features.cepstra import FRONT_END_RATE, FRONT_ENDS
from timbre_torch.models import TimbreClassifier
from timbre_torch.report import hmm as report
from timbre_torch.report.page import Outcome
from timbre_torch.tasks.classification import ClassifierTask, labels_of
from timbre_torch.tasks.scoring import move_to_model
from timbre_torch.tasks.sequence_training import SequenceTraining

__all__ = ["HMMTask"]

_START_NOTES = 200  # of each instrument, for the scales, the codebooks and the first means
_CODEBOOK_FRAMES = 50_000

TransposedNote = tuple[AnalysedNote, int]
"""A note, and by how many semitones it is transposed."""


@dataclass(frozen=True)
class Cepstra:
    """Each note's features (time, features) at each of `semitones`, which are their keys."""

    front_end: str
    semitones: tuple[int, ...]

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        notes: list[Features] = [{} for _ in lengths]
        waveform, lengths = resample_batch(waveform, sample_rate, lengths, FRONT_END_RATE)
        for shift in self.semitones:
            # The same samples, said to run faster, are the note played higher.
            rate = round(FRONT_END_RATE * 2 ** (shift / 12))
            values, counts = FRONT_ENDS[self.front_end].analyse(waveform, rate, lengths)
            for note, frames, count in zip(notes, values, counts.tolist(), strict=True):
                note[str(shift)] = frames[:count]
        return notes


class HMMTask(ClassifierTask, SequenceTraining):
    """`model=hmm`: EM, discriminative fine-tuning, and calibration on the validation notes.

    Args:
        max_transposition: Training also uses copies up to so many semitones higher and lower.
        em_iterations, tolerance, gradient_epochs, learning_rate: As for `SequenceTraining`.
        batch_size: In notes.
        **architecture: For `TimbreClassifier`, which is `model` after the fit.

    >>> HMMTask(em_iterations=4, num_states=3).epochs
    7
    """

    model: TimbreClassifier
    architecture = TimbreClassifier

    def __init__(
        self,
        *,
        max_transposition: int = 2,
        em_iterations: int = 6,
        tolerance: float = 0.001,
        gradient_epochs: int = 3,
        learning_rate: float = 0.01,
        batch_size: int = 64,
        **architecture: Any,
    ) -> None:
        super().__init__(
            TimbreClassifier(["instrument"], **architecture),  # which checks the options
            em_iterations=em_iterations,
            tolerance=tolerance,
            gradient_epochs=gradient_epochs,
            learning_rate=learning_rate,
        )
        self.save_hyperparameters()
        require(0 <= max_transposition <= 12, "model.max_transposition must be from 0 to 12")
        require(batch_size >= 1, f"model.batch_size must be at least 1, not {batch_size}")
        self.semitones = tuple(range(-int(max_transposition), int(max_transposition) + 1))
        self.batch_size, self.epochs = int(batch_size), self.em_iterations + self.gradient_epochs

    def extractor(self, *, training: bool) -> Cepstra:
        return Cepstra(self.model.features, self.semitones if training else (0,))

    def collate(self, notes: Notes) -> dict[str, Tensor]:
        return self._batch([(item, 0) for item in notes])

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        return self.model(batch["observations"], batch["lengths"])

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.start_from(self._build_model(seed=self.seed))
            self._initialise()

    def train_dataloader(self) -> Batches:
        def make(copies: list[TransposedNote]) -> tuple[dict[str, Tensor], float]:
            own, weight = processes.weighted_shard(copies)
            return self._batch(own), weight

        return Batches(self._epoch_batches, make)

    def training_step(self, batch: tuple[dict[str, Tensor], float]) -> Tensor:
        return self._step(*batch)

    def on_fit_end(self) -> None:
        super().on_fit_end()
        self._calibrate()

    def outcome(self) -> Outcome:
        return report.outcome(self.model, self.predictions, self.em, self.losses)

    def _initialise(self) -> None:
        """Set the features' scales, any codebooks and the first means from some of the notes."""
        model, samples, frames = self.model, [], []
        for name in model.instruments:
            own = [item for item in self.data.notes("train") if item.note.instrument == name]
            batch = move_to_model(self._batch(self._transpose(subsample(own, _START_NOTES))), model)
            valid = length_mask(batch["lengths"], batch["observations"].shape[1])
            samples.append(batch)
            frames.append(batch["observations"][valid])
        scale, model.feature_mean = torch.std_mean(torch.cat(frames), 0, correction=0)
        model.feature_scale = scale.where(scale > 1e-6, 1)
        kind = model.settings["emissions"]
        groups: Any = {"gaussian": [], "codebook": [torch.cat(frames)], "codebooks": frames}[kind]
        for hmm, vectors in zip(model.models, groups, strict=False):
            sample: Any = subsample(vectors, _CODEBOOK_FRAMES)
            hmm.emissions.codebook.fit(model.standardise(sample), seed=self.seed)
        if kind == "gaussian":  # tables of symbols start at random, as in the paper
            for batch in samples:
                model.initialise(**batch, seed=self.seed)

    def _epoch_batches(self) -> list[Sequence[TransposedNote]]:
        """EM sees each copy once. Fine-tuning draws as many, and all instruments equally often."""
        notes = sorted(self.data.notes("train"), key=lambda item: item.note.instrument)
        copies = self._transpose(notes)
        if not self.in_em:
            labels = labels_of(notes, self.model.instruments)
            weights = (1 / labels.bincount()[labels]).repeat_interleave(len(self.semitones))
            generator = epoch_generator(self.seed, len(self.losses))
            drawn = weights.multinomial(len(copies), replacement=True, generator=generator)
            copies = [copies[index] for index in drawn.tolist()]
        return in_batches(copies, self.batch_size)

    def _transpose(self, notes: Notes) -> list[TransposedNote]:
        return [(item, shift) for item in notes for shift in self.semitones]

    def _batch(self, copies: Sequence[TransposedNote]) -> dict[str, Tensor]:
        """The arguments of the classifier's `loss`."""
        notes = [item for item, _ in copies]
        features = {item: item.features() for item in set(notes)}
        frames = [features[item][str(shift)] for item, shift in copies]
        return {
            "observations": pad_sequence(frames, batch_first=True),
            "lengths": torch.tensor([len(values) for values in frames]),
            "labels": labels_of(notes, self.model.instruments),
        }
