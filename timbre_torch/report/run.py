"""The page of a whole run: what it was given, its results, and the files to check."""

from timbre_torch.data.preparation import Corpus
from timbre_torch.report.page import Block, Outcome, Section, Table, render_page

__all__: list[str] = []


def training_summary(outcome: Outcome, counts: dict[str, int], place: str) -> str:
    """The first sentences of a training's report, from the `counts` of notes at `place`."""
    notes = f"{counts['train/notes']} notes of {place}"
    if counts["validation/notes"]:
        notes += f", with {counts['validation/notes']} more for validation"
    return f"Trained on {outcome.trained_on or notes}. Scored on {counts['test/notes']} test notes."


def evaluation_summary(run: str, count: int, place: str, split: str) -> str:
    """The first sentence of an evaluation's report."""
    return f"The run {run}, scored on {count} notes of {place} (split: {split})."


def page(outcome: Outcome, summary: str, corpus: Corpus) -> str:
    """The report as HTML."""
    faults: list[Block] = []
    if reasons := dict.fromkeys(item.reason for item in corpus.skipped):
        faults.append(Table(["skipped"], [[reason] for reason in reasons]))
    if doubtful := [[line] for line in corpus.possible_non_notes]:
        faults.append(Table(["may not contain a note"], doubtful))
    if count := len(corpus.unknown):
        faults.append(f"Left out, as the model does not know their instruments: {count} notes.")
    if misnamed := [[note.title, measured] for note, measured in corpus.misnamed()]:
        text = "These notes are over a semitone from their names. The measured pitch was used."
        faults += [text, Table(["file", "sounds as"], misnamed)]
    sections = [*outcome.sections]
    if corpus.remarks:
        remarks: list[Block] = [f"{line[0].upper()}{line[1:]}." for line in corpus.remarks]
        sections.append(Section("How the files were read", remarks))
    if faults:
        sections.append(Section("Files to check", faults))
    return render_page(outcome.title, summary, sections)
