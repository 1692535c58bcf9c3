"""The report on the HMM classifier."""

import math
from collections.abc import Sequence

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from timbre_torch.data.analysis import AnalysedNote, Notes
from timbre_torch.data.note_clip import read_note
from timbre_torch.features.cepstra import FRONT_ENDS, attack_span
from timbre_torch.models import BaumWelch, TimbreClassifier
from timbre_torch.progress import print_status
from timbre_torch.report.canvas import ORANGE, canvas, draw_spectrogram, picture
from timbre_torch.report.classification import Predictions, results
from timbre_torch.report.page import Outcome, Picture, Section

__all__: list[str] = []

_COLUMNS, _PATHS_SHOWN = 3, 15


def outcome(
    model: TimbreClassifier, test: Predictions | None, em: BaumWelch | None, losses: list[float]
) -> Outcome:
    """The test's results and state paths, and the record of EM and of fine-tuning."""
    result = Outcome(title="HMM timbre recognition") + results(test)
    if test is not None:
        text = "The best path of a note through the states of its own instrument's model."
        paths = _paths_picture(model, test.notes)
        result.sections.append(Section("State paths", [text, paths]))
    objectives = [] if em is None else em.objectives
    if objectives or losses:
        text = "" if em is None else f"EM {em.stopped or 'was cut short'}."
        picture = _training_picture(objectives, model.instruments, losses)
        result.sections.append(Section("Training", [text, picture]))
        result.metrics["train/em_iterations"] = len(objectives)
    if objectives:
        print_status(text)
        result.metrics["train/em_objective"] = objectives[-1].mean().item()
    if losses:
        result.metrics["train/loss"] = losses[-1]
    return result


def _paths_picture(model: TimbreClassifier, notes: Notes) -> Picture:
    names = sorted({item.note.instrument for item in notes})[:_PATHS_SHOWN]
    rows = math.ceil(len(names) / _COLUMNS)
    height = 2.1 * rows + 0.2
    margins = {"left": 0.05, "right": 0.95, "bottom": 0.45 / height, "top": 1 - 0.3 / height}
    with canvas(10, height, wspace=0.38, hspace=0.5, **margins) as figure:
        for index, name in enumerate(names, 1):
            own = [item for item in notes if item.note.instrument == name]
            _draw_path(figure.add_subplot(rows, _COLUMNS, index), model, own[len(own) // 2])
        return picture(figure, "State paths over spectrograms")


@torch.no_grad()
def _draw_path(axes: Axes, model: TimbreClassifier, item: AnalysedNote) -> None:
    hmm = model.models[model.instruments.index(item.note.instrument)]
    features = item.features()["0"].to(model.feature_mean)
    states = hmm.viterbi(model.standardise(features[None])).path[0].cpu()
    time = torch.arange(len(states) + 1) * FRONT_ENDS[model.features].hop_seconds
    waveform, rate = read_note(item.note)
    if model.features == "paper":  # whose frames start at the attack
        waveform = waveform[attack_span(waveform[None], torch.tensor([len(waveform)]))[0] :]
    draw_spectrogram(axes, waveform[: round(time[-1].item() * rate)], rate, 8000)
    axes.set(title=item.note.instrument, xlabel="seconds", ylabel="kHz")
    state_axes = axes.twinx()
    state_axes.step(time[:-1].numpy(), states.numpy() + 1, where="mid", color=ORANGE, linewidth=2)
    state_axes.set_ylim(0.5, hmm.num_states + 0.5)
    state_axes.set_ylabel("state", color=ORANGE)
    state_axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    state_axes.grid(False)


def _training_picture(
    objectives: Sequence[Tensor], names: Sequence[str], losses: Sequence[float]
) -> Picture:
    """EM's `objectives` (classes,) by iteration, and the loss by epoch of fine-tuning."""
    with canvas(10, 3.6) as figure:
        grid = figure.add_gridspec(1, 3)
        if objectives:
            axes = figure.add_subplot(grid[:2])
            colours = matplotlib.colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
            axes.set_prop_cycle(color=colours)  # the dark ones first
            lines = axes.plot(torch.stack(list(objectives)).numpy(), ".-")
            columns = math.ceil(len(names) / 16)
            axes.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), ncols=columns)
            axes.set(xlabel="iterations done", ylabel="objective (nats a frame)")
            axes.set_title("Baum-Welch")
        if losses:
            axes = figure.add_subplot(grid[2])
            axes.plot(range(1, len(losses) + 1), losses, ".-")
            axes.set(title="Fine-tuning", xlabel="epoch", ylabel="cross-entropy", ylim=(0, None))
        for axes in figure.axes:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return picture(figure, "Training curves")
