"""Plots of a source-filter model."""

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
from timbre_torch.report.canvas import BLUE, GREY, ORANGE, canvas, picture, plain_log_axis
from timbre_torch.report.page import Picture

__all__: list[str] = []

_LEVEL_COLOURS = ScalarMappable(Normalize(-30, 0), matplotlib.colormaps["viridis_r"])


class Instrument(NamedTuple):
    """An instrument's name, its variance (phases, levels) in a test, and its costs by epoch."""

    name: str
    variance_db2: Tensor | None
    curves: Mapping[str, Sequence[float]]


@torch.no_grad()
def instrument_pictures(model: SourceFilterModel, shown: Sequence[Instrument]) -> list[Picture]:
    """Each instrument's source, filter, variance and learning curve.

    They share one figure, because making its axes and ticks takes longer than drawing them.
    """
    margins = {"left": 0.06, "right": 0.98, "top": 0.94, "bottom": 0.09}
    pictures = []
    with canvas(11, 5.6, hspace=0.42, wspace=0.27, **margins) as figure:
        panels = figure.subplots(2, 3)
        (attack, release, dynamic), (gain, variance, learning) = panels
        release.sharey(attack)
        legend = release.inset_axes((0.66, 1.04, 0.33, 0.04))
        bar = figure.colorbar(_LEVEL_COLOURS, legend, location="top")
        bar.set_ticks([-30, 0], labels=["-30", "0 dB"], fontsize=7)
        bar.ax.tick_params(length=0, pad=1)
        for name, variance_db2, curves in shown:
            for axes in panels.flat:
                _wipe(axes)
            _draw_source(attack, model, name, release=False)
            _draw_source(release, model, name, release=True)
            _draw_dynamics(dynamic, model, name)
            _draw_filter(gain, model, name)
            _draw_variance(variance, variance_db2)
            _draw_learning(learning, curves)
            description = f"Source, filter, variance and learning curve of {name}"
            pictures.append(picture(figure, description))
    return pictures


def _wipe(axes: Axes) -> None:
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
    for row, label, colour in zip(
        source.tolist(), ("softest", "loudest"), (BLUE, ORANGE), strict=True
    ):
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


def _draw_learning(axes: Axes, curves: Mapping[str, Sequence[float]]) -> None:
    axes.set_title("Learning curve")
    if not curves:
        _leave_blank(axes, "in the report of the training run")
        return
    for label, values in curves.items():
        if label == "optimum":
            axes.axhline(values[-1], color=GREY, linestyle="--", linewidth=1, label="exact optimum")
        else:
            axes.plot(values, marker=".", markersize=3, label=label)
    values = [value for curve in curves.values() for value in curve]
    if max(values) > 5 * min(values) > 0:
        plain_log_axis(axes, "y")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="epoch", ylabel="cost (dB²)")
    axes.legend()


def _leave_blank(axes: Axes, reason: str) -> None:
    axes.text(0.5, 0.5, reason, color=GREY, ha="center", transform=axes.transAxes)
    axes.set_axis_off()
