"""Training the segmenters and the HMMs above them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from timbre_torch import processes
from timbre_torch.synthetic import sketches
from timbre_torch.data.cache import FeatureCache, Features
from timbre_torch.data.collection import read_collection
from timbre_torch.data.corpus import Source
from timbre_torch.errors import require
from timbre_torch.features import Contours, Frames
from timbre_torch.models import GestureClassifier
from timbre_torch.models.segmental.gestures import DESCRIPTORS
from timbre_torch.models.storage import rebuilt
from timbre_torch.report.page import Section
from timbre_torch.report.segmental import segments_picture
from timbre_torch.tasks import classification
from timbre_torch.tasks.loading import epoch_generator, planned_loader
from timbre_torch.tasks.segmental import rounds
from timbre_torch.tasks.task import Notes, Outcome, Task

__all__ = ["SegmentalTask"]

_NOTES_AT_ONCE, _EXAMPLES = 16, 6


@dataclass(frozen=True)
class Curves:
    """The pitch and loudness of each gesture."""

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        curves = GestureClassifier.analyse(waveform, sample_rate, lengths)
        return [
            {"pitch": a[:count], "loudness": b[:count]} for a, b, count in zip(*curves, strict=True)
        ]


class SegmentalTask(Task):
    """The loop learns the segmenters, if asked to. `architecture` goes to `GestureClassifier`."""

    title = "Segmental model of gestures"
    model: GestureClassifier
    architecture = GestureClassifier
    loop_trains_part = True
    demo = "the synthetic violin sketches"

    def __init__(
        self, *, gradient_epochs: int, learning_rate: float, num_rounds: int, **architecture: Any
    ) -> None:
        super().__init__()
        require(
            min(gradient_epochs, num_rounds) >= 0,
            "gradient_epochs and num_rounds must not be negative",
        )
        require(learning_rate > 0, f"model.learning_rate must be positive, not {learning_rate}")
        self.model = GestureClassifier(["gesture"], **architecture)  # which checks the options
        self.learns, self.epochs = gradient_epochs > 0, max(1, gradient_epochs)
        self.learning_rate, self.num_rounds = learning_rate, num_rounds
        self.synthetic = False
        self.seen: Notes = []

    def collection(self, source: Source) -> Source:
        self.synthetic = source.root is None
        if not self.synthetic:
            return source
        cache = FeatureCache(source.cache_dir)
        violin = {note.midi or 0: note.path for note in read_collection(None, ["violin"])}
        parent = cache.writable_folder()
        root = processes.once(lambda: sketches.write_sketches(parent, violin, source.seed))
        return source._replace(root=str(root))

    def extractor(self) -> Curves:
        return Curves()

    def prepare(self, train: Notes, validation: Notes, seed: int) -> None:
        self.notes, self.seed = train, seed
        names = sorted({item.note.instrument for item in train})
        # A beat's label is its slide and its dynamic, and each descriptor is asked for one.
        words = zip(DESCRIPTORS, zip(*map(str.split, names), strict=False), strict=False)
        classes = dict(words) if self.synthetic else None
        self.model = rebuilt(self.model, instruments=names, classes=classes).to(self.device)

    def train_dataloader(self) -> DataLoader:
        def plan() -> list[Notes]:
            order = torch.randperm(
                len(self.notes), generator=epoch_generator(self.seed, self.epochs_done)
            )
            return [[self.notes[row] for row in rows] for rows in order.split(_NOTES_AT_ONCE)]

        return planned_loader(plan, lambda some: self._curves(processes.weighted_share(some)[0]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(
            self.model.segmenters.parameters(), self.learning_rate * self.learns
        )

    def training_step(self, curves: Contours) -> Tensor:
        scores = [
            self.model.segmenters[name](self.model.angles(curves, name), curves.lengths).sum()
            for name in DESCRIPTORS
        ]
        return -(scores[0] + scores[1]) / curves.lengths.sum()

    @torch.no_grad()
    def conclude(self, train: Notes, validation: Notes) -> None:
        self.seen = [*train, *validation]
        labels = self._labels(train)
        for name in DESCRIPTORS:
            own = labels.new_tensor(self.model.class_of[name])[labels]
            rounds.fit(self.model.classifiers[name], self._segments(train, name), own)
        if validation:
            logits = torch.cat([self.model(curves) for curves in self._batches(validation)])
            self.model.log_sharpness.data += classification.best_log_scale(
                logits, self._labels(validation)
            )

    @torch.no_grad()
    def score(self, notes: Notes) -> Outcome:
        data = "synthetic sketches" if self.synthetic else "the gestures"
        parts = []
        everything = [*self.seen, *notes]
        if self.seen and self.num_rounds and self._labels(everything).bincount().max() > 1:
            sequences, curves = {}, self._curves(everything)
            for name in DESCRIPTORS:
                sequences[name, "segments"] = self._segments(everything, name)
                sequences[name, "frames"] = Frames(
                    self.model.angles(curves, name)[..., None], curves.lengths
                )
            parts.append(
                rounds.compare(
                    self.model,
                    sequences,
                    self._labels(everything),
                    self.num_rounds,
                    self.seed,
                    data,
                )
            )
        if notes:
            scores = torch.cat([self.model(curves) for curves in self._batches(notes)])
            noun = "synthetic gesture" if self.synthetic else "gesture"
            parts.append(
                classification.score_classifier(
                    notes, scores, self.model.instruments, self.candidates, noun
                )
            )
            shown = list({item.note.instrument: item for item in notes}.values())[:_EXAMPLES]
            titles = [f"{item.note.instrument}: {item.note.name}" for item in shown]
            text = "Each segment is shaded by the slope of its primitive: red rises, blue falls."
            picture = segments_picture(self.model, self._curves(shown), titles)
            parts.append(Outcome({}, [], [Section("Segmentations", [text, picture])]))
        return Outcome.joined(parts)

    def _labels(self, notes: Notes) -> Tensor:
        return classification.labels_of(notes, self.model.instruments).to(self.device)

    def _curves(self, notes: Notes) -> Contours:
        features = [item.features() for item in notes]
        pitch, loudness = (
            pad_sequence([note[name] for note in features], True, torch.nan).to(self.device)
            for name in DESCRIPTORS
        )
        return Contours(
            pitch, loudness, torch.tensor([len(note["pitch"]) for note in features]).to(self.device)
        )

    def _batches(self, notes: Notes) -> Iterator[Contours]:
        for start in range(0, len(notes), _NOTES_AT_ONCE):
            yield self._curves(notes[start : start + _NOTES_AT_ONCE])

    def _segments(self, notes: Notes, descriptor: str) -> Frames:
        parts = [self.model.segments(curves, descriptor) for curves in self._batches(notes)]
        rows = [row for part in parts for row in part.values]
        return Frames(
            pad_sequence(rows, batch_first=True), torch.cat([part.lengths for part in parts])
        )
