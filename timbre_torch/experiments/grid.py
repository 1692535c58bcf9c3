"""The source-filter paper's experiment: cross-validation over the sizes of the spline bases."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.data.splits import pitch_folds
from timbre_torch.errors import require
from timbre_torch.models import SourceFilterModel
from timbre_torch.models.settings import rebuild
from timbre_torch.models.sourcefilter.calibration import scored_partials
from timbre_torch.models.sourcefilter.fitting import fit_ranges, solve
from timbre_torch.models.sourcefilter.objective import roughness_matrix
from timbre_torch.progress import progress_bar
from timbre_torch.report import sourcefilter as report
from timbre_torch.report.page import Cell, Outcome
from timbre_torch.runs.run import Experiment
from timbre_torch.tasks import SourceFilterTask
from timbre_torch.tasks.sourcefilter.notes import batches, statistics_of
from timbre_torch.tasks.sourcefilter.scoring import mean_square

__all__: list[str] = []


@dataclass
class Grid:
    """The `model.grid` options."""

    level_segments: list[int]
    filter_octaves: list[float]
    folds: int

    def __post_init__(self) -> None:
        for name in ("level_segments", "filter_octaves"):
            values = getattr(self, name)
            require(values and min(values) > 0, f"model.grid.{name} must list positive numbers")
        require(self.folds >= 2, f"model.grid.folds must be at least 2, not {self.folds}")


@dataclass
class CrossValidation(Experiment):
    """Solve each configuration exactly on all folds of pitches or files but one, and score that."""

    grid: Grid | None = None

    @torch.no_grad()
    def after_training(self, task: SourceFilterTask) -> Outcome:
        if (grid := self.grid) is None:
            return Outcome()
        notes = [*task.data.notes("train"), *task.data.notes("validation")]
        like, names = task.model, task.model.instruments
        shapes = list(itertools.product(grid.level_segments, grid.filter_octaves))
        errors = {}  # (shapes, notes), by instrument
        with progress_bar("cross-validating", len(names) * len(shapes), "model") as bar:
            for name in names:
                own, rows = [item for item in notes if item.note.instrument == name], []
                folds = pitch_folds([item.note for item in own], grid.folds, task.seed)
                if len(set(folds)) < 2:
                    continue
                for segments, octaves in shapes:
                    shape = {"level_segments": segments, "filter_octaves": octaves}
                    model = rebuild(like, instruments=[name], **shape).to(like.source_db)
                    rows.append(_held_out_errors(model, own, folds, task.smoothness))
                    bar.update()
                errors[name] = torch.stack(rows)
        require(errors, "model.grid needs an instrument with at least two training pitches")

        rms_db = torch.cat(list(errors.values()), 1).mean(1).sqrt()
        keys = [f"grid/{segments}x{octaves:.3g}/rms_db" for segments, octaves in shapes]
        metrics = dict(zip(keys, rms_db.tolist(), strict=True))
        best: list[list[Cell]] = []
        for name, squares in errors.items():
            least, index = squares.mean(1).min(0)
            best.append([name, *shapes[index], least.sqrt().item()])
        by_shape = rms_db.view(len(grid.level_segments), -1)
        axes = grid.level_segments, grid.filter_octaves
        return Outcome(metrics=metrics) + report.cross_validation(by_shape, *axes, grid.folds, best)


def _held_out_errors(
    model: SourceFilterModel, notes: Notes, folds: Sequence[int], smoothness: float
) -> Tensor:
    """Each note's mean squared error when its fold is left out."""
    statistics, errors = statistics_of(model, notes), []
    penalty = smoothness * roughness_matrix(model)
    for fold in sorted(set(folds)):
        others = [row for row, own in enumerate(folds) if own != fold]
        training = statistics.select(statistics.instrument.new_tensor(others))
        fit_ranges(model, training)
        solve(model, training, penalty)
        held_out = [item for item, own in zip(notes, folds, strict=True) if own == fold]
        for batch in batches(model, held_out):
            errors.append(mean_square(model.residuals(*batch), scored_partials(model, batch)).cpu())
    return torch.cat(errors)
