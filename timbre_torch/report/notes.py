"""A recording's notes over its spectrogram."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle
from torch import Tensor

from timbre_torch.data.names import pitch_name
from timbre_torch.features.tracking import spectra
from timbre_torch.features.tracking.spectra import FIRST_PITCH_BIN, FRAME_RATE, NUM_BINS
from timbre_torch.formats.midi import keys_of
from timbre_torch.note_event import NoteEvent
from timbre_torch.report.canvas import ORANGE, canvas, picture
from timbre_torch.report.page import Picture

__all__: list[str] = []

_ROW_SECONDS, _MAX_ROWS = 10, 12
_COLUMNS = 1200
_BELOW, _ABOVE = 5, 14  # semitones around the notes, which shows their second harmonics
_RANGE = 55 / 40  # in the spectra's units of 40 dB


def notes_picture(waveform: Tensor, notes: Sequence[NoteEvent], title: str) -> Picture:
    """The notes as boxes over the spectrogram of `waveform` (samples,) at the tracker's rate."""
    power = spectra.frame_power(waveform[None])
    total = power.shape[1]
    rows = min(_MAX_ROWS, math.ceil(total / (_ROW_SECONDS * FRAME_RATE)))
    row_frames = math.ceil(total / rows)
    loudest = power.max().clamp_min(1e-20)
    pitches = [note.midi for note in notes] or [45, 81]
    span = min(pitches) - _BELOW, max(pitches) + _ABOVE
    with canvas(12, 0.5 + 2.4 * rows) as figure:
        panels = figure.subplots(rows, squeeze=False)[:, 0]
        for axes, first in zip(panels, range(0, total, row_frames), strict=True):
            _draw_spectra(axes, waveform, first, min(row_frames, total - first), loudest)
            start, end = first / FRAME_RATE, (first + row_frames) / FRAME_RATE
            named = zip(notes, keys_of(notes), strict=True)
            _draw_notes(axes, [(n, key) for n, key in named if n.end > start and n.start < end])
            keys = [key for key in range(128) if key % 12 in (0, 4, 7)]
            keys = keys if span[1] - span[0] < 50 else keys[::3]
            axes.set_yticks(keys, [pitch_name(key) for key in keys])
            axes.set(xlim=(start, end), ylim=span)
        panels[0].set_title(f"{title}: {len(notes)} notes. Fainter ones are less sure")
        panels[-1].set_xlabel("seconds")
        return picture(figure, f"The notes of {title}")


def _draw_spectra(axes: Axes, waveform: Tensor, first: int, count: int, loudest: Tensor) -> None:
    """Shade `count` frames from `first`, in seconds and MIDI."""
    step = math.ceil(count / (spectra.STRIDE * _COLUMNS))
    stretches = []
    for start in range(first, first + count, spectra.STRIDE * step * 100):
        frames = min(spectra.STRIDE * step * 100, first + count - start)
        levels = spectra.spectra_of(waveform[None], start, loudest.expand(1, frames)).long
        stretches.append(torch.max_pool1d(levels.mT, step, ceil_mode=True)[0])
    lowest, highest = spectra.midi_of(
        torch.tensor([-0.5, NUM_BINS - 0.5]) - FIRST_PITCH_BIN
    ).tolist()
    extent = (first - 1) / FRAME_RATE, (first + count - 1) / FRAME_RATE, lowest, highest
    image = torch.cat(stretches, 1).numpy()
    axes.imshow(
        image, "Greys", vmin=2 - _RANGE, vmax=2.4, aspect="auto", origin="lower", extent=extent
    )
    axes.grid(False)


def _draw_notes(axes: Axes, notes: list[tuple[NoteEvent, int]]) -> None:
    boxes = [Rectangle((n.start, n.midi - 0.6), n.end - n.start, 1.2) for n, _ in notes]
    faces = [to_rgba(ORANGE, 0.1 + 0.7 * note.confidence) for note, _ in notes]
    axes.add_collection(PatchCollection(boxes, facecolors=faces, edgecolors=ORANGE, linewidths=0.7))
    seconds = np.ptp(axes.get_xlim())
    for note, key in notes:
        if note.end - note.start > seconds / 60:  # wide enough for its name
            place = note.start, note.midi - 1
            axes.text(*place, pitch_name(key), va="top", fontsize=7, clip_on=True)
