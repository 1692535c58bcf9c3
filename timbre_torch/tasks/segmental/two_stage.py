"""Training the paper's two stages: gradient descent for the segmenters, and EM for the HMMs."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import processes
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import in_batches
from timbre_torch.features import Contours, Frames
from timbre_torch.models import HMMClassifier, TwoStageClassifier
from timbre_torch.models.segmental.classifier import DESCRIPTORS, CurveClassifier
from timbre_torch.tasks.classification import labels_of
from timbre_torch.tasks.segmental.curves import NOTES_AT_ONCE, collate, curves_for

__all__: list[str] = []


class TwoStageTraining:
    """The segmenters learn without labels. The HMMs are fitted anew once those have changed."""

    def __init__(self, model: TwoStageClassifier, notes: Notes) -> None:
        self.model, self.notes, self.trained = model, notes, model.segmenters
        self._classifiers_current = False

    def plan(self, generator: torch.Generator) -> list[Any]:
        """An epoch's batches of notes."""
        order = torch.randperm(len(self.notes), generator=generator).tolist()
        return in_batches([self.notes[row] for row in order], NOTES_AT_ONCE)

    def batch(self, notes: Notes) -> Contours:
        """This process's tensors for an entry of the plan."""
        return collate(processes.weighted_shard(notes)[0])

    def optimizers(self, learning_rate: float, num_steps: float) -> Any:
        """What Lightning's `configure_optimizers` gives."""
        return torch.optim.Adam(self.trained.parameters(), learning_rate)

    def loss(self, curves: Contours) -> Tensor:
        """Minus the segmenters' log-likelihood a frame."""
        self._classifiers_current = False
        pitch, loudness = (
            self.model.segmenters[name](self.model.angles(curves, name), curves.lengths)
            for name in DESCRIPTORS
        )
        return -(pitch.sum() + loudness.sum()) / curves.lengths.sum()

    def complete(self) -> None:
        """Make the model ready to classify."""
        if self._classifiers_current:
            return
        model = self.model
        for name in DESCRIPTORS:
            classifier = model.new_classifier(name).to(model.log_inverse_temperature)
            labels = classes_of(model, self.notes, name)
            fit_by_em(classifier, segments_of(model, self.notes, name), labels)
            model.classifiers[name].load_state_dict(classifier.state_dict())
        self._classifiers_current = True


@torch.no_grad()
def segments_of(model: TwoStageClassifier, notes: Notes, descriptor: str) -> Frames:
    """The best segments (notes, segments, features) of one of the notes' curves."""
    parts = [model.segments(curves, descriptor) for curves in curves_for(model, notes)]
    values = pad_sequence([row for part in parts for row in part.values], batch_first=True)
    return Frames(values, torch.cat([part.lengths for part in parts]))


def classes_of(model: CurveClassifier, notes: Notes, descriptor: str) -> Tensor:
    """Each note's class (notes,) for one descriptor."""
    labels = labels_of(notes, model.instruments)
    return torch.tensor(model.class_of[descriptor])[labels].to(model.log_inverse_temperature.device)


def fit_by_em(classifier: HMMClassifier, sequences: Frames, labels: Tensor) -> None:
    """Train `classifier` in place. NaN is a missing value."""
    observed = sequences.values.isfinite()
    classifier.fit(*sequences, labels=labels, observed=observed, max_iterations=20, tolerance=1e-3)
