"""The report on the partial tracker."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from timbre_torch.models import Partials, PartialTracker
from timbre_torch.report.page import Outcome, Player, Section, Table
from timbre_torch.report.tracks import Panel, tracks_picture

__all__: list[str] = []

_LISTENING_SECONDS = 4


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
