"""The report on any classifier of notes."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.data.note_clip import read_note
from timbre_torch.report.canvas import canvas, picture
from timbre_torch.report.page import Block, Cell, Outcome, Picture, Player, Section, Table

__all__: list[str] = []

_MISTAKES, _LISTENING_SECONDS = 6, 3


class Predictions(NamedTuple):
    """What a classifier made of some notes, among the candidates `names`."""

    notes: Notes
    names: list[str]
    labels: Tensor  # (notes,)
    log_probabilities: Tensor  # (notes, candidates)
    confusion: Tensor  # (true, predicted)


def results(predictions: Predictions | None, noun: str = "instrument") -> Outcome:
    """The accuracies, the confusion matrix and the worst mistakes. A class is called a `noun`."""
    if predictions is None:
        return Outcome()
    notes, names, labels, _, confusion = predictions
    rows, accuracies = list[list[Cell]](), []
    for index in labels.unique().tolist():
        counts = confusion[index].tolist()
        total, right, counts[index] = sum(counts), counts[index], 0
        accuracies.append(right / total)
        rival = names[counts.index(max(counts))] if right < total else ""
        rows.append([names[index], total, right / total, rival])
    rows.append(["balanced", len(notes), sum(accuracies) / len(accuracies), ""])
    table = Table([noun, "notes", "accuracy", "most often taken for"], rows, digits=3)
    text = (
        f"Each note is one of {len(names)} candidates. Balanced accuracy is the mean of the "
        f"{noun}s' accuracies."
    )
    sections = [Section("Results", [text, table, _confusion_picture(confusion, names)])]
    if mistakes := _worst_mistakes(predictions):
        sections.append(Section("The worst mistakes", mistakes))
    return Outcome(sections, [table])


def _worst_mistakes(predictions: Predictions) -> list[Block]:
    notes, names, labels, log_probabilities, _ = predictions
    confidence, predicted = log_probabilities.exp().max(1)
    order = log_probabilities.gather(1, labels[:, None])[:, 0].argsort()
    players: list[Block] = []
    for row in order[(predicted != labels)[order]][:_MISTAKES].tolist():
        note = notes[row].note
        waveform, rate = read_note(note)
        caption = f"{note.title}, taken for {names[predicted[row]]} ({confidence[row]:.0%})"
        players.append(Player(caption, waveform[: _LISTENING_SECONDS * rate], rate))
    return players


def _confusion_picture(confusion: Tensor, names: Sequence[str]) -> Picture:
    """`confusion` (true, predicted) counts, shaded by their share of the row."""
    present = confusion.sum(1) > 0
    counts, side = confusion[present], min(12, 2.6 + 0.3 * len(names))
    shares = counts / counts.sum(1, keepdim=True)
    with canvas(side, side * (0.3 + 0.7 * len(counts) / len(names))) as figure:
        axes = figure.subplots()
        axes.imshow(shares.numpy(), cmap="Blues", vmin=0, vmax=1)
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(len(counts)), [n for n, p in zip(names, present, strict=True) if p])
        axes.set(xlabel="taken for", ylabel="true", title="Confusion")
        axes.grid(False)
        for row, column in counts.nonzero().tolist():
            colour = "white" if shares[row, column] > 0.55 else "black"
            text = str(int(counts[row, column]))
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
        return picture(figure, "The confusion matrix")
