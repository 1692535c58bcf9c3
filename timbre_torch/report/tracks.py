"""Plots of tracked partials."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from torch import Tensor

from timbre_torch.features import Peaks
from timbre_torch.models import Partials
from timbre_torch.report.canvas import BLUE, GREEN, ORANGE, canvas, draw_spectrogram, picture
from timbre_torch.report.page import Picture

__all__: list[str] = []

_COLOURS = np.array([ORANGE, BLUE, GREEN, "#c0392b", "#8e44ad"])
_MOST_TRACKS, _MOST_POINTS = 3000, 400  # the loudest tracks, and of each
_RANGE_DB = 70


class Panel(NamedTuple):
    """Partials, over their sound's spectrogram or the peaks that they were made of, or both."""

    title: str
    partials: Partials
    waveform: Tensor | None = None
    sample_rate: int = 0
    peaks: Peaks | None = None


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
        shown = levels.argsort()[-_MOST_TRACKS:].sort().values
        lines = []
        for first, stop in zip(edges[shown].tolist(), edges[shown + 1].tolist(), strict=True):
            own = slice(first, stop, 1 + (stop - first) // _MOST_POINTS)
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
