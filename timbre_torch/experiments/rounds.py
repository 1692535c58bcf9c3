"""The segmental paper's experiment: HMMs over segments against HMMs over frames."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from timbre_torch.errors import require
from timbre_torch.features import Frames
from timbre_torch.models.segmental.gestures import DESCRIPTORS
from timbre_torch.report import segmental as report
from timbre_torch.report.page import Outcome
from timbre_torch.runs.experiment import Experiment
from timbre_torch.tasks.classification import balanced_accuracy
from timbre_torch.tasks.scoring import placed
from timbre_torch.tasks.segmental import SegmentalTask, fit_by_em

__all__: list[str] = []

_TRAINING_SHARE = 0.7


@dataclass
class Rounds(Experiment):
    """Each round trains on a random 70% of all the gestures, and scores the rest."""

    num_rounds: int = 10

    def __post_init__(self) -> None:
        require(self.num_rounds >= 0, "model.num_rounds must not be negative")

    @torch.no_grad()
    def after_training(self, task: SegmentalTask) -> Outcome:
        model = task.model
        splits = "train", "validation", "test"
        notes = [item for split in splits for item in task.data.notes(split)]
        if not self.num_rounds or len(notes) == len(model.instruments):
            return Outcome()
        curves, scores = placed(task.collate(notes), model), {}
        for name in DESCRIPTORS:
            labels = task.classes(notes, name)
            frames = Frames(model.angles(curves, name)[..., None], curves.lengths)
            kinds = {"segments": task.segments(notes, name), "frames": frames}
            for kind, (values, lengths) in kinds.items():
                accuracies = []
                for train in self._splits(labels, task.seed):
                    classifier = model.new_classifier(name, kind).to(values)
                    fit_by_em(classifier, Frames(values[train], lengths[train]), labels[train])
                    held_out = values[~train]
                    found = classifier(held_out, lengths[~train], observed=held_out.isfinite())
                    accuracies.append(balanced_accuracy(found.argmax(1), labels[~train]))
                scores[name, kind] = torch.tensor(accuracies)
        return report.rounds(model, scores, synthetic=task.synthetic)

    def _splits(self, labels: Tensor, seed: int) -> Iterator[Tensor]:
        """Masks of the training part. A class of two or more has some on each side."""
        generator = torch.Generator().manual_seed(seed)
        for _ in range(self.num_rounds):
            train = torch.zeros_like(labels, dtype=torch.bool)
            for label in labels.unique():
                rows = (labels == label).nonzero()[:, 0]
                count = max(1, min(len(rows) - 1, round(_TRAINING_SHARE * len(rows))))
                train[rows[torch.randperm(len(rows), generator=generator)[:count]]] = True
            yield train
