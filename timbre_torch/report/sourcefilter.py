"""The report on the source-filter model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from timbre_torch.models import SourceFilterModel
from timbre_torch.models.sourcefilter.calibration import REPORTED_LEVELS_DB
from timbre_torch.progress import warn
from timbre_torch.report import resynthesis
from timbre_torch.report.canvas import BLUE, GREY, ORANGE, canvas, picture, plain_log_axis
from timbre_torch.report.page import Cell, Outcome, Picture, Section, Table

__all__: list[str] = []

_EXPLANATION = (
    "The error is the RMS difference between the measured and predicted levels of the audible "
    "partials, in frames within 30 dB of a note's peak. Each note counts once. The baseline "
    "predicts each partial's mean level in training. The log-likelihood is in nats for each "
    "partial of each frame."
)
_LEVEL_COLOURS = ScalarMappable(Normalize(-30, 0), matplotlib.colormaps["viridis_r"])


class Result(NamedTuple):
    """The test of one instrument: its metrics and its variance (phases, levels)."""

    metrics: dict[str, float]
    variance_db2: Tensor | None = None


class LearningCurves(NamedTuple):
    """The costs (epochs + 1, instruments) from the start on, and the least (instruments,)."""

    training: Tensor
    validation: Tensor
    optimum: Tensor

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
    learning: LearningCurves | None,
    played: Mapping[str, resynthesis.Resynthesis],
) -> Outcome:
    """The table of `results`, where None is all instruments, and a section for each."""
    page = Outcome(title="Source-filter model", metrics=learning.metrics() if learning else {})
    rows: list[list[Cell]] = []
    for name, plot in _instrument_pictures(model, results, learning).items():
        metrics = results.get(name, Result({})).metrics
        page.sections.append(Section(name, [plot, *played[name].blocks]))
        rows += [_row(name, metrics)] if metrics else []
    if not results:
        return page
    header = ["instrument", "notes", "error (dB)", "baseline (dB)", "ratio", "log-likelihood"]
    table = Table(header, [*rows, _row("all", results[None].metrics)])
    errors = Outcome([Section("Results", [_EXPLANATION, table])], [table])
    return errors + resynthesis.outcome(played) + page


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
    with canvas(6, 3.4) as figure:
        axes = figure.subplots()
        for segments, *errors in rows:
            axes.plot(filter_octaves, errors, marker="o", label=f"{segments} level segments")
        axes.set(title="Cross-validation", xlabel="filter segment (octaves)")
        axes.set_ylabel("RMS error (dB)")
        axes.legend()
        plot = picture(figure, "Cross-validated error of each configuration")
    return Outcome([Section("Cross-validation", [text, table, plot, Table(header, best)])], [table])


def _row(label: str, metrics: dict[str, float]) -> list[Cell]:
    error, baseline = metrics["rms_db"], metrics["baseline_rms_db"]
    ratio = error / baseline if baseline else None
    return [label, int(metrics["notes"]), error, baseline, ratio, metrics["log_likelihood"]]


@torch.no_grad()
def _instrument_pictures(
    model: SourceFilterModel, results: Mapping[str | None, Result], learning: LearningCurves | None
) -> dict[str, Picture]:
    """The source, filter, variance and learning curve of each instrument trained or scored.

    They share one figure, because making its axes and ticks takes longer than drawing them.
    """
    margins = {"left": 0.06, "right": 0.98, "top": 0.94, "bottom": 0.09}
    pictures = {}
    with canvas(11, 5.6, hspace=0.42, wspace=0.27, **margins) as figure:
        panels = figure.subplots(2, 3)
        (attack, release, dynamic), (gain, variance, cost) = panels
        release.sharey(attack)
        legend = release.inset_axes((0.66, 1.04, 0.33, 0.04))
        bar = figure.colorbar(_LEVEL_COLOURS, legend, location="top")
        bar.set_ticks([-30, 0], labels=["-30", "0 dB"], fontsize=7)
        bar.ax.tick_params(length=0, pad=1)
        for index, name in enumerate(model.instruments):
            if not learning and name not in results:
                continue
            for axes in panels.flat:
                _clear_artists(axes)
            _draw_source(attack, model, name, release=False)
            _draw_source(release, model, name, release=True)
            _draw_dynamics(dynamic, model, name)
            _draw_filter(gain, model, name)
            _draw_variance(variance, results.get(name, Result({})).variance_db2)
            _draw_learning(cost, learning, index)
            description = f"Source, filter, variance and learning curve of {name}"
            pictures[name] = picture(figure, description)
    return pictures


def _clear_artists(axes: Axes) -> None:
    """Remove what was drawn, and keep the ticks, which `clear` would not."""
    for artist in filter(None, [*axes.lines, *axes.texts, axes.get_legend()]):
        artist.remove()
    axes.set(yscale="linear", autoscale_on=True, prop_cycle=None)
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.set_axis_on()
    axes.relim()
    # Labels in fixed places spare measuring every tick.
    axes.xaxis.set_label_coords(0.5, -0.14)
    axes.yaxis.set_label_coords(-0.13, 0.5)


def _draw_source(axes: Axes, model: SourceFilterModel, name: str, *, release: bool) -> None:
    levels = REPORTED_LEVELS_DB.to(model.source_db)[None]
    source = model.source(name, levels, torch.full_like(levels, release, dtype=torch.bool))[0]
    for level, row in zip(levels[0].tolist(), source.tolist(), strict=True):
        colour = _LEVEL_COLOURS.cmap(_LEVEL_COLOURS.norm(level))
        axes.plot(range(1, len(row) + 1), row, color=colour, linewidth=0.9)
    phase = "release" if release else "attack"
    axes.set(title=f"Source in the {phase}", xlabel="partial", ylabel="dB")


def _draw_dynamics(axes: Axes, model: SourceFilterModel, name: str) -> None:
    axes.set_title("Source by dynamic, at 0 dB")
    least, _, greatest = model.dynamic_range[model.instruments.index(name)].tolist()
    if not model.dynamics or greatest - least < 0.05:
        _leave_blank(axes, "one dynamic in training" if model.dynamics else "model.dynamics is off")
        return
    peak = model.source_db.new_zeros(2, 1)
    source = model.source(name, peak, peak > 0, peak.new_tensor([least, greatest]))[:, 0]
    colours = {"softest": BLUE, "loudest": ORANGE}
    for row, (label, colour) in zip(source.tolist(), colours.items(), strict=True):
        axes.plot(range(1, len(row) + 1), row, marker=".", linewidth=1, color=colour, label=label)
    axes.set(xlabel="partial", ylabel="dB")
    axes.legend()


def _draw_filter(axes: Axes, model: SourceFilterModel, name: str) -> None:
    lowest, highest = model.range_hz[model.instruments.index(name)].tolist()
    hz = lowest * (highest / lowest) ** torch.linspace(0, 1, 500).to(model.source_db)
    axes.plot(hz.tolist(), model.filter(name, hz[None])[0].tolist())
    plain_log_axis(axes, "x")
    axes.set(title="Filter", xlabel="Hz", ylabel="dB")


def _draw_variance(axes: Axes, variance_db2: Tensor | None) -> None:
    axes.set_title("Variance on the scored notes")
    if variance_db2 is None:
        _leave_blank(axes, "no note was scored")
        return
    for row, label in zip(variance_db2.tolist(), ("attack", "release"), strict=True):
        axes.plot(REPORTED_LEVELS_DB.tolist(), row, marker=".", label=label)
    axes.set(xlabel="relative level (dB)", ylabel="dB²", ylim=(0, None))
    axes.legend()


def _draw_learning(axes: Axes, learning: LearningCurves | None, instrument: int) -> None:
    axes.set_title("Learning curve")
    if learning is None:
        _leave_blank(axes, "in the report of the training run")
        return
    training, validation, optimum = (costs[..., instrument] for costs in learning)
    axes.plot(training.tolist(), marker=".", markersize=3, label="training, with penalty")
    axes.axhline(optimum.item(), color=GREY, linestyle="--", linewidth=1, label="exact optimum")
    values = [*training.tolist(), optimum.item()]
    if validation.isfinite().all():
        axes.plot(validation.tolist(), marker=".", markersize=3, label="validation")
        values += validation.tolist()
    if max(values) > 5 * min(values) > 0:
        plain_log_axis(axes, "y")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="epoch", ylabel="cost (dB²)")
    axes.legend()


def _leave_blank(axes: Axes, reason: str) -> None:
    axes.text(0.5, 0.5, reason, color=GREY, ha="center", transform=axes.transAxes)
    axes.set_axis_off()
