"""Training the segmenters and the HMMs above them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import processes, weights
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import Batches, epoch_generator, in_batches
from timbre_torch.data.cache import FeatureCache, Features
from timbre_torch.data.collection import read_collection
from timbre_torch.data.source import Source
from timbre_torch.errors import require
from timbre_torch.features import Contours, Frames
from timbre_torch.models import GestureClassifier, HMMClassifier
from timbre_torch.models.segmental.gestures import DESCRIPTORS
from timbre_torch.report import segmental as report
from timbre_torch.report.page import Outcome
from timbre_torch.synthetic import sketches
from timbre_torch.tasks.classification import ClassifierTask, labels_of
from timbre_torch.tasks.scoring import placed

__all__ = ["SegmentalTask"]

_NOTES_AT_ONCE, _EXAMPLES = 16, 6


@dataclass(frozen=True)
class Curves:
    """The pitch and loudness of each gesture."""

    pitch_tracker: str

    def __repr__(self) -> str:
        # This keys the cache, and an unfinished run knows its notes by their keys.
        return "Curves()" if self.pitch_tracker == "yin" else f"Curves(tracker={weights.VERSION})"

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        curves = GestureClassifier.analyse(
            waveform, sample_rate, lengths, pitch_tracker=self.pitch_tracker
        )
        return [
            {"pitch": pitch[:count], "loudness": loudness[:count]}
            for pitch, loudness, count in zip(*curves, strict=True)
        ]


class SegmentalTask(ClassifierTask):
    """`model=segmental`: gradient descent for the segmenters, and EM for the HMMs above them.

    `train/loss` is minus the segmenters' log-likelihood a frame. The HMMs are fitted anew before
    each validation. With no `root`, the DataModule gets the synthetic sketches.

    Args:
        gradient_epochs, learning_rate: Of Adam. With 0 epochs the segmenters stay as they are.
        **architecture: For `GestureClassifier`, which is `model` after the fit.

    >>> SegmentalTask(gradient_epochs=3, num_durations=20).epochs
    3
    """

    model: GestureClassifier
    architecture = GestureClassifier

    def __init__(
        self, *, gradient_epochs: int = 0, learning_rate: float = 0.02, **architecture: Any
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        require(gradient_epochs >= 0, "model.gradient_epochs must not be negative")
        require(learning_rate > 0, f"model.learning_rate must be positive, not {learning_rate}")
        self.model = GestureClassifier(["gesture"], **architecture)  # which checks the options
        self.epochs = max(1, gradient_epochs)
        self.learning_rate = learning_rate if gradient_epochs else 0.0
        self.synthetic = self._classifiers_current = False

    def collection(self, source: Source) -> Source:
        source = source._replace(cut=False, correct_octaves=False)  # a gesture is a whole file
        source = source._replace(classifies="gestures")
        self.synthetic = source.root is None
        if not self.synthetic:
            return source
        parent = FeatureCache(source.cache_dir).writable_folder()
        violin = {note.midi or 0: note.path for note in read_collection(None, ["violin"])}
        root = processes.once(lambda: sketches.write_sketches(parent, violin, source.seed))
        return source._replace(root=str(root), description=report.SKETCHES)

    def extractor(self, *, training: bool) -> Curves:
        return Curves(self.model.settings["pitch_tracker"])

    def collate(self, notes: Notes) -> Contours:
        features = [item.features() for item in notes]
        curves = [[note[name] for note in features] for name in DESCRIPTORS]
        pitch, loudness = (pad_sequence(rows, True, torch.nan) for rows in curves)
        return Contours(pitch, loudness, torch.tensor([len(row) for row in curves[0]]))

    def forward(self, curves: Contours) -> Tensor:
        return self.model(curves)

    @torch.no_grad()
    def segments(self, notes: Notes, descriptor: str) -> Frames:
        """The best segments (notes, segments, features) of one of the notes' curves."""
        batches = (placed(self.collate(x), self.model) for x in in_batches(notes, _NOTES_AT_ONCE))
        parts = [self.model.segments(curves, descriptor) for curves in batches]
        values = pad_sequence([row for part in parts for row in part.values], batch_first=True)
        return Frames(values, torch.cat([part.lengths for part in parts]))

    def classes(self, notes: Notes, descriptor: str) -> Tensor:
        """Each note's class (notes,) for one descriptor."""
        labels = labels_of(notes, self.model.instruments)
        return torch.tensor(self.model.class_of[descriptor])[labels].to(self.device)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        classes = None
        if self.synthetic:  # a label is a slide and a dynamic, and each descriptor is asked for one
            slides, dynamics = zip(*map(str.split, self.data.instruments), strict=True)
            classes = {"pitch": slides, "loudness": dynamics}
        self.model, self._classifiers_current = self._build_model(classes=classes), False
        self._train_only(self.model.segmenters)

    def train_dataloader(self) -> Batches:
        notes = self.data.notes("train")

        def plan() -> list[Notes]:
            generator = epoch_generator(self.seed, self.current_epoch)
            order = torch.randperm(len(notes), generator=generator).tolist()
            return in_batches([notes[row] for row in order], _NOTES_AT_ONCE)

        return Batches(plan, lambda some: self.collate(processes.weighted_share(some)[0]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.model.segmenters.parameters(), self.learning_rate)

    def training_step(self, curves: Contours) -> Tensor:
        self._classifiers_current = False
        pitch, loudness = (
            self.model.segmenters[name](self.model.angles(curves, name), curves.lengths)
            for name in DESCRIPTORS
        )
        loss = -(pitch.sum() + loudness.sum()) / curves.lengths.sum()
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def on_validation_start(self) -> None:
        if self.trainer.state.fn == "fit":
            self._fit_classifiers()

    def on_fit_end(self) -> None:
        super().on_fit_end()
        self._fit_classifiers()
        self._calibrate()

    def outcome(self) -> Outcome:
        notes = self.predictions.notes if self.predictions else []
        shown = list({item.note.instrument: item for item in notes}.values())[:_EXAMPLES]
        curves = placed(self.collate(shown), self.model) if shown else None
        return report.outcome(self.model, self.predictions, shown, curves, synthetic=self.synthetic)

    def _fit_classifiers(self) -> None:
        if self._classifiers_current:
            return
        notes = self.data.notes("train")
        for name in DESCRIPTORS:
            untrained = self.model.new_classifier(name).to(self.model.log_sharpness)
            fitted = fit_by_em(untrained, self.segments(notes, name), self.classes(notes, name))
            self.model.classifiers[name].load_state_dict(fitted.state_dict())
        self._classifiers_current = True


def fit_by_em(classifier: HMMClassifier, sequences: Frames, labels: Tensor) -> HMMClassifier:
    """Train `classifier` in place. NaN is a missing value."""
    observed = sequences.values.isfinite()
    classifier.fit(*sequences, labels=labels, observed=observed, max_iterations=20, tolerance=1e-3)
    return classifier
