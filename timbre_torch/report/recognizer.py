"""The report on the recogniser."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from timbre_torch.report.classification import Predictions, results
from timbre_torch.report.page import Outcome, Section, Table

__all__: list[str] = []


class Score(NamedTuple):
    """How the recogniser does on one collection. `rejected` is the share taken for no note."""

    notes: int
    instruments: int
    balanced_accuracy: float
    rejected: float | None


def outcome(predictions: Predictions | None) -> Outcome:
    """The test's results."""
    return Outcome(title="Instrument recognition") + results(predictions)


def collections(
    inside: Mapping[str, Score], across: Mapping[str, Score], scored: Mapping[str, Score]
) -> Outcome:
    """Collections that were trained on, that were not, and that an evaluation has scored."""
    kinds = {"inside: held-out notes": inside, "across: never trained on": across}
    rows: Any = [
        [name, kind, *score]
        for kind, scores in (kinds | {"scored here": scored}).items()
        for name, score in scores.items()
    ]
    if not rows:
        return Outcome()
    header = ["collection", "", "notes", "instruments", "balanced accuracy", "taken for none"]
    text = "Each collection is scored among the instruments that it shares with the model."
    table = Table(header, rows, 3)
    return Outcome([Section("Inside and across collections", [text, table])], [table])


def left_out(scores: Mapping[str, Score]) -> Outcome:
    """The training collections, each scored by the network that left it out."""
    if not scores:
        return Outcome()
    rows: Any = [[name, *score[:3]] for name, score in scores.items()]
    table = Table(["left out", "notes", "instruments", "balanced accuracy"], rows, 3)
    text = (
        "Each collection is scored by the one network that left it out, choosing among all the "
        "model's instruments. Only instruments that this network met in another collection count."
    )
    return Outcome([Section("Collections left out", [text, table])], [table])
