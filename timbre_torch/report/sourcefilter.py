"""The report on the source-filter model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.data.analysis import AnalysedNote, Notes, read_note
from timbre_torch.models import SourceFilterModel
from timbre_torch.models.sourcefilter.model import HOP_SECONDS
from timbre_torch.models.sourcefilter.objective import Batch
from timbre_torch.models.sourcefilter.rendering import render
from timbre_torch.progress import warn
from timbre_torch.report.canvas import canvas, picture
from timbre_torch.report.instrument import Instrument, instrument_pictures
from timbre_torch.report.page import Block, Cell, Outcome, Picture, Player, Section, Table

__all__: list[str] = []

_LISTENING_SECONDS = 4
_EXPLANATION = (
    "The error is the RMS difference between the measured and predicted levels of the audible "
    "partials, in frames within 30 dB of a note's peak. Each note counts once. The baseline "
    "predicts each partial's mean level in training. The log-likelihood is in nats for each "
    "partial of each frame."
)


class Result(NamedTuple):
    """The test of one instrument: its metrics, its variance (phases, levels) and a note of it."""

    metrics: dict[str, float]
    variance_db2: Tensor | None = None
    example: AnalysedNote | None = None


class Learning(NamedTuple):
    """The costs (epochs + 1, instruments) from the start on, and the least (instruments,)."""

    training: Tensor
    validation: Tensor
    optimum: Tensor

    def curves(self, instrument: int) -> dict[str, list[float]]:
        """One instrument's costs, by their labels."""
        curves = {
            "training, with penalty": self.training[:, instrument].tolist(),
            "optimum": [self.optimum[instrument].item()],
        }
        if self.validation[:, instrument].isfinite().all():
            curves["validation"] = self.validation[:, instrument].tolist()
        return curves

    def metrics(self) -> dict[str, float]:
        """Where training ended, and how soon the slowest instrument came near its optimum."""
        excess = ((self.training - self.optimum) / self.optimum.clamp_min(1e-3)).amax(1)
        metrics = {
            "train/cost": self.training[-1].mean().item(),
            "train/optimal_cost": self.optimum.mean().item(),
            "train/worst_excess": excess[-1].item(),
            "train/epochs": len(excess) - 1,
        }
        if excess[-1] <= 0.01:
            metrics["train/epochs_to_1_percent"] = int((excess <= 0.01).byte().argmax())
        else:
            warn(f"training ended {excess[-1]:.1%} above the optimum; model.mode=solve reaches it")
        if self.validation.isfinite().any():
            metrics["validation/cost"] = self.validation[-1].nanmean().item()
        return metrics


def outcome(
    model: SourceFilterModel,
    results: Mapping[str | None, Result],
    learning: Learning | None,
    batches: Callable[[SourceFilterModel, Notes], Iterator[Batch]],
) -> Outcome:
    """The table of `results`, where None is all instruments, and a section for each."""
    page = Outcome(title="Source-filter model", metrics=learning.metrics() if learning else {})
    shown = []
    for index, name in enumerate(model.instruments):
        if learning or name in results:
            variance = results[name].variance_db2 if name in results else None
            shown.append(Instrument(name, variance, learning.curves(index) if learning else {}))
    rows: list[list[Cell]] = []
    for (name, *_), plot in zip(shown, instrument_pictures(model, shown), strict=True):
        metrics, _, example = results.get(name, Result({}))
        players = _players(model, example, next(batches(model, [example]))) if example else []
        page.sections.append(Section(name, [plot, *players]))
        rows += [_row(name, metrics)] if metrics else []
    if not results:
        return page
    header = ["instrument", "notes", "error (dB)", "baseline (dB)", "ratio", "log-likelihood"]
    table = Table(header, [*rows, _row("all", results[None].metrics)])
    return Outcome([Section("Results", [_EXPLANATION, table])], [table]) + page


def cross_validation(
    rms_db: Tensor,
    level_segments: Sequence[int],
    filter_octaves: Sequence[float],
    folds: int,
    best: list[list[Cell]],
) -> Outcome:
    """The error (level segments, filter widths), and a row for each instrument's `best`."""
    rows = [[segments, *row] for segments, row in zip(level_segments, rms_db.tolist(), strict=True)]
    table = Table(["level segments", *(f"{octaves:.3g} oct" for octaves in filter_octaves)], rows)
    header = ["instrument", "best level segments", "best filter octaves", "RMS error (dB)"]
    text = f"RMS error in dB over {folds} folds of the training notes. Test notes take no part."
    plot = _grid_picture(rms_db, level_segments, filter_octaves)
    return Outcome([Section("Cross-validation", [text, table, plot, Table(header, best)])], [table])


def _row(label: str, metrics: dict[str, float]) -> list[Cell]:
    error, baseline = metrics["rms_db"], metrics["baseline_rms_db"]
    ratio = error / baseline if baseline else None
    return [label, int(metrics["notes"]), error, baseline, ratio, metrics["log_likelihood"]]


@torch.no_grad()
def _players(model: SourceFilterModel, item: AnalysedNote, batch: Batch) -> list[Block]:
    """A note, beside the model's rendering of its pitch, level and dynamic."""
    waveform, rate = read_note(item.note)
    instrument, note, dynamic = batch
    dynamic = model._fill_dynamic(instrument, note.peak_db, dynamic)
    frames = round(_LISTENING_SECONDS / HOP_SECONDS)
    level_db, release = note.level_db[:, :frames], note.release[:, :frames]
    rendering = render(model, instrument, note.f0_hz, level_db, release, dynamic, rate)
    return [
        Player(f"Recording: {item.note.title}", waveform[: _LISTENING_SECONDS * rate], rate),
        Player("The model, given that note's pitch, level and dynamic", rendering[0], rate),
    ]


def _grid_picture(
    rms_db: Tensor, level_segments: Sequence[int], filter_octaves: Sequence[float]
) -> Picture:
    """Cross-validated error (level segments, filter widths)."""
    with canvas(6, 3.4) as figure:
        axes = figure.subplots()
        for segments, row in zip(level_segments, rms_db.tolist(), strict=True):
            axes.plot(filter_octaves, row, marker="o", label=f"{segments} level segments")
        axes.set(xlabel="filter segment (octaves)", ylabel="RMS error (dB)")
        axes.set_title("Cross-validation")
        axes.legend()
        return picture(figure, "Cross-validated error of each configuration")
