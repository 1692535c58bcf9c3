"""The segmental paper's experiment: models of segments against HMMs over frames."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.errors import require
from timbre_torch.features import Frames
from timbre_torch.models.segmental.chains import DURATIONS, GestureChains
from timbre_torch.models.segmental.classifier import DESCRIPTORS, SegmentalClassifier
from timbre_torch.models.segmental.descriptors import NAMES, Scales
from timbre_torch.models.segmental.two_stage import TwoStageClassifier, relative_levels
from timbre_torch.report import segmental as report
from timbre_torch.report.page import Outcome
from timbre_torch.runs.run import Experiment
from timbre_torch.tasks.classification import balanced_accuracy
from timbre_torch.tasks.scoring import move_to_model
from timbre_torch.tasks.segmental import SegmentalTask
from timbre_torch.tasks.segmental.curves import collate
from timbre_torch.tasks.segmental.end_to_end import Examples, outlines_of, start_by_em
from timbre_torch.tasks.segmental.two_stage import classes_of, fit_by_em, segments_of

__all__: list[str] = []

_TRAINING_SHARE = 0.7

# A descriptor, "segments" or "frames", and a function that trains on a mask of the labelled
# gestures and predicts the others.
Comparison = tuple[str, str, Callable[[Tensor, Tensor], Tensor]]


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
        if isinstance(model, SegmentalClassifier):
            comparisons = _end_to_end(model, notes, task.seed)
        else:
            comparisons = _two_stages(model, notes)
        scores = {}
        for descriptor, kind, predict in comparisons:
            labels = classes_of(model, notes, descriptor)
            accuracies = [
                balanced_accuracy(predict(labels, train), labels[~train])
                for train in self._splits(labels, task.seed)
            ]
            scores[descriptor, kind] = torch.tensor(accuracies)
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


def _two_stages(model: TwoStageClassifier, notes: Notes) -> Iterator[Comparison]:
    """An HMM for each class. Over frames it sees the angles, and any level that the segments do."""

    def predict(name: str, over: str, sequences: Frames, labels: Tensor, train: Tensor) -> Tensor:
        values, lengths = sequences
        classifier = model.new_classifier(name, over).to(values)
        fit_by_em(classifier, Frames(values[train], lengths[train]), labels[train])
        held_out = values[~train]
        return classifier(held_out, lengths[~train], observed=held_out.isfinite()).argmax(1)

    curves = move_to_model(collate(notes), model)
    for name, curve in zip(DESCRIPTORS, curves, strict=False):
        yield name, "segments", partial(predict, name, "segments", segments_of(model, notes, name))
        columns, over = [model.angles(curves, name)], "frames"
        if model.settings["segment_levels"]:
            levels = torch.stack([relative_levels(row) for row in curve])
            columns.append(levels.where(curve.isfinite(), torch.nan))
            over = "frames and levels"
        frames = Frames(torch.stack(columns, 2), curves.lengths)
        yield name, "frames", partial(predict, name, over, frames)


def _end_to_end(model: SegmentalClassifier, notes: Notes, seed: int) -> Iterator[Comparison]:
    """The chains after EM, before any fine-tuning. Over frames, each segment is one step."""
    outlines, like = outlines_of(model, notes), model.log_inverse_temperature

    def predict(used: Tensor, durations: Sequence[int], labels: Tensor, train: Tensor) -> Tensor:
        scales = Scales().to(like)
        chains = GestureChains(int(labels.max()) + 1, durations=durations).to(like)
        examples, generator = Examples(outlines, labels), torch.Generator().manual_seed(seed)
        start_by_em(scales, chains, examples.select(train), generator, used)
        return chains(scales(examples.select(~train).outlines).keep_only(used)).argmax(1)

    for name in DESCRIPTORS:
        used = like.new_tensor([each.startswith(name) for each in NAMES])
        yield name, "segments", partial(predict, used, DURATIONS)
        yield name, "frames", partial(predict, used, (1,))
