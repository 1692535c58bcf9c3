"""The plot of a performance: each note with its pitch, its loudness and its words."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from timbre_torch.data.names import pitch_name
from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.pipelines.description.describing import Performance
from timbre_torch.report.canvas import BLUE, GREEN, GREY, ORANGE, canvas, picture
from timbre_torch.report.page import Picture
from timbre_torch.report.playing_style import pitches, words

__all__: list[str] = []

_COLOURS = {"steady": GREY, "vibrato": BLUE, "trill": ORANGE, "tremolo": GREEN}
_ROW_SECONDS, _MOST_ROWS = 9, 8
_WORDS_UP_TO_SECONDS = 16  # of a row. In a longer one they would lie on each other
_LEVEL_RANGE_DB = 40
_LETTERS_A_ROW, _NARROW_LETTERS = 190, 12


def performance_picture(played: Performance, title: str, summary: Sequence[str]) -> Picture:
    """Rows of a few seconds, with the pitch above the loudness. There must be a note."""
    seconds = len(played.cents) / FRAME_RATE
    num_rows = min(_MOST_ROWS, math.ceil(seconds / _ROW_SECONDS))
    with canvas(12, 1.2 + 3.6 * num_rows) as figure:
        heading = [title, *textwrap.wrap(" ".join(summary), 160)]
        figure.suptitle("\n".join(heading), x=0.01, ha="left", fontsize=10)
        panels = figure.subplots(2 * num_rows, height_ratios=[4, 1] * num_rows).reshape(-1, 2)
        edges = np.linspace(0, seconds, num_rows + 1).tolist()
        for (above, below), start, end in zip(panels, edges, edges[1:], strict=False):
            _draw_row(above, below, played, start, end)
        below.set_xlabel("seconds")
        keys = [Patch(color=colour, alpha=0.3, label=name) for name, colour in _COLOURS.items()]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
        return picture(figure, "The notes and how they are played")


def _draw_row(above: Axes, below: Axes, played: Performance, start: float, end: float) -> None:
    time = np.arange(len(played.cents)) / FRAME_RATE
    shown = (time >= start) & (time <= end)
    above.plot(time[shown], played.cents[shown] / 100, color="black", lw=0.9)
    below.plot(time[shown], played.level_db[shown] - np.nanmax(played.level_db), "black", lw=0.7)
    heights = []
    for note, (name, cents) in zip(played.notes, pitches(played.notes), strict=True):
        if note.end <= start or note.start >= end:
            continue
        heights += [note.midi, note.midi + (note.slide_cents or note.interval_cents or 0) / 100]
        for axes in (above, below):
            axes.axvspan(note.start, note.end, fc=_COLOURS[note.ornament], ec="white", alpha=0.18)
        left, right = max(note.start, start), min(note.end, end)
        if end - start <= _WORDS_UP_TO_SECONDS and right - left >= (note.end - note.start) / 2:
            told = [f"{name} {cents:+d}", *(each for each in words(note) if each != "steady")]
            _write(above, told, (left + right) / 2, (right - left) / (end - start))
    low, high = min(heights, default=60) - 2, max(heights, default=60) + 1
    above.set(xlim=(start, end), ylim=(low, high + 0.7 * (high - low)), xticklabels=[])
    above.yaxis.set_major_locator(MaxNLocator(8, integer=True))
    above.yaxis.set_major_formatter(FuncFormatter(lambda midi, _: pitch_name(round(midi))))
    below.set(xlim=(start, end), ylim=(-_LEVEL_RANGE_DB, 2), ylabel="dB")


def _write(axes: Axes, told: list[str], seconds: float, share: float) -> None:
    """From the top, over a note that takes a `share` of the row; upright if it is narrow."""
    letters = int(share * _LETTERS_A_ROW)
    style = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top", "size": 7.5}
    if letters >= _NARROW_LETTERS:
        text = "\n".join(line for each in told for line in textwrap.wrap(each, letters))
        axes.text(seconds, 0.99, text, style)
    else:
        text = ", ".join([told[0], *(each.split()[0] for each in told[1:])])
        axes.text(seconds, 0.99, text, style, rotation=90)
