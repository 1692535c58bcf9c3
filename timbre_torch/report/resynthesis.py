"""The part of the source-filter report in which the model plays held-out notes."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features.bands import TOP_HZ
from timbre_torch.report.canvas import canvas, draw_spectrogram, picture
from timbre_torch.report.page import Block, Cell, Outcome, Player, Section, Table

__all__: list[str] = []

_CAPTIONS = {
    "play": "The model, told only pitch, dynamic and length",
    "sampler": "A sampler: the nearest training note, retuned",
}
_EXPLANATION = (
    "The model plays a few held-out notes of each instrument, told only their pitch, dynamic and "
    "length. The distance from the recording is the RMS difference in 64 mel bands over the first "
    "half second. In a training run, a sampler retunes the training note that is nearest in pitch "
    "and dynamic, and releases it. A ratio under 1 is in the model's favour."
)


class Comparison(NamedTuple):
    """A recorded note (samples,), and by "play" and "sampler" its versions and their distances."""

    title: str
    recording: Tensor
    versions: dict[str, Tensor]
    distances_db: dict[str, float]
    sample_rate: int


class Resynthesis(NamedTuple):
    """What the report keeps of one instrument's comparisons."""

    distances_db: list[dict[str, float]]
    blocks: list[Block]


def summarise_comparisons(comparisons: Sequence[Comparison]) -> Resynthesis:
    """All the distances, and the middle note to look at and listen to."""
    if not comparisons:
        return Resynthesis([], [])
    title, recording, versions, distances_db, rate = comparisons[len(comparisons) // 2]
    sounds, titles = [recording, *versions.values()], ["Recording"]
    titles += [f"{key.capitalize()}: {distances_db[key]:.1f} dB away" for key in versions]
    longest = max(map(len, sounds))
    margins = {"left": 0.05, "right": 0.99, "bottom": 0.17, "top": 0.9, "wspace": 0.12}
    with canvas(9, 2.6, **margins) as figure:
        panels = figure.subplots(1, len(sounds), sharey=True)
        for axes, sound, text in zip(panels, sounds, titles, strict=True):
            draw_spectrogram(axes, F.pad(sound, (0, longest - len(sound))), rate, TOP_HZ)
            axes.set(title=text, xlabel="time (s)")
        panels[0].set_ylabel("frequency (kHz)")
        plot = picture(figure, f"Spectrograms of {title} and of its versions")
    players = [Player(f"Recording: {title}", recording, rate)]
    players += [Player(_CAPTIONS[key], sound, rate) for key, sound in versions.items()]
    return Resynthesis([each.distances_db for each in comparisons], [plot, *players])


def outcome(by_instrument: Mapping[str, Resynthesis]) -> Outcome:
    """The table of distances, by instrument."""
    distances = {name: own.distances_db for name, own in by_instrument.items() if own.distances_db}
    if not distances:
        return Outcome()
    all_notes = [note for own in distances.values() for note in own]
    rows: list[list[Cell]] = []
    for name, notes in [*distances.items(), ("all", all_notes)]:
        play, sampler = (_mean(notes, key) for key in _CAPTIONS)
        rows.append([name, len(notes), play, sampler, play / sampler if play and sampler else None])
    table = Table(["instrument", "notes", "play (dB)", "sampler (dB)", "ratio"], rows)
    means = {f"{key}/distance_db": _mean(all_notes, key) for key in _CAPTIONS}
    metrics = {name: value for name, value in means.items() if value is not None}
    return Outcome([Section("Playing", [_EXPLANATION, table])], [table], metrics)


def _mean(notes: Sequence[dict[str, float]], key: str) -> float | None:
    values = [note[key] for note in notes if key in note]
    return fmean(values) if values else None
