"""The report on the partial tracker, and plots of tracked partials."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from torch import Tensor

from timbre_torch.features import Peaks
from timbre_torch.models import Partials, PartialTracker
from timbre_torch.report.canvas import BLUE, GREEN, ORANGE, canvas, draw_spectrogram, picture
from timbre_torch.report.page import Outcome, Picture, Player, Section, Table

__all__: list[str] = []

_LISTENING_SECONDS = 4
_COLOURS = np.array([ORANGE, BLUE, GREEN, "#c0392b", "#8e44ad"])
_MAX_TRACKS, _MAX_POINTS = 3000, 400  # the loudest tracks, and of each
_RANGE_DB = 70


class Panel(NamedTuple):
    """Partials, over their sound's spectrogram or the peaks that they were made of, or both."""

    title: str
    partials: Partials
    waveform: Tensor | None = None
    sample_rate: int = 0
    peaks: Peaks | None = None


class Resynthesis(NamedTuple):
    """A sound (samples,), its partials, and what they leave of it."""

    name: str
    partials: Partials
    waveform: Tensor
    residual: Tensor
    sample_rate: int


def outcome(
    model: PartialTracker, num_scenes: int, rows: list[list[Any]], shown: Sequence[Resynthesis]
) -> Outcome:
    """The parameters, each sound's row of name, partials and SNR in dB, and a few to hear."""
    fitted = {name: value.item() for name, value in model.criterion()._asdict().items()}
    table = Table(list(fitted), [list(fitted.values())])
    metrics = {f"model/{name}": value for name, value in fitted.items()}
    sections, scenes = [Section("Parameters", [table])], f"{num_scenes} generated scenes"
    result = Outcome(sections, [table], metrics, "Partial tracking", scenes)
    if not rows:
        return result
    players = []
    for name, _, sound, residual, rate in shown:
        parts = {name: sound, "its partials": sound - residual, "the residual, turned up": residual}
        players += [Player(k, part[: _LISTENING_SECONDS * rate], rate) for k, part in parts.items()]
    picture = tracks_picture([Panel(s.name, s.partials, s.waveform, s.sample_rate) for s in shown])
    mean = statistics.fmean(row[2] for row in rows)
    table = Table(["sound", "partials", "SNR (dB)"], [*rows, ["mean", None, mean]], 1)
    summary = Table(["sounds resynthesised", "mean SNR (dB)"], [[len(rows), mean]], 1)
    text = f"Of {len(rows)} sounds, spread over those to be scored."
    return result + Outcome([Section("Resynthesis", [text, picture, *players, table])], [summary])


def links(figures: Mapping[str, Mapping[str, float]], panels: list[Panel], scenes: int) -> Outcome:
    """Each tracker's `figures` on so many generated `scenes`."""
    rows: Any = [[name, *own.values()] for name, own in figures.items()]
    table = Table(["tracker", "link precision", "recall", "F1", "crossings kept"], rows, 3)
    text = (
        f"Links are scored on {scenes} other scenes of voices with vibrato, noise "
        "and spurious peaks, and crossings on as many pairs of chirps. Dots are peaks."
    )
    return Outcome([Section("Generated scenes", [text, table, tracks_picture(panels)])], [table])


def cases(panels: list[Panel]) -> Outcome:
    """The cases that the paper shows."""
    text = "Dots are peaks, and each line is one track."
    return Outcome([Section("The paper's six cases", [text, tracks_picture(panels)])])


def tracks_picture(panels: Sequence[Panel]) -> Picture:
    """Two panels to a row. A track is the fainter the quieter it is."""
    columns, rows = min(2, len(panels)), (len(panels) + 1) // 2
    with canvas(10, 3.2 * rows if columns == 2 else 5.5) as figure:
        for index, panel in enumerate(panels):
            _draw(figure.add_subplot(rows, columns, index + 1), panel)
        return picture(figure, "Tracks of partials")


def _draw(axes: Axes, panel: Panel) -> None:
    time, hz, amplitude = (field.detach().cpu() for field in panel.partials[1:4])
    edges = torch.cat([panel.partials.births().nonzero()[:, 0].cpu(), torch.tensor([len(time)])])
    top_hz = 5000.0
    if len(time):
        levels = torch.segment_reduce(amplitude, "max", offsets=edges)
        strength = 1 + 20 * (levels / levels.max().clamp_min(1e-30)).log10() / _RANGE_DB
        top_hz = max(1000.0, 1.15 * hz[amplitude >= 0.003 * levels.max()].max().item())
        shown = levels.argsort()[-_MAX_TRACKS:].sort().values
        lines = []
        for first, stop in zip(edges[shown].tolist(), edges[shown + 1].tolist(), strict=True):
            own = slice(first, stop, 1 + (stop - first) // _MAX_POINTS)
            lines.append(np.stack([time[own].numpy(), hz[own].numpy() / 1000], 1))
        colours = _COLOURS[np.arange(len(lines)) % len(_COLOURS)]
        alpha = strength[shown].clamp(0.15, 1).numpy()
        axes.add_collection(LineCollection(lines, colors=colours, linewidths=1.3, alpha=alpha))
    if panel.peaks is not None:
        khz = panel.peaks.frequency_hz.numpy(force=True) / 1000
        khz[khz > top_hz / 1000] = np.nan
        size = 2.5 if np.isfinite(khz).sum() < 1000 else 0.7
        seconds = np.arange(len(khz)) * panel.peaks.hop_seconds
        axes.plot(seconds, khz, "k.", markersize=size, zorder=1)
    if panel.waveform is not None:
        draw_spectrogram(axes, panel.waveform, panel.sample_rate, top_hz, 0.046)
    axes.set(title=panel.title, xlabel="seconds", ylabel="kHz")
