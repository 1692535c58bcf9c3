"""The plots of `notes` and `describe`: notes over a spectrogram, and over their curves."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from timbre_torch.data.messages import plural
from timbre_torch.features.curves import FRAME_RATE as CURVE_RATE
from timbre_torch.features.pitch import spectra
from timbre_torch.features.pitch.spectra import FIRST_PITCH_BIN, FRAME_RATE, NUM_BINS
from timbre_torch.formats.midi import nearest_keys
from timbre_torch.formats.note_names import pitch_name
from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.description.played_notes import PerformanceAnalysis
from timbre_torch.report.canvas import BLUE, GREEN, GREY, ORANGE, canvas, picture
from timbre_torch.report.page import Picture
from timbre_torch.report.playing_style import note_words, played_pitches

__all__: list[str] = []

_ROW_SECONDS, _MAX_ROWS, _COLUMNS = 10, 12, 1200
_BELOW, _ABOVE = 5, 14  # semitones around the notes, which shows their second harmonics
_RANGE = 55 / 40  # in the spectra's units of 40 dB

_COLOURS = {"steady": GREY, "vibrato": BLUE, "trill": ORANGE, "tremolo": GREEN}
_CURVE_ROW_SECONDS, _MAX_CURVE_ROWS = 9, 8
_WORDS_UP_TO_SECONDS = 16  # of a row. In a longer one they would lie on each other
_LEVEL_RANGE_DB = 40
_LETTERS_A_ROW, _NARROW_LETTERS = 190, 12


def notes_picture(waveform: Tensor, notes: Sequence[NoteEvent], title: str) -> Picture:
    """The notes as boxes over the spectrogram of `waveform` (samples,) at the tracker's rate."""
    power = spectra.frame_power(waveform[None])
    total = power.shape[1]
    rows = min(_MAX_ROWS, math.ceil(total / (_ROW_SECONDS * FRAME_RATE)))
    row_frames = math.ceil(total / rows)
    loudest = power.max().clamp_min(1e-20)
    pitches = [note.midi for note in notes] or [45, 81]
    low, high = min(pitches) - _BELOW, max(pitches) + _ABOVE
    ticked = (0, 4, 7) if high - low < 50 else (0,)  # C, E and G, or C alone
    ticks = [key for key in range(128) if key % 12 in ticked]
    keyed = list(zip(notes, nearest_keys(notes), strict=True))
    with canvas(12, 0.5 + 2.4 * rows) as figure:
        panels = figure.subplots(rows, squeeze=False)[:, 0]
        for axes, first in zip(panels, range(0, total, row_frames), strict=True):
            _draw_spectrogram(axes, waveform, first, min(row_frames, total - first), loudest)
            start, end = first / FRAME_RATE, (first + row_frames) / FRAME_RATE
            _draw_boxes(axes, [(n, key) for n, key in keyed if n.end > start and n.start < end])
            axes.set_yticks(ticks, [pitch_name(key) for key in ticks])
            axes.set(xlim=(start, end), ylim=(low, high))
        panels[0].set_title(f"{title}: {plural(len(notes), 'note')}. Fainter ones are less sure")
        panels[-1].set_xlabel("seconds")
        return picture(figure, f"The notes of {title}")


def _draw_spectrogram(
    axes: Axes, waveform: Tensor, first: int, count: int, loudest: Tensor
) -> None:
    """Shade `count` frames from `first`, in seconds and MIDI."""
    step = math.ceil(count / (spectra.STRIDE * _COLUMNS))
    chunks = []
    for start in range(first, first + count, spectra.STRIDE * step * 100):
        frames = min(spectra.STRIDE * step * 100, first + count - start)
        levels = spectra.log_spectra(waveform[None], start, loudest.expand(1, frames)).long
        chunks.append(torch.max_pool1d(levels.mT, step, ceil_mode=True)[0])
    edge_bins = torch.tensor([-0.5, NUM_BINS - 0.5]) - FIRST_PITCH_BIN
    lowest, highest = spectra.pitch_bin_to_midi(edge_bins).tolist()
    extent = (first - 1) / FRAME_RATE, (first + count - 1) / FRAME_RATE, lowest, highest
    image = torch.cat(chunks, 1).numpy()
    axes.imshow(
        image, "Greys", vmin=2 - _RANGE, vmax=2.4, aspect="auto", origin="lower", extent=extent
    )
    axes.grid(False)


def _draw_boxes(axes: Axes, notes: list[tuple[NoteEvent, int]]) -> None:
    boxes = [Rectangle((n.start, n.midi - 0.6), n.end - n.start, 1.2) for n, _ in notes]
    faces = [to_rgba(ORANGE, 0.1 + 0.7 * note.confidence) for note, _ in notes]
    axes.add_collection(PatchCollection(boxes, facecolors=faces, edgecolors=ORANGE, linewidths=0.7))
    seconds = np.ptp(axes.get_xlim())
    for note, key in notes:
        if note.end - note.start > seconds / 60:  # wide enough for its name
            place = note.start, note.midi - 1
            axes.text(*place, pitch_name(key), va="top", fontsize=7, clip_on=True)


def performance_picture(played: PerformanceAnalysis, title: str, summary: Sequence[str]) -> Picture:
    """Rows of a few seconds, with the pitch above the loudness. There must be a note."""
    seconds = len(played.cents) / CURVE_RATE
    num_rows = min(_MAX_CURVE_ROWS, math.ceil(seconds / _CURVE_ROW_SECONDS))
    with canvas(12, 1.2 + 3.6 * num_rows) as figure:
        heading = [title, *textwrap.wrap(" ".join(summary), 160)]
        figure.suptitle("\n".join(heading), x=0.01, ha="left", fontsize=10)
        panels = figure.subplots(2 * num_rows, height_ratios=[4, 1] * num_rows).reshape(-1, 2)
        edges = np.linspace(0, seconds, num_rows + 1).tolist()
        for (above, below), start, end in zip(panels, edges, edges[1:], strict=False):
            _draw_curves(above, below, played, start, end)
        below.set_xlabel("seconds")
        keys = [Patch(color=colour, alpha=0.3, label=name) for name, colour in _COLOURS.items()]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
        return picture(figure, "The notes and how they are played")


def _draw_curves(
    above: Axes, below: Axes, played: PerformanceAnalysis, start: float, end: float
) -> None:
    time = np.arange(len(played.cents)) / CURVE_RATE
    shown = (time >= start) & (time <= end)
    above.plot(time[shown], played.cents[shown] / 100, color="black", lw=0.9)
    below.plot(time[shown], played.level_db[shown] - np.nanmax(played.level_db), "black", lw=0.7)
    heights = []
    for note, (name, cents) in zip(played.notes, played_pitches(played.notes), strict=True):
        if note.end <= start or note.start >= end:
            continue
        heights += [note.midi, note.midi + (note.slide_cents or note.interval_cents or 0) / 100]
        for axes in (above, below):
            axes.axvspan(note.start, note.end, fc=_COLOURS[note.ornament], ec="white", alpha=0.18)
        left, right = max(note.start, start), min(note.end, end)
        if end - start <= _WORDS_UP_TO_SECONDS and right - left >= (note.end - note.start) / 2:
            words = [each for each in note_words(note) if each != "steady"]
            share = (right - left) / (end - start)
            _label_note(above, [f"{name} {cents:+d}", *words], (left + right) / 2, share)
    low, high = min(heights, default=60) - 2, max(heights, default=60) + 1
    above.set(xlim=(start, end), ylim=(low, high + 0.7 * (high - low)), xticklabels=[])
    above.yaxis.set_major_locator(MaxNLocator(8, integer=True))
    above.yaxis.set_major_formatter(lambda midi, _: pitch_name(round(midi)))
    below.set(xlim=(start, end), ylim=(-_LEVEL_RANGE_DB, 2), ylabel="dB")


def _label_note(axes: Axes, words: list[str], seconds: float, share: float) -> None:
    """From the top, over a note that takes a `share` of the row; upright if it is narrow."""
    letters = int(share * _LETTERS_A_ROW)
    style = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top", "size": 7.5}
    if letters >= _NARROW_LETTERS:
        text = "\n".join(line for each in words for line in textwrap.wrap(each, letters))
        axes.text(seconds, 0.99, text, style)
    else:
        text = ", ".join([words[0], *(each.split()[0] for each in words[1:])])
        axes.text(seconds, 0.99, text, style, rotation=90)
