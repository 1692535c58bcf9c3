"""The report on the source-filter model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from timbre_torch.models import SourceFilterModel
from timbre_torch.progress import warn
from timbre_torch.report import playing
from timbre_torch.report.canvas import canvas, picture
from timbre_torch.report.instrument import Instrument, instrument_pictures
from timbre_torch.report.page import Cell, Outcome, Picture, Section, Table

__all__: list[str] = []

_EXPLANATION = (
    "The error is the RMS difference between the measured and predicted levels of the audible "
    "partials, in frames within 30 dB of a note's peak. Each note counts once. The baseline "
    "predicts each partial's mean level in training. The log-likelihood is in nats for each "
    "partial of each frame."
)


class Result(NamedTuple):
    """The test of one instrument: its metrics and its variance (phases, levels)."""

    metrics: dict[str, float]
    variance_db2: Tensor | None = None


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
    heard: Mapping[str, playing.Listening],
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
        metrics = results.get(name, Result({})).metrics
        page.sections.append(Section(name, [plot, *heard[name].blocks]))
        rows += [_row(name, metrics)] if metrics else []
    if not results:
        return page
    header = ["instrument", "notes", "error (dB)", "baseline (dB)", "ratio", "log-likelihood"]
    table = Table(header, [*rows, _row("all", results[None].metrics)])
    errors = Outcome([Section("Results", [_EXPLANATION, table])], [table])
    return errors + playing.outcome(heard) + page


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
